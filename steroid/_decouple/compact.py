"""The moves of the search for few branches.

Each fit is grown from the one before, by a path that does not depend on where it will stop. So more
branches never fit worse.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from steroid._base.arrays import Array, unit_columns
from steroid._base.memory import Budget
from steroid._base.progress import Progress
from steroid._decouple.branch_fit import BranchFit
from steroid._decouple.derivatives import (
    derivative_spans,
    exact_directions,
    paired_directions,
    top_degree_rank,
)
from steroid._decouple.directions import outputs_for, promising
from steroid._decouple.problem import Problem
from steroid._numerics.generic import gaussian, random_vectors
from steroid._numerics.levenberg import Schedule
from steroid._numerics.members import take
from steroid._numerics.search import Search, Track, goal_within

_EXPLORE = Schedule(steps=100, window=5, gain=0.02)
_SETTLE = Schedule(steps=400, window=8, gain=1e-3)
_HURRY = Schedule(steps=7, window=2, gain=0.1)  # once the effort is spent
_EXPLORING, _SETTLING = 1e-2, 1e-4  # restraints
_NEW_BRANCHES = 3
_RESTARTS = 3
_SHRINKING_RESTARTS = 9
_DROPS = 8  # the smallest branches that shrinking tries to do without
_TAPERED_STARTS = 24
_TAME = 300  # branches of a larger norm, beside a unit target, only cancel each other

Fits = Track[BranchFit]
Start = tuple[Array, Array]  # inputs (n, r) and outputs (o, r)


class BranchSearch(Search[BranchFit]):
    """The search has one member, the problem; its batches are its starts."""

    def __init__(
        self, problem: Problem, tol: float, effort: float, budget: Budget, progress: Progress
    ) -> None:
        super().__init__(problem.ws, effort, progress)
        self.problem, self.budget = problem, budget
        self.goal = goal_within(tol, self.ws.eps, 64 * self.ws.eps)
        self._reserve(1, 1)
        spans = derivative_spans(problem)
        self.lower_bound = max((basis.shape[1] for _, basis in spans), default=0)  # for an exact fit
        plain = [
            (inputs, outputs_for(problem, inputs[None, ...])[0, ...]) for inputs in exact_directions(spans)
        ]
        self._seeds = [self._by_size(*seed) for seed in (*plain, *paired_directions(problem))]
        self._seeded: list[BranchFit] = []  # each set of exact directions grows on its own
        self._bounded = True

    def run(self, most: int, *, bounded: bool) -> BranchFit:
        """The shortest fit within the tolerance, or else the best one that the limits allow."""
        ws, problem, self._bounded = self.ws, self.problem, bounded
        empty = BranchFit.of(
            problem, ws.zeros(1, problem.monomials.inputs, 0), ws.zeros(1, problem.target.shape[0], 0), 0.0
        )
        if bool(self.succeeds(empty)[0]):
            return empty
        met, missed = self.grow(self.begin(empty), most)
        return (self.shrink(met, max(1, self.lower_bound)) or missed)[0].fit

    def length(self, fit: BranchFit) -> int:
        return fit.count

    def step_work(self, fit: BranchFit) -> float:
        unknowns, rows = self._unknowns(fit.count), self.problem.target.shape[1]
        return float(unknowns**3 + unknowns * rows * (2 * unknowns + 200))

    def merit(self, fit: BranchFit) -> Array:
        return fit.error + self.ws.cast(fit.size > _TAME)

    def succeeds(self, fit: BranchFit) -> Array:
        return self.merit(fit) <= self.goal

    def may_grow(self, track: Fits) -> Array:
        return self.has_effort(track) | (not self._bounded)

    def longer(self, track: Fits, most: int) -> Fits:
        count, previous = track.fit.count + 1, track.fit

        def afresh(track: Fits) -> Fits:
            rested = bool(self.has_effort(track)[0])
            starts = self._extended(previous, _NEW_BRANCHES if rested else 1)
            return self._explored(track, starts + self._restarts(count, range(_RESTARTS * rested)))

        best = self._first_success(track, [lambda track: self._from_seeds(track, count), afresh])
        # With a branch of no size, the fit before is one of this length too.
        pad = self.ws.pad
        same = BranchFit.of(
            self.problem, pad(previous.inputs, count), pad(previous.outputs, count), previous.restraint
        )
        return best if bool(self.merit(best.fit)[0] <= self.merit(previous)[0]) else replace(best, fit=same)

    def shorter(self, track: Fits) -> Fits:
        xp, fit, count = self.ws.xp, track.fit, track.fit.count - 1
        rising = xp.argsort(fit.sizes[0, :])
        kept = [xp.concat([rising[:at], rising[at + 1 :]]) for at in range(min(fit.count, _DROPS))]
        drops = [
            (self.ws.gather(fit.inputs[0, ...], some), self.ws.gather(fit.outputs[0, ...], some))
            for some in kept
        ]
        numbers = range(_RESTARTS, _RESTARTS + _SHRINKING_RESTARTS)
        return self._first_success(
            track,
            [
                lambda track: self._explored(track, drops),
                lambda track: self._explored(track, self._restarts(count, numbers)),
                lambda track: self._tapered(track, count),
            ],
        )

    def _first_success(self, track: Fits, attempts: Sequence[Callable[[Fits], Fits | None]]) -> Fits:
        """The best of the attempts, settled. They stop at a success, or when the effort is spent."""
        best = None
        for attempt in attempts:
            found = attempt(best or track)
            best = self.better(best, found) if best and found else best or found
            if best and bool((self.succeeds(best.fit) | ~self.has_effort(best))[0]):
                break
        assert best is not None
        free = BranchFit.of(self.problem, best.fit.inputs, best.fit.outputs, _SETTLING)
        return self.better(best, self.best_of(best, free, self._schedule(best, _SETTLE)))

    def _from_seeds(self, track: Fits, count: int) -> Fits | None:
        if not self._seeds or not bool(self.has_effort(track)[0]):
            return None
        starts = [
            (inputs[:, :count], outputs[:, :count])
            if count <= inputs.shape[1]
            else self._extended(self._seeded[at], 1)[0]
            for at, (inputs, outputs) in enumerate(self._seeds)
        ]
        track, fits = self.minimized(track, self._started(*self._stacked(starts)), _EXPLORE)
        self._seeded = [
            take(self.ws, fits, self.ws.arange(len(starts))[at : at + 1]) for at in range(len(starts))
        ]
        return self.best(track, fits)

    def _extended(self, fit: BranchFit, ways: int) -> list[Start]:
        xp, (inputs, outputs) = self.ws.xp, promising(fit, ways)
        return [
            (
                xp.concat([fit.inputs[0, ...], inputs[:, way : way + 1]], axis=1),
                xp.concat([fit.outputs[0, ...], outputs[:, way : way + 1]], axis=1),
            )
            for way in range(inputs.shape[1])
        ]

    def _tapered(self, track: Fits, count: int) -> Fits | None:
        """Starts for crowded branches of mixed degree. Free to take any degree, the low ones go astray."""
        ws, monomials, outputs = self.ws, self.problem.monomials, self.problem.target.shape[0]
        if (
            count <= monomials.inputs + 1
            or monomials.degree < 3
            or (full := top_degree_rank(self.problem)) >= count
        ):
            return None
        # Several guesses at how many branches lack one or two degrees.
        numbers, places = np.arange(_TAPERED_STARTS)[:, None], np.arange(count)
        lower = (places >= full + numbers // 3 % 2) * (1 + (places >= count - numbers % 3))
        allowed = ws.cast(ws.from_host(np.arange(monomials.degree) < monomials.degree - lower[..., None]))
        mixtures = np.stack([gaussian((outputs, count), number + 100) for number in range(_TAPERED_STARTS)])
        self._reserve(_TAPERED_STARTS, count)
        inputs = self._generic(count, range(_TAPERED_STARTS))
        starts = BranchFit.of(
            self.problem, inputs, unit_columns(ws.from_host(mixtures)), _EXPLORING, 1e-3, allowed
        )
        track, fits = self.minimized(track, starts, _EXPLORE)
        best = self.best(track, fits)
        return (
            best
            if bool(self.succeeds(best.fit)[0])
            else self.best_of(track, self._started(fits.inputs, fits.outputs), _EXPLORE)
        )

    def _generic(self, count: int, numbers: range) -> Array:
        return self.ws.from_host(
            np.stack([random_vectors(self.problem.monomials.inputs, count, at) for at in numbers])
        )

    def _restarts(self, count: int, numbers: range) -> list[Start]:
        if not numbers:
            return []
        self._reserve(len(numbers), count)
        inputs = self._generic(count, numbers)
        outputs = outputs_for(self.problem, inputs)
        return [(inputs[at, ...], outputs[at, ...]) for at in range(len(numbers))]

    def _by_size(self, inputs: Array, outputs: Array) -> Start:
        self._reserve(1, inputs.shape[1])
        sizes = BranchFit.of(self.problem, inputs[None, ...], outputs[None, ...], 0.0, 1e-6).sizes
        falling = self.ws.xp.argsort(-sizes[0, :])
        return self.ws.gather(inputs, falling), self.ws.gather(outputs, falling)

    def _stacked(self, starts: Sequence[Start]) -> tuple[Array, Array]:
        inputs, outputs = zip(*starts, strict=True)
        return self.ws.xp.stack(inputs), self.ws.xp.stack(outputs)

    def _started(self, inputs: Array, outputs: Array) -> BranchFit:
        self._reserve(inputs.shape[0], inputs.shape[-1])
        free = BranchFit.of(self.problem, inputs, outputs, _EXPLORING)
        return BranchFit.of(self.problem, inputs, outputs, _EXPLORING, free.ridge)

    def _explored(self, track: Fits, starts: Sequence[Start]) -> Fits:
        """The best of the starts, taken as many at a time as the memory allows."""
        step = self.budget.how_many(self._bytes(starts[0][0].shape[1]), len(starts))
        best = None
        for at in range(0, len(starts), step):
            some = self._started(*self._stacked(starts[at : at + step]))
            found = self.best_of(best or track, some, self._schedule(track, _EXPLORE))
            best = self.better(best, found) if best else found
        assert best is not None
        return best

    def _schedule(self, track: Fits, wanted: Schedule) -> Schedule:
        return wanted if bool(self.has_effort(track)[0]) else _HURRY

    def _unknowns(self, count: int) -> int:
        monomials = self.problem.monomials
        return count * (monomials.inputs + monomials.degree + int(self.problem.target.shape[0]))

    def _bytes(self, count: int) -> int:
        unknowns = self._unknowns(count)
        return self.ws.itemsize * 8 * unknowns * (unknowns + self.problem.monomials.space.size)

    def _reserve(self, starts: int, count: int) -> None:
        monomials = self.problem.monomials
        candidates = 4 * monomials.space.size * monomials.degree**2 * (64 + 6 * monomials.inputs)
        self.budget.require(
            starts * self._bytes(count) + self.ws.itemsize * candidates, f"fitting {count} branches"
        )
