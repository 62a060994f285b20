"""What to do about terms of the cumulant that its sampling error may have made.

The cumulant's vectors are unbiased under Gaussian noise, but uncertain where a source has little kurtosis.
The likelihood's are the reverse. Each source gets the one whose error seems smaller.
"""

import numpy as np

from steroid._core.arrays import HostArray, divide
from steroid._ica.separation import cumulant_directions

# Degrees. A wider angle trusts more of the cumulant, and lets more of its sampling error through.
SURE = 15
_FEWEST = 4  # samples for a cumulant of order 4


def sampling_errors(white: HostArray, vectors: HostArray) -> HostArray:
    """The degrees by which each of the cumulant's vectors (dim, count) is missed in a half of the record.

    A source without kurtosis has no term, and the one in its place is fitted to sampling error. Halves in
    time show that also for signals whose samples are far from independent, such as music.
    """
    count = vectors.shape[1]
    if white.shape[1] < 2 * _FEWEST:
        return np.full(count, 90.0)
    halves = [cumulant_directions(half, count) for half in np.array_split(white, 2, axis=1)]
    cosines = [np.abs(vectors.T @ half).max(axis=1) for half in halves]
    return _degrees(np.min(cosines, axis=0))


def best_of_both(vectors: HostArray, errors: HostArray, likeliest: HostArray) -> HostArray:
    """The cumulant's vectors (dim, count), with the likelihood's in place of those that are worse."""
    likeliest = divide(likeliest, np.linalg.norm(likeliest, axis=0))
    is_kept = errors < SURE
    # The sure vectors show how far the noise has biased the likelihood. Among few, one may be sure by luck.
    if is_kept.mean() >= 0.5:
        _, biases = _matched(vectors[:, is_kept], likeliest)
        is_kept |= errors < biases.max()
    replaced, _ = _matched(vectors[:, is_kept], likeliest)
    return np.hstack([vectors[:, is_kept], np.delete(likeliest, replaced, axis=1)])


def _matched(units: HostArray, others: HostArray) -> tuple[HostArray, HostArray]:
    """For each column of `units`: its own column of `others`, and the degrees between the two."""
    from scipy.optimize import linear_sum_assignment

    cosines = np.abs(units.T @ others)
    rows, columns = linear_sum_assignment(cosines, maximize=True)
    return columns, _degrees(cosines[rows, columns])


def _degrees(cosines: HostArray) -> HostArray:
    degrees: HostArray = np.degrees(np.arccos(np.minimum(cosines, 1)))
    return degrees
