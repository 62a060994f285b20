"""Local optimisation of a fit, in two stages that both run on Levenberg-Marquardt.

`refine` takes regularised Gauss-Newton steps from several starts, which converge from afar, and keeps the
best. `polish` then frees the weights and takes Newton's steps, which converge to full precision even if the
residual is large. Where the weights would diverge instead, it adds a Tikhonov penalty on them.
"""

from dataclasses import replace
from typing import NamedTuple

from steroid._core.arrays import Array
from steroid._core.progress import logger
from steroid._core.status import Status
from steroid._eigenpairs.starts import local_maxima, local_maxima_bytes, local_maxima_work
from steroid._low_rank.catalecticant import catalecticant_bytes
from steroid._low_rank.descent import Ends, Objective, descend
from steroid._low_rank.fit import Fit, degenerate_size
from steroid._low_rank.least_squares import step_bytes
from steroid._optimize.batch import choose, update
from steroid._optimize.levenberg_marquardt import StoppingCriteria
from steroid._optimize.multistart import best_start
from steroid._tensor.packed import Packed

GAUSS_NEWTON = StoppingCriteria(steps=200, window=8, gain=0.05)
NEWTON = StoppingCriteria(steps=200, window=1, gain=1e-13, damping=1e-6, relax=0.1)

_REGULARIZATION = 8  # over the square of the degenerate size: weights of that size cost a factor of e^4
_PROJECTED_DIGITS = 0.3  # the share of the digits down to which variable projection's error is trusted
# Times the degenerate size, by the bytes of a float: up to these weights a vanishing gradient can be
# believed.
_BOUNDED = {4: 0.25, 8: 5}
_SPARE_ROUNDS = 3  # in a non-negative fit, a new term may push an old one out


class Starts(NamedTuple):
    """What an initialiser hands to `refine`: S starts for each of B tensors."""

    vectors: Array  # (S B, n, R)
    weights: Array | None = None  # (S B, R), where some are known: the ridge pulls to them, and not to zero
    ridge: float = 1e-4  # rough vectors should not get weights that cancel to fit them
    stopping: StoppingCriteria = GAUSS_NEWTON
    work: Array | float = 0.0  # that finding them took


def refine(fit: Fit, starts: Starts) -> Fit:
    """The fit with the terms of its best start instead, after Gauss-Newton steps."""
    ws, (count, _, rank), objective = fit.ws, starts.vectors.shape, Objective(_regularization(fit))
    reserve(fit, rank, count)
    floor = ws.eps**_PROJECTED_DIGITS
    projected = objective._replace(ridge=starts.ridge)
    ends, work = descend(
        fit, starts.weights, starts.vectors, projected, starts.stopping._replace(floor=floor)
    )
    # Variable projection is quick but has half the digits, so nearly exact starts go on with their residuals.
    is_nearly_exact = ends.error < 2 * floor * ws.xp.maximum(ends.size, 1.0)
    floors = ws.xp.where(is_nearly_exact, 0.0, ws.xp.full_like(ends.error, ws.xp.inf))
    stopping = GAUSS_NEWTON._replace(damping=NEWTON.damping, floor=floors)
    return _minimized(replace(fit, work=fit.work + starts.work + work), ends, objective, stopping)[0]


def gauss_newton(fit: Fit, stopping: StoppingCriteria, regularized: bool = True) -> Fit:
    """The fit after Gauss-Newton steps on its true residual."""
    return _with_status(*_minimized(fit, fit, Objective(_regularization(fit) * regularized), stopping))


def polish(fit: Fit, stopping: StoppingCriteria = NEWTON) -> Fit:
    """The nearest local minimum, with its status. A fit that is within the tolerance stays so."""
    reserve(fit, fit.width, len(fit))
    fit = _newton(fit, stopping)
    if fit.nonnegative and isinstance(fit.tensor, Packed):
        return _with_spare_columns_used(_merged(fit, stopping), fit.width + _SPARE_ROUNDS, stopping)
    return fit


def reserve(fit: Fit, rank: int, starts: int, extra: int = 0) -> None:
    """Refuse to fit this many terms from this many starts, if the memory does not allow it."""
    if isinstance(fit.tensor, Packed):
        size = catalecticant_bytes(fit.space) + starts * (step_bytes(fit.space, rank) + extra)
        fit.context.budget.require(size, f"fitting {rank} terms")


def new_vectors(fit: Fit, count: int) -> tuple[Array, float]:
    """Vectors (B, n, count) at the highest maxima of the residual, and the work of finding them."""
    reserve(fit, fit.width, len(fit), local_maxima_bytes(fit.space, count))
    residual = fit.packed.minus(fit.weights, fit.vectors)
    return local_maxima(residual, count, fit.nonnegative), local_maxima_work(fit.space)


def _minimized(
    fit: Fit, starts: Fit | Ends, objective: Objective, stopping: StoppingCriteria
) -> tuple[Fit, Ends]:
    """The fit at the best end of these starts, and that end."""
    ws, rank = fit.ws, starts.weights.shape[1]
    ends, work = descend(fit, starts.weights, starts.vectors, objective, stopping)
    # Relative errors are at most one, so a degenerate start loses to any other.
    best = best_start(ws, ends, ends.error + ws.cast(ends.size > degenerate_size(fit.space)), len(fit))
    fit.context.progress.report(f"{rank} terms", lambda: float(ws.xp.max(best.error)))
    return replace(
        fit, weights=best.weights, vectors=best.vectors, error=best.error, work=fit.work + work
    ), best


def _regularization(fit: Fit) -> float:
    return _REGULARIZATION / degenerate_size(fit.space) ** 2


def _with_status(fit: Fit, point: Ends) -> Fit:
    """A local optimum has no gradient, and is not just a stop on the way to infinity.

    On that way the gradient falls as the cube of the weights' size, until round-off hides it.
    """
    ws, size = fit.ws, fit.ws.xp.maximum(point.size, 1.0)
    is_stationary = point.slope <= 8 * ws.eps**0.5 * fit.error / size**3 + ws.round_off
    is_bounded = fit.is_within_tol | ((fit.error > fit.goal) & (size <= _BOUNDED[ws.itemsize] * fit.max_size))
    return fit.with_status(Status.EFFORT_SPENT).with_status(
        Status.LOCAL_OPTIMUM, where=is_stationary & is_bounded
    )


def _newton(fit: Fit, stopping: StoppingCriteria) -> Fit:
    ws = fit.ws

    def freed(fit: Fit) -> Fit:
        free, was_within = (
            _with_status(*_minimized(fit, fit, Objective(newton=True), stopping)),
            fit.is_within_tol,
        )
        # Non-negative weights cannot cancel, so they never need a penalty.
        is_usable = (free.status == int(Status.LOCAL_OPTIMUM)) | fit.nonnegative
        accepted = free.is_within_tol | (is_usable & ~was_within)
        fit = choose(ws, accepted, free, replace(fit, work=free.work))
        return update(ws, fit, ~accepted & ~was_within, penalized)

    def penalized(fit: Fit) -> Fit:
        logger.info("the terms of %d tensors diverge and cancel, so their weights are regularised", len(fit))
        # The pull of the regularisation so far, rounded so that a small change of the tensor keeps it.
        penalty = 2 ** ws.xp.round(ws.xp.log2(_regularization(fit) * fit.error**2 + ws.eps**2))
        return _minimized(fit, fit, Objective(newton=True, penalty=penalty), stopping)[0].with_status(
            Status.REGULARIZED
        )

    fit = update(ws, fit, fit.error > ws.round_off, freed)
    return fit.with_status(Status.LOCAL_OPTIMUM, where=fit.is_within_tol | (fit.error <= ws.round_off))


def _merged(fit: Fit, stopping: StoppingCriteria) -> Fit:
    """With terms that have run into each other made one, which leaves padding."""
    ws, xp, places = fit.ws, fit.ws.xp, fit.ws.arange(fit.width)
    parallel = xp.abs(ws.matmul(fit.vectors.mT, fit.vectors)) > 1 - ws.eps**0.5
    copies = xp.any(parallel & (places[:, None] < places), axis=1)
    kept = ws.cast(~copies)
    weights = xp.sum(ws.cast(parallel) * fit.weights[:, None, :], axis=-1) * kept
    fit = replace(fit, weights=weights, vectors=fit.vectors * kept[:, None, :])
    return update(
        ws,
        fit,
        xp.any(copies, axis=1),
        lambda some: _newton(some.with_terms(some.weights, some.vectors), stopping),
    )


def _with_spare_columns_used(fit: Fit, rounds: int, stopping: StoppingCriteria) -> Fit:
    """Conditional gradient steps with local descent (Boyd, Schiebinger and Recht, 2017), on the padding.

    Non-negative sums form a convex cone. Wherever the residual form is positive, a new term lowers the error.
    Once it is nowhere positive, the fit is the nearest point of the cone.
    """
    ws, xp = fit.ws, fit.ws.xp

    def with_new_term(fit: Fit) -> Fit:
        vector, work = new_vectors(fit, 1)
        value, spare = fit.packed.minus(fit.weights, fit.vectors).values(vector), fit.weights == 0
        # A term gains half its squared weight over the error, which must show above round-off.
        useful = (value[:, 0] > 0) & (value[:, 0] ** 2 > ws.round_off * fit.error)
        place = spare & (xp.cumulative_sum(ws.cast(spare), axis=1) == 1) & useful[:, None]
        weights, vectors = (
            xp.where(place, value, fit.weights),
            xp.where(place[:, None, :], vector, fit.vectors),
        )
        return update(
            ws, replace(fit, weights=weights, vectors=vectors, work=fit.work + work), useful, descended
        )

    def descended(fit: Fit) -> Fit:
        # The regularisation would outweigh the gain of a light term, and remove it again.
        fit = _newton(
            gauss_newton(fit, GAUSS_NEWTON._replace(steps=stopping.steps), regularized=False), stopping
        )
        return _with_spare_columns_used(_merged(fit, stopping), rounds - 1, stopping)

    return update(ws, fit, (fit.ranks < fit.width) & ~fit.is_within_tol, with_new_term) if rounds else fit
