"""The catalecticant matrix, the most nearly square unfolding: a bound on the rank and, often, the terms.

For a sum of r generic terms, with r not too large, its range is the span of their half-order powers. The
subspace power method finds some of those, and deflation exposes the rest (Kileel and Pereira,
arXiv:1912.04007).
"""

from dataclasses import dataclass, replace
from typing import Self

from steroid._core.arrays import Array, divide, norm
from steroid._low_rank.subspace_power import powers_in_span
from steroid._optimize.batch import Batch, iterate, true_first
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space
from steroid._tensor.spectrum import numerical_rank
from steroid._tensor.vectors import occupied

_MAX_ROUNDS = 16
_HOPELESS = 0.3  # if no power is this near the range, the range is not a span of powers
_AS_NEAR = 4  # times the nearest power's distance, which shows the noise: powers within this are terms too


def halves(space: Space) -> tuple[Space, Space]:
    """The spaces of the matrix's rows and columns."""
    return space.of_order((space.order + 1) // 2), space.of_order(space.order // 2)


@dataclass(frozen=True, eq=False)
class Catalecticant(Batch):
    """Its eigendecomposition at even orders, and its SVD at odd ones."""

    space: Space
    values: Array  # (B, m), by falling size
    left: Array = None  # (B, H, m)
    right: Array = None  # (B, L, m)

    @classmethod
    def of(cls, form: Packed, with_vectors: bool = True) -> Self:
        space, ws, xp = form.space, form.space.ws, form.space.ws.xp
        matrices = space.unfold(form.coordinates, halves(space)[0].order)
        if space.order % 2:
            left, values, right = ws.backend.svd(matrices)
            return cls(space, values, left, right.mT)
        if not with_vectors:
            return cls(space, -xp.sort(-xp.abs(ws.eigvalsh(matrices)), axis=-1))
        values, vectors = ws.backend.eigh(matrices)
        falling = xp.argsort(-xp.abs(values), axis=-1)
        vectors = ws.columns(vectors, falling)
        return cls(space, ws.take_along(values, falling), vectors, vectors)

    @property
    def singular_values(self) -> Array:
        return self.space.ws.xp.abs(self.values)

    def rank_bound(self, tol: Array | float) -> Array:
        """No sum of fewer terms (B,) comes within `tol` (Eckart and Young)."""
        return numerical_rank(
            self.singular_values, tol + 4 * self.space.ws.eps * self.values.shape[-1] ** 0.5
        )

    def vectors(self, rank: int) -> tuple[Array, Array]:
        """The vectors (B, n, rank) whose powers span the leading range, and for whom (B,) they were found."""
        ws, dim, _ = self.space
        batch_size, left = self.values.shape[0], self.left[..., :rank]
        duals = divide(self.right[..., :rank], self.values[:, None, :rank])
        start = _Deflation(self.space, left, duals, ws.zeros(batch_size, dim, rank), ws.zeros(batch_size) > 0)
        found = iterate(ws, start, _deflate, lambda state: state.done, _MAX_ROUNDS).found
        return found, ws.xp.all(occupied(ws, found), axis=1)


def inertia(form: Packed, tol: float) -> tuple[Array, Array]:
    """At even orders: how many eigenvalues (B,) are positive, and whether (B,) the rest are within `tol`."""
    ws = form.space.ws
    values = ws.eigvalsh(form.space.unfold(form.coordinates, form.space.order // 2))
    return ws.count(values > tol + ws.round_off), norm(ws.xp.minimum(values, 0.0)) <= tol + ws.round_off


def is_identifiable(space: Space, rank: int) -> bool:
    """Whether the powers of this many terms leave room to be told from other elements of their span."""
    high, low = halves(space)
    return rank <= low.size and rank < high.size


@dataclass(frozen=True, eq=False)
class _Deflation(Batch):
    space: Space
    left: Array  # (B, H, r)
    duals: Array  # (B, L, r)
    found: Array  # (B, n, r), with its padding last
    done: Array


def _deflate(state: _Deflation) -> _Deflation:
    """One more round of the subspace power method, on what the vectors found so far do not span."""
    ws, xp, (high, low) = state.space.ws, state.space.ws.xp, halves(state.space)
    rank, basis = state.found.shape[-1], state.left
    known = ws.count(occupied(ws, state.found))[:, None]
    if bool(xp.any(known > 0)):
        # Deflate: each found term's dual vector is orthogonal to the powers of all the others.
        complete, _ = ws.backend.qr(state.duals.mT @ low.powers(state.found))
        unknown = complete * ws.cast(ws.arange(rank) >= known)[:, None, :]
        basis = basis @ unknown[..., min(int(xp.min(known)), rank - 1) :]
    vectors, distances = powers_in_span(high, basis)
    sure = (distances <= _AS_NEAR * distances[:, :1] + ws.eps**0.6) & (distances < _HOPELESS)
    pool = xp.concat([state.found, vectors * ws.cast(sure & ~state.done[:, None])[:, None, :]], axis=-1)
    found = ws.columns(pool, true_first(ws, occupied(ws, pool))[:, :rank])
    return replace(state, found=found, done=state.done | ~sure[:, 0] | occupied(ws, found)[:, -1])


def catalecticant_bytes(space: Space) -> int:
    high, low = halves(space)
    return (6 * space.ws.itemsize + 32) * high.size * low.size


def recovery_bytes(space: Space, rank: int) -> int:
    starts, lower = rank + 48, space.of_order((space.order - 1) // 2).size
    return space.ws.itemsize * starts * space.dim * (3 * rank + 12 * lower + 8 * space.dim)
