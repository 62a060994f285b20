"""Non-negative weights for even orders, by column generation.

The tree's leaves rarely hold a non-negative sum. So each pass climbs the residual form from the
residual's own leaves: a vector at which it is positive is a term that lowers the residual, and when
there is none, the fit is the best there is.
"""

from steroid._base.arrays import Array
from steroid._base.progress import Progress
from steroid._linear.selective import host_system, nonnegative_weights
from steroid._numerics.pool import distinct_columns
from steroid._serial.levenberg import Effort, minimize
from steroid._serial.refine import TermFit
from steroid._serial.sphere import newton_steps, starting_vectors
from steroid._serial.unfolding import Unfolding
from steroid._tensors.space import Space
from steroid._tensors.terms import Terms

MAX_PASSES = 200
_POLISH = Effort(steps=40, window=4, gain=0.05)
_MERGES = (0.0, 1e-2)
_PATIENCE = 5  # passes that may go by without a gain of one percent


def fit_nonnegative(space: Space, targets: Array, goal: float, max_passes: int, progress: Progress) -> Terms:
    """Terms with weights (1, R) for one target (1, N)."""
    ws, xp = space.ws, space.ws.xp
    fit = TermFit(space, targets[0, :], ws.zeros(0), ws.zeros(space.dim, 0))
    errors = [fit.error]
    # A sum of few terms lies on the edge of the cone, where columns converge slowly. Read it off instead.
    unfolding = Unfolding(space, fit.target)
    if (rank := unfolding.rank(goal)) and (vectors := unfolding.vectors(rank)) is not None:
        fit = _select(fit, vectors)
    for number in range(1, max_passes + 1):
        if fit.error > goal:
            pool = distinct_columns(ws, xp.concat([fit.vectors, _candidates(fit)], axis=-1))
            fit = min(fit, _select(fit, pool), key=lambda fit: fit.error)
        # Gauss-Newton steps converge quickly only once the terms that should be one have been merged.
        for closeness in _MERGES:
            if fit.error > goal and fit.vectors.shape[1]:
                polished = _polished(fit, closeness)
                # A merged fit that gains little is as a rule a dead end.
                fit = polished if polished.error < fit.error / (100 if closeness else 1) else fit
        progress.finish_pass(number, fit.error)
        errors.append(fit.error)
        if fit.error <= goal or (number >= _PATIENCE and fit.error > 0.99 * errors[-1 - _PATIENCE]):
            break
    return Terms(fit.weights[None, :], fit.vectors)


def _polished(fit: TermFit, closeness: float) -> TermFit:
    ws = fit.space.ws
    falling = ws.xp.argsort(-fit.weights)[: max(1, int(ws.count(fit.weights > closeness * fit.error**0.5)))]
    merged = distinct_columns(ws, ws.gather(fit.vectors, falling), closeness)
    start = _select(fit, merged)
    if not start.vectors.shape[1] or (closeness and start.vectors.shape == fit.vectors.shape):
        return fit
    moved = distinct_columns(ws, minimize(start, _POLISH, ws.eps)[0].vectors)
    return _select(fit, moved)


def _candidates(fit: TermFit) -> Array:
    space, ws = fit.space, fit.space.ws
    residual = fit.residual / fit.error
    starts = starting_vectors(space, residual, space.size, 4 * space.dim)
    uphill = ws.zeros(starts.shape[1]) + 1
    halfway = newton_steps(space, residual, starts, 2, uphill)
    return ws.xp.concat([newton_steps(space, residual, halfway, 6, uphill), halfway, starts], axis=-1)


def _select(fit: TermFit, pool: Array) -> TermFit:
    """The best non-negative sum over the pool, without the vectors it does not use."""
    space, ws = fit.space, fit.space.ws
    matrix, [target] = host_system(space, fit.target[None, :], pool)
    weights = nonnegative_weights(matrix, target)
    [used] = weights.nonzero()
    return TermFit(
        space, fit.target, ws.from_host(weights[used]), ws.gather(pool, ws.from_host(used)), positive=True
    )
