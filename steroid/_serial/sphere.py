"""Newton's method for a form A x^d on the unit sphere, from many starts at once."""

from steroid._base.arrays import Array, norm, unit_columns
from steroid._numerics.generic import spread_vectors
from steroid._numerics.pool import distinct_columns
from steroid._paper.tree import grow_tree
from steroid._tensors.space import Space

_LONGEST_STEP = 0.4


def starting_vectors(space: Space, tensor: Array, leaves: int, spread: int) -> Array:
    """About this many of the tensor's leaves, and this many fixed vectors for what the leaves miss."""
    own = distinct_columns(space.ws, grow_tree(space, tensor[None, :], leaves).vectors[0, ...])
    return space.ws.xp.concat([own, space.ws.table(spread_vectors, space.dim, spread)], axis=1)


def newton_steps(
    space: Space, tensor: Array, vectors: Array, steps: int, uphill: Array | None = None
) -> Array:
    """Move each column of `vectors` (n, R) towards a stationary point of any kind.

    With `uphill` (R,), towards a maximum where it is 1 and a minimum where it is -1.
    """
    ws, xp = space.ws, space.ws.xp
    identity = ws.eye(space.dim)
    for _ in range(steps):
        matrices, points = space.hessians(tensor, vectors), vectors.mT[..., None]
        images = matrices @ points
        values = points.mT @ images
        tangent = identity - points * points.mT
        curvatures, axes = ws.backend.eigh(
            tangent @ ((space.order - 1) * matrices - values * identity) @ tangent
        )
        if uphill is not None:
            curvatures = -uphill[:, None] * xp.abs(curvatures)
        slopes = (axes.mT @ (images - values * points))[..., 0]
        # The floor passes over flat directions, among them the point's own.
        moves = (
            -slopes
            * curvatures
            / (curvatures**2 + ws.eps * xp.max(curvatures**2, axis=-1, keepdims=True) + ws.eps**2)
        )
        moves = moves / xp.clip(norm(moves, keepdims=True) / _LONGEST_STEP, min=1.0)
        vectors = unit_columns((points + tangent @ (axes @ moves[..., None]))[..., 0].mT)
    return vectors


def sphere_bytes(space: Space, starts: int) -> int:
    lower, pairs = space.of_order(space.order - 2).size, space.of_order(2).size
    return space.ws.itemsize * (starts * (8 * space.dim**2 + 3 * lower) + 5 * lower * pairs)
