"""The moves of the search for few branches.

For an approximation, each fit is grown from the one before, by a path that does not depend on where it
will stop. So more branches never fit worse. An exact fit is first tried with whole sets of directions at
once, and a large one then grows in strides.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from steroid._core.arrays import Array, unit_columns
from steroid._core.memory import Budget
from steroid._core.progress import Progress
from steroid._core.seeded import gaussian, random_vectors
from steroid._decouple.branch_fit import BranchFit
from steroid._decouple.derivatives import (
    derivative_spans,
    exact_directions,
    generic_bound,
    paired_directions,
    top_degree_rank,
)
from steroid._decouple.directions import outputs_for, promising, with_best_outputs
from steroid._decouple.problem import Problem, TableProblem
from steroid._decouple.seeds import peeled, top_directions
from steroid._optimize.batch import take
from steroid._optimize.levenberg_marquardt import StoppingCriteria
from steroid._optimize.search import Search, Track, goal_within

_EXPLORE = StoppingCriteria(steps=100, window=5, gain=0.02)
_SETTLE = StoppingCriteria(steps=400, window=8, gain=1e-3)
# Only an exact fit is of use, and that comes quickly.
_STRIDE = StoppingCriteria(steps=100, window=5, gain=0.05)
_POLISH = StoppingCriteria(steps=8, window=1, gain=0.5, damping=1e-10)
_FINISH = StoppingCriteria(steps=40, window=4, gain=0.05, damping=1e-13)
_HURRY = StoppingCriteria(steps=7, window=2, gain=0.1)  # once the effort is spent
_EXPLORING, _SETTLING = 1e-2, 1e-4  # regularisations
_NEW_BRANCHES = 3
_RESTARTS = 3
_SHRINKING_RESTARTS = 9
_DROPS = 8  # the smallest branches that shrinking tries to do without
_FEW_DROPS = 2  # where the problem is not small
_FEW_EQUATIONS = 80
_MANY_INPUTS = 5  # with fewer, a short sum for one degree is rarely unique where the derivatives fail
_GROWTH = 1.15
_NEARLY = 1e-3  # an error from which a fit may still become exact
_ALMOST = 1e-6  # one at which it is bound to
_MARGIN = 30  # the error in the caller's units may be this much larger
_TAPERED_STARTS = 48
_MAX_WEIGHT = 300  # branches of a larger norm, beside a unit target, only cancel each other

Fits = Track[BranchFit]
Start = tuple[Array, Array]  # inputs (n, r) and outputs (o, r)


class BranchSearch(Search[BranchFit]):
    """The search has one batch element, the problem; its batches are its starts."""

    def __init__(
        self, problem: Problem, tol: float, effort: float, budget: Budget, progress: Progress
    ) -> None:
        super().__init__(problem.ws, effort, progress)
        self.problem, self.budget = problem, budget
        self.goal = goal_within(tol, self.ws.eps, self.ws.round_off)
        self._reserve(1, 1)
        spans = derivative_spans(problem, tol)
        self.lower_bound = max((span.least for span in spans), default=0)
        self._bound_is_telling = self.lower_bound < generic_bound(problem)
        plain = [self._with_outputs(inputs) for inputs in exact_directions(spans)]
        self._seeds = plain + (paired_directions(problem) if isinstance(problem, TableProblem) else [])
        self._seeded: list[BranchFit] = []  # each set of exact directions grows on its own
        self._bounded = True
        self.path: list[BranchFit] = []  # the fits grown so far, of 1, 2, ... branches
        self._empty = self.begin(
            BranchFit.of(
                problem, self.ws.zeros(1, problem.inputs, 0), self.ws.zeros(1, problem.outputs, 0), 0.0
            )
        )

    @property
    def is_small(self) -> bool:
        """Whether even a map without structure has so few unknowns that many starts cost little."""
        rows, outputs = self.problem.target.shape[1], self.problem.outputs
        return bool(rows * outputs <= _FEW_EQUATIONS)

    def at_once(self, most: int) -> BranchFit | None:
        """A fit within the tolerance from a whole set of directions, if one gives that."""
        if self.lower_bound > most:
            return None
        for inputs, outputs in self._whole_sets():
            if self.lower_bound <= inputs.shape[1] <= most:
                fit = BranchFit.of(self.problem, inputs[None, ...], outputs[None, ...], 0.0)
                fit = with_best_outputs(fit)
                if self._is_rough(fit) and float(fit.error[0]) < _NEARLY + self.goal:
                    self._reserve(1, fit.count)
                    fit = self.best_of(self._empty, fit, _POLISH).fit
                if self._met(fit):
                    return self._shortened(replace(self._empty, fit=fit)) if self.is_small else fit
        return None

    def one_by_one(self, most: int, *, bounded: bool) -> BranchFit:
        """The shortest fit within the tolerance, or else the best one that the limits allow."""
        self._bounded, self._seeds = bounded, [self._by_size(*seed) for seed in self._seeds]
        if self._met(self._empty.fit):
            return self._empty.fit
        met, missed = self.grow(self._empty, most)
        return self._shortened(met[0]) if met else missed[0].fit

    def in_strides(self, most: int) -> BranchFit | None:
        """An exact fit, sought from the lower bound on. Spare branches make it easier to find."""
        track, count = self._empty, max(1, self.lower_bound)
        for seed in sorted(self._seeds, key=lambda seed: seed[0].shape[1])[-1:]:
            track = replace(track, fit=BranchFit.of(self.problem, *self._stacked([seed]), _EXPLORING))
        while count <= most and bool(self.has_effort(track)[0]) and self.budget.allows(self._bytes(count)):
            # A bound that no size of the table explains is, as a rule, the true count.
            tries = (
                _SHRINKING_RESTARTS
                if count == self.lower_bound and (self._bound_is_telling or self.is_small)
                else 1
            )
            starts = self._restarts(count, range(count, count + tries))
            if 0 < track.fit.count < count:
                starts.append(self._extended_by(track.fit, count - track.fit.count, starts[0]))
            if self.step_work_at(count) * _STRIDE.window > self.work_left(track):
                break
            track = self._explored(track, starts, _STRIDE)
            # Spare branches slow the last digits down, so they go first.
            while not self._met(track.fit) and bool(track.fit.error[0] < _ALMOST) and track.fit.count > 1:
                fewer = self.shorter(track)
                if not bool(fewer.fit.error[0] < _ALMOST):
                    track = replace(fewer, fit=track.fit)
                    break
                track = fewer
            if bool(track.fit.error[0] < _NEARLY) and not self._met(track.fit):
                track = self._settled(track)
            if self._met(track.fit):
                return self._shortened(track)
            count = max(count + 1, min(math.ceil(_GROWTH * count), most))
        return None

    def _whole_sets(self) -> Iterator[Start]:
        yield from sorted(self._seeds, key=lambda seed: seed[0].shape[1])
        if self.problem.inputs >= _MANY_INPUTS:
            for inputs in top_directions(
                self.problem, self.lower_bound, self.effort, self.budget, self.progress
            ):
                self._seeds.append(self._with_outputs(inputs))
                yield self._seeds[-1]

    def _with_outputs(self, inputs: Array) -> Start:
        return inputs, outputs_for(self.problem, inputs[None, ...])[0, ...]

    def _met(self, fit: BranchFit) -> bool:
        return bool(self.succeeds(fit)[0])

    def _shortened(self, track: Fits) -> BranchFit:
        track = self.shrink([track], max(1, self.lower_bound))[0]
        if not self._is_rough(track.fit):
            return track.fit
        free = BranchFit.of(self.problem, track.fit.inputs, track.fit.outputs, 0.0)
        return self.better(track, self.best_of(track, free, _FINISH)).fit

    def _is_rough(self, fit: BranchFit) -> bool:
        return max(self.goal / _MARGIN, self.ws.round_off) < float(fit.error[0])

    def length(self, fit: BranchFit) -> int:
        return fit.count

    def step_work(self, fit: BranchFit) -> float:
        return self.step_work_at(fit.count)

    def step_work_at(self, count: int) -> float:
        unknowns, rows = self._unknowns(count), self.problem.target.shape[1]
        return float(unknowns**3 + unknowns * rows * (2 * unknowns + 200))

    def merit(self, fit: BranchFit) -> Array:
        xp = self.ws.xp
        return xp.where(self.succeeds(fit), fit.error - 1, fit.error + self.ws.cast(fit.size > _MAX_WEIGHT))

    def succeeds(self, fit: BranchFit) -> Array:
        return (self.problem.worst(fit.residual) <= self.goal) & (fit.size <= _MAX_WEIGHT)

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
            self.problem, pad(previous.inputs, count), pad(previous.outputs, count), previous.regularization
        )
        self.path.append(best.fit if bool(self.merit(best.fit)[0] <= self.merit(previous)[0]) else same)
        return replace(best, fit=self.path[-1])

    def shorter(self, track: Fits) -> Fits:
        xp, fit, count = self.ws.xp, track.fit, track.fit.count - 1
        # A branch is spare if it is small, or if another runs nearly parallel to it.
        cosines = xp.abs(fit.inputs[0, ...].mT @ fit.inputs[0, ...]) * (1 - self.ws.eye(fit.count))
        rising = xp.argsort(fit.sizes[0, :] ** 2 * (1 + self.ws.eps - xp.max(cosines, axis=0) ** 2))
        kept = [xp.concat([rising[:at], rising[at + 1 :]]) for at in range(min(fit.count, _DROPS))]
        drops = [
            (self.ws.gather(fit.inputs[0, ...], some), self.ws.gather(fit.outputs[0, ...], some))
            for some in kept
        ]
        if not self.is_small:
            tried = self._explored(track, drops[:_FEW_DROPS], _STRIDE)
            return self._settled(tried) if _ALMOST < float(tried.fit.error[0]) < _NEARLY else tried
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
        return self._settled(best)

    def _settled(self, track: Fits) -> Fits:
        free = BranchFit.of(self.problem, track.fit.inputs, track.fit.outputs, _SETTLING)
        return self.better(track, self.best_of(track, free, self._schedule(track, _SETTLE)))

    def _from_seeds(self, track: Fits, count: int) -> Fits | None:
        if not self._seeds:
            return None
        starts = [
            (inputs[:, :count], outputs[:, :count])
            if count <= inputs.shape[1]
            else self._extended(self._seeded[at], 1)[0]
            for at, (inputs, outputs) in enumerate(self._seeds)
        ]
        track, fits = self.minimized(
            track, self._started(*self._stacked(starts)), self._schedule(track, _EXPLORE)
        )
        self._seeded = [
            take(self.ws, fits, self.ws.arange(len(starts))[at : at + 1]) for at in range(len(starts))
        ]
        return self.best(track, fits)

    def _extended(self, fit: BranchFit, tries: int) -> list[Start]:
        xp, (inputs, outputs) = self.ws.xp, promising(fit, tries)
        return [
            (
                xp.concat([fit.inputs[0, ...], inputs[:, start : start + 1]], axis=1),
                xp.concat([fit.outputs[0, ...], outputs[:, start : start + 1]], axis=1),
            )
            for start in range(inputs.shape[1])
        ]

    def _extended_by(self, fit: BranchFit, more: int, generic: Start) -> Start:
        parts = zip((fit.inputs, fit.outputs), promising(fit, more), generic, strict=True)
        inputs, outputs = (self.ws.xp.concat([own[0, ...], *others], axis=1) for own, *others in parts)
        return inputs[:, : fit.count + more], outputs[:, : fit.count + more]

    def _tapered(self, track: Fits, count: int) -> Fits | None:
        """Starts for crowded branches of mixed degree. Free to take any degree, the low ones go astray."""
        ws, problem, outputs = self.ws, self.problem, self.problem.outputs
        if not isinstance(problem, TableProblem) or count <= problem.inputs + 1 or problem.degree < 3:
            return None
        if (full := top_degree_rank(problem)) >= count:
            return None
        # Several guesses at how many branches lack one or two degrees.
        numbers, places = np.arange(_TAPERED_STARTS)[:, None], np.arange(count)
        lower = (places >= full + numbers // 3 % 2) * (1 + (places >= count - numbers % 3))
        allowed = ws.cast(ws.from_host(np.arange(problem.degree) < problem.degree - lower[..., None]))
        mixtures = np.stack([gaussian((outputs, count), number + 100) for number in range(_TAPERED_STARTS)])
        self._reserve(_TAPERED_STARTS, count)
        generic = self._generic(count, range(_TAPERED_STARTS)), unit_columns(ws.from_host(mixtures))
        inputs, mixing = peeled(problem, full, generic, self.goal, self.progress)
        starts = BranchFit.of(self.problem, inputs, mixing, _EXPLORING, 1e-3, allowed)
        track, fits = self.minimized(track, starts, _EXPLORE)
        best = self.best(track, fits)
        return (
            best
            if bool(self.succeeds(best.fit)[0])
            else self.best_of(track, self._started(fits.inputs, fits.outputs), _EXPLORE)
        )

    def _generic(self, count: int, numbers: range) -> Array:
        return self.ws.from_host(np.stack([random_vectors(self.problem.inputs, count, at) for at in numbers]))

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

    def _explored(self, track: Fits, starts: Sequence[Start], stopping: StoppingCriteria = _EXPLORE) -> Fits:
        """The best of the starts, taken as many at a time as the memory allows."""
        step = self.budget.how_many(self._bytes(starts[0][0].shape[1]), len(starts))
        best = None
        for at in range(0, len(starts), step):
            some = self._started(*self._stacked(starts[at : at + step]))
            found = self.best_of(best or track, some, self._schedule(track, stopping))
            best = self.better(best, found) if best else found
        assert best is not None
        return best

    def _schedule(self, track: Fits, wanted: StoppingCriteria) -> StoppingCriteria:
        return wanted if bool(self.has_effort(track)[0]) else _HURRY

    def _unknowns(self, count: int) -> int:
        return count * (self.problem.inputs + self.problem.degree + self.problem.outputs)

    def _bytes(self, count: int) -> int:
        unknowns = self._unknowns(count)
        return self.ws.itemsize * 8 * unknowns * (unknowns + int(self.problem.target.shape[1]))

    def _reserve(self, starts: int, count: int) -> None:
        problem = self.problem
        candidates = 4 * problem.target.shape[1] * problem.degree**2 * (64 + 6 * problem.inputs)
        self.budget.require(
            starts * self._bytes(count) + self.ws.itemsize * candidates, f"fitting {count} branches"
        )
