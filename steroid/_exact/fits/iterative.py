"""Matrix-free fits. Neither X nor a Gram matrix is formed, and the work is matrix products."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np

from steroid._core.arrays import Array, norm
from steroid._core.progress import Progress
from steroid._core.threads import shared_map
from steroid._exact.fits.preconditioner import equalize
from steroid._optimize.conjugate_gradients import CHECK_EVERY, conjugate_gradients
from steroid._tensor.power_matrix import PowerMatrix
from steroid._tensor.space import Space

_MAX_ROUNDS = 8
_MAX_ITERATIONS = 4000
_SINGLE_PRECISION_GAIN = 1e-5  # what one round in float32 can be trusted to gain
_SLOWEST_RATE = 0.9  # per iteration; evenly spread vectors reach 0.7
_MARGIN = 0.7  # the true residual is a little above the one that the iterations carry
_THREADED_FROM = 15_000  # unique entries


def inner_space(space: Space) -> Space:
    """Where the iterations run: in float32 if that saves time and the powers are conditioned well enough."""
    ws = space.ws
    return space.within(ws.with_dtype(ws.xp.float32)) if space.size >= 1000 and space.order <= 8 else space


def fit_spanning(
    space: Space, targets: Array, pool: Array, *, goal: float, keep: bool, patient: bool, progress: Progress
) -> Array:
    """Minimum-norm weights (B, K, R) from X X^T y = a. It is right only if X spans the target.

    Rounds of preconditioned conjugate gradients each correct the true residual. Unless `patient`,
    slow convergence ends the fit early, since a better pool is then the quicker way.
    """
    # NumPy runs all but the products on one core, and BLAS shares thin products badly.
    threaded = space.ws.library is np and space.size >= _THREADED_FROM
    with shared_map() if threaded else nullcontext(map) as spread:
        inner = inner_space(space)
        exact = PowerMatrix(space, pool[:, None, ...], spread=spread)
        quick = PowerMatrix(inner, inner.ws.cast(pool)[:, None, ...], keep=keep, spread=spread)
        return _in_rounds(exact, quick, targets, goal, patient, progress)


def _in_rounds(
    exact: PowerMatrix, quick: PowerMatrix, targets: Array, goal: float, patient: bool, progress: Progress
) -> Array:
    space, inner, pool = exact.space, quick.space, exact.vectors
    ws, xp, every = space.ws, space.ws.xp, 1 if space.ws.is_on_cpu else CHECK_EVERY
    gain = _SINGLE_PRECISION_GAIN if inner.ws.itemsize == 4 else 1e-13
    weights, residual, error = ws.zeros(*targets.shape[:2], pool.shape[-1]), targets, 1.0
    abandoned = False

    def operator(tensors: Array) -> Array:
        return ws.cast(quick.round_trip(inner.ws.cast(tensors)))

    def worth_going_on(done: int, reached: float) -> bool:
        nonlocal abandoned
        progress.advance("iterating", error * reached, every)
        abandoned = not patient and reached > 10 * _SLOWEST_RATE**done
        return not abandoned

    for _ in range(_MAX_ROUNDS):
        scaled = residual / error
        aim = max(gain, _MARGIN * goal / error) * norm(scaled, keepdims=True)
        dual = conjugate_gradients(
            operator, scaled, aim, _MAX_ITERATIONS, worth_going_on, partial(equalize, space), every
        )
        weights = weights + error * ws.cast(quick.transpose(inner.ws.cast(dual)))
        residual = targets - exact.apply(weights)
        previous, error = error, float(xp.max(norm(residual)))
        if abandoned or not goal < error < previous / 2:
            break
    return weights


def fit_any(space: Space, targets: Array, pool: Array, *, keep: bool, progress: Progress) -> Array:
    """Minimum-norm least-squares weights (B, K, R), for a pool of any rank."""
    powers = PowerMatrix(space, pool[:, None, ...], keep=keep)
    return pseudo_inverse(space, powers.apply, powers.transpose, targets, progress)


def pseudo_inverse(
    space: Space,
    forward: Callable[[Array], Array],
    backward: Callable[[Array], Array],
    targets: Array,
    progress: Progress,
) -> Array:
    """Apply the pseudo-inverse of `forward`, whose transpose is `backward`, by the normal equations."""
    normal = backward(targets)
    floor = 2 * space.ws.eps * (norm(normal, keepdims=True) + norm(targets, keepdims=True))

    def report(done: int, reached: float) -> bool:
        progress.advance("iterating", reached, CHECK_EVERY)
        return True

    # Going on below the round-off in the right side would let the null space grow.
    return conjugate_gradients(lambda v: backward(forward(v)), normal, floor, _MAX_ITERATIONS, report)
