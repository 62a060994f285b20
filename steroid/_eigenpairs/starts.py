"""Where to put the next terms: at the vectors where the residual form is largest."""

import math

from steroid._core.arrays import Array, divide
from steroid._core.seeded import spread_vectors
from steroid._eigenpairs.grid import greedy_vectors, has_grid
from steroid._eigenpairs.sphere import maximize, per_element, sphere_bytes
from steroid._exact.steroid.tree import grow_tree, tree_bytes
from steroid._tensor.packed import Packed
from steroid._tensor.power_matrix import PowerMatrix
from steroid._tensor.space import Space
from steroid._tensor.vectors import distinct, occupied

_CLIMBING_STEPS = 5  # the fit moves the vectors on, so they need only be near the top
MAX_STEPS = 80  # steps; a degenerate top is approached only linearly
_LOBE_CLIMBS = 32  # at effort 1
_APART = 0.05  # one minus the cosine, about 18 degrees: closer vectors are on the same lobe


def starting_vectors(form: Packed, leaves: int, spread: int) -> Array:
    """About this many of each tensor's leaves, and this many fixed vectors for what they miss, (B, n, S)."""
    ws, dim, _ = form.space
    own, fixed = (
        grow_tree(form.space, form.coordinates, leaves).vectors,
        ws.table(spread_vectors, dim, spread),
    )
    return ws.xp.concat([own, ws.xp.broadcast_to(fixed, (own.shape[0], dim, spread))], axis=-1)


def strongest(form: Packed, vectors: Array, count: int, positive: bool) -> tuple[Array, Array]:
    """The `count` vectors (B, n, count) at which the form is largest, and its values there."""
    ws, xp = form.space.ws, form.space.ws.xp
    values = PowerMatrix(form.space, vectors).transpose(form.coordinates)
    heights = xp.where(occupied(ws, vectors), values if positive else xp.abs(values), -xp.inf)
    chosen = xp.argsort(-heights, axis=-1, stable=True)[:, : min(count, vectors.shape[-1])]
    return ws.columns(vectors, chosen), ws.take_along(values, chosen)


def start_pool(form: Packed, effort: float) -> Array:
    """A pool (B, n, S) of which the strongest few lie on the form's highest lobes."""
    return starting_vectors(form, start_count(effort) * form.space.dim, 2 * start_count(effort))


def start_count(effort: float) -> int:
    return math.ceil(_LOBE_CLIMBS * math.sqrt(effort))


def dominant_eigenvector(form: Packed, positive: bool, effort: float) -> Array:
    """The vector (B, n, 1) at which the form is largest in size: the best single term's."""
    vectors, values = strongest(form, start_pool(form, effort), start_count(effort), positive)
    return strongest(form, _climbed(form, vectors, values, positive, MAX_STEPS), 1, positive)[0]


def _climbed(form: Packed, vectors: Array, values: Array, positive: bool, steps: int) -> Array:
    ws, xp = form.space.ws, form.space.ws.xp
    signs = xp.where((values < 0) & (not positive), -1.0, xp.ones_like(values))
    return per_element(ws, maximize(form, vectors, signs, steps)[0].vector, vectors.shape[0])


def candidates(residual: Packed, count: int, positive: bool) -> Array:
    """Vectors (B, n, count) on different lobes of the form, the highest first."""
    space, ws, xp = residual.space, residual.space.ws, residual.space.ws.xp
    form = Packed.of(space, divide(residual.coordinates, residual.norms()[:, None]))
    starts = starts_for(space, count)
    if has_grid(space):
        pool = greedy_vectors(form, starts, positive)
    else:
        pool = starting_vectors(form, starts * space.dim, starts)
    vectors, values = strongest(form, pool, starts, positive)
    climbed = _climbed(form, vectors, values, positive, _CLIMBING_STEPS)
    apart = distinct(ws, strongest(form, climbed, starts, positive)[0], _APART)[0]
    apart = ws.pad(apart[..., : min(count, apart.shape[-1])], count)
    # A form may have fewer lobes than that.
    return xp.where(occupied(ws, apart)[:, None, :], apart, ws.table(spread_vectors, space.dim, count))


def starts_for(space: Space, count: int) -> int:
    """Without a grid to tell the lobes apart, most starts end on the same few."""
    return count + 1 if has_grid(space) else 4 * count + 12


def candidate_bytes(space: Space, count: int) -> int:
    starts = starts_for(space, count)
    return tree_bytes(space, starts * space.dim) + sphere_bytes(space, 2 * starts)
