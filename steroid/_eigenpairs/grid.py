"""In two or three dimensions, a fixed grid of directions shows a form's every local maximum.

Its values there are one matrix product, and taking away a term that lies on the grid is one row of a
table of cosines. So greedy starts cost less than a single step of a fit.
"""

from functools import reduce

import numpy as np

from steroid._core.arrays import Array, HostArray
from steroid._core.cache import cached
from steroid._core.seeded import rotation
from steroid._core.workspace import Workspace
from steroid._tensor import tables
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space

# Directions for each unit of order, by dimension: the basin of a maximum holds about ten.
_PER_ORDER = {2: 8, 3: 24}
_SHADE = 0.15  # how much lower the first peak is made to look, so that its own shoulders are no rivals
_FINER = 2  # times as many, to tell a shoulder from a peak
_NEIGHBOURS = {2: 2, 3: 5}
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def has_grid(space: Space) -> bool:
    return space.dim in _PER_ORDER


def grid_size(space: Space) -> int:
    return _PER_ORDER[space.dim] * space.order


@cached
def directions(dim: int, count: int) -> HostArray:
    """Unit vectors (n, count) that cover half the circle, or half the sphere on Fibonacci's spiral."""
    fractions = (np.arange(count) + 0.5) / count
    if dim == 2:
        return np.stack([np.cos(np.pi * fractions), np.sin(np.pi * fractions)])
    angles, radii = _GOLDEN_ANGLE * np.arange(count), np.sqrt(1 - fractions**2)
    return np.stack([radii * np.cos(angles), radii * np.sin(angles), fractions])


def powers_of(vectors: HostArray, order: int) -> HostArray:
    """The coordinates (N, count) of a table of vectors' powers."""
    powers: HostArray = vectors[tables.indices(len(vectors), order)].prod(axis=1)
    return powers * tables.scales(len(vectors), order)[:, None]


@cached
def _tables(dim: int, order: int, count: int) -> tuple[HostArray, HostArray, HostArray]:
    grid = directions(dim, count)
    return np.ascontiguousarray(grid.T), powers_of(grid, order), (grid.T @ grid) ** order


def greedy_vectors(form: Packed, count: int, positive: bool) -> Array:
    """Vectors (B, n, count), each where the form is largest once the ones before are taken away."""
    ws, dim, order = form.space
    xp = ws.xp
    grid, powers, overlaps = ws.table(_tables, dim, order, grid_size(form.space))
    if ws.compiled:
        return _at(grid, ws.compiled.pursue(form.coordinates, powers.mT, overlaps, positive, count)[0], ws)
    values, picks = form.coordinates @ powers, []
    while True:
        best = xp.argmax(values if positive else xp.abs(values), axis=1)
        picks.append(ws.take(grid, best, axis=0)[..., None])
        if len(picks) == count:
            return ws.xp.concat(picks, axis=-1)
        values -= ws.take_along(values, best[:, None]) * ws.take(overlaps, best, axis=0)


def grid_peaks(form: Packed, sign: float, count: int, turn: int) -> Array:
    """Vectors (B, n, count): the highest peaks of `sign` times the form on a fine grid, turned in one of
    many ways. Where peaks run out, the directions that come nearest to being one."""
    ws, dim, order = form.space
    xp = ws.xp
    grid, powers, neighbours = ws.table(_fine_tables, dim, order, _FINER * grid_size(form.space), turn)
    count = min(count, grid.shape[0])
    if ws.compiled:
        return _at(grid, ws.compiled.peaks(form.coordinates, sign, powers, neighbours, count), ws)
    values = powers @ (sign * form.coordinates.mT)  # batch elements last, so that a neighbour is a whole row
    around = reduce(
        xp.maximum, (ws.take(values, neighbours[k, :], axis=0) for k in range(neighbours.shape[0]))
    )
    # Values lie within (-1, 1), so every peak goes before every other direction.
    ranks = xp.where(values >= around, -1 - values, around - values).mT
    return _at(grid, xp.argsort(ranks, axis=1, stable=False)[:, :count], ws)


def _at(grid: Array, chosen: Array, ws: Workspace) -> Array:
    """The grid's directions (B, n, k) at the places (B, k)."""
    return ws.take(grid, chosen, axis=0).mT


@cached
def _fine_tables(dim: int, order: int, count: int, turn: int) -> tuple[HostArray, HostArray, HostArray]:
    grid = rotation(dim, turn) @ directions(dim, count)
    if order % 2:  # x and -x differ
        grid = np.hstack([grid, -grid])
    cosines = grid.T @ grid if order % 2 else np.abs(grid.T @ grid)
    neighbours = np.argsort(-cosines, axis=0)[1 : 1 + _NEIGHBOURS[dim]]
    return np.ascontiguousarray(grid.T), np.ascontiguousarray(powers_of(grid, order).T), neighbours.copy()


def two_peaks(form: Packed, positive: bool) -> tuple[Array, Array]:
    """Vectors (B, n, 2): where the form is largest, and largest off that peak. Also its values there."""
    ws, dim, order = form.space
    xp = ws.xp
    grid, powers, overlaps = ws.table(_tables, dim, order, grid_size(form.space))
    if ws.compiled:
        chosen, values = ws.compiled.pursue(form.coordinates, powers.mT, overlaps, positive, 2, _SHADE)
        return _at(grid, chosen, ws), values
    values = form.coordinates @ powers
    heights = values if positive else xp.abs(values)
    first = xp.argmax(heights, axis=1)
    second = xp.argmax(heights * ws.take(1 - _SHADE * xp.abs(overlaps), first, axis=0), axis=1)
    chosen = xp.stack([first, second], axis=1)
    return _at(grid, chosen, ws), ws.take_along(values, chosen)
