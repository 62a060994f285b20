"""Batches of decompositions in progress: splitting them by case, and joining them again."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from steroid._base.arrays import Array, norm
from steroid._kernels.workspace import Workspace
from steroid._tensors.power_matrix import PowerMatrix
from steroid._tensors.space import Space

_TINY = 6000  # entries of X; up to here, forming it is the quickest way to use it once


class Terms(NamedTuple):
    """Each of B members has its own vectors, which its stack of K tensors shares."""

    weights: Array  # (B, K, R)
    vectors: Array  # (B, n, R)


def errors_of(space: Space, targets: Array, terms: Terms, powers: Array | None = None) -> Array:
    """Each member's largest error (B,), in float64 wherever the device has it. `powers` is X, if known."""
    wide = space.ws.widest
    if wide is not space.ws:
        space, targets, terms = space.within(wide), wide.cast(targets), Terms(*map(wide.cast, terms))
        powers = None
    if powers is None and space.size * terms.vectors.shape[-1] <= _TINY:
        powers = space.powers(terms.vectors)
    if powers is not None:
        sums = terms.weights @ powers.mT
    else:
        sums = PowerMatrix(space, terms.vectors[:, None, ...]).apply(terms.weights)
    errors = wide.xp.max(norm(targets - sums), axis=-1)
    return wide.xp.where(wide.xp.isnan(errors), wide.xp.inf, errors)


def join(ws: Workspace, parts: Sequence[Terms]) -> Terms:
    """One batch from several, padded with zeros to the longest."""
    if len(parts) == 1:
        return parts[0]
    width = max(part.vectors.shape[-1] for part in parts)
    return Terms(
        *(ws.xp.concat([ws.pad(array, width) for array in same]) for same in zip(*parts, strict=True))
    )


def by_case(ws: Workspace, cases: Array, solve: Callable[..., Terms], *arrays: Array) -> Terms:
    """Call ``solve(case, *rows)`` once per distinct case (B,), so no member pays for another's needs."""
    xp = ws.xp
    if cases.shape[0] == 1:
        return solve(int(cases[0]), *arrays)
    cases = xp.astype(cases, xp.int64)
    distinct = ws.backend.to_host(xp.unique_values(cases)).tolist()
    if len(distinct) == 1:
        return solve(distinct[0], *arrays)
    groups = [xp.nonzero(cases == case)[0] for case in distinct]
    parts = [
        solve(case, *(xp.take(array, rows, axis=0) for array in arrays))
        for case, rows in zip(distinct, groups, strict=True)
    ]
    original = xp.argsort(xp.concat(groups))
    return Terms(*(xp.take(array, original, axis=0) for array in join(ws, parts)))


def one_by_one(ws: Workspace, solve: Callable[..., Terms], *arrays: Array) -> Terms:
    """For solvers that take a single member: they get and return arrays without the batch axis."""
    results = (solve(*(array[member, ...] for array in arrays)) for member in range(arrays[0].shape[0]))
    return join(ws, [Terms(weights[None, ...], vectors[None, ...]) for weights, vectors in results])


def significant(ws: Workspace, weights: Array, tol: float) -> Array:
    """Which terms (B, 1, R) of targets at unit norm are not numerically zero."""
    negligible = min(tol, ws.default_tol) / 4 / math.sqrt(max(1, weights.shape[-1]))
    return ws.xp.any(ws.xp.abs(weights) > negligible, axis=1, keepdims=True)


def leading_signs(ws: Workspace, vectors: Array) -> Array:
    """The sign (..., 1, R) of each column's largest entry."""
    xp = ws.xp
    return xp.sign(xp.take_along_axis(vectors, xp.argmax(xp.abs(vectors), axis=-2, keepdims=True), axis=-2))


def canonical(space: Space, terms: Terms, positive: bool) -> Terms:
    """Sorted by falling size, without zero terms, and with each vector's largest entry positive."""
    ws, xp = space.ws, space.ws.xp
    sizes = xp.max(xp.abs(terms.weights), axis=1)
    falling = xp.argsort(-sizes, axis=-1, stable=True)[:, : int(xp.max(ws.count(sizes != 0)))]
    weights, vectors = ws.columns(terms.weights, falling), ws.columns(terms.vectors, falling)
    if space.order % 2 == 0:
        return Terms(weights, vectors * leading_signs(ws, vectors))
    signs = xp.sign(weights) if positive else leading_signs(ws, vectors)
    return Terms(weights * signs, vectors * signs)
