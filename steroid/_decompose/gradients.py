"""The derivative of the weights, with the vectors held fixed. It is a linear map of the tensor's.

As a rule that is pinv(X). Large sums by interpolation are known by their sparse vectors, and use their own
solve instead, which is as quick as it was the first time.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from steroid._core.arrays import Array, chunks
from steroid._core.portable import Derivative
from steroid._core.progress import Progress
from steroid._core.workspace import Workspace
from steroid._dispatch.decomposition import Decomposition
from steroid._dispatch.derivatives import Source
from steroid._dispatch.job import Job
from steroid._exact import interpolation
from steroid._exact.fits.direct import least_squares
from steroid._exact.fits.iterative import pseudo_inverse
from steroid._exact.polarization import Polarization
from steroid._tensor.power_matrix import PowerMatrix
from steroid._tensor.space import Space
from steroid._tensor.sparse_vectors import SparseVectors, as_sparse, sparse_in_span

_LARGEST_SVD = 4 * 10**6  # entries of X
_SAME_VECTOR = 1e-4


def recorded_weights(result: Decomposition, source: Source, polarization: Polarization | None) -> Array:
    """The solve waits until a derivative is asked for."""
    job = source.job()
    xp, joint = job.home.xp, result.weights.ndim == result.vectors.ndim
    # A copy, which no later edit of the result can reach.
    used = xp.any(result.weights != 0, axis=0) if joint else result.weights != 0
    vectors = xp.where(used[..., None, :], job.on_used_variables(result.vectors), 0.0)
    if result.method == "elimination":
        values, solve = job.values, partial(_refuse)
    elif polarization is None:
        values, solve = job.values, partial(_by_batch_element, job, result.method == "interpolation")
    else:
        values, solve = job.sparse.values, partial(_by_polarization, job, polarization)
    size = values.shape[-1]
    derivative = Derivative(partial(_applied, job, solve, None), partial(_applied, job, solve, size), True)
    if joint:
        return job.home.linearized(result.weights, values, derivative, vectors)
    return job.home.linearized(result.weights[..., None, :], values[..., None, :], derivative, vectors)[
        ..., 0, :
    ]


def _refuse(*_: object) -> Array:
    raise NotImplementedError(
        "method='elimination' has no derivatives: its few vectors do not span all tensors, so the "
        "gradient would be a projection; leave method out"
    )


def _applied(
    job: Job, solve: Callable[..., Array], size: int | None, direction: Array, vectors: Array
) -> Array:
    """Weights (..., K, R) for entries (..., K, N); or, given their `size`, the transpose of that map."""
    # Behind the boundary, the arrays may not be of the caller's library.
    ws, xp, home = job.ws, job.ws.xp, Workspace.of(direction)
    (*batch, stack, _), width = direction.shape, vectors.shape[-1]
    batch_size, shape = math.prod(batch), (*batch, stack, width if size is None else size)
    if not batch_size * width:
        return home.zeros(*shape)
    with ws.scope():
        rows, vectors = (
            xp.reshape(ws.receive(array, home), (batch_size, *array.shape[-2:]))
            for array in (direction, vectors)
        )
        return home.xp.reshape(home.receive(solve(size is not None, rows, vectors), ws), shape)


def _by_batch_element(job: Job, interpolated: bool, transposed: bool, rows: Array, vectors: Array) -> Array:
    ws, space, (batch_size, stack, _), width = job.ws, job.space, rows.shape, vectors.shape[-1]
    small = space.size * width <= _LARGEST_SVD and job.budget.allows(8 * space.size * width * ws.itemsize)

    def solve(rows: Array, vectors: Array) -> Array:
        if small:
            matrix = space.powers(vectors)
            return least_squares(ws, matrix.mT if transposed else matrix, rows.mT).mT
        if interpolated and rows.shape[0] == 1:
            found = _by_interpolation(space, transposed, rows[0, ...], vectors[0, ...])
            if found is not None:
                return found[None, ...]
        powers = PowerMatrix(space, vectors[:, None, ...])
        if transposed:
            return pseudo_inverse(space, powers.transpose, powers.apply, rows, Progress())
        return pseudo_inverse(space, powers.apply, powers.transpose, rows, Progress())

    rows = rows if transposed else rows * space.scales
    step = max(1, _LARGEST_SVD // (4 * space.size * max(width, stack)))
    solved = ws.xp.concat([solve(rows[some, ...], vectors[some, ...]) for some in chunks(batch_size, step)])
    return solved * space.scales if transposed else solved


def _by_interpolation(space: Space, transposed: bool, rows: Array, vectors: Array) -> Array | None:
    """On coordinates (K, N). None if the vectors (n, R) are not those of interpolation."""
    ws, found, basis = space.ws, as_sparse(space.ws, vectors, space.order), None
    if found is None and (turned := sparse_in_span(ws, vectors, space.order)):
        found, basis = turned[0], ws.cast(turned[1])[None, ...]
    inner = space if basis is None else space.of_dim(basis.shape[-1])
    matched = found and _matched(ws, interpolation.nodes(inner.dim, inner.order), found, space.order)
    if not matched:
        return None
    places, signs = matched
    if not transposed:
        cores = rows if basis is None else space.transform(rows[None, ...], basis)[0, ...]
        return ws.gather(interpolation.solve(inner, cores / inner.scales, Progress()), places) * signs
    values = ws.add_rows((rows * signs).mT, places, inner.size).mT
    cores = interpolation.solve_transposed(inner, values) / inner.scales
    return cores if basis is None else inner.transform(cores[None, ...], basis.mT)[0, ...]


def _by_polarization(
    job: Job, polarization: Polarization, transposed: bool, rows: Array, vectors: Array
) -> Array:
    ws, parts = job.ws, []
    for element in range(rows.shape[0]):
        found = as_sparse(ws, vectors[element, ...], job.order)
        matched = found and _matched(ws, polarization.vectors, found, job.order)
        assert matched
        own, (places, signs) = rows[element, ...], matched
        if transposed:
            weights = ws.add_rows((own * signs).mT, places, len(polarization.vectors.places)).mT
            parts.append(polarization.transposed(ws, weights, len(job.sparse.indices)))
        else:
            parts.append(ws.gather(polarization.weights(ws, own), places) * signs)
    return ws.xp.stack(parts)


def _matched(
    ws: Workspace, known: SparseVectors, found: SparseVectors, order: int
) -> tuple[Array, Array] | None:
    """Where each found vector stands among the known ones, and its sign: zero for padding."""
    from scipy.spatial import KDTree

    def points(vectors: SparseVectors) -> Array:
        padding = ((0, 0), (0, order - vectors.places.shape[1]))
        turned = vectors.values * np.sign(vectors.values[:, :1])
        return np.hstack([np.pad(vectors.places, padding), np.pad(turned, padding)])

    tree = KDTree(points(known), balanced_tree=False)
    distances, places = tree.query(points(found), distance_upper_bound=_SAME_VECTOR)
    filled = found.values[:, 0] != 0
    if np.isinf(distances[filled]).any():
        return None
    places = np.where(filled, places, 0)
    return ws.from_host(places), ws.from_host(np.sign(found.values[:, 0] * known.values[places, 0]) ** order)
