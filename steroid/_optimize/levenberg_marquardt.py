"""The Levenberg-Marquardt loop that every nonlinear fit shares (Levenberg, 1944; Marquardt, 1963).

A point offers a step for any damping: Gauss-Newton's or Newton's at zero, and a short one downhill
when the damping is large. A step that lowers the cost is taken and the damping falls; otherwise the
point stays and the damping rises. Each element of a batch has its own damping and stops by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

from steroid._core.arrays import Array, divide, namespace
from steroid._core.workspace import Workspace
from steroid._optimize.batch import Batch, choose, iterate

_TIGHTEN = 6  # the factor on the damping after a refused step
_STUCK = 1e6  # a damping at which steps are too short to matter
_FLAT = 4  # times eps: costs this close are equal
_NEARLY_ZERO = 256  # times eps: at this cost, a refused step is round-off's doing
_LARGEST_EXPONENT = 80.0  # its exponential still fits float32


@dataclass(frozen=True, eq=False)
class Point(Batch):
    """A fit for each batch element: its relative `error`, the `size` of its terms, and the `cost` of both."""

    error: Array
    size: Array
    cost: Array

    def step(self, damping: Array) -> Self:
        """The point that each batch element's damped step reaches."""
        raise NotImplementedError


class StoppingCriteria(NamedTuple):
    steps: int  # the most to try, refused ones included
    window: int  # stop once this many steps in a row
    gain: float  # lower the cost by less than this fraction together
    damping: float = 1e-2  # to begin with
    relax: float = 1 / 3  # the factor on the damping after a step
    floor: Array | float = 0.0  # a cost that is low enough, for all or (B,)


P = TypeVar("P", bound=Point)


@dataclass(frozen=True, eq=False)
class _Run(Batch, Generic[P]):
    point: P
    damping: Array
    mark: Array  # the cost after the last real gain
    idle: Array  # the steps taken since then
    tries: Array
    floor: Array
    done: Array


def regularized_cost(error: Array, size: Array, regularization: float) -> Array:
    """A factor, not an added penalty: it holds back cancelling terms but moves no exact solution."""
    if not regularization:
        return error
    xp = namespace(error)
    return error * xp.exp(xp.minimum(regularization / 2 * size * size, _LARGEST_EXPONENT))


def kernel_rules(stopping: StoppingCriteria, eps: float) -> dict[str, Any]:
    """The numbers by which a compiled kernel runs the loop below."""
    constants = {"tighten": _TIGHTEN, "stuck": _STUCK, "largest_exponent": _LARGEST_EXPONENT}
    return (
        stopping._asdict() | constants | {"eps": eps, "flat": _FLAT * eps, "nearly_zero": _NEARLY_ZERO * eps}
    )


def levenberg_marquardt(
    ws: Workspace, point: P, stopping: StoppingCriteria, each_step: Callable[[], None] = lambda: None
) -> tuple[P, Array]:
    """The points reached, and the steps (B,) tried for each."""
    xp, flat = ws.xp, _FLAT * ws.eps
    zeros = xp.zeros_like(point.cost)
    floor = xp.maximum(zeros + stopping.floor, flat)

    def advance(run: _Run[P]) -> _Run[P]:
        each_step()
        trial, before, going = run.point.step(run.damping), run.point.cost, ~run.done
        # Near a minimum the cost is flat to round-off while the point still improves.
        taken = (trial.cost <= before + flat) & going
        point = choose(ws, taken, trial, run.point)
        # Close to an exact fit, the damping must fall as fast as the cost does.
        relaxed = xp.maximum(run.damping * xp.minimum(divide(point.cost, before), stopping.relax), 4 * flat)
        damping = xp.where(taken, relaxed, xp.minimum(_TIGHTEN * run.damping, _STUCK))
        gained = point.cost < (1 - stopping.gain) * run.mark - flat
        idle = xp.where(gained, 0.0, run.idle + ws.cast(taken))
        stuck = ~taken & ((damping >= _STUCK) | (before < _NEARLY_ZERO * ws.eps))
        done = run.done | stuck | (idle >= stopping.window) | (point.cost <= run.floor)
        return _Run(
            point,
            damping,
            xp.where(gained, point.cost, run.mark),
            idle,
            run.tries + ws.cast(going),
            run.floor,
            done,
        )

    start = _Run(point, zeros + stopping.damping, point.cost, zeros, zeros, floor, ~(point.cost > floor))
    end = iterate(ws, start, advance, lambda run: run.done, stopping.steps)
    return end.point, end.tries
