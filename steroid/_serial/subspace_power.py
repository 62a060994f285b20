"""Powers x^h inside a subspace of symmetric tensors.

This is the subspace power iteration of Kileel and Pereira (arXiv:1912.04007), started from the tree's
leaves and run on all of them at once. It converges linearly, so Gauss-Newton steps finish the work.
"""

from steroid._base.arrays import Array, norm, unit_columns
from steroid._numerics.generic import spread_vectors
from steroid._numerics.pool import distinct_columns
from steroid._paper.tree import grow_tree
from steroid._tensors import tables
from steroid._tensors.space import Space

_POWER_STEPS = 10
_NEWTON_STEPS = 12
_FEW = 24  # with fewer starts than this, more cost next to nothing


def powers_in_span(space: Space, basis: Array) -> tuple[Array, Array]:
    """Distinct unit vectors (n, k) whose powers lie nearest the span of an orthonormal `basis` (N, r).

    Also their distances (k,) from it, which rise.
    """
    ws, xp, rank = space.ws, space.ws.xp, basis.shape[1]
    vectors = _climb(space, basis, _starts(space, basis))
    if rank > _FEW:  # most starts have met by now, and the stragglers are cheaper to find after deflation
        vectors, distances = _ranked(space, basis, vectors, closeness=0.02)
        vectors = vectors[:, : max(_FEW, int(ws.count(distances < 0.2)))]
    slices = space.unfold(basis.mT, 1)
    finished = []
    for _ in range(_NEWTON_STEPS):
        vectors, moved = _gauss_newton(space, slices, vectors)
        moving = moved > ws.eps**0.5
        finished.append(ws.gather(vectors, xp.nonzero(~moving)[0]))
        vectors = ws.gather(vectors, xp.nonzero(moving)[0])
        if not vectors.shape[1]:
            break
    return _ranked(space, basis, xp.concat([*finished, vectors], axis=1), closeness=ws.eps**0.5)


def _starts(space: Space, basis: Array) -> Array:
    """The leading leaf of each basis tensor, and more of them when that makes only a few."""
    ws, xp, rank = space.ws, space.ws.xp, basis.shape[1]
    leaves, weights, _ = grow_tree(space, basis.mT, space.dim)
    each = min(leaves.shape[-1], -(-_FEW // rank))
    leading = ws.columns(leaves, xp.argsort(-xp.abs(weights), axis=-1)[:, :each])
    starts = [xp.reshape(leading.mT, (-1, space.dim)).mT]
    if rank <= _FEW:  # with tied eigenvalues, every leaf can sit on a saddle point
        starts.append(ws.table(spread_vectors, space.dim, _FEW))
    return distinct_columns(ws, xp.concat(starts, axis=1))


def _climb(space: Space, basis: Array, vectors: Array) -> Array:
    """Project x^h on the span, and contract the result with x^(h-1)."""
    ws, lower = space.ws, space.order - 1
    scaled, unscaled = (basis * space.scales[:, None]).mT, (basis / space.scales[:, None]).mT
    positions, multiplicities = ws.table(tables.join, space.dim, 1, lower), space.of_order(lower).scales ** 2
    for _ in range(_POWER_STEPS):
        projected = ws.gather((scaled @ space.monomials(vectors, space.order)).mT @ unscaled, positions)
        images = projected @ (space.monomials(vectors, lower).mT * multiplicities)[..., None]
        vectors = unit_columns(images[..., 0].mT + 0.01 * vectors)
    return vectors


def _gauss_newton(space: Space, slices: Array, vectors: Array) -> tuple[Array, Array]:
    """One step on the distance from the span, and the length of each step."""
    ws, xp, (rank, dim, width) = space.ws, space.ws.xp, slices.shape
    rows = space.of_order(space.order - 1).powers(vectors).mT @ xp.reshape(slices, (rank * dim, width)).mT
    jacobians, points = xp.reshape(rows, (-1, rank, dim)), vectors.mT[..., None]
    grams, identity = jacobians.mT @ jacobians, ws.eye(dim)
    images = grams @ points
    tangent = identity - points * points.mT
    normal = (1 + 256 * ws.eps) * identity - space.order * (tangent @ grams @ tangent)
    moves = ws.backend.factorize(normal)(tangent @ images)[..., 0]
    lengths = norm(moves)
    return unit_columns(vectors + moves.mT / xp.clip(2 * lengths, min=1.0)), lengths


def _ranked(space: Space, basis: Array, vectors: Array, closeness: float) -> tuple[Array, Array]:
    def distances(vectors: Array) -> Array:
        powers = space.powers(vectors)
        return norm(powers - basis @ (basis.mT @ powers), -2)

    nearest_first = space.ws.gather(vectors, space.ws.xp.argsort(distances(vectors)))
    vectors = distinct_columns(space.ws, nearest_first, closeness)
    return vectors, distances(vectors)
