"""The paper's eigen tree, one batched eigendecomposition per level."""

from collections.abc import Iterator
from typing import NamedTuple

from steroid._core.arrays import Array, divide, norm
from steroid._core.cache import cached
from steroid._tensor import tables
from steroid._tensor.space import Space
from steroid._tensor.vectors import distinct


class Leaves(NamedTuple):
    vectors: Array  # (B, n, R); a pruned leaf is a zero column, whatever its weight
    head_weights: Array  # (B, R)
    nodes: list[tuple[int, int]]  # per level, the order and the number of nodes expanded


def grow_tree(space: Space, tensors: Array, limit: int | None = None) -> Leaves:
    """One pass over tensors (B, N): all leaves, or about `limit` of them spread over the branches."""
    ws, xp, batch_size = space.ws, space.ws.xp, tensors.shape[0]
    if space.order == 1:
        lengths = norm(tensors, keepdims=True)
        return Leaves(divide(tensors, lengths)[..., None], lengths, [])
    parents = None if limit is None else -(-limit // space.dim)
    nodes, weights = tensors[:, None, :], None
    level, exponent, visited = space, 1, []
    while level.order > 1:
        visited.append((level.order, nodes.shape[1]))
        values, vectors = eigen_split(level, nodes)
        level, children = level.of_order((level.order + 1) // 2), values.shape[1] * values.shape[2]
        sizes = xp.abs(values)
        # A pruned child becomes zero, and so do all its descendants.
        alive = sizes > xp.max(sizes, axis=-1, keepdims=True) * (8 * max(level.size, 8) * ws.eps)
        nodes = xp.reshape(xp.where(alive[..., None], vectors.mT, 0.0), (batch_size, children, level.size))
        weights = values if weights is None else weights[..., None] * values**exponent
        weights = xp.reshape(weights, (batch_size, 1, children))
        if level.order > 1 and (chosen := _choose(level, sizes, alive, parents)) is not None:
            nodes, weights = ws.columns(nodes.mT, chosen).mT, ws.columns(weights, chosen)
        weights, exponent = weights[:, 0, :], 2 * exponent
    if exponent > space.order:  # each embedding left factors x[0] behind
        weights = weights * nodes[..., 0] ** (exponent - space.order)
    return Leaves(nodes.mT, weights, visited)


def is_pruned(space: Space, tensors: Array) -> Array:
    """Whether (B,) the structure of tensors (B, N) leaves their trees fewer distinct leaves than generic
    ones.
    """
    leaves = distinct(space.ws, grow_tree(space, tensors, space.size).vectors)[1]
    return leaves < min(space.size, generic_leaves(space.dim, space.order))


def _choose(space: Space, sizes: Array, alive: Array, limit: int | None) -> Array | None:
    """The living children to expand: each parent's largest, then each one's second, and so on."""
    xp, (batch_size, parents, fan) = space.ws.xp, sizes.shape
    alive = xp.reshape(alive, (batch_size, parents * fan))
    keep = max(1, min(int(xp.max(space.ws.count(alive))), limit or parents * fan))
    if keep == parents * fan:
        return None
    falling = xp.argsort(-sizes, axis=-1, stable=True)
    if parents == 1:
        return falling[:, 0, :keep]
    turns = xp.reshape(xp.argsort(falling, axis=-1, stable=True), alive.shape)
    return xp.argsort(xp.where(alive, turns, fan), axis=-1, stable=True)[:, :keep]


def eigen_split(space: Space, tensors: Array) -> tuple[Array, Array]:
    """Eigenvalues (..., F) and eigenvectors (..., H, F) of the square unfolding, embedded if need be."""
    ws, xp, half = space.ws, space.ws.xp, (space.order + 1) // 2
    if space.order % 2 == 0:
        return ws.backend.eigh(space.unfold(tensors, half))
    whole = _is_small(tables.count(space.dim, half), 2 * tables.count(space.dim, half - 1))
    positions, factors = ws.table(tables.embedded_unfolding, space.dim, half, whole)
    rows = ws.gather(tensors, positions) * factors
    if whole:
        return ws.backend.eigh(rows)
    # The unfolding is [[P, Q], [Q^T, 0]], so a basis for the rows of Q shrinks it to twice the size of P.
    top = rows.shape[-2]
    basis, side = ws.backend.qr(rows[..., top:].mT)
    upper = xp.concat([rows[..., :top], side.mT], axis=-1)
    values, vectors = ws.backend.eigh(xp.concat([upper, ws.pad(side, 2 * top)], axis=-2))
    return values, xp.concat([vectors[..., :top, :], basis @ vectors[..., top:, :]], axis=-2)


def _is_small(size: int, rank: int) -> bool:
    """Whether an unfolding is quicker to diagonalise whole than compressed."""
    return size < max(rank + 1, 32)


@cached
def generic_leaves(dim: int, order: int, limit: int | None = None) -> int:
    """The leaves that one pass over a generic tensor gives."""
    return max((nodes * fan for nodes, _, fan in _levels(dim, order, limit)), default=1)


@cached
def tree_bytes(space: Space, limit: int | None = None) -> int:
    """A bound on the working memory of one pass over one tensor."""
    sizes = [
        (6 * nodes * space.ws.itemsize + 40) * half * (half if _is_small(half, fan) else fan)
        for nodes, half, fan in _levels(space.dim, space.order, limit)
    ]
    return max(sizes, default=space.dim * space.ws.itemsize)


def _levels(dim: int, order: int, limit: int | None) -> Iterator[tuple[int, int, int]]:
    """Per level of a generic tree: its nodes, the size of their unfolding, and its rank."""
    nodes = 1
    while order > 1:
        half = tables.count(dim, (order + 1) // 2)
        fan = min(half, 2 * tables.count(dim, order // 2))
        yield nodes, half, fan
        order, nodes = (order + 1) // 2, nodes * fan if limit is None else min(nodes * fan, -(-limit // dim))
