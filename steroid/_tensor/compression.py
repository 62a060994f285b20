"""The subspace that a tensor occupies. Solving inside it is cheaper and far better conditioned."""

import math
from collections.abc import Callable

from steroid._core.arrays import Array, namespace, unit_columns
from steroid._core.cache import cached
from steroid._tensor import tables
from steroid._tensor.space import Space
from steroid._tensor.sparse_vectors import standard_axes
from steroid._tensor.terms import T, by_case


def within_subspace(
    space: Space,
    targets: Array,
    slack: float,
    solve: Callable[[Space, Array, Array], T],
    needs_standard_axes: Callable[[Space], bool] = lambda inner: False,
) -> T:
    """Solve for targets (B, K, N) in as few dimensions as a loss of `slack` in norm allows.

    `solve` gets the space, the targets and their principal axes (B, n, n), the main one first.
    """
    ws, xp, dim = space.ws, space.ws.xp, space.dim
    negligible = max(slack / math.sqrt(space.order), 8 * ws.eps)
    unfolding = side_by_side(space.unfold(targets, 1))
    # The Gram matrix is cheap, and accurate enough to tell that no direction is empty.
    energies, axes = ws.backend.eigh(unfolding @ unfolding.mT)
    maybe_deficient = energies[:, 0] <= negligible**2 + 32 * ws.eps * dim * targets.shape[1]

    def measure(as_sparse: int, targets: Array, axes: Array, unfolding: Array) -> T:
        if not as_sparse:
            return solve(space, targets, xp.flip(axes, axis=-1))
        axes, sizes, _ = ws.backend.svd(unfolding)
        return by_case(ws, xp.maximum(numerical_rank(sizes, negligible), 1), reduce, targets, axes)

    def reduce(rank: int, targets: Array, axes: Array) -> T:
        if rank == dim:
            return solve(space, targets, axes)
        inner, basis = space.of_dim(rank), axes[..., :rank]
        axes = xp.broadcast_to(ws.eye(rank), (targets.shape[0], rank, rank))
        if needs_standard_axes(inner):
            basis, axes = standard_axes(ws, basis)
        terms = solve(inner, space.transform(targets, basis), axes)
        lifted: T = terms._replace(vectors=unit_columns(basis @ terms.vectors))
        return lifted

    return by_case(ws, maybe_deficient, measure, targets, axes, unfolding)


def side_by_side(matrices: Array) -> Array:
    """A stack of matrices (..., K, m, r) as one wide matrix (..., m, K r)."""
    xp, (*batch, stack, height, width) = namespace(matrices), matrices.shape
    if stack == 1:
        return matrices[..., 0, :, :]
    return xp.reshape(matrices.mT, (*batch, stack * width, height)).mT


def numerical_rank(sizes: Array, negligible: Array | float) -> Array:
    """How many of the falling singular values (..., m) must stay for the rest to have a negligible norm."""
    xp = namespace(sizes)
    tails = xp.cumulative_sum(xp.flip(sizes, axis=-1) ** 2, axis=-1)
    return xp.sum(xp.astype(tails > negligible**2, xp.int64), axis=-1)


@cached
def subspace_bytes(space: Space) -> tuple[int, int]:
    """Bounds on the memory for the tables, and on the working memory for each tensor."""
    dim, order = space.dim, space.order
    cells = dim * tables.count(dim, order - 1)
    partial = max(tables.count(dim, k) * tables.count(dim, order - k - 1) * dim for k in range(order))
    return 48 * cells, space.ws.itemsize * (4 * cells + 3 * min(partial, 2 * cells * order) + 4 * dim**2)
