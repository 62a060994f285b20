"""The derivative of least-squares weights, with the vectors held fixed: pinv(X) times the tensor's."""

import math
from functools import partial

from steroid._base.arrays import Array, chunks
from steroid._base.progress import Progress
from steroid._calls.derivatives import Source
from steroid._calls.job import Job
from steroid._kernels.portable import Derivative
from steroid._linear.direct import least_squares
from steroid._linear.iterative import pseudo_inverse
from steroid._objects.decomposition import Decomposition
from steroid._tensors.power_matrix import PowerMatrix

_LARGEST_SVD = 4 * 10**6  # entries of X


def recorded_weights(result: Decomposition, source: Source) -> Array:
    """The solve waits until a derivative is asked for."""
    job = source.job()
    xp, joint = job.home.xp, result.weights.ndim == result.vectors.ndim
    weights, values = (array if joint else array[..., None, :] for array in (result.weights, job.values))
    # A copy, which no later edit of the result can reach.
    vectors = xp.where(xp.any(weights != 0, axis=-2, keepdims=True), job.narrow(result.vectors), 0.0)
    derivative = Derivative(partial(_solved, job, False), partial(_solved, job, True), True)
    weights = job.home.linearized(weights, values, derivative, vectors)
    return weights if joint else weights[..., 0, :]


def _solved(job: Job, transposed: bool, direction: Array, vectors: Array) -> Array:
    """Weights (..., K, R) for entries (..., K, N), or the transpose of that map."""
    ws, xp, space = job.ws, job.ws.xp, job.space
    (*batch, stack, _), width = direction.shape, vectors.shape[-1]
    members, shape = math.prod(batch), (*batch, stack, space.size if transposed else width)
    if not members * width:
        return job.home.zeros(*shape)

    def solve(vectors: Array, rows: Array) -> Array:
        if space.size * width <= _LARGEST_SVD and job.budget.allows(8 * space.size * width * ws.itemsize):
            matrix = space.powers(vectors)
            return least_squares(ws, matrix.mT if transposed else matrix, rows.mT).mT
        powers = PowerMatrix(space, vectors[:, None, ...])
        if transposed:
            return pseudo_inverse(space, powers.transpose, powers.apply, rows, Progress())
        return pseudo_inverse(space, powers.apply, powers.transpose, rows, Progress())

    with ws.scope():
        rows, vectors = (
            xp.reshape(ws.receive(array, job.home), (members, *array.shape[-2:]))
            for array in (direction, vectors)
        )
        rows = rows if transposed else rows * space.scales
        step = max(1, _LARGEST_SVD // (4 * space.size * max(width, stack)))
        solved = xp.concat([solve(vectors[some, ...], rows[some, ...]) for some in chunks(members, step)])
        return job.home.xp.reshape(job.to_home(solved * space.scales if transposed else solved), shape)
