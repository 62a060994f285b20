"""True gradients of a short decomposition, by implicit differentiation at the solution."""

from dataclasses import replace

from steroid._base.arrays import Array, chunks, divide
from steroid._calls.assemble import Solved
from steroid._calls.job import Job
from steroid._nonlinear.refine import Rules, TermFit, refine_bytes
from steroid._tensors.packed import Packed
from steroid._tensors.space import Space, normalized

_BLOCKS = 16


def with_term_gradients(job: Job, solved: Solved) -> Solved:
    home, ws = job.home, job.ws
    if not home.backend.tracks_gradient(job.values):
        return solved
    stacked = home.xp.concat([solved.weights, solved.vectors], axis=1)  # (B, 1 + n, R)
    entries, (members, _, terms) = job.entries()[:, 0, :], stacked.shape

    def pullback(gradient: Array) -> Array:
        if members * terms == 0:
            return home.zeros(*job.values.shape)
        step = max(1, _BLOCKS * ws.block_bytes // refine_bytes(job.space, terms))
        with ws.scope():
            arrays = entries, ws.receive(stacked, home), ws.receive(gradient, home)
            duals = [
                _pull_back(job.space, *(array[rows, ...] for array in arrays))
                for rows in chunks(members, step)
            ]
            return home.xp.reshape(job.to_home(ws.xp.concat(duals)), job.values.shape)

    recorded = home.backend.attach(stacked, job.values, pullback)
    return solved._replace(weights=recorded[:, :1, :], vectors=recorded[:, 1:, :])


def _pull_back(space: Space, entries: Array, solution: Array, gradient: Array) -> Array:
    """The fit's own gradient stays zero, which ties a change of the target to a step of the terms."""
    ws, _, order = space
    xp = ws.xp
    targets, peaks, lengths = normalized(space, entries)
    scales, used = (peaks * lengths)[..., None], ws.cast(solution[:, :1, :] != 0)
    weights, vectors = solution[:, :1, :] / scales, solution[:, 1:, :] * used
    by_weights, by_vectors = gradient[:, :1, :], gradient[:, 1:, :] * used / scales
    across = by_vectors - vectors * xp.sum(vectors * by_vectors, axis=1, keepdims=True)
    if order == 2:
        step = by_weights * vectors + _resolvent(space, targets, weights, across)
    else:
        step = order * by_weights * vectors + divide(across, weights)
    if order > 2:
        fit = TermFit.of(Packed.of(space, targets), weights[:, 0, :], vectors, Rules(newton=True))
        # Where weights were held back, the residual pulls on each by the penalty times the weight.
        pull = xp.sum(xp.sum(fit.slopes * vectors, axis=1) * fit.weights, axis=1)
        fit = replace(fit, penalty=divide(pull, fit.size**2))
        step = fit.solve(step, xp.full_like(fit.error, 16 * ws.eps), 64 * ws.eps)
    # The Jacobian over d, times the step: the coordinates of the sum of sym(z x^(d-1)).
    return space.fold(step @ space.of_order(order - 1).powers(vectors).mT) * space.scales


def _resolvent(space: Space, targets: Array, weights: Array, across: Array) -> Array:
    """A matrix has many best sums; its eigenvectors move by (l - A)^+ dA x. Tied ones stay where they are."""
    xp = space.ws.xp
    values, axes = space.ws.backend.eigh(space.unfold(targets, 1))
    gaps = weights - values[..., None]
    return axes @ xp.where(xp.abs(gaps) > 64 * space.ws.eps, divide(axes.mT @ across, gaps), 0.0)
