"""The paper's eigen tree, one batched eigendecomposition per level."""

from collections.abc import Iterator
from typing import NamedTuple

from steroid._base.arrays import Array, divide, norm
from steroid._tensors import tables
from steroid._tensors.space import Space

_WORTH_COMPRESSING = 32  # smaller embedded unfoldings are quicker to diagonalise whole


class Leaves(NamedTuple):
    vectors: Array  # (B, n, R); a pruned leaf is a zero column
    head_weights: Array  # (B, R)
    nodes: list[tuple[int, int]]  # per level, the order and the number of nodes expanded


def grow_tree(space: Space, tensors: Array, limit: int | None = None) -> Leaves:
    """One pass over tensors (B, N): all leaves, or about `limit` of them spread over the branches."""
    xp, members = space.ws.xp, tensors.shape[0]
    if space.order == 1:
        lengths = norm(tensors, keepdims=True)
        return Leaves(divide(tensors, lengths)[..., None], lengths, [])
    parents = None if limit is None else -(-limit // space.dim)
    nodes, weights, alive = tensors[:, None, :], None, None
    level, exponent, visited = space, 1, []
    while level.order > 1:
        visited.append((level.order, nodes.shape[1]))
        values, vectors = eigen_split(level, nodes)
        level = level.of_order((level.order + 1) // 2)
        sizes = xp.abs(values)
        nonzero = sizes > 8 * max(level.size, 8) * space.ws.eps * xp.max(sizes, axis=-1, keepdims=True)
        weights = values if weights is None else weights[..., None] * values**exponent
        alive = nonzero if alive is None else alive[..., None] & nonzero
        children = values.shape[1] * values.shape[2]
        nodes = xp.reshape(vectors.mT, (members, children, level.size))
        chosen = _choose(level, sizes, alive, parents) if level.order > 1 else None
        weights, alive = xp.reshape(weights, (members, children)), xp.reshape(alive, (members, children))
        if chosen is not None:
            nodes = xp.take_along_axis(nodes, chosen[..., None], axis=1)
            weights, alive = (xp.take_along_axis(array, chosen, axis=1) for array in (weights, alive))
        exponent *= 2
    mask = space.ws.cast(alive)
    leaves = nodes.mT * mask[:, None, :]
    if exponent > space.order:  # each embedding left factors x[0] behind
        mask = leaves[:, 0, :] ** (exponent - space.order)
    return Leaves(leaves, weights * mask, visited)


def _choose(space: Space, sizes: Array, alive: Array, limit: int | None) -> Array | None:
    """The living children to expand: each parent's largest, then each one's second, and so on."""
    xp, (members, parents, fan) = space.ws.xp, sizes.shape
    alive = xp.reshape(alive, (members, parents * fan))
    keep = max(1, min(int(xp.max(space.ws.count(alive))), limit or parents * fan))
    if keep == parents * fan:
        return None
    place = xp.argsort(xp.argsort(-sizes, axis=-1, stable=True), axis=-1, stable=True)
    turn = xp.where(alive, xp.reshape(place, alive.shape), fan)
    return xp.argsort(turn, axis=-1, stable=True)[:, :keep]


def eigen_split(space: Space, tensors: Array) -> tuple[Array, Array]:
    """Eigenvalues (..., F) and eigenvectors (..., H, F) of the square unfolding, embedded if need be."""
    ws, xp, half = space.ws, space.ws.xp, space.of_order((space.order + 1) // 2)
    if space.order % 2 == 0:
        return ws.backend.eigh(space.unfold(tensors, half.order))
    # The embedded unfolding is [[P, Q], [Q^T, 0]]: only rows whose entry holds index 0 are in the top.
    top = tables.count(space.dim, half.order - 1)
    positions = ws.table(tables.join, space.dim, half.order - 1, half.order)
    rows = ws.gather(tensors / space.scales, positions) * (half.scales[:top, None] * half.scales)
    basis, side = None, rows[..., top:].mT
    if half.size >= max(2 * top, _WORTH_COMPRESSING):
        basis, side = ws.backend.qr(side)
        rows = xp.concat([rows[..., :top], side.mT], axis=-1)
    values, vectors = ws.backend.eigh(xp.concat([rows, ws.pad(side, rows.shape[-1])], axis=-2))
    if basis is not None:
        vectors = xp.concat([vectors[..., :top, :], basis @ vectors[..., top:, :]], axis=-2)
    return values, vectors


def generic_leaves(dim: int, order: int, limit: int | None = None) -> int:
    """The leaves that one pass over a generic tensor gives."""
    return max((nodes * fan for nodes, _, fan in _levels(dim, order, limit)), default=1)


def tree_bytes(space: Space, limit: int | None = None) -> int:
    """A bound on the working memory of one pass over one tensor."""
    sizes = [
        (6 * nodes * space.ws.itemsize + 24) * half * (fan if half >= _WORTH_COMPRESSING else half)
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
