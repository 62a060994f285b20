"""Maximisation on the unit sphere, by a Riemannian trust region with truncated conjugate gradients.

At a unit vector x with the gradient g, and with M minus the Hessian, Newton's step solves M y = g among the
tangents. Conjugate gradients approach it, and stop at the radius or where M is not positive (Steihaug). The
new vector is x + y, normalised. A step that goes downhill is refused, and the radius shrinks.

See Absil, Baker and Gallivan, "Trust-region methods on Riemannian manifolds" (2007).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from steroid._core.arrays import Array, divide, dot, norm
from steroid._core.workspace import Workspace
from steroid._optimize.batch import Batch, choose, iterate
from steroid._optimize.newton import NewtonPoint

FIRST_RADIUS = 0.4  # about the distance from a maximum of a quartic form to the edge of its basin
_LONGEST_RADIUS = 1.0
_SHRINK = 4  # the divisor of the radius after a step that went downhill
_MOST_DIRECTIONS = 30  # in one step's conjugate gradients
_UNCHECKED_DIRECTIONS = 4  # so few cost less than asking the device whether they are needed
_LOOSEST_STEP = 0.1  # the accuracy of a step far from the maximum, where Newton's model is rough anyway


@dataclass(frozen=True, eq=False)
class SpherePoint(NewtonPoint):
    """One unit `vector` (B, n, 1) for each batch element, with its function to second order."""

    value: Array  # (B, 1, 1)
    gradient: Array  # (B, n, 1), a tangent

    def curvature_product(self, tangent: Array) -> Array:
        """M y for tangents y (B, n, 1). Its part along the vector does not matter."""
        raise NotImplementedError

    def is_stationary(self) -> Array:
        """Whether (B,) the gradient is all round-off."""
        raise NotImplementedError


P = TypeVar("P", bound=SpherePoint)


@dataclass(frozen=True, eq=False)
class _Run(Batch, Generic[P]):
    point: P
    radius: Array  # (B, 1, 1)
    done: Array  # (B,)


def kernel_rules(steps: int, eps: float) -> dict[str, float]:
    """The numbers by which a compiled kernel runs the loop below."""
    return {
        "steps": steps,
        "eps": eps,
        "first_radius": FIRST_RADIUS,
        "longest_radius": _LONGEST_RADIUS,
        "shrink": _SHRINK,
    }


def trust_region(
    ws: Workspace, point: P, steps: int, each_step: Callable[[], None] = lambda: None, read_every: int = 1
) -> tuple[P, Array]:
    """The points reached within `steps`, and which (B,) of them have converged."""
    xp = ws.xp

    def advance(run: _Run[P]) -> _Run[P]:
        each_step()
        step = truncated_conjugate_gradients(ws, run.point, run.radius, ~run.done)
        trial, length = run.point.moved(step), norm(step, 1, keepdims=True)
        # At a maximum the value is flat to round-off while the vector still improves.
        rose = trial.value - run.point.value >= -16 * ws.eps * (xp.abs(run.point.value) + ws.eps)
        point = choose(ws, rose[:, 0, 0] & ~run.done, trial, run.point)
        widened = xp.minimum(xp.maximum(run.radius, 2 * length), _LONGEST_RADIUS)
        # After a step this short, Newton's next one would be lost in round-off.
        done = run.done | ~(length[:, 0, 0] > ws.eps**0.5) | point.is_stationary()
        return _Run(point, xp.where(rose, widened, length / _SHRINK), done)

    start = _Run(point, xp.full_like(point.value, FIRST_RADIUS), ws.zeros(point.vector.shape[0]) > 0)
    end = iterate(ws, start, advance, lambda run: run.done, steps, read_every)
    return end.point, end.done


def truncated_conjugate_gradients(ws: Workspace, point: SpherePoint, radius: Array, wanted: Array) -> Array:
    """Tangent steps (B, n, 1) within `radius` that raise the quadratic model; zero unless `wanted` (B,)."""
    xp, dim = ws.xp, point.vector.shape[1]

    def projected(columns: Array) -> Array:
        return columns - point.vector * dot(point.vector, columns)

    # Near a maximum, the gradient's round-off along the vector is no longer small beside the gradient.
    residual = direction = projected(point.gradient)
    energy, step = dot(residual, residual), xp.zeros_like(residual)
    enough = (ws.eps * point.value) ** 2
    if dim > _UNCHECKED_DIRECTIONS:
        enough = xp.maximum(enough, energy * xp.minimum(divide(energy, point.value**2), _LOOSEST_STEP**2))
    active = (energy > 0) & wanted[:, None, None]
    for number in range(1, min(dim - 1, _MOST_DIRECTIONS) + 1):
        image = projected(point.curvature_product(direction))
        curvature, farthest = dot(direction, image), divide(radius, xp.sqrt(dot(direction, direction)))
        inside = curvature * farthest > energy
        stride = xp.where(inside, divide(energy, curvature), farthest) * ws.cast(active)
        step = step + stride * direction
        if number == dim - 1:
            break
        residual = residual - stride * image
        previous, energy = energy, dot(residual, residual)
        active = active & inside & (energy > enough)
        direction = (residual + divide(energy, previous) * direction) * ws.cast(active)
        may_ask = dim > _UNCHECKED_DIRECTIONS if ws.is_on_cpu else number % _UNCHECKED_DIRECTIONS == 0
        if may_ask and not bool(xp.any(active)):
            break
    return step / xp.maximum(divide(norm(step, 1, keepdims=True), radius), 1.0)
