"""Stationary points of every kind, in rounds of Newton's method until new ones stop turning up.

The first round starts from the extremes, which the trust region finds, and from the tree's leaves.
Later ones start at random, and between pairs of known points, where saddle points lie.
"""

import math

import numpy as np

from steroid._core.arrays import Array, chunks, unit_columns
from steroid._core.context import Context
from steroid._core.seeded import gaussian, random_vectors
from steroid._eigenpairs.degenerate import SAME_VALUE, are_joined, flatness
from steroid._eigenpairs.homotopy import path_count
from steroid._eigenpairs.maxima import closeness
from steroid._eigenpairs.morse import morse_indices, passes_euler_check
from steroid._eigenpairs.sphere import (
    Points,
    find_stationary,
    maximize,
    per_element,
    sphere_bytes,
)
from steroid._eigenpairs.starts import MAX_STEPS, start_count, start_pool, strongest
from steroid._exact.steroid.tree import tree_bytes
from steroid._tensor.packed import Packed
from steroid._tensor.vectors import distinct_columns

_STEPS = 40  # a start that wanders for longer costs more than a new one; a degenerate pair needs them
_MORE_STEPS = 160  # for those that are then nearly there
_NEARLY_THERE = 1e-6
_PER_PAIR = 8  # starts in a round, for each pair known or, at first, expected
_SMALLEST_ROUND, _FIRST_ROUND = 128, 2048  # at least, and at most
_QUIET = 0.3  # the share of all starts that must have found nothing, at the end
_WORK, _START_OVERHEAD = 4e8, 3000  # operations in one step: of all starts at effort 1, and of any one
_JITTER = 0.05  # the middle of two points may be where Newton's system is singular
_PROBE_LENGTH = 0.2


class Stationary:
    """The search on one packed tensor of unit norm."""

    def __init__(self, form: Packed, context: Context) -> None:
        tol, effort, budget, progress = context
        self.form, self.tol, self.effort, self.progress = form, tol, effort, progress
        self.ws, self.dim, self.order = space = form.space
        step_work = _START_OVERHEAD + self.dim**2 * (self.dim + space.of_order(self.order - 2).size // 4)
        self.most_starts = max(_FIRST_ROUND * min(effort, 1), effort * _WORK / step_work)
        work = f"z_eigenpairs with n={self.dim}, d={self.order}"
        budget.hold(self.ws.itemsize * (16 * _FIRST_ROUND * self.dim + 2**17), work)  # for merging
        ascents = start_count(effort)
        budget.require(tree_bytes(space, ascents * self.dim) + sphere_bytes(space, 4 * ascents), work)
        self.at_once = 64 * budget.how_many(2 * sphere_bytes(space, 64), 64)
        self.regular = self.flat = self.ws.zeros(self.dim, 0)
        self.curves: list[float] = []  # the values at which a continuum is represented well enough

    def run(self, roots: Array) -> tuple[Array, bool]:
        """The vectors (n, k), given some `roots` (n, S); and whether nothing suggests that there are more."""
        xp, number, started, last_news = self.ws.xp, 0, 0, 0
        while started < self.most_starts:
            known = xp.concat([self.regular, self.flat], axis=1)
            starts = (
                self._later_starts(known, number, started)
                if number
                else xp.concat([roots, self._first_starts()], axis=1)
            )
            number, started = number + 1, started + starts.shape[1]
            for some in chunks(starts.shape[1], self.at_once):
                self._add(self._converged(starts[:, some]))
            if self.regular.shape[1] + self.flat.shape[1] > known.shape[1]:
                last_news = started
            elif started - last_news >= _QUIET * started * min(self.effort, 2) and self._may_be_all():
                return known, known.shape[1] > 0
        return xp.concat([self.regular, self.flat], axis=1), False

    def _may_be_all(self) -> bool:
        """The Euler check, which applies only if no pair is degenerate."""
        if self.flat.shape[1]:
            return True
        indices = self.ws.backend.to_host(morse_indices(self.form, self.regular[None, ...]))[0]
        return passes_euler_check(indices, self.dim, self.order)

    def _first_starts(self) -> Array:
        ws, xp, form, ascents = self.ws, self.ws.xp, self.form, start_count(self.effort)
        pool = start_pool(form, self.effort)
        sides = [
            strongest(Packed.of(form.space, sign * form.coordinates), pool, ascents, True)[0]
            for sign in (1, -1)
        ]
        signs = xp.concat(
            [sign * xp.ones_like(side[:, 0, :]) for sign, side in zip((1, -1), sides, strict=True)], axis=1
        )
        extremes = per_element(ws, maximize(form, xp.concat(sides, axis=-1), signs, MAX_STEPS)[0].vector, 1)
        expected = path_count(min(self.dim, 12), self.order)
        fill = int(min(max(_PER_PAIR * expected, _SMALLEST_ROUND), _FIRST_ROUND, self.most_starts + 1))
        return xp.concat(
            [extremes[0, ...], pool[0, ...], ws.table(random_vectors, self.dim, fill, 0)], axis=1
        )

    def _later_starts(self, known: Array, number: int, started: int) -> Array:
        ws, pairs = self.ws, known.shape[1]
        wanted = max(_SMALLEST_ROUND, _PER_PAIR * pairs, started // 2)
        half = math.ceil(min(wanted, self.most_starts - started) / 2)
        fresh = ws.from_host(random_vectors(self.dim, 2 * half, number))
        if pairs < 2:
            return fresh
        draws = gaussian((2, half), number)
        first, second = (
            ws.gather(known, ws.from_host((np.abs(row) * 2**30).astype(int) % pairs)) for row in draws
        )
        between = first + ws.from_host(np.sign(draws[0])) * second + _JITTER * fresh[:, half:]
        return ws.xp.concat([unit_columns(between), fresh[:, :half]], axis=1)

    def _converged(self, starts: Array) -> Array:
        """Where the starts (n, S) end, if that is a stationary point; the most accurate first."""
        ws, xp = self.ws, self.ws.xp
        points, stopped = find_stationary(self.form, starts[None, ...], _STEPS, self.progress.step)
        vectors, residuals = points.vector[..., 0].mT, points.residuals
        [slow] = xp.nonzero(~stopped & (residuals < max(_NEARLY_THERE, self.tol)))
        if slow.shape[0]:
            more, _ = find_stationary(
                self.form, ws.gather(vectors, slow)[None, ...], _MORE_STEPS, self.progress.step
            )
            vectors, residuals = (
                xp.concat([vectors, more.vector[..., 0].mT], axis=1),
                xp.concat([residuals, more.residuals]),
            )
        return ws.gather(vectors, xp.argsort(residuals, stable=True)[: int(ws.count(residuals <= self.tol))])

    def _add(self, vectors: Array) -> None:
        ws, xp, known = self.ws, self.ws.xp, self.regular.shape[1]
        merged = xp.concat([self.regular, vectors], axis=1)
        # There can be more copies of one vector than a single sweep sees together.
        while (
            merged.shape[1]
            and (fewer := distinct_columns(ws, merged, closeness(ws.eps))).shape != merged.shape
        ):
            merged = fewer
        if merged.shape[1] <= known:
            return
        new = merged[:, known:]
        curvatures = ws.eigvalsh(Points.of(self.form, new[None, ...]).curvatures())
        flat = ws.backend.to_host(xp.min(xp.abs(curvatures), axis=1) < flatness(ws.eps))
        self.regular = xp.concat([self.regular, ws.gather(new, ws.from_host(np.flatnonzero(~flat)))], axis=1)
        if flat.any():
            self._add_flat(ws.gather(new, ws.from_host(np.flatnonzero(flat))))

    def _add_flat(self, vectors: Array) -> None:
        """Keep one of each degenerate pair, and at most n points of a continuum."""
        ws, form, known = self.ws, self.form, self.flat.shape[1]
        pool = ws.xp.concat([self.flat, vectors], axis=1)[None, ...]
        signed = form.values(pool)
        values = ws.backend.to_host(signed)[0, :]
        values = np.abs(values) if self.order % 2 else values
        alive = (np.arange(len(values)) < known) | (
            np.abs(values[:, None] - self.curves) > SAME_VALUE * self.tol
        ).all(axis=1)
        for at in range(len(values)):
            if not alive[at]:
                continue
            same = alive & (np.abs(values - values[at]) <= SAME_VALUE * self.tol)
            later = np.flatnonzero(same & (np.arange(len(values)) > max(at, known - 1)))
            vector = pool[..., at : at + 1]
            if len(later) and same[: at + 1].sum() >= self.dim and self._is_on_a_curve(vector):
                self.curves.append(values[at])
                alive[later] = False
            elif len(later):
                joined = are_joined(
                    form, vector, ws.gather(pool, ws.from_host(later)), signed[:, at : at + 1], self.tol
                )
                alive[later] = ~ws.backend.to_host(joined)[0, :]
        self.flat = ws.gather(pool[0, ...], ws.from_host(np.flatnonzero(alive)))

    def _is_on_a_curve(self, vector: Array) -> bool:
        """Whether Newton's method stays away, after a step along the flattest direction."""
        ws, xp, here = self.ws, self.ws.xp, Points.of(self.form, vector)
        curvatures, axes = ws.backend.eigh(here.curvatures())
        flattest = ws.columns(axes, xp.argmin(xp.abs(curvatures), axis=1, keepdims=True))
        there, _ = find_stationary(self.form, unit_columns(vector + _PROBE_LENGTH * flattest), _MORE_STEPS)
        away = xp.sum((there.vector - vector) ** 2) > (_PROBE_LENGTH / 4) ** 2
        return bool(away & (xp.abs(xp.sum(there.value - here.value)) <= SAME_VALUE * self.tol))
