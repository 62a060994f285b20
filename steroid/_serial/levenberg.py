"""The Levenberg-Marquardt loop that every nonlinear fit shares."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar


class Point(Protocol):
    cost: float

    def linearize(self) -> Callable[[float], Self]:
        """A function from a damping to the point that the damped step reaches."""


class Effort(NamedTuple):
    """Stop after `steps`, or once `window` steps in a row gain less than the fraction `gain` together."""

    steps: int
    window: int
    gain: float


P = TypeVar("P", bound=Point)


def restrained_cost(error: float, size: float, restraint: float) -> float:
    """A factor, not an added penalty: it holds back cancelling terms but moves no exact solution."""
    return error * math.exp(min(restraint * size * size / 2, 600))


def minimize(point: P, effort: Effort, eps: float, damping: float = 1e-2) -> tuple[P, int]:
    """The point reached, and the steps taken."""
    costs = [point.cost]
    while len(costs) <= effort.steps and point.cost > 4 * eps:
        step = point.linearize()
        # Near a minimum the cost is flat to round-off while the point still improves.
        while not (trial := step(damping)).cost <= point.cost + 4 * eps:
            damping *= 6
            if damping > 1e6 or point.cost < 256 * eps:
                return point, len(costs)
        damping = max(damping * min(1 / 3, trial.cost / point.cost), 16 * eps)
        point = trial
        costs.append(point.cost)
        if len(costs) > effort.window and point.cost >= (1 - effort.gain) * costs[-1 - effort.window]:
            break
    return point, len(costs) - 1
