"""Newton's method with a cap on the length of each step (Nocedal and Wright, Numerical Optimization, 11.1).

No cost has to fall, so it finds roots and saddle points as well as minima. It converges only from nearby
starts, and callers check where it ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

from steroid._core.arrays import Array
from steroid._core.workspace import Workspace
from steroid._optimize.batch import Batch, iterate


@dataclass(frozen=True, eq=False)
class NewtonPoint(Batch):
    """For each batch element, k independent problems. Their unknowns are the columns of `vector`."""

    vector: Array  # (B, m, k)

    def newton_step(self) -> tuple[Array, Array]:
        """The full steps (B, m, k), and their lengths (B, 1, k) in whatever norm suits the problem."""
        raise NotImplementedError

    def moved(self, step: Array) -> Self:
        """The point after these steps."""
        raise NotImplementedError


P = TypeVar("P", bound=NewtonPoint)


@dataclass(frozen=True, eq=False)
class _Run(Batch, Generic[P]):
    point: P
    done: Array


def newton(
    ws: Workspace,
    point: P,
    steps: int,
    longest: float,
    shortest: float,
    each_step: Callable[[], None] = lambda: None,
    read_every: int = 1,
) -> tuple[P, Array]:
    """The points reached within `steps`, and which (B,) of them stopped because their steps were short.

    A step is cut to the length `longest`. One below `shortest` is the last.
    """
    xp = ws.xp

    def advance(run: _Run[P]) -> _Run[P]:
        each_step()
        step, length = run.point.newton_step()
        usable = xp.isfinite(length) & ~run.done[:, None, None]
        step = xp.where(usable, step / xp.maximum(length / longest, 1.0), 0.0)
        return _Run(run.point.moved(step), ~xp.any(usable & (length > shortest), axis=(1, 2)))

    start = _Run(point, ws.zeros(point.vector.shape[0]) > 0)
    end = iterate(ws, start, advance, lambda run: run.done, steps, read_every)
    return end.point, end.done
