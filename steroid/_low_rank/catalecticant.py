"""What the most nearly square unfolding tells: a bound on the rank and, often, the terms themselves.

For a sum of r generic terms, with r not too large, its range is the span of their half-order powers.
"""

from dataclasses import dataclass, replace
from typing import Self

from steroid._core.arrays import Array, divide
from steroid._low_rank.subspace_power import powers_in_span
from steroid._optimize.batch import Batch, iterate, true_first
from steroid._tensor.compression import numerical_rank
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space
from steroid._tensor.vectors import occupied

_MAX_ROUNDS = 16
_HOPELESS = 0.3  # if no power is this near the range, the range is not a span of powers
_AS_NEAR = 4  # times the nearest power's distance, which shows the noise: powers within this are terms too


def halves(space: Space) -> tuple[Space, Space]:
    return space.of_order((space.order + 1) // 2), space.of_order(space.order // 2)


def singular_values(form: Packed) -> Array:
    """Those (B, m) of the unfolding, falling."""
    ws, _, order = form.space
    if order % 2:
        return Catalecticant.of(form).sizes
    return -ws.xp.sort(-ws.xp.abs(ws.eigvalsh(form.space.unfold(form.coordinates, order // 2))), axis=-1)


def rank_bound(space: Space, sizes: Array, tol: float) -> Array:
    """No sum of fewer terms (B,) comes within `tol` (Eckart and Young)."""
    return numerical_rank(sizes, tol + 4 * space.ws.eps * sizes.shape[-1] ** 0.5)


def widest_gap(space: Space, sizes: Array, least: int) -> tuple[Array, Array]:
    """The rank (B,), from `least` on, after which the singular values drop most, and by what factor."""
    xp = space.ws.xp
    floored = sizes[:, least - 1 :] + space.ws.round_off
    drops = (
        floored / xp.concat([floored[:, 1:], floored[:, -1:]], axis=1)
        if floored.shape[1] > 1
        else floored / floored
    )
    return least + xp.argmax(drops, axis=1), xp.max(drops, axis=1)


@dataclass(frozen=True, eq=False)
class Catalecticant(Batch):
    space: Space
    left: Array  # (B, H, m)
    values: Array  # (B, m), by falling size
    right: Array  # (B, L, m)

    @classmethod
    def of(cls, form: Packed) -> Self:
        space, ws, xp = form.space, form.space.ws, form.space.ws.xp
        matrices = space.unfold(form.coordinates, halves(space)[0].order)
        if space.order % 2:
            left, values, right = ws.backend.svd(matrices)
            return cls(space, left, values, right.mT)
        values, vectors = ws.backend.eigh(matrices)
        falling = xp.argsort(-xp.abs(values), axis=-1)
        vectors = ws.columns(vectors, falling)
        return cls(space, vectors, ws.take_along(values, falling), vectors)

    @property
    def sizes(self) -> Array:
        return self.space.ws.xp.abs(self.values)

    def vectors(self, rank: int) -> tuple[Array, Array]:
        """The vectors (B, n, rank) whose powers span the leading range, and for whom (B,) they were found."""
        ws, dim, _ = self.space
        batch_size, left = self.values.shape[0], self.left[..., :rank]
        duals = divide(self.right[..., :rank], self.values[:, None, :rank])
        start = _Reading(self.space, left, duals, ws.zeros(batch_size, dim, rank), ws.zeros(batch_size) > 0)
        found = iterate(ws, start, _read_more, lambda reading: reading.done, _MAX_ROUNDS).found
        return found, ws.xp.all(occupied(ws, found), axis=1)


def is_identifiable(space: Space, rank: int) -> bool:
    """Whether the powers of this many terms leave room to be told from other elements of their span."""
    high, low = halves(space)
    return rank <= low.size and rank < high.size


@dataclass(frozen=True, eq=False)
class _Reading(Batch):
    space: Space
    left: Array  # (B, H, r)
    duals: Array  # (B, L, r)
    found: Array  # (B, n, r), with its padding last
    done: Array


def _read_more(reading: _Reading) -> _Reading:
    ws, xp, (high, low) = reading.space.ws, reading.space.ws.xp, halves(reading.space)
    rank, basis = reading.found.shape[-1], reading.left
    known = ws.count(occupied(ws, reading.found))[:, None]
    if bool(xp.any(known > 0)):
        # Deflate: each found term's dual vector is orthogonal to the powers of all the others.
        complete, _ = ws.backend.qr(reading.duals.mT @ low.powers(reading.found))
        unknown = complete * ws.cast(ws.arange(rank) >= known)[:, None, :]
        basis = basis @ unknown[..., min(int(xp.min(known)), rank - 1) :]
    vectors, distances = powers_in_span(high, basis)
    sure = (distances <= _AS_NEAR * distances[:, :1] + ws.eps**0.6) & (distances < _HOPELESS)
    pool = xp.concat([reading.found, vectors * ws.cast(sure & ~reading.done[:, None])[:, None, :]], axis=-1)
    found = ws.columns(pool, true_first(ws, occupied(ws, pool))[:, :rank])
    return replace(reading, found=found, done=reading.done | ~sure[:, 0] | occupied(ws, found)[:, -1])


def catalecticant_bytes(space: Space) -> int:
    high, low = halves(space)
    return (6 * space.ws.itemsize + 32) * high.size * low.size


def recovery_bytes(space: Space, rank: int) -> int:
    starts, lower = rank + 48, space.of_order((space.order - 1) // 2).size
    return space.ws.itemsize * starts * space.dim * (3 * rank + 12 * lower + 8 * space.dim)
