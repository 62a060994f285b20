"""The method of `z_eigenpairs`: which search runs on which tensor, and what its answer has earned.

Starts alone cannot show that nothing is missing. So wherever a result says that there are no further pairs,
the homotopy has tracked every path, or else the pairs pass the Euler check. Otherwise it is not `saturated`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steroid._core.arrays import Array, unit_columns
from steroid._core.context import Context
from steroid._core.errors import TooLargeError
from steroid._eigenpairs.bound import upper_bound
from steroid._eigenpairs.degenerate import SAME_VALUE, flatness
from steroid._eigenpairs.grid import has_grid
from steroid._eigenpairs.homotopy import path_count, real_roots
from steroid._eigenpairs.implicit import ImplicitMaxima
from steroid._eigenpairs.maxima import KnownMaxima, Maxima
from steroid._eigenpairs.morse import DEGENERATE, index_of, is_flat_extreme, morse_indices
from steroid._eigenpairs.stationary import Stationary
from steroid._optimize.batch import update
from steroid._tensor.components import components, is_disconnected
from steroid._tensor.compression import multilinear_rank
from steroid._tensor.implicit import Implicit
from steroid._tensor.packed import Packed
from steroid._tensor.range_finder import leading_subspace
from steroid._tensor.sparse import Sparse

_CERTIFIED_PATHS, _UNASKED_PATHS = 20_000, 1100  # the most at effort 1, with and without `certify`


class Extremes(NamedTuple):
    """The highest local maxima of a sign times forms of unit norm."""

    vectors: Array  # (B, n, k), padded with zeros
    is_flat: Array  # (B, k)
    saturated: Array  # (B,)
    bound: Array = None  # (B,), if certified


def all_pairs(form: Packed, certify: bool, context: Context) -> tuple[Array, Array, bool, bool]:
    """For one tensor: the vectors (1, n, k), their Morse indices (1, k), `saturated` and `complete`."""
    (ws, dim, order), is_zero = form.space, not bool(form.space.ws.xp.any(form.coordinates != 0))
    if order == 2:
        values, vectors = ws.backend.eigh(form.space.unfold(form.coordinates, 1))
        indices = index_of(ws, values[..., None] - values[:, None, :] + ws.eye(dim))
        indices = ws.xp.maximum(indices - 1, DEGENERATE)
        return vectors, indices, True, bool(ws.xp.all(indices >= 0))
    if dim == 1 or is_zero:
        return ws.eye(dim)[None, ...], ws.arange(dim)[None, :] * 0 - int(dim > 1), True, dim == 1
    if order == 1:
        return form.coordinates[..., None], ws.arange(dim)[None, -1:], True, True
    roots = real_roots(form, (_CERTIFIED_PATHS if certify else _UNASKED_PATHS) * context.effort, context)
    if certify and not bool(roots.is_tracked[0]):
        paths = path_count(int(multilinear_rank(form.space, form.coordinates[:, None, :], 0.0)[0][0]), order)
        raise TooLargeError(
            f"certifying every pair takes {paths:,} paths, but effort={context.effort:g} allows "
            f"{int(_CERTIFIED_PATHS * context.effort):,}; raise effort, or give count for a bound"
        )
    vectors, saturated = roots.vectors, (complete := bool(roots.is_complete[0]))
    if not complete:
        found, saturated = Stationary(form, context).run(vectors[0, ...])
        vectors = found[None, ...]
    return vectors, morse_indices(form, vectors), saturated, complete


def packed_extremes(form: Packed, count: int, sign: float, certify: bool, context: Context) -> Extremes:
    ws, dim, order = form.space
    if order <= 2 or dim == 1:
        return _only_extreme(form, count, sign)
    search = Maxima(count, sign, context)

    def checked(known: KnownMaxima) -> KnownMaxima:
        assert isinstance(known.form, Packed)
        roots = real_roots(known.form, _UNASKED_PATHS * context.effort, context)
        if roots.vectors.shape[-1]:
            known = search.with_starts(
                known, ws.xp.concat([roots.vectors, -roots.vectors][: 1 + order % 2], axis=-1)
            )
        return replace(known, saturated=roots.is_tracked)

    known = search(form)
    # Padding says that there are no more maxima. A grid has seen them all, so it is checked only on request.
    if not has_grid(form.space) or context.effort > 1 or certify:
        known = update(ws, known, ~ws.xp.isfinite(known.heights[:, -1]) & (form.norms() > 0), checked)
    if not certify:
        return Extremes(known.vectors, known.flat, known.saturated)
    highest = ws.xp.where(ws.xp.isfinite(known.heights[:, 0]), known.heights[:, 0], 0.0)
    bound = upper_bound(Packed.of(form.space, sign * form.coordinates), highest, context)
    return Extremes(known.vectors, known.flat, known.saturated, bound)


def implicit_extremes(form: Implicit, count: int, sign: float, certify: bool, context: Context) -> Extremes:
    """For one tensor that is never formed. Unless it falls apart, its bound is only that of its norm."""
    ws, dim, order = form.space
    if order == 2:
        vectors = ws.pad(leading_subspace(form, 1, context.progress, sign)[None, ...], count)
        return Extremes(vectors, None, ws.zeros(1) == 0, ws.zeros(1) + form.norm_bound())
    if isinstance(form, Sparse) and is_disconnected(form.entries.indices, dim):
        return by_components(form, count, sign, certify, context)
    return _as_a_whole(form, count, sign, context)


def with_flatness(form: Implicit, found: Extremes, sign: float) -> Extremes:
    """That costs passes over the data, so it is a step of its own."""
    ws, columns = form.space.ws, (found.vectors[0, :, at : at + 1] for at in range(found.vectors.shape[-1]))
    is_flat = [not bool(ws.xp.any(own != 0)) or is_flat_extreme(form, own, sign) for own in columns]
    return found._replace(is_flat=ws.from_host(np.array([is_flat])))


def _only_extreme(form: Packed, count: int, sign: float) -> Extremes:
    """A linear or a quadratic form has just one local maximum, and so has a form in one variable."""
    (ws, dim, order), xp, lengths = form.space, form.space.ws.xp, form.norms()
    vector, is_flat = unit_columns(sign * form.coordinates[..., None]), lengths < 0
    if order == 2:
        values, axes = ws.backend.eigh(sign * form.space.unfold(form.coordinates, 1))
        vector = (
            ws.columns(axes, xp.argmax(values, axis=1, keepdims=True)) * ws.cast(lengths > 0)[:, None, None]
        )
        is_flat = ws.count(xp.max(values, axis=1, keepdims=True) - values < flatness(ws.eps)) > 1
    value = sign * xp.sum(form.ttsv(vector) * vector, axis=(1, 2))
    flags = xp.broadcast_to(is_flat[:, None], (lengths.shape[0], count))
    return Extremes(ws.pad(vector, count), flags, lengths >= 0, value + dim * ws.round_off * lengths)


def _as_a_whole(form: Implicit, count: int, sign: float, context: Context) -> Extremes:
    """Nothing can check this search, so it is saturated only if it finds all `count`."""
    ws, known = form.space.ws, ImplicitMaxima(form, count, sign, context)(form)
    saturated = known.saturated & ws.xp.isfinite(known.heights[:, -1])
    return Extremes(known.vectors, None, saturated, ws.zeros(1) + form.norm_bound() * (1 + ws.round_off))


def by_components(
    form: Sparse, count: int, sign: float, certify: bool, context: Context, only_small: bool = False
) -> Extremes:
    """The maxima with positive values, component by component. The whole tensor supplies any others.

    With `only_small`, just the highest maximum of each component that can be packed, which is quick.
    """
    (ws, dim, _), to_host = form.space, form.space.ws.backend.to_host
    best: list[tuple[float, Array, Array]] = []  # a height, a component's variables, and the vector on them
    doubts, bound = [-np.inf], 0.0  # for each unsaturated search, the most that it may have missed
    for part, shapes, norms, variables in components(form, context.effort):
        if (only_small and isinstance(part, Sparse)) or (len(best) == count and norms.max() <= best[-1][0]):
            continue
        if isinstance(part, Packed):
            found = packed_extremes(part, 1 if only_small else count, sign, certify, context)
        else:
            found = _as_a_whole(part, count, sign, context)
        heights = sign * to_host(part.values(found.vectors))[shapes] * norms[:, None]
        doubts += norms[~to_host(found.saturated)[shapes]].tolist()
        bound = max(bound, (to_host(found.bound)[shapes] * norms).max() if certify else 0.0)
        vectors, highest = to_host(found.vectors), np.argsort(-heights, axis=None, kind="stable")[:count]
        for own, place in zip(*np.unravel_index(highest, heights.shape), strict=True):
            if heights[own, place] > SAME_VALUE * context.tol * norms[own]:
                best.append((heights[own, place], variables[own], vectors[shapes[own], :, place]))
        best = sorted(best, key=lambda maximum: -maximum[0])[:count]
    columns = np.zeros((1, dim, len(best)))
    for place, (_, variables, vector) in enumerate(best):
        columns[0, variables, place] = vector
    vectors, saturated = (
        ws.from_host(columns),
        ws.zeros(1) < float(max(doubts) <= (best[-1][0] if len(best) == count else 0)),
    )
    if len(best) < count and not only_small:
        known = ImplicitMaxima(form, count, sign, context)(form)
        [others] = ws.xp.nonzero(known.heights[0, :] <= SAME_VALUE * context.tol)
        vectors = ws.pad(ws.xp.concat([vectors, ws.gather(known.vectors, others)], axis=-1), 2 * count)[
            ..., :count
        ]
    return Extremes(vectors, None, saturated, ws.zeros(1) + bound)
