"""Powers x^h inside a subspace of symmetric tensors.

This is the subspace power iteration of Kileel and Pereira (arXiv:1912.04007), started from the tree's
leaves and run on all of them at once. It converges linearly, so Gauss-Newton steps finish the work.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from steroid._core.arrays import Array, norm, unit_columns
from steroid._core.seeded import spread_vectors
from steroid._exact.steroid.tree import grow_tree
from steroid._optimize.newton import NewtonPoint, newton
from steroid._tensor import tables
from steroid._tensor.space import Space
from steroid._tensor.vectors import distinct, occupied

_POWER_STEPS = 10
_NEWTON_STEPS = 12
_FEW = 24  # with fewer starts than this, more cost next to nothing
_SHIFT = 0.01  # of the power iteration: it keeps a vector whose image is zero
_MET = 0.02  # one minus the cosine of two starts that are on their way to the same vector
_TWINS = 1e-3  # likewise, where there are so few that none may be lost
_PROMISING = 0.2  # a distance from the span at which Gauss-Newton steps as a rule converge
_LONGEST_STEP = 0.5
_FAR = 2.0  # the distance of padding; no power is farther than 1


def powers_in_span(space: Space, basis: Array, likely: Array = None) -> tuple[Array, Array]:
    """Distinct unit vectors (B, n, k) whose powers lie nearest the span of `basis` (B, N, r).

    Also their distances (B, k) from it, which rise. The basis has orthonormal or zero columns.
    The search starts from the leaves of its tensors, or of the `likely` ones.
    """
    ws, xp, rank = space.ws, space.ws.xp, basis.shape[-1]
    vectors = _power_iterations(space, basis, _starts(space, basis if likely is None else likely))
    if rank > _FEW:  # most starts have met by now, and the stragglers are cheaper to find after deflation
        vectors, distances = _ranked(space, basis, vectors, _MET)
        promising = max(_FEW, int(xp.max(ws.count(distances < _PROMISING))))
        vectors = vectors[..., : min(promising, vectors.shape[-1])]
    else:
        vectors = distinct(ws, vectors, _TWINS)[0]
    return _ranked(space, basis, _refined(space, basis, vectors), ws.eps**0.5)


@dataclass(frozen=True, eq=False)
class _PowerFit(NewtonPoint):
    """Gauss-Newton steps on the distance of x^h from the span."""

    space: Space
    slices: Array  # (B, r, n, N'): the unfoldings of the basis tensors
    shared: bool  # all batch elements have the one basis

    def newton_step(self) -> tuple[Array, Array]:
        ws, dim, order = self.space
        xp, (bases, rank, _, width) = ws.xp, self.slices.shape
        powers = xp.reshape(self.space.of_order(order - 1).powers(self.vector).mT, (bases, -1, width))
        jacobians = xp.reshape(powers @ xp.reshape(self.slices, (bases, -1, width)).mT, (-1, rank, dim))
        grams, points = jacobians.mT @ jacobians, xp.reshape(self.vector.mT, (-1, dim, 1))
        tangent = ws.eye(dim) - points * points.mT
        normal = (1 + 4 * ws.round_off) * ws.eye(dim) - order * (tangent @ grams @ tangent)
        steps = xp.reshape(ws.solve(normal, tangent @ (grams @ points)), self.vector.mT.shape).mT
        return steps, norm(steps, 1, keepdims=True)

    def moved(self, step: Array) -> Self:
        return replace(self, vector=unit_columns(self.vector + step))

    def combine(self, function: Callable[..., Array], *others: Self) -> Self:
        if not self.shared:
            return super().combine(function, *others)
        return replace(self, vector=function(self.vector, *[other.vector for other in others]))


def _refined(space: Space, basis: Array, vectors: Array) -> Array:
    """The vectors (B, n, k) after Gauss-Newton steps."""
    ws, shared = space.ws, basis.shape[0] == 1

    def swapped(vectors: Array) -> Array:
        """For a lone basis each vector is a batch element, so that it can stop by itself."""
        return ws.xp.permute_dims(vectors, (2, 1, 0)) if shared else vectors

    start = _PowerFit(swapped(vectors), space, space.unfold(basis.mT, 1), shared)
    return swapped(newton(ws, start, _NEWTON_STEPS, _LONGEST_STEP, ws.eps**0.5)[0].vector)


def _starts(space: Space, basis: Array) -> Array:
    """The leading leaf of each basis tensor, and more of them when that makes only a few."""
    ws, xp, (batch_size, size, rank) = space.ws, space.ws.xp, basis.shape
    leaves, weights, _ = grow_tree(space, xp.reshape(basis.mT, (batch_size * rank, size)), space.dim)
    each = min(leaves.shape[-1], -(-_FEW // rank))
    leading = ws.columns(leaves, xp.argsort(-xp.abs(weights), axis=-1)[:, :each])
    starts = [xp.reshape(leading.mT, (batch_size, -1, space.dim)).mT]
    if rank <= _FEW:  # with tied eigenvalues, every leaf can sit on a saddle point
        starts.append(
            xp.broadcast_to(ws.table(spread_vectors, space.dim, _FEW), (batch_size, space.dim, _FEW))
        )
    return distinct(ws, xp.concat(starts, axis=-1))[0]


def _power_iterations(space: Space, basis: Array, vectors: Array) -> Array:
    """Project x^h on the span, and contract the result with x^(h-1)."""
    ws, lower = space.ws, space.order - 1
    scaled, unscaled = (basis * space.scales[:, None]).mT, (basis / space.scales[:, None]).mT
    positions, multiplicities = ws.table(tables.join, space.dim, 1, lower), space.of_order(lower).scales ** 2
    for _ in range(_POWER_STEPS):
        projected = ws.gather((scaled @ space.monomials(vectors, space.order)).mT @ unscaled, positions)
        contractions = projected @ (space.monomials(vectors, lower).mT * multiplicities)[..., None]
        vectors = unit_columns(contractions[..., 0].mT + _SHIFT * vectors)
    return vectors


def _ranked(space: Space, basis: Array, vectors: Array, closeness: float) -> tuple[Array, Array]:
    """The distinct vectors (B, n, k), the nearest to the span first, and their distances (B, k)."""
    ws = space.ws

    def distances(vectors: Array) -> Array:
        powers = space.powers(vectors)
        return ws.xp.where(occupied(ws, vectors), norm(powers - basis @ (basis.mT @ powers), -2), _FAR)

    nearest_first = ws.columns(vectors, ws.xp.argsort(distances(vectors), axis=-1))
    vectors = distinct(ws, nearest_first, closeness)[0]
    return vectors, distances(vectors)
