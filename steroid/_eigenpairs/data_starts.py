"""Starts that wide data suggests by itself. In many dimensions, generic vectors are far from every peak.

A moment's peaks may be its heaviest samples. A sparse tensor's lie at its heaviest fibres: the entries that
share all their indices but one.
"""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from steroid._core.arrays import Array, HostArray, unit_columns
from steroid._core.progress import Progress
from steroid._core.seeded import gaussian
from steroid._eigenpairs.sphere import maximize
from steroid._tensor.implicit import Implicit
from steroid._tensor.samples import Samples
from steroid._tensor.sparse import Sparse
from steroid._tensor.vectors import SAME_TERM, distinct_columns

_LONGEST_FIBRE = 32  # entries that go into a start; the ascent in the whole tensor finds the rest
_LOCAL_STEPS = 20
_CROSSING = 0.1  # the weight of the other fibres through an entry, which settle ties in a hypergraph
_SPARE_STARTS = 6  # that ascend locally, to choose from
_JITTER = 0.01  # a sparse vector is stationary in every variable that it lacks, also on a saddle

SparseStart = tuple[HostArray, HostArray]  # variables, and the vector's entries there


def data_starts(form: Implicit, number: int, sign: float, progress: Progress) -> Iterator[Array]:
    """Sets of at most `number` unit vectors (n, k), each less promising than the one before.

    They aim at large values of `sign` times the form, or with a zero sign at large ones of either sign.
    """
    if isinstance(form, Samples):
        for turn in count():
            heavy = form.heaviest((turn + 1) * number)
            if heavy.shape[1] <= turn * number:
                return
            yield unit_columns(heavy[:, turn * number :])
    assert isinstance(form, Sparse)
    fibres = _fibre_starts(form, sign)
    while some := list(islice(fibres, number + _SPARE_STARTS)):
        yield _ascended_locally(form, some, number, sign, progress)


def jittered(form: Implicit, vectors: Array) -> Array:
    noise = form.space.ws.from_host(gaussian(tuple(vectors.shape)))
    return unit_columns(vectors + _JITTER * unit_columns(noise))


def _fibre_starts(form: Sparse, sign: float) -> Iterator[SparseStart]:
    """By falling promise, passing over fibres whose variables earlier starts have already reached."""
    (ws, dim, order), indices = form.space, form.entries.indices
    values = ws.backend.to_host(form.entries.values).astype(float) / form.scale
    peaks = _monomial_peaks(indices, values * ws.backend.to_host(form.multiplicities), sign)
    # A fibre is named by the sum of its variables' tags. An entry lies in one for each distinct variable.
    tags = np.random.default_rng(0).integers(2**63, size=dim, dtype=np.uint64)[indices]
    distinct = np.diff(indices, axis=1, prepend=-1) != 0
    entry, slot = np.nonzero(distinct & (peaks > 0)[:, None])
    fibre = np.unique(tags.sum(axis=1)[entry] - tags[entry, slot], return_inverse=True)[1]
    energy = np.bincount(fibre, peaks[entry] ** 2)[fibre]
    energy = energy + _CROSSING * np.bincount(entry, energy)[entry]
    # Each variable puts forward one fibre, its best among those that begin with it.
    first, best, chosen = indices[entry, (slot == 0).astype(int)], np.zeros(dim), np.full(dim, -1)
    np.maximum.at(best, first, energy)
    [winners] = np.nonzero(energy == best[first])
    chosen[first[winners]] = winners
    reached = np.zeros(dim, dtype=bool)
    for at in chosen[np.argsort(-best, kind="stable")[: np.count_nonzero(best)]]:
        shared = np.delete(indices[entry[at]], slot[at])
        if reached[shared].all():
            continue
        [batch_size] = np.nonzero(fibre == fibre[at])
        batch_size = batch_size[np.argsort(-peaks[entry[batch_size]])[:_LONGEST_FIBRE]]
        lasts, shares = indices[entry[batch_size], slot[batch_size]], peaks[entry[batch_size]] ** 2
        variables, places = np.unique(np.append(shared, lasts), return_inverse=True)
        vector = np.sqrt(np.bincount(places, np.append(np.ones(order - 1), shares / shares.sum())))
        flipped = (values[entry[batch_size]] * (sign or 1) < 0) & ~np.isin(lasts, shared)
        vector[places[order - 1 :][flipped]] *= -1
        reached[variables] = True
        yield variables, vector


def _monomial_peaks(indices: HostArray, coefficients: HostArray, sign: float) -> HostArray:
    """The largest value of each term alone on the sphere, up to a common factor."""
    peaks: HostArray = np.abs(coefficients)
    [repeating] = np.nonzero((np.diff(indices, axis=1) == 0).any(axis=1))
    exponents = (indices[repeating, :, None] == indices[repeating, None, :]).sum(axis=2)
    out_of_reach = (exponents % 2 == 0).all(axis=1) & (sign * coefficients[repeating] < 0)
    peaks[repeating] *= np.sqrt(exponents).prod(axis=1) * ~out_of_reach
    return peaks


def _ascended_locally(
    form: Sparse, some: list[SparseStart], best: int, sign: float, progress: Progress
) -> Array:
    """The ascent around the starts touches few entries, however many the tensor has."""
    ws, dim, _ = form.space
    local, variables = form.around(np.concatenate([own for own, _ in some]))
    starts = np.zeros((len(variables), len(some)))
    for column, (own, vector) in enumerate(some):
        starts[np.searchsorted(variables, own), column] = vector / np.linalg.norm(vector)
    vectors = jittered(local, ws.from_host(starts))[None, ...]
    values = local.values(vectors)
    signs = ws.xp.full_like(values, sign) if sign else ws.xp.where(values < 0, -1.0, ws.xp.ones_like(values))
    ends = maximize(local, vectors, signs, _LOCAL_STEPS, progress.step)[0]
    falling = ws.xp.argsort(-ends.value[:, 0, 0], stable=True)
    peaks = distinct_columns(ws, ws.gather(ends.vector[..., 0].mT, falling), SAME_TERM)
    return ws.add_rows(peaks[:, : min(best, peaks.shape[1])], ws.from_host(variables), dim)
