"""The gradient of least-squares weights, with the vectors held fixed."""

from steroid._base.arrays import Array, chunks
from steroid._base.progress import Progress
from steroid._calls.assemble import Solved
from steroid._calls.job import Job
from steroid._linear.direct import least_squares
from steroid._linear.iterative import pseudo_inverse
from steroid._tensors.power_matrix import PowerMatrix

_LARGEST_SVD = 4 * 10**6  # entries of X


def with_weight_gradients(job: Job, terms: Solved) -> Solved:
    """Record the weights as pinv(X) times the tensor. The solve for the gradient waits until it is needed."""
    home, ws, space = job.home, job.ws, job.space
    if not home.backend.tracks_gradient(job.values):
        return terms

    def pullback(gradient: Array) -> Array:
        xp = ws.xp
        with ws.scope():
            weights, vectors, gradient = (
                ws.receive(array, home) for array in (terms.weights, terms.vectors, gradient)
            )
            members, stack, width = weights.shape
            if members * width == 0:
                return home.zeros(*job.values.shape)
            vectors = xp.where(xp.any(weights != 0, axis=1, keepdims=True), vectors, 0.0)
            step = max(1, _LARGEST_SVD // (4 * space.size * max(width, stack)))
            duals = [solve(vectors[rows, ...], gradient[rows, ...]) for rows in chunks(members, step)]
            return home.xp.reshape(job.to_home(xp.concat(duals) * space.scales), job.values.shape)

    def solve(vectors: Array, gradient: Array) -> Array:
        cells = space.size * vectors.shape[-1]
        if cells <= _LARGEST_SVD and job.budget.allows(8 * cells * ws.itemsize):
            return least_squares(ws, space.powers(vectors).mT, gradient.mT).mT
        powers = PowerMatrix(space, vectors[:, None, ...])
        return pseudo_inverse(space, powers.transpose, powers.apply, gradient, Progress())

    return terms._replace(weights=home.backend.attach(terms.weights, job.values, pullback))
