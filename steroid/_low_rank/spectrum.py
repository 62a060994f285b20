"""Where the singular values of a tensor meet its noise.

The unfolding with one mode down shows the dimensions that the terms fill. Inside those, a squarer matrix
shows how many terms there are, which may be more.
"""

import math
from typing import NamedTuple

from steroid._core.arrays import Array
from steroid._core.seeded import rotation
from steroid._core.workspace import Workspace
from steroid._low_rank.catalecticant import singular_values
from steroid._tensor.packed import Packed
from steroid._tensor.terms import by_case

_LEAST_DROP = 2
# Noise alone drops by the factor t, with k values to go, about once in t^k times.
_CLEAR_ODDS, _CERTAIN_ODDS = 1e3, 1e6
_OBVIOUS_DROP, _SHORTEST_FLOOR, _LEVEL = 10, 4, 4  # what it takes to call input noisy without being asked
_TRIPLES = 4  # of slices; a term may be weak in one of them


class RankEstimate(NamedTuple):
    rank: Array  # (B,)
    clear: Array  # (B,)
    sizes: Array  # (B, m): the spectrum that was cut, padded with zeros


def estimate_rank(form: Packed) -> RankEstimate:
    """The number of terms that stand out of the noise, for tensors of unit norm."""
    ws, dim, order = form.space
    xp = ws.xp
    axes, sizes, _ = ws.backend.svd(form.space.unfold(form.coordinates, 1))
    first = _cut(ws, sizes)
    if order <= 2 or dim == 1:
        return first

    def inside(width: int, coordinates: Array, axes: Array, *arrays: Array) -> RankEstimate:
        outer, whole = RankEstimate(*arrays), Packed.of(form.space, coordinates)
        if width == 1 or (order == 3 and width == 2):
            return outer
        core = (
            whole
            if width == dim
            else Packed.of(form.space.of_dim(width), whole.restricted(axes[..., :width]))
        )
        inner = _cut(ws, _koszul_sizes(core) if order == 3 else singular_values(core))
        if width == dim:
            return inner
        # Too few values may be left for a gap to show. But the dimensions outside tell the noise's size.
        above = ws.count(inner.sizes > _LEAST_DROP * outer.sizes[:, width : width + 1])
        rank = xp.maximum(xp.where(inner.clear, inner.rank, above), width)
        length = max(dim, inner.sizes.shape[1])
        shown = xp.where((rank > width)[:, None], ws.pad(inner.sizes, length), ws.pad(outer.sizes, length))
        return RankEstimate(rank, outer.clear, shown)

    return by_case(ws, xp.where(first.clear, first.rank, dim), inside, form.coordinates, axes, *first)


def noise_level(ws: Workspace, sizes: Array, tol: float) -> tuple[int, float] | None:
    """The rank, and the norm of what lies beyond, if most batch elements obviously have noise above `tol`."""
    xp, length = ws.xp, sizes.shape[1]
    if length <= _SHORTEST_FLOOR:
        return None
    rank = _cut(ws, sizes).rank[:, None]
    last, top, middle = (ws.take_along(sizes, at) for at in (rank - 1, rank, (rank + length) // 2))
    floors = xp.sqrt(xp.sum(xp.where(ws.arange(length) >= rank, sizes**2, 0.0), axis=1, keepdims=True))
    level = (top < _LEVEL * middle) & (rank <= length - _SHORTEST_FLOOR) & (middle > ws.round_off)
    noisy = (level & (last > _OBVIOUS_DROP * top) & (floors > tol))[:, 0]
    if 2 * int(ws.count(noisy)) <= sizes.shape[0]:
        return None
    example = int(xp.argmax(ws.cast(noisy)))
    return int(rank[example, 0]), float(floors[example, 0])


def _cut(ws: Workspace, sizes: Array) -> RankEstimate:
    """After the last drop that noise certainly did not make; or else after the least likely one."""
    xp, (batch_size, length) = ws.xp, sizes.shape
    if length == 1:
        return RankEstimate(xp.ones_like(ws.arange(batch_size)), sizes[:, 0] >= 0, sizes)
    floored = xp.maximum(sizes, ws.round_off)
    drops, ranks = floored[:, :-1] / floored[:, 1:], ws.arange(length)[1:]
    odds = xp.log(drops) * ws.cast(length - ranks)
    real = xp.where(drops >= _LEAST_DROP, odds, 0.0)
    certain = xp.max(xp.where(real >= math.log(_CERTAIN_ODDS), ranks, 0), axis=1)
    clear = xp.max(real, axis=1) >= math.log(_CLEAR_ODDS)
    likeliest = 1 + xp.argmax(xp.where(clear[:, None], real, odds), axis=1)
    return RankEstimate(xp.where(certain > 0, certain, likeliest), clear, sizes)


def _koszul_sizes(form: Packed) -> Array:
    """For a cubic, whose unfolding has only n singular values: about 1.5 n of them.

    From three slices, the skew matrix [[0, C, -B], [-C, 0, A], [B, -A, 0]] has rank two for each term.
    """
    ws, dim, _ = form.space
    xp, energies = ws.xp, 0.0
    for number in range(_TRIPLES):
        directions = ws.table(rotation, dim, number)[None, :, :3]
        slices = form.expansion(xp.broadcast_to(directions, (form.coordinates.shape[0], dim, 3))).matrices
        a, b, c = (slices[:, k, ...] for k in range(3))
        rows = ([0 * a, c, -b], [-c, 0 * a, a], [b, -a, 0 * a])
        sizes = ws.backend.svd(xp.concat([xp.concat(row, axis=2) for row in rows], axis=1))[1]
        energies = energies + sizes[:, 1 : 3 * dim - 1 : 2] ** 2  # by symmetry, the last is zero
    # Three directions catch 3 / n of a vector's energy.
    return xp.sqrt(energies * dim / (3 * _TRIPLES))
