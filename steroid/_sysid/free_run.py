"""A NARX model as a point for Levenberg-Marquardt, whose cost is that of its free run.

Polynomials that fit well inside the data tend to diverge just outside them. So the loudest passages are also
run with a louder input, against a guess at the output. That run's error enters the cost as a factor with a
small power. This hardly moves a model that is safe, but the factor rises steeply on the way to divergence.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from steroid._core.arrays import HostArray
from steroid._optimize.levenberg_marquardt import Point
from steroid._sysid.problem import Parameters, Problem

LOUDNESS = 1.5
CAUTION = 0.1  # that power
_ROUGH = 0.1  # standard deviations: the guess is no better than this
_PASSAGE = 128  # steps
_LOUDEST = 6  # one passage in so many is among the loudest
_FEWEST = 8  # but at least so many are
_FAINTEST = 1e-6  # beside the linear parameters': the damping of one that has no effect yet


class Objective(NamedTuple):
    problem: Problem
    passages: Problem
    louder: Problem

    @classmethod
    def of(cls, problem: Problem, one_pass: Problem | None = None) -> Self:
        """The guess is the measured output, scaled like the input. Its passages are those of `one_pass`."""
        source = problem if one_pass is None else one_pass
        length = len(source.is_given)
        peaks = np.maximum.reduceat(np.abs(source.measured).max(axis=0), np.arange(0, length, _PASSAGE))
        loudest = np.argsort(-peaks)[: max(_FEWEST, len(peaks) // _LOUDEST), None]
        times = loudest * _PASSAGE + np.arange(-_PASSAGE // 4 - problem.lags.longest, 5 * _PASSAGE // 4)
        passages = source.only(np.unique(times.clip(0, length - 1)))
        return cls(problem, passages, passages.scaled(LOUDNESS)._replace(floor=_ROUGH))

    @property
    def runs(self) -> tuple[Problem, Problem]:
        return self.problem, self.louder

    def trusting(self, model: Parameters) -> Self:
        """The guess is this model's louder run instead, plus what it misses of the measured one, scaled."""
        guess = self.louder.run(model) + LOUDNESS * (self.passages.measured - self.passages.run(model))
        return (
            self._replace(louder=self.louder._replace(measured=guess)) if np.isfinite(guess).all() else self
        )


@dataclass(frozen=True, eq=False)
class FreeRun(Point):
    """A batch of one model. Its `size` is not used."""

    objective: Objective
    shapes: Parameters
    vector: HostArray  # (1, P)
    run: HostArray  # (1, o, T)
    louder_run: HostArray
    gram: Any = None  # (1, P, P): the normal equations of the cost's logarithm
    descent: Any = None  # (1, P)

    @classmethod
    def at(cls, objective: Objective, model: Parameters) -> Self:
        return cls._simulated(objective, model, None, None)._linearized()

    @property
    def model(self) -> Parameters:
        return self.shapes.from_vector(self.vector[0])

    def step(self, damping: HostArray) -> Self:
        model = self.model
        refused = replace(self, cost=np.array([np.inf]))
        if not np.isfinite(self.gram).all():
            return refused
        scales = np.diagonal(self.gram[0])
        scales = scales + _FAINTEST * np.mean(scales[: model.linear.size])
        change = np.linalg.solve(self.gram[0] + np.diag((damping + 1e-14) * scales), self.descent[0])
        moved = model.from_vector(self.vector[0] + change)
        trial = self._simulated(self.objective, moved, self.run[0], self.louder_run[0])
        # Most of a step's time goes into the derivatives, which a refused one does not need.
        return trial._linearized() if trial.cost[0] < self.cost[0] else refused

    @classmethod
    def _simulated(cls, objective: Objective, model: Parameters, *guesses: HostArray | None) -> Self:
        run, louder_run = (
            free_run.run(model, guess) for free_run, guess in zip(objective.runs, guesses, strict=True)
        )
        error = np.array([objective.problem.error(run)])
        cost = np.nan_to_num(error * objective.louder.error(louder_run) ** CAUTION, nan=np.inf)
        return cls(error, error, cost, objective, model, model.vector()[None], run[None], louder_run[None])

    def _linearized(self) -> Self:
        model = self.model
        gram = 0.0
        descent = 0.0
        for problem, [run], power in zip(
            self.objective.runs, (self.run, self.louder_run), (1, CAUTION), strict=True
        ):
            jacobian = problem.jacobian(model, run)
            weight = power / problem.error(run) ** 2 / run.size
            gram += weight * (jacobian @ jacobian.T)
            descent += weight * (jacobian @ (problem.measured - run).ravel())
        turning = _tangents(model)
        return replace(self, gram=(turning @ gram @ turning)[None], descent=(turning @ descent)[None])


def _tangents(model: Parameters) -> HostArray:
    """The projection (P, P) that keeps a change from stretching the unit rows."""
    rows = np.zeros((2 * model.branches, model.vector().size))
    _, inputs, _, outputs = np.split(np.arange(rows.shape[1]), np.cumsum([part.size for part in model[:-1]]))
    branches = np.arange(model.branches)[:, None]
    rows[branches, inputs.reshape(model.inputs.shape)] = model.inputs
    rows[model.branches + branches, outputs.reshape(model.outputs.shape)] = model.outputs
    return np.eye(rows.shape[1]) - rows.T @ rows
