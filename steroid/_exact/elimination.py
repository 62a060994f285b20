"""Short exact sums by elimination of one variable at a time. This is not in the paper.

Split off the first variable t, and call the others y. Let P_k be the slice with k indices on t, a tensor of
order d - k in y. A term w (m + s e_t)^d adds w s^k m^(d-k) to every P_k. For k = 1 to d - 1, in turn:

1. Write what is left of P_k as sum_j c_j m_j^(d-k): by this same method, or by `eigh` at order 2.
2. Give each m_j k terms, with nodes s and factors o such that sum o s^p is 0 for p = 1 to k - 1, and 1 for p
= k.
   They supply P_k and leave the earlier slices alone.
3. Subtract what they add to the later slices.

One term e_t^d supplies P_d. What is left is P_0, which has one variable fewer. The result resembles Reznick's
canonical form for cubics ("Some new canonical forms for polynomials", 2013), but nothing is divided by a
pivot.

As in a blocked Cholesky factorisation, the slices of a variable are brought up to date only when its turn
comes, and P_0 only after a panel of several. In packed order the entries that hold t come first, and P_0 is
the rest.
"""

import math

import numpy as np

from steroid._core.arrays import Array, HostArray, divide, norm
from steroid._core.cache import cached
from steroid._core.progress import Progress
from steroid._core.seeded import gaussian, spread_vectors
from steroid._tensor import tables
from steroid._tensor.power_matrix import product_bytes
from steroid._tensor.space import Space
from steroid._tensor.sums import dense_sum, panels
from steroid._tensor.terms import Terms

_LARGEST_DIRECT = 600  # unique entries
# In degrees, for each k. A coordinate search on random tensors of orders 3 to 6 gave these the least weights.
_ANGLES = {1: [35], 2: [47, -47], 3: [61, -61, 38], 4: [60, -60, 28, -28], 5: [69, -69, 48, -48, 21]}

Sum = tuple[Array, Array]  # weights (B, R) and unit vectors (B, n, R)


def eliminate(space: Space, targets: Array, progress: Progress) -> Terms:
    """Terms for targets (B, 1, N) of unit norm, computed in float64 where the device has it."""
    ws, wide = space.ws, space.within(space.ws.widest)
    # All the terms that are left out for being this small stay well within the default tolerance.
    negligible = ws.default_tol / 16 / math.sqrt(term_count(space.dim, space.order))
    entries = wide.ws.cast(targets[:, 0, :]) / wide.scales
    weights, vectors = _decomposed(wide, entries, negligible, progress)
    return Terms(ws.cast(weights)[:, None, :], ws.cast(vectors))


@cached
def term_count(dim: int, order: int) -> int:
    """The most terms that elimination gives. For large n that tends to N d / n."""
    if order <= 2:
        return dim if order == 2 else 1
    total = 0
    for others in range(dim):
        size, direct = tables.count(others + 1, order), _direct_dim(order)
        total = size if others < direct else total + _terms_of_a_variable(others, order)
    return total


def elimination_bytes(space: Space) -> tuple[int, int]:
    """Bounds on the memory for the tables, and on the working memory for each tensor beside its vectors."""
    (ws, dim, order), terms = space, term_count(space.dim, space.order)
    direct = 100 * tables.count(min(dim, _direct_dim(order)), order) ** 2
    product = product_bytes(space.within(ws.widest), terms) if order > 3 else 0
    return 2 * tables.table_bytes(dim, order) + direct, 8 * (2 * dim * terms + 4 * space.size) + product


def _decomposed(space: Space, entries: Array, negligible: float, progress: Progress) -> Sum:
    """The terms of unique entries (B, N), of any order. Those below `negligible` get no weight."""
    ws, dim, order = space
    if order == 1:
        weights = norm(entries, keepdims=True)
        vectors = divide(entries, weights)[..., None]
    elif order == 2:
        weights, vectors = ws.backend.eigh(ws.gather(entries, ws.table(tables.join, dim, 1, 1)))
    elif dim <= _direct_dim(order):
        inverse, fixed = ws.table(_direct, dim, order)
        weights, vectors = entries @ inverse, ws.xp.broadcast_to(fixed, (entries.shape[0], *fixed.shape))
    else:
        return _by_variables(space, entries, negligible, progress)
    return ws.xp.where(ws.xp.abs(weights) > negligible, weights, 0.0), vectors


def _by_variables(space: Space, entries: Array, negligible: float, progress: Progress) -> Sum:
    (ws, dim, order), xp = space, space.ws.xp
    count, parts = dim - _direct_dim(order), []
    for panel in panels(count, order):
        # The panel's terms so far, on the variables that are still to come.
        weights, vectors = entries[:, :0], ws.zeros(entries.shape[0], dim - panel.start, 0)
        for first in range(panel.start, panel.stop):
            lower = Space(ws, dim - first, order - 1)
            slices, entries = entries[:, : lower.size], entries[:, lower.size :]
            if first > panel.start:
                slices = slices - dense_sum(lower, weights * vectors[:, 0, :], vectors)
            parts.append(_one_variable(space.of_dim(dim - first), slices, negligible, progress))
            weights = xp.concat([weights, parts[-1][0]], axis=-1)
            vectors = xp.concat([vectors[:, 1:, :], parts[-1][1][:, 1:, :]], axis=-1)
            progress.step()
        entries = entries - dense_sum(space.of_dim(dim - panel.stop), weights, vectors)
    parts.append(_decomposed(space.of_dim(dim - count), entries, negligible, progress))
    padded = [
        xp.concat([ws.zeros(own.shape[0], dim - own.shape[1], own.shape[2]), own], axis=1) for _, own in parts
    ]
    return xp.concat([own for own, _ in parts], axis=-1), xp.concat(padded, axis=-1)


def _one_variable(space: Space, entries: Array, negligible: float, progress: Progress) -> Sum:
    """Terms that supply the slices P_1 to P_d. In `entries` (B, .) those stand in reverse order."""
    (ws, dim, order), xp, batch_size = space, space.ws.xp, entries.shape[0]
    spaces = {k: Space(ws, dim - 1, order - k) for k in range(1, order + 1)}
    slices = {k: entries[:, (stop := tables.count(dim, order - k)) - spaces[k].size : stop] for k in spaces}
    weights, vectors = [], []
    for k in range(1, order):
        sizes, directions = _decomposed(spaces[k], slices[k], negligible, progress)
        # With like signs, what the terms of a positive tensor add to the other slices would pile up.
        signs = ws.table(_signs, sizes.shape[1], (dim + k) % 8)
        sizes, directions = sizes * signs if (order - k) % 2 else sizes, directions * signs
        cosines, sines, factors, moments = ws.table(_nodes, k, order)
        for later in range(k + 1, order + 1):
            slices[later] = slices[later] - moments[later] * dense_sum(spaces[later], sizes, directions)
        weights.append(xp.reshape(sizes[..., None] * factors, (batch_size, -1)))
        along_t = xp.broadcast_to(sines, (batch_size, 1, sizes.shape[1], k))
        vectors.append(
            xp.reshape(xp.concat([along_t, directions[..., None] * cosines], axis=1), (batch_size, dim, -1))
        )
    axis = xp.broadcast_to(ws.eye(dim)[:, :1], (batch_size, dim, 1))
    return xp.concat([*weights, slices[order]], axis=-1), xp.concat([*vectors, axis], axis=-1)


@cached
def _nodes(count: int, order: int) -> tuple[HostArray, HostArray, HostArray, tuple[float, ...]]:
    """The k nodes s for P_k, as the cosines and sines of unit vectors; the factors for those; and sum o s^p.

    Each k has angles of its own, so that no two terms are parallel. Beyond the tuned ones they are evenly
    spread.
    """
    half = (count + 1) // 2
    even = 90 * np.arange(half, 0, -1) / (half + 1) * count**-0.04
    angles = np.radians(_ANGLES.get(count) or np.concatenate([even, -even])[:count])
    nodes = np.tan(angles)
    # These are the weights of a divided difference, over s.
    factors = 1 / (nodes * (nodes[:, None] - nodes + np.eye(count)).prod(axis=1))
    moments = tuple(float(factors @ nodes**power) for power in range(order + 1))
    return np.cos(angles), np.sin(angles), factors / np.cos(angles) ** order, moments


def _signs(count: int, number: int) -> HostArray:
    signs: HostArray = np.sign(gaussian((count,), number))
    return signs


def _terms_of_a_variable(others: int, order: int) -> int:
    return 1 + sum(k * term_count(others, order - k) for k in range(1, order))


@cached
def _direct_dim(order: int) -> int:
    """The last so many variables get N fixed vectors, since elimination would give them more."""
    dim = 1
    while order > 2 and (size := tables.count(dim + 1, order)) <= _LARGEST_DIRECT:
        if size >= tables.count(dim, order) + _terms_of_a_variable(dim, order):
            break
        dim += 1
    return dim


@cached
def _direct(dim: int, order: int) -> tuple[HostArray, HostArray]:
    """The matrix (N, N) from unique entries to the weights of N fixed vectors, and those (n, N).

    They are the axes, so that a diagonal tensor needs no others, and then those that pivoting prefers.
    """
    from scipy.linalg import qr

    indices, scales = tables.indices(dim, order), tables.scales(dim, order)[:, None]
    pool = spread_vectors(dim, 3 * len(indices))
    mixed = (pool[indices].prod(axis=1) * scales)[indices[:, 0] != indices[:, -1]]
    chosen = qr(mixed, mode="r", pivoting=True)[1][: len(mixed)] if len(mixed) else []
    vectors = np.hstack([np.eye(dim), pool[:, chosen]])
    return (np.linalg.inv(vectors[indices].prod(axis=1) * scales) * scales.T).T, vectors
