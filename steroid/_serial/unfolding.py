"""What the most nearly square unfolding tells: a bound on the rank and, often, the terms themselves.

For a sum of r generic terms, with r not too large, its range is the span of their half-order powers.
"""

from steroid._base.arrays import Array
from steroid._serial.subspace_power import powers_in_span
from steroid._tensors.space import Space
from steroid._tensors.subspace import numerical_rank

_MAX_ROUNDS = 16
_HOPELESS = 0.3  # if no power is this near the range, the range is not a span of powers


class Unfolding:
    def __init__(self, space: Space, target: Array) -> None:
        ws, xp = space.ws, space.ws.xp
        self.ws, self.high, self.low = (
            ws,
            space.of_order((space.order + 1) // 2),
            space.of_order(space.order // 2),
        )
        matrix = space.unfold(target, self.high.order)
        if space.order % 2:
            self.left, self.values, right = ws.backend.svd(matrix)
            self.right = right.mT
        else:
            values, vectors = ws.backend.eigh(matrix)
            falling = xp.argsort(-xp.abs(values))
            self.values = ws.gather(values, falling)
            self.left = self.right = ws.gather(vectors, falling)

    def rank(self, tol: float) -> int:
        """No sum of fewer terms comes within `tol` (Eckart and Young)."""
        round_off = 4 * self.ws.eps * self.low.size**0.5
        return int(numerical_rank(self.ws.xp.abs(self.values), tol + round_off))

    def rank_at_gap(self, least: int) -> int:
        """The rank, from `least` on, after which the singular values drop most: where noise begins."""
        xp = self.ws.xp
        sizes = xp.abs(self.values[least - 1 :]) + 64 * self.ws.eps
        return least + int(xp.argmax(sizes[:-1] / sizes[1:])) if sizes.shape[0] > 1 else least

    def vectors(self, rank: int) -> Array | None:
        """The `rank` vectors (n, rank) whose powers span the leading range, if they can be found."""
        ws, xp = self.ws, self.ws.xp
        if rank > self.low.size or rank >= self.high.size:
            return None
        left, found = self.left[:, :rank], ws.zeros(self.high.dim, 0)
        basis = left
        for _ in range(_MAX_ROUNDS):
            vectors, distances = powers_in_span(self.high, basis)
            nearest = float(distances[0])
            if not nearest < _HOPELESS:
                return None
            sure = int(ws.count(distances <= min(4 * nearest + ws.eps**0.6, _HOPELESS)))
            found = xp.concat([found, vectors[:, : max(1, min(sure, basis.shape[1]))]], axis=1)
            if found.shape[1] == rank:
                return found
            # Deflate: each found term's dual vector is orthogonal to the powers of all the others.
            duals = self.right[:, :rank].mT @ self.low.powers(found) / self.values[:rank, None]
            complete, _ = ws.backend.qr(ws.pad(duals, rank))
            basis = left @ complete[:, found.shape[1] :]
        return None


def unfolding_bytes(space: Space) -> int:
    high, low = (space.of_order(order).size for order in ((space.order + 1) // 2, space.order // 2))
    return (6 * space.ws.itemsize + 32) * high * low


def recovery_bytes(space: Space, rank: int) -> int:
    starts, lower = rank + 48, space.of_order((space.order - 1) // 2).size
    return space.ws.itemsize * starts * space.dim * (3 * rank + 12 * lower + 8 * space.dim)
