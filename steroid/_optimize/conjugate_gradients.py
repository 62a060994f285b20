"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952) on a batch of systems."""

from collections.abc import Callable

from steroid._core.arrays import Array, divide, namespace

CHECK_EVERY = 8  # iterations between two reads from the device


def conjugate_gradients(
    operator: Callable[[Array], Array],
    targets: Array,
    goal: Array | float,
    iterations: int,
    worth_going_on: Callable[[int, float], bool] = lambda done, residual: True,
    precondition: Callable[[Array], Array] = lambda residual: residual,
    check_every: int = CHECK_EVERY,
) -> Array:
    """Solve semidefinite systems (..., m) until each residual's norm is at most `goal` (..., 1).

    `worth_going_on` hears the iterations done and the largest residual relative to its target.
    """
    xp = namespace(targets)

    def dot(left: Array, right: Array) -> Array:
        return xp.vecdot(left, right)[..., None]

    solution, residual, direction = xp.zeros_like(targets), targets, precondition(targets)
    start, agreement = dot(targets, targets), dot(targets, direction)
    enough = goal**2
    active = start > enough
    for done in range(1, iterations + 1):
        image = operator(direction)
        curvature = dot(direction, image)
        active = active & (curvature > 0)
        step = xp.where(active, divide(agreement, curvature), 0.0)
        solution, residual = solution + step * direction, residual - step * image
        energy, eased = dot(residual, residual), precondition(residual)
        previous, agreement = agreement, dot(residual, eased)
        active = active & (energy > enough)
        direction = xp.where(active, eased + divide(agreement, previous) * direction, 0.0)
        if done % check_every == 0:
            worst = float(xp.max(xp.where(active, divide(energy, start), 0.0))) ** 0.5
            if not (worst > 0 and worth_going_on(done, worst)):
                break
    return solution
