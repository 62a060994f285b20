"""The highest local maxima of forms on the sphere, in rounds of ascents until a round adds nothing."""

import math
from dataclasses import dataclass, replace

from steroid._core.arrays import Array, unit_columns
from steroid._core.context import Context
from steroid._core.seeded import random_vectors
from steroid._eigenpairs.degenerate import SAME_VALUE, are_joined, flatness
from steroid._eigenpairs.grid import grid_peaks, grid_size, has_grid
from steroid._eigenpairs.sphere import Points, maximize, per_element, sphere_bytes
from steroid._eigenpairs.starts import MAX_STEPS, start_count, start_pool, strongest
from steroid._exact.steroid.tree import tree_bytes
from steroid._optimize.batch import Batch, choose, iterate, update
from steroid._tensor.form import Form
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space

_ROUNDS = 24  # at effort 1
_PATIENCE = 3  # rounds that add nothing, where no grid shows every local maximum
_SPARE_PEAKS = 1  # a peak of the grid may turn out to be a shoulder
_SIFTED = 4  # random vectors for each one that is worth an ascent
_PROBES, _PROBE_LENGTH = 4, 0.1


@dataclass(frozen=True, eq=False)
class KnownMaxima(Batch):
    form: Form
    heights: Array  # (B, k): the sign times the value, falling; minus infinity for padding
    vectors: Array  # (B, n, k)
    flat: Array  # (B, k)
    fruitless: Array  # (B,): rounds in a row
    saturated: Array  # (B,): further starts had stopped finding any


@dataclass(frozen=True, eq=False)
class _Verdict(Batch):
    points: Points
    is_maximum: Array


class Maxima:
    """The `count` highest local maxima of `sign` times forms of unit norm."""

    def __init__(self, count: int, sign: float, context: Context) -> None:
        self.count, self.sign, self.context = count, sign, context
        self.tol, self.effort, _, self.progress = context

    def __call__(self, form: Form) -> KnownMaxima:
        ws, dim, _ = form.space
        xp, lengths = ws.xp, form.norms()
        patience = self.patience(form)
        nothing = ws.zeros(lengths.shape[0], self.count)
        # A zero tensor has no peaks.
        start = KnownMaxima(
            form,
            nothing - xp.inf,
            ws.zeros(lengths.shape[0], dim, self.count),
            nothing > 0,
            ws.cast(lengths == 0) * patience,
            lengths < 0,
        )
        turns = iter(range(rounds := math.ceil(_ROUNDS * self.effort)))

        def advance(peaks: KnownMaxima) -> KnownMaxima:
            starts = self._starts(peaks.form, peaks.heights.shape[0], next(turns))
            return choose(ws, peaks.fruitless < patience, self.with_starts(peaks, starts), peaks)

        end = iterate(ws, start, advance, lambda peaks: peaks.fruitless >= patience, rounds)
        has_one = xp.isfinite(end.heights[:, 0]) | (lengths == 0)
        return replace(end, saturated=(end.fruitless >= patience) & has_one)

    def patience(self, form: Form) -> int:
        """The rounds in a row that must add nothing."""
        return math.ceil((1 if has_grid(form.space) else _PATIENCE) * math.sqrt(self.effort))

    def with_starts(self, peaks: KnownMaxima, starts: Array) -> KnownMaxima:
        """The highest maxima after one more round, from vectors (B, n, S)."""
        ws, xp, batch_size = peaks.form.space.ws, peaks.form.space.ws.xp, peaks.heights.shape[0]
        points = self._ascended(peaks, starts, MAX_STEPS)
        is_maximum, flat = self._classified(points)
        heights = xp.where(is_maximum, points.value[:, 0, 0], -xp.inf)
        heights, flat = (
            per_element(ws, array[:, None, None], batch_size)[:, 0, :] for array in (heights, flat)
        )

        def pooled(known: Array, found: Array) -> Array:
            return xp.concat([ws.arranged(known, starts.shape[1]), found], axis=-1)

        pool = replace(
            peaks,
            heights=pooled(peaks.heights, heights),
            vectors=pooled(peaks.vectors, per_element(ws, points.vector, batch_size)),
            flat=pooled(peaks.flat, flat),
        )
        best = self._highest_distinct(pool)
        gained = xp.any(best.heights > peaks.heights + SAME_VALUE * self.tol, axis=1)
        return replace(best, fruitless=xp.where(gained, 0.0, peaks.fruitless + 1))

    def _ascended(self, peaks: KnownMaxima, starts: Array, steps: int) -> Points:
        signs = peaks.form.space.ws.xp.full_like(starts[:, 0, :], self.sign)
        return maximize(peaks.form, starts, signs, steps, self.progress.step)[0]

    def _starts(self, form: Form, batch_size: int, turn: int) -> Array:
        assert isinstance(form, Packed)
        ws, dim, order = form.space
        if has_grid(form.space):
            return grid_peaks(form, self.sign, self.count + _SPARE_PEAKS, turn)
        ascents = _ascents(self.count, self.effort)
        if turn == 0:  # these hold the starts of `low_rank` at rank 1
            pool = start_pool(form, self.effort)
        else:
            pool = ws.table(random_vectors, dim, _SIFTED * ascents, turn)
            pool = ws.xp.broadcast_to(pool, (batch_size, *pool.shape))
        pool = ws.xp.concat([pool, -pool], axis=-1) if order % 2 else pool
        return strongest(Packed.of(form.space, self.sign * form.coordinates), pool, ascents, True)[0]

    def _classified(self, points: Points) -> tuple[Array, Array]:
        """Which points (P,) are local maxima, and which are flat in some direction."""
        ws, xp = points.form.space.ws, points.form.space.ws.xp
        least = xp.min(ws.eigvalsh(points.curvatures()), axis=1)
        is_maximum = (
            (points.residuals <= self.tol)
            & (least > -flatness(ws.eps))
            & xp.any(points.vector[..., 0] != 0, axis=1)
        )
        flat = is_maximum & (least < flatness(ws.eps))
        return update(ws, _Verdict(points, is_maximum), flat, self._probed).is_maximum, flat

    def _probed(self, verdict: _Verdict) -> _Verdict:
        """A flat point may be a degenerate saddle or minimum.

        It is a maximum if nothing near it is higher.
        """
        points = verdict.points
        ws, dim, _ = points.form.space
        curvatures, axes = ws.backend.eigh(points.curvatures())
        level = axes * ws.cast(curvatures < flatness(ws.eps))[:, None, :]
        moves = _PROBE_LENGTH * unit_columns(level @ ws.table(random_vectors, dim, _PROBES, 0))
        around = points.form.values(unit_columns(points.vector + ws.xp.concat([moves, -moves], axis=-1)))
        rise = ws.xp.max(self.sign * around - points.value[:, 0, :], axis=1)
        return replace(verdict, is_maximum=rise <= self.tol)

    def _highest_distinct(self, pool: KnownMaxima) -> KnownMaxima:
        ws, _, order = pool.form.space
        xp, heights, picks = ws.xp, pool.heights, []
        any_flat = bool(xp.any(pool.flat))
        while True:
            best = xp.argmax(heights, axis=1, keepdims=True)
            height, flat = (ws.take_along(array, best) for array in (heights, pool.flat))
            vector = ws.columns(pool.vectors, best) * ws.cast(xp.isfinite(height))[:, None, :]
            picks.append((height, vector, flat))
            if len(picks) == self.count:
                break
            cosines = ws.matmul(vector.mT, pool.vectors)[:, 0, :]
            copies = (cosines if order % 2 else xp.abs(cosines)) > 1 - closeness(ws.eps)
            if any_flat:
                level = flat & pool.flat & (heights >= height - SAME_VALUE * self.tol)
                copies = copies | (
                    level & are_joined(pool.form, vector, pool.vectors, self.sign * height, self.tol)
                )
            heights = xp.where(copies, -xp.inf, heights)
        heights, vectors, flat = (xp.concat(arrays, axis=-1) for arrays in zip(*picks, strict=True))
        return replace(pool, heights=heights, vectors=vectors, flat=flat)


def closeness(eps: float) -> float:
    """One minus the cosine between two copies of a point that is not flat."""
    return max(1e-7, 800 * eps)


def _ascents(count: int, effort: float) -> int:
    return start_count(effort) + 4 * count


def maxima_bytes(space: Space, count: int, effort: float) -> int:
    """About the working memory for one batch element."""
    if has_grid(space):
        return (count + _SPARE_PEAKS) * (sphere_bytes(space, 1) + 16 * space.size) + 64 * grid_size(space)
    ascents = _ascents(count, effort)
    return tree_bytes(space, ascents * space.dim) + sphere_bytes(space, 4 * ascents)


def repeated_bytes(space: Space, count: int, effort: float) -> int:
    """What an element of a batch needs on top, since each of its starts has a copy of it."""
    return 0 if has_grid(space) else _ascents(count, effort) * sphere_bytes(space, 1)
