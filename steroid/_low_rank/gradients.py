"""True gradients of a short decomposition, by implicit differentiation at the solution."""

from steroid._base.arrays import Array, divide
from steroid._calls.job import Job
from steroid._serial.refine import TermFit
from steroid._tensors.space import Space, normalized
from steroid._tensors.terms import Terms


def with_term_gradients(job: Job, terms: Terms) -> Terms:
    home, ws, space = job.home, job.ws, job.space
    if not home.backend.tracks_gradient(job.values):
        return terms
    stacked = home.xp.concat(terms, axis=1)  # (B, 1 + n, R)
    targets, peaks, lengths = normalized(space, job.entries())

    def pullback(gradient: Array) -> Array:
        xp = ws.xp
        with ws.scope():
            solution, gradient = ws.receive(stacked, home), ws.receive(gradient, home)
            rows = [ws.zeros(0, space.size)]
            for member in range(solution.shape[0]):
                scale, used = (peaks * lengths)[member, 0, 0], int(ws.count(solution[member, 0, :] != 0))
                weights, vectors = solution[member, 0, :used] / scale, solution[member, 1:, :used]
                fit = TermFit(space, targets[member, 0, :], weights, vectors, newton=True)
                dual = _pull_back(fit, gradient[member, 0, :used], gradient[member, 1:, :used] / scale)
                rows.append(dual[None, :] * space.scales)
            return home.xp.reshape(job.to_home(xp.concat(rows)), job.values.shape)

    recorded = home.backend.attach(stacked, job.values, pullback)
    return Terms(recorded[:, :1, :], recorded[:, 1:, :])


def _pull_back(fit: TermFit, by_weights: Array, by_vectors: Array) -> Array:
    """The fit's own gradient stays zero, which ties a change of the target to a step of the terms."""
    space, xp, vectors = fit.space, fit.space.ws.xp, fit.vectors
    if vectors.shape[1] == 0:
        return space.ws.zeros(space.size)
    across = by_vectors - vectors * xp.sum(vectors * by_vectors, axis=0)
    if space.order == 2:
        return fit.tensor_of(by_weights * vectors + _resolvent(space, fit, across))
    step = space.order * by_weights * vectors + across / fit.weights
    eps = space.ws.eps
    return fit.tensor_of(step if space.order == 1 else fit.solve(step, 16 * eps, accuracy=64 * eps))


def _resolvent(space: Space, fit: TermFit, across: Array) -> Array:
    """A matrix has many best sums; its eigenvectors move by (l - A)^+ dA x. Tied ones stay where they are."""
    xp = space.ws.xp
    values, axes = space.ws.backend.eigh(space.unfold(fit.target, 1))
    gaps = fit.weights - values[:, None]
    return axes @ xp.where(xp.abs(gaps) > 64 * space.ws.eps, divide(axes.mT @ across, gaps), 0.0)
