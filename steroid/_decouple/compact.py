"""The search for few branches.

Each fit is grown from the one before, by a path that does not depend on where it will stop. So more
branches never fit worse.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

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
from steroid._numerics.generic import gaussian
from steroid._serial.levenberg import Effort, minimize

_EXPLORE = Effort(steps=80, window=5, gain=0.02)
_SETTLE = Effort(steps=300, window=8, gain=1e-3)
_HURRY = Effort(steps=5, window=2, gain=0.1)
_NEW_BRANCHES = 3
_RESTARTS = 3
_WORK = 6e11  # a rough count of operations: the bound on effort is the same on every machine
_TAME = 300  # branches of a larger norm, beside a unit target, only cancel each other


class BranchSearch:
    def __init__(self, problem: Problem, tol: float, budget: Budget, progress: Progress) -> None:
        self.problem, self.ws, self.budget, self.progress = problem, problem.ws, budget, progress
        self.goal = max(0.999 * tol - 64 * self.ws.eps, tol / 4, 8 * self.ws.eps)
        self.work = 0.0
        self._reserve(1)
        spans = derivative_spans(problem)
        self.lower_bound = max((basis.shape[1] for _, basis in spans), default=0)  # for an exact fit
        plain = [(inputs, outputs_for(problem, inputs)) for inputs in exact_directions(spans)]
        self._seeds = [self._by_size(*seed) for seed in (*plain, *paired_directions(problem))]
        self._seeded: dict[int, BranchFit] = {}

    def run(self, most: int, *, bounded: bool) -> BranchFit:
        """The shortest fit within the tolerance, or else the best one that the limits allow."""
        ws, problem = self.ws, self.problem
        fit = BranchFit(
            problem, ws.zeros(problem.monomials.inputs, 0), ws.zeros(problem.target.shape[0], 0), 0.0
        )
        for count in range(1, most + 1):
            if fit.error <= self.goal or (bounded and self.work > _WORK):
                break
            self._reserve(count)
            fit = min(fit, self._best(self._starts(fit, count)), key=self._merit)
        while fit.error <= self.goal and fit.count > max(1, self.lower_bound) and self.work < 2 * _WORK:
            restarts = self._restarts(fit.count - 1, range(_RESTARTS, 4 * _RESTARTS))
            shorter = self._best(chain(self._without_one(fit), restarts, self._tapered(fit.count - 1)))
            if self._merit(shorter) > self.goal:
                break
            fit = shorter
        return fit

    def _merit(self, fit: BranchFit) -> float:
        return fit.error if fit.size <= _TAME else float("inf")

    def _best(self, explored: Iterator[BranchFit]) -> BranchFit:
        fits = []
        for fit in explored:
            fits.append(fit)
            if self._merit(fit) <= self.goal or self.work > _WORK:
                break
        best = min(fits, key=self._merit)
        return min(best, self._minimize(replace(best, restraint=1e-4, ridge=0.0), _SETTLE), key=self._merit)

    def _starts(self, previous: BranchFit, count: int) -> Iterator[BranchFit]:
        if self.work <= _WORK:
            # Each set of exact directions grows on its own.
            for number, (inputs, outputs) in enumerate(self._seeds):
                if count <= inputs.shape[1]:
                    self._seeded[number] = self._explore(inputs[:, :count], outputs[:, :count])
                else:
                    self._seeded[number] = next(self._extended(self._seeded[number], 1))
                yield self._seeded[number]
        yield from self._extended(previous, _NEW_BRANCHES)
        yield from self._restarts(count, range(_RESTARTS))

    def _extended(self, fit: BranchFit, ways: int) -> Iterator[BranchFit]:
        xp, (inputs, outputs) = self.ws.xp, promising(fit, ways)
        for way in range(inputs.shape[1]):
            yield self._explore(
                xp.concat([fit.inputs, inputs[:, way : way + 1]], axis=1),
                xp.concat([fit.outputs, outputs[:, way : way + 1]], axis=1),
            )

    def _without_one(self, fit: BranchFit) -> Iterator[BranchFit]:
        xp, rising = self.ws.xp, self.ws.xp.argsort(fit.sizes)
        for dropped in range(min(fit.count, 8)):
            kept = xp.concat([rising[:dropped], rising[dropped + 1 :]])
            yield self._explore(self.ws.gather(fit.inputs, kept), self.ws.gather(fit.outputs, kept))

    def _tapered(self, count: int) -> Iterator[BranchFit]:
        """Starts for crowded branches of mixed degree. Free to take any degree, the low ones go astray."""
        ws, monomials = self.ws, self.problem.monomials
        if count <= monomials.inputs + 1 or monomials.degree < 3:
            return
        full = top_degree_rank(self.problem)
        for number in range(8 * _RESTARTS if full < count else 0):
            places = np.arange(count)  # try several guesses at how many branches lack one or two degrees
            lower = (places >= full + number // 3 % 2) * (1 + (places >= count - number % 3))
            allowed = ws.from_host(np.arange(monomials.degree) < monomials.degree - lower[:, None])
            inputs = self._generic(count, number)
            outputs = unit_columns(
                ws.from_host(gaussian((self.problem.target.shape[0], count), number + 100))
            )
            fit = self._minimize(
                BranchFit(self.problem, inputs, outputs, 1e-2, 1e-3, ws.cast(allowed)), _EXPLORE
            )
            yield self._explore(fit.inputs, fit.outputs) if fit.error > self.goal else fit

    def _generic(self, count: int, number: int) -> Array:
        return unit_columns(self.ws.from_host(gaussian((self.problem.monomials.inputs, count), number)))

    def _restarts(self, count: int, numbers: range) -> Iterator[BranchFit]:
        return (self._explore(self._generic(count, number)) for number in numbers)

    def _by_size(self, inputs: Array, outputs: Array) -> tuple[Array, Array]:
        self._reserve(inputs.shape[1])
        falling = self.ws.xp.argsort(-BranchFit(self.problem, inputs, outputs, 0.0, ridge=1e-6).sizes)
        return self.ws.gather(inputs, falling), self.ws.gather(outputs, falling)

    def _explore(self, inputs: Array, outputs: Array | None = None) -> BranchFit:
        outputs = outputs_for(self.problem, inputs) if outputs is None else outputs
        fit = BranchFit(self.problem, inputs, outputs, restraint=1e-2)
        if fit.error > self.goal:
            fit = replace(fit, ridge=fit.restraint * fit.error**2)
        return self._minimize(fit, _EXPLORE)

    def _minimize(self, fit: BranchFit, effort: Effort) -> BranchFit:
        fit, steps = minimize(fit, effort if self.work <= _WORK else _HURRY, self.ws.eps)
        unknowns, rows = self._unknowns(fit.count), self.problem.target.shape[1]
        self.work += (steps + 1) * (2e7 + unknowns**3 + unknowns * rows * (2 * unknowns + 200))
        self.progress.advance(f"{fit.count} branches", fit.error, steps)
        return fit

    def _unknowns(self, count: int) -> int:
        monomials = self.problem.monomials
        return count * (monomials.inputs + monomials.degree + int(self.problem.target.shape[0]))

    def _reserve(self, count: int) -> None:
        monomials, unknowns = self.problem.monomials, self._unknowns(count)
        candidates = monomials.degree**2 * (64 + 6 * monomials.inputs)
        cells = 8 * unknowns**2 + monomials.space.size * (8 * unknowns + 4 * candidates)
        self.budget.require(self.ws.itemsize * cells, f"fitting {count} branches")
