"""Judging a model by what a user will do with it: fresh runs from measured outputs.

Runs begin at several times, before the held-out part of each record and within it. All are scored on that
part. The early ones show whether an error persists or grows, and the late ones what noise in a start does.
"""

from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.seeded import gaussian
from steroid._sysid.problem import EXACT, Parameters, Problem, rms
from steroid._sysid.recursion import horner, propagated

# The starts before the held-out part, as shares of the training part, or of at most so many steps. More
# starts would make the score steadier, and each costs a run for every model that is judged.
_EARLY = (1, 0.6, 0.3)
_FARTHEST = 4096
# Those within it, as shares of it.
_LATE = (0, 0.04, 0.15, 0.4)
# Factors on the whole input, under which a model must not diverge.
_STRESSES = (1.25, 0.25)
# A nonlinear model is unstable if a disturbance is this many times larger in the last third of a record than
# in the first. It swells and shrinks along any run, so a lower factor would refuse sound models.
_GROWTH = 10
# The pole of an exact integrator is computed this near to one, even if it is double.
_ON_THE_CIRCLE = EXACT**0.75
# An unstable model is chosen only if it beats the stable ones by this factor. Some plants do integrate.
_UNSTABLE_PRICE = 2
# The input is also cut into so many pieces, which are shuffled. A model that then diverges must beat the
# others by this factor. It is not refused, since the joints can be harsher than any real input.
_SHUFFLED_PIECES = 40
_FRAGILE_PRICE = 1.5


class Verdict(NamedTuple):
    training_errors: HostArray  # (o,): of one run through the training part
    validation_errors: HostArray  # (o,): of all the fresh runs; infinite if one diverges, or under stress
    settled_error: float  # of a typical early run, which has had time to forget its start
    is_stable: bool
    is_fragile: bool = False  # it diverges if the pieces of the input come in another order

    @property
    def score(self) -> float:
        """The lower, the better."""
        error = rms(self.validation_errors) * (1 if self.is_stable else _UNSTABLE_PRICE)
        return max(error * (_FRAGILE_PRICE if self.is_fragile else 1), EXACT)


class Judge:
    """If nothing is held out, the runs are scored on everything."""

    def __init__(self, problem: Problem, is_held_out: HostArray) -> None:
        self.problem = problem
        self.is_training = ~is_held_out
        self.is_scored = is_held_out if is_held_out.any() else self.is_training
        record_starts = np.flatnonzero(np.diff(problem.records, prepend=-1))
        times = np.arange(len(is_held_out)) - record_starts[problem.records]
        scored_counts = np.bincount(problem.records, self.is_scored)[problem.records]
        first_scored = np.bincount(problem.records)[problem.records] - scored_counts
        early = [first_scored - share * np.minimum(first_scored, _FARTHEST) for share in _EARLY]
        late = [first_scored + share * scored_counts for share in _LATE]
        pieces = np.array_split(np.arange(len(times)), _SHUFFLED_PIECES)
        shuffled = np.concatenate([pieces[place] for place in np.argsort(gaussian((_SHUFFLED_PIECES,)))])
        self.shuffled = problem._replace(driving=problem.driving[:, shuffled])
        self.starts = [problem.is_given | (times < start) for start in (*early, *late)]

    def __call__(self, model: Parameters) -> Verdict:
        problem = self.problem
        run = problem.run(model)
        training_errors = np.sqrt(np.mean((run - problem.measured)[:, self.is_training] ** 2, axis=1))
        if not (np.isfinite(run).all() and self.is_robust(model)):
            return Verdict(training_errors, np.full(len(run), np.inf), np.inf, is_stable=False)

        recursion = problem.recursion(model)
        squares = []
        for is_given in self.starts:
            guess = np.where(is_given, problem.initial, run)
            fresh = recursion._replace(is_given=is_given).run(guess, np.ones(len(run)), problem.kernels)
            misses = (fresh - problem.measured)[:, self.is_scored & ~is_given]
            if misses.size:
                squares.append(np.nan_to_num(np.mean(misses**2, axis=1), nan=np.inf, posinf=np.inf))
        settled_error = float(np.median(np.mean(squares[: len(_EARLY)], axis=1))) ** 0.5
        errors = np.sqrt(np.mean(squares, axis=0))
        is_fragile = model.branches > 0 and not np.isfinite(self.shuffled.run(model)).all()
        return Verdict(training_errors, errors, settled_error, self._is_stable(model, run), is_fragile)

    def held_out_run(self, model: Parameters) -> HostArray:
        """Return the run (o, T) that begins where the scored part of each record does."""
        return self.problem._replace(is_given=self.starts[len(_EARLY)]).run(model)

    def is_robust(self, model: Parameters) -> bool:
        return all(np.isfinite(self.problem.scaled(factor).run(model)).all() for factor in _STRESSES)

    def _is_stable(self, model: Parameters, run: HostArray) -> bool:
        problem = self.problem
        if model.branches == 0:
            return bool(problem.spectral_radius(model) <= 1 + _ON_THE_CIRCLE)
        [times] = np.nonzero((problem.records == np.bincount(problem.records).argmax()) & ~problem.is_given)
        disturbance = np.zeros((1, *run.shape))
        disturbance[..., times[0]] = 1
        recursion = problem.recursion(model)
        _, rates = horner(recursion.series, model.inputs @ problem.white(run))
        [effect] = propagated(problem.lags, recursion.slopes(rates), disturbance, problem.kernels)
        first, *_, last = np.array_split(effect[:, times], 3, axis=1)
        return bool(last.size == 0 or rms(last) <= _GROWTH * rms(first))
