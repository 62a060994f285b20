"""Exact sums of at most N terms in linear time. This is not in the paper.

Group the monomials by their support, the set of variables they use. A support of s variables has
C(d-1, s-1) of them. Give it as many vectors, nonzero on just that support, from one fixed pattern for each s.
The power of such a vector touches only monomials on subsets of its support, so X is block triangular:
solve for the largest supports first, and take what their terms add to the smaller ones away.
"""

import json
import math
from collections.abc import Iterator
from importlib.resources import files

import numpy as np

from steroid._core.arrays import Array, HostArray, chunks, unit_columns
from steroid._core.cache import cached
from steroid._core.progress import Progress
from steroid._core.seeded import gaussian
from steroid._tensor import tables
from steroid._tensor.space import Space
from steroid._tensor.sparse_vectors import SparseVectors, items_at_once
from steroid._tensor.terms import Terms

MAX_ORDER = 8  # the weights grow quickly with the order, and so does the work for each entry

_CACHED_POSITIONS = 2**21  # more would crowd the other tables out


def interpolate(space: Space, targets: Array, progress: Progress) -> Terms:
    """Terms for targets (B, K, N), by falling size."""
    ws, xp, (batch_size, _, size) = space.ws, space.ws.xp, targets.shape
    wide = space.within(ws.widest)
    entries = xp.reshape(wide.ws.cast(targets) / wide.scales, (-1, size))
    weights = xp.reshape(ws.cast(solve(wide, entries, progress)), targets.shape)
    vectors = nodes(space.dim, space.order)
    if batch_size > 1:
        return Terms(weights, xp.broadcast_to(vectors.dense(ws, space.dim), (batch_size, space.dim, size)))
    # The vectors are most of the time and memory, so they are written once, in their final order.
    sizes = ws.backend.to_host(xp.max(xp.abs(weights[0, ...]), axis=0))
    falling = np.argsort(-sizes)[: max(1, np.count_nonzero(sizes))]
    vectors = SparseVectors(*(part.take(falling, axis=0) for part in vectors))
    return Terms(ws.gather(weights, ws.from_host(falling)), vectors.dense(ws, space.dim)[None, ...])


def interpolation_bytes(space: Space, stack: int) -> int:
    """A bound on the working memory for one batch element, beside its vectors."""
    largest = tables.count(min(space.dim, space.order), space.order)
    return 8 * (4 * items_at_once(space, stack) + (6 * space.order + 4 * stack) * (space.size + largest))


def nodes(dim: int, order: int) -> SparseVectors:
    """All N vectors, in the order of the weights, each with its largest entry positive."""
    return _nodes(dim, order)[0]


@cached
def _nodes(dim: int, order: int) -> tuple[SparseVectors, HostArray]:
    """Also the sign that turning each vector so gives its weight."""
    places, values, turns, width, signs = [], [], [], min(dim, order), _signs(dim)
    for size in range(width, 0, -1):
        supports, vectors = _supports(dim, size), _pattern(size, order).T
        padding = ((0, 0), (0, width - size))
        signed = (signs[supports][:, None, :] * vectors).reshape(-1, size)
        largest = np.tile(np.abs(vectors).argmax(axis=1), len(supports))
        turns.append(np.sign(signed[np.arange(len(signed)), largest]))
        places.append(np.repeat(np.pad(supports, padding), len(vectors), axis=0))
        values.append(np.pad(signed * turns[-1][:, None], padding))
    return SparseVectors(np.concatenate(places), np.concatenate(values)), np.concatenate(turns) ** order


def _signs(dim: int) -> HostArray:
    """Each variable's sign in every pattern: generic, and balanced.

    Without them, what the entries of a positive tensor add to smaller supports would pile up.
    """
    pairs = np.sign(gaussian((dim, 1)))
    return (pairs * [1, -1]).ravel()[:dim]


@cached
def _sign_changes(dim: int, order: int) -> tuple[HostArray, HostArray]:
    """What those signs do to the entries, and to the weights."""
    return _signs(dim)[tables.indices(dim, order)].prod(axis=1), _nodes(dim, order)[1]


def solve(space: Space, entries: Array, progress: Progress) -> Array:
    """The weights (M, N) of the nodes, for unique entries (M, N)."""
    ws, xp, stack, weights = space.ws, space.ws.xp, entries.shape[0], []
    before, after = ws.table(_sign_changes, space.dim, space.order)
    rest = (entries * before).mT
    for size in range(min(space.dim, space.order), 0, -1):
        inverse, spill = ws.table(_steps, size, space.order)
        for own, lower in _blocks(space, size, stack):
            known = _rows(space, rest, own)
            found = xp.reshape(inverse @ known, (*own.shape, stack))
            weights.append(xp.reshape(xp.permute_dims(found, (1, 0, 2)), (-1, stack)))
            if size > 1:
                spilled = xp.reshape(_product(spill, known), (-1, stack))
                rest = rest - ws.add_rows(spilled, xp.reshape(lower, (-1,)), space.size)
            progress.step()
    return xp.concat(weights).mT * after


def solve_transposed(space: Space, values: Array) -> Array:
    """The transpose of `solve`: the coefficients (M, N) of the forms with these values at the nodes."""
    ws, xp, stack = space.ws, space.ws.xp, values.shape[0]
    before, after = ws.table(_sign_changes, space.dim, space.order)
    values, coefficients, stop = (values * after).mT, ws.zeros(space.size, stack), space.size
    for size in range(1, min(space.dim, space.order) + 1):
        inverse, spill = ws.table(_steps, size, space.order)
        start = stop = stop - math.comb(space.dim, size) * inverse.shape[0]
        for own, lower in _blocks(space, size, stack):
            copies, supports = own.shape
            known = xp.reshape(values[start : start + copies * supports, :], (supports, copies, stack))
            found = inverse.mT @ xp.reshape(xp.permute_dims(known, (1, 0, 2)), (copies, -1))
            if size > 1:
                found = found - spill.mT @ _rows(space, coefficients, lower)
            added = ws.add_rows(xp.reshape(found, (-1, stack)), xp.reshape(own, (-1,)), space.size)
            coefficients, start = coefficients + added, start + copies * supports
    return coefficients.mT * before


def _blocks(space: Space, size: int, stack: int) -> Iterator[tuple[Array, Array]]:
    """For runs of m supports, the positions (., m) of their own entries and of the lower ones."""
    ws, supports, each = space.ws, math.comb(space.dim, size), tables.count(size, space.order)
    for run in chunks(supports, max(1, items_at_once(space, stack) // (stack * each))):
        key = (space.dim, space.order, size, run.start, run.stop)
        small = supports * each <= _CACHED_POSITIONS
        yield ws.table(_positions, *key) if small else tuple(map(ws.from_host, _positions(*key)))


def _positions(dim: int, order: int, size: int, start: int, stop: int) -> tuple[HostArray, ...]:
    supports = _supports(dim, size)[start:stop]
    return tuple(tables.positions_on(supports, entries, dim) for entries in _entries(size, order))


def _rows(space: Space, table: Array, positions: Array) -> Array:
    """The rows of a table (N, M) at positions (k, m), as (k, m * M)."""
    xp = space.ws.xp
    return xp.reshape(space.ws.take(table, positions, axis=0), (positions.shape[0], -1))


def _product(left: Array, right: Array) -> Array:
    return left * right if left.shape[1] == 1 else left @ right  # BLAS is slow on an outer product


@cached
def _supports(dim: int, size: int) -> HostArray:
    """All sets of this many variables, (m, size). Entries with their slots pulled apart are such sets."""
    supports: HostArray = tables.indices(dim - size + 1, size) + np.arange(size)
    return supports


@cached
def _entries(size: int, order: int) -> tuple[HostArray, HostArray]:
    """A support's own entries, which use all its variables, and the lower ones."""
    entries = tables.indices(size, order)
    is_own = np.count_nonzero(np.diff(entries), axis=1) == size - 1
    return entries[is_own], entries[~is_own]


@cached
def _pattern(size: int, order: int) -> HostArray:
    """Vectors (s, m). Any generic ones would do; bench/tune_patterns.py tunes these for small weights."""
    stored = json.loads(files("steroid._exact").joinpath("patterns.json").read_text())
    vectors: HostArray = unit_columns(np.array(stored[f"{order},{size}"]).T)
    return vectors


@cached
def _steps(size: int, order: int) -> tuple[HostArray, HostArray]:
    """From a support's own entries to its weights, and to what its terms add to the lower entries."""
    own, lower = (_pattern(size, order)[entries].prod(axis=1) for entries in _entries(size, order))
    inverse = np.linalg.inv(own)
    return inverse, lower @ inverse
