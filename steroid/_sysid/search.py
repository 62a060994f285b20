"""Growing models branch by branch, choosing one on held-out data, and refitting it on all.

Growth is greedy, so it runs along several paths, which differ in their random starts.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.progress import logger
from steroid._optimize.levenberg_marquardt import StoppingCriteria
from steroid._sysid.fitting import REFINE, SEARCHED, Fitter
from steroid._sysid.free_run import FreeRun, Objective
from steroid._sysid.problem import EXACT, Parameters, Problem, rms
from steroid._sysid.starts import new_branches, work_of_starts
from steroid._sysid.validation import Judge, Verdict

MOST_BRANCHES = 50
_TRIAL = StoppingCriteria(steps=8, window=8, gain=1e-3, damping=1e-3)
_POLISH = StoppingCriteria(steps=150, window=8, gain=2e-3, damping=1e-4)
_TRIALS = 4
_RIVALS = 4
_DECISIVE = 0.25  # a branch that lowers the error by this factor has found a law
_PATIENCE = 3  # branches that gain nothing on the held-out data, after which a path ends
_GAIN = 0.98  # a larger model must lower the error by this factor
_REFITTED = 2**16  # the most samples that the final fit sees
_REFITTING_SHARE = 1.1  # of the effort
# A refitted model has seen the held-out data, and should follow them better. If its fresh runs there are this
# many times worse, it has gone astray.
_ASTRAY = 1.1
# So many more regressors must gain as much as one more branch must. A higher number lets more lags in.
_REGRESSORS_PER_BRANCH = 3


class Candidate(NamedTuple):
    model: Parameters
    verdict: Verdict


class Outcome(NamedTuple):
    problem: Problem
    model: Parameters
    verdict: Verdict  # on that model, from measured starts
    by_size: list[Candidate]  # the best with 0, 1, ... branches, before the refit
    held_out_run: HostArray  # (o, T): of the chosen one of those
    is_scored: HostArray  # (T,): the held-out times, or all if there are none
    gave_up: bool  # larger models were still gaining when the effort was spent


class Search:
    """The models with one set of lags, with so many `branches` or else as many as the data choose."""

    def __init__(self, fitter: Fitter, branches: int | None) -> None:
        self.fitter = fitter
        self.meter = fitter.meter
        self.branches = branches
        self.found = [self._judged(fitter.linear)]
        self.path_count = 0
        self.gave_up = False

    def explore(self, path_count: int, share: float) -> None:
        """Follow paths until there are so many, or this share of the whole effort is spent."""
        objective = self.fitter.objective(~self.fitter.is_held_out, SEARCHED)
        first_path = self.path_count
        while self.path_count < path_count:
            is_exact = min(found.verdict.score for found in self.found) <= EXACT
            if self.path_count and (is_exact or not self.meter.effort.is_left(share)):
                return
            start = FreeRun.at(objective, self.fitter.linear)
            self.found += self._grown(start, self.path_count, share, is_first=self.path_count == first_path)
            self.path_count += 1

    def chosen(self) -> list[Candidate]:
        """Return the models of the chosen size, the best first."""
        by_size = self._by_size()
        return by_size[
            self._best_size([group[0] for group in by_size]) if self.branches is None else self.branches
        ]

    def priced_score(self) -> float:
        """Return that of the chosen model, with its branches and its regressors charged for."""
        model, verdict = self.chosen()[0]
        logger.debug("%d branches: held-out error %.3g", model.branches, verdict.score)
        size = model.branches + self.fitter.problem.whitening.shape[1] / _REGRESSORS_PER_BRANCH
        return float(verdict.score * self._price(model) ** size)

    def outcome(self) -> Outcome:
        fitter = self.fitter
        best = [group[0] for group in self._by_size()]
        rivals = self.chosen()
        model = self._refitted(rivals)
        from_measured_starts = Judge(
            fitter.problem._replace(initial=fitter.problem.measured), fitter.is_held_out
        )
        gave_up = self.gave_up and len(best) - model.branches <= 2
        held_out_run = fitter.judge.held_out_run(rivals[0].model)
        return Outcome(
            fitter.problem,
            model,
            from_measured_starts(model),
            best,
            held_out_run,
            fitter.judge.is_scored,
            gave_up,
        )

    def _by_size(self) -> list[list[Candidate]]:
        ranked = sorted(self.found, key=lambda found: (found.model.branches, found.verdict.score))
        return [list(group) for _, group in groupby(ranked, lambda found: found.model.branches)]

    def _grown(self, fit: FreeRun, path: int, share: float, is_first: bool) -> Iterator[Candidate]:
        """One path's models, until they have the given branches, or else until they stop gaining."""
        objective = fit.objective
        is_open = self.branches is None
        score_to_beat = self.found[0].verdict.score
        idle_count = 0
        if is_first:
            self.gave_up = False
        while fit.model.branches < (MOST_BRANCHES if self.branches is None else self.branches):
            if is_open and (idle_count >= _PATIENCE or score_to_beat <= EXACT):
                return
            if not self.meter.effort.is_left(share) and (path or is_open) and fit.model.branches:
                self.gave_up |= is_first and is_open
                return
            before = fit
            fit = self._longer(fit, objective, seed=1000 * path + 2 * fit.model.branches)
            # A model extrapolates better than scaling does if it has found a law. Odd paths bet on it.
            if path % 2 or fit.error[0] < _DECISIVE * before.error[0]:
                objective = objective.trusting(fit.model)
            candidate = self._judged(fit.model)
            yield candidate
            idle_count += 1
            if candidate.verdict.score < _GAIN * score_to_beat:
                score_to_beat = candidate.verdict.score
                idle_count = 0

    def _longer(self, fit: FreeRun, objective: Objective, seed: int) -> FreeRun:
        """The fit with one more branch: the best of a few, after a few steps on each."""
        starts = new_branches(fit, seed)[: _TRIALS if self.meter.effort.is_left() else 1]
        self.meter.spend(work_of_starts(fit))
        trials = [self.fitter.minimized(objective, start, _TRIAL) for start in starts]
        return self.fitter.minimized(objective, min(trials, key=lambda trial: trial.cost[0]).model, REFINE)

    def _best_size(self, best: list[Candidate]) -> int:
        scores = np.array([candidate.verdict.score for candidate in best])
        price = self._price(best[scores.argmin()].model)
        return int(np.argmin(scores * price ** np.arange(len(scores))))

    def _price(self, model: Parameters) -> float:
        """Each branch must lower the held-out error by half its standard error, and by a few percent."""
        problem = self.fitter.problem
        misses = (problem.run(model) - problem.measured)[:, self.fitter.is_held_out]
        return max(1 / _GAIN, 1 + _standard_error(misses) / 2)

    def _refitted(self, rivals: list[Candidate]) -> Parameters:
        """The best of the first few, once they have seen all the data."""
        fitter = self.fitter
        objective = fitter.objective(np.ones_like(fitter.is_held_out), _REFITTED)
        fits: list[FreeRun] = []
        for model, _ in rivals[:_RIVALS]:
            if not fits or self.meter.effort.is_left(_REFITTING_SHARE):
                fits.append(fitter.minimized(objective.trusting(model), model, _POLISH))
        ranked = (fit.model for fit in sorted(fits, key=lambda fit: fit.cost[0]))
        sound = (model for model in ranked if fitter.judge(model).score <= _ASTRAY * rivals[0].verdict.score)
        return next(sound, rivals[0].model)

    def _judged(self, model: Parameters) -> Candidate:
        verdict = self.fitter.judge(model)
        self.meter.progress.report(f"{model.branches} branches", lambda: rms(verdict.validation_errors))
        return Candidate(model, verdict)


def _standard_error(misses: HostArray) -> float:
    """The relative one of the RMS of errors (o, T), whose neighbours in time are correlated (Bartlett)."""
    power = np.abs(np.fft.fft(misses, 2 * misses.shape[1])) ** 2
    return float(np.nan_to_num(np.sqrt(np.sum(power**2) / 2) / np.sum(power)))
