"""Powers x^h inside a subspace of symmetric tensors.

This is the subspace power iteration of Kileel and Pereira (arXiv:1912.04007), started from the tree's
leaves and run on all of them at once. It converges linearly, so Gauss-Newton steps finish the work.
"""

from steroid._core.arrays import Array, norm, unit_columns
from steroid._core.seeded import spread_vectors
from steroid._exact.steroid.tree import grow_tree
from steroid._optimize.batch import true_first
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
FAR = 2.0  # the distance of padding; no power is farther than 1


def powers_in_span(space: Space, basis: Array, likely: Array = None) -> tuple[Array, Array]:
    """Distinct unit vectors (B, n, k) whose powers lie nearest the span of `basis` (B, N, r).

    Also their distances (B, k) from it, which rise. The basis has orthonormal or zero columns.
    The search starts from the leaves of its tensors, or of the `likely` ones.
    """
    ws, xp, rank = space.ws, space.ws.xp, basis.shape[-1]
    vectors = _climb(space, basis, _starts(space, basis if likely is None else likely))
    if rank > _FEW:  # most starts have met by now, and the stragglers are cheaper to find after deflation
        vectors, distances = _ranked(space, basis, vectors, _MET)
        promising = max(_FEW, int(xp.max(ws.count(distances < _PROMISING))))
        vectors = vectors[..., : min(promising, vectors.shape[-1])]
    else:
        vectors = distinct(ws, vectors, _TWINS)[0]
    slices, finished = space.unfold(basis.mT, 1), []
    for _ in range(_NEWTON_STEPS):
        vectors, moved = _gauss_newton(space, slices, vectors)
        moving = moved > ws.eps**0.5
        count = int(xp.max(ws.count(moving)))
        if count < vectors.shape[-1]:
            vectors = ws.columns(vectors, true_first(ws, moving))
            finished.append(vectors[..., count:])
            vectors = vectors[..., :count]
        if not count:
            break
    return _ranked(space, basis, xp.concat([*finished, vectors], axis=-1), ws.eps**0.5)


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


def _climb(space: Space, basis: Array, vectors: Array) -> Array:
    """Project x^h on the span, and contract the result with x^(h-1)."""
    ws, lower = space.ws, space.order - 1
    scaled, unscaled = (basis * space.scales[:, None]).mT, (basis / space.scales[:, None]).mT
    positions, multiplicities = ws.table(tables.join, space.dim, 1, lower), space.of_order(lower).scales ** 2
    for _ in range(_POWER_STEPS):
        projected = ws.gather((scaled @ space.monomials(vectors, space.order)).mT @ unscaled, positions)
        contractions = projected @ (space.monomials(vectors, lower).mT * multiplicities)[..., None]
        vectors = unit_columns(contractions[..., 0].mT + _SHIFT * vectors)
    return vectors


def _gauss_newton(space: Space, slices: Array, vectors: Array) -> tuple[Array, Array]:
    """One step on the distance from the span, and the length (B, k) of each step."""
    ws, xp, (batch_size, rank, dim, width) = space.ws, space.ws.xp, slices.shape
    rows = space.of_order(space.order - 1).powers(vectors).mT @ xp.reshape(slices, (batch_size, -1, width)).mT
    jacobians, points = xp.reshape(rows, (-1, rank, dim)), xp.reshape(vectors.mT, (-1, dim, 1))
    grams, identity = jacobians.mT @ jacobians, ws.eye(dim)
    tangent = identity - points * points.mT
    normal = (1 + 256 * ws.eps) * identity - space.order * (tangent @ grams @ tangent)
    moves = xp.reshape(ws.solve(normal, tangent @ (grams @ points)), (batch_size, -1, dim))
    lengths = norm(moves)
    return unit_columns(vectors + moves.mT / xp.maximum(lengths / _LONGEST_STEP, 1.0)[:, None, :]), lengths


def _ranked(space: Space, basis: Array, vectors: Array, closeness: float) -> tuple[Array, Array]:
    ws = space.ws

    def distances(vectors: Array) -> Array:
        powers = space.powers(vectors)
        return ws.xp.where(occupied(ws, vectors), norm(powers - basis @ (basis.mT @ powers), -2), FAR)

    nearest_first = ws.columns(vectors, ws.xp.argsort(distances(vectors), axis=-1))
    vectors = distinct(ws, nearest_first, closeness)[0]
    return vectors, distances(vectors)
