"""From white signals to sources: decompose their cumulant, or maximise the likelihood.

Signals are rows here, so that NumPy's inner loops are long.
"""

from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray, divide
from steroid._low_rank.api import low_rank
from steroid._tensor.symmetric import SymmetricTensor

_LONGEST_STEP = 0.5
_FAR = 4  # times the mean squared radius
_POWER_STEPS = ((True, 6), (False, 200))
_ALIGNED = 0.9999
_RATES = 0.01, 8.0  # times Newton's step
_SETTLED = 0.2  # of the gradient's standard error
_CURVED = 0.02  # added to each source's Fisher information, since a pair of Gaussian ones has no curvature


class Likeliest(NamedTuple):
    unmixing: HostArray
    steps: int
    has_settled: bool


def cumulant_directions(white: HostArray, count: int) -> HostArray:
    """The vectors (dim, count) of the fourth cumulant, which has one term for each source and none for noise.

    A Gaussian weight damps the far samples, which make most of the sampling error. It keeps white sources
    independent (Anderson, Goyal, Nandi and Rademacher, Heavy-tailed independent component analysis, 2015).
    """
    weights = np.exp(-np.sum(white**2, axis=0) / (4 * len(white) ** 0.5))
    cumulant = SymmetricTensor.from_samples(white.T[None], 4, kind="cumulant", weights=weights)
    cumulant._is_whitened = True
    vectors: HostArray = low_rank(cumulant, count).vectors[0]
    return vectors


def orthogonal_directions(white: HostArray) -> HostArray:
    """Rows near those vectors, where they are orthogonal, with no tensor formed.

    The eigenvectors of the cumulant's trace (Cardoso's FOBI) start a few power steps on all at once, which
    settle sparse sources. Further steps take tanh in place of the cube (Hyvarinen, 1999). That needs far
    fewer samples where the sources are many.
    """
    dim, length = white.shape
    radii = np.sum(white**2, axis=0)
    rows = np.linalg.eigh(white * np.minimum(radii, _FAR * dim) @ white.T)[1].T
    for is_cubic, steps in _POWER_STEPS:
        for _ in range(steps):
            sources = rows @ white
            bent = sources * sources * sources if is_cubic else np.tanh(sources)
            slopes = 3 * length if is_cubic else length - np.vecdot(bent, bent)[:, None]
            left, _, right = np.linalg.svd(bent @ white.T - slopes * rows)
            before = rows
            rows = left @ right
            if np.abs(np.vecdot(before, rows)).min() > _ALIGNED:
                break
    return rows


def polished(white: HostArray, unmixing: HostArray, most_steps: int) -> Likeliest:
    """The unmixing matrix of greatest likelihood near this one.

    Relative Newton steps, with the Hessian that independent sources would have (Pham and Garat, 1997). Real
    ones are not quite so, and the change in slope along the last step sets the length of the next.
    """
    count, length = white.shape
    rate = 1.0
    step = before = np.zeros((count, count))
    for steps in range(1, most_steps + 1):
        sources = unmixing @ white
        deviations = np.sqrt(np.vecdot(sources, sources) / length)[:, None]
        unmixing = unmixing / deviations
        sources = sources / deviations
        scores, information = fitted_scores(sources)
        gradient = scores @ sources.T / length * (1 - np.eye(count))
        curvatures = information + _CURVED
        if (slope := np.vdot(step, before)) > 0:
            rate = np.clip(rate * slope / max(slope - np.vdot(step, gradient), slope / 2), *_RATES)
        step = (curvatures * gradient - gradient.T) / (np.outer(curvatures, curvatures) - 1)
        rate = min(rate, _LONGEST_STEP / (np.linalg.norm(step, 2) or 1))
        before = gradient
        unmixing -= rate * step @ unmixing
        if np.max(gradient**2 / information[:, None]) * length < _SETTLED**2:
            return Likeliest(unmixing, steps, has_settled=True)
    return Likeliest(unmixing, most_steps, has_settled=False)


def fitted_scores(sources: HostArray) -> tuple[HostArray, HostArray]:
    """For rows of unit variance: -p'/p at each sample, and the Fisher information, a Gaussian's being one.

    The score is fitted on y, y^3, tanh(y) and tanh(4y) by least squares, which needs no density.
    """
    scores = np.empty_like(sources)
    information = np.empty(len(sources))
    for at, y in enumerate(sources):
        basis = np.stack([y, y * y * y, np.tanh(y), np.tanh(4 * y)])
        gram = basis @ basis.T / len(y)
        slopes = np.array([1, 3 * gram[0, 0], 1 - gram[2, 2], 4 - 4 * gram[3, 3]])
        factors = np.linalg.solve(gram + 1e-6 * np.diag([0, 1, 1, 1]), slopes)
        scores[at] = factors @ basis
        information[at] = factors @ slopes
    return scores, information


def nongaussianity(sources: HostArray) -> HostArray:
    """For each row, the larger of two statistics that are chi-squared for a Gaussian.

    One is Jarque and Bera's, from the skewness and the kurtosis. The other sees the shape near the centre.
    """
    centred = sources - sources.mean(axis=1, keepdims=True)
    y = divide(centred, centred.std(axis=1, keepdims=True))
    squares = y * y
    tails = np.mean(squares * y, axis=1) ** 2 / 6 + (np.mean(squares * squares, axis=1) - 3) ** 2 / 24
    centre = (np.mean(np.exp(-squares / 2), axis=1) - 0.5**0.5) ** 2 / (3**-0.5 - 9 / 16)
    statistics: HostArray = np.maximum(tails, centre) * y.shape[1]
    return statistics
