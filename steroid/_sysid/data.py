"""The way from a user's signals to standard units, and from the model found there back."""

from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray, divide
from steroid._core.errors import InputError
from steroid._core.memory import Budget
from steroid._core.status import Status
from steroid._decouple.result import Decoupling
from steroid._sysid.lags import Structure
from steroid._sysid.model import NarxModel
from steroid._sysid.problem import EXACT, Problem
from steroid._sysid.recursion import compiled_kernels
from steroid._sysid.search import Outcome
from steroid._sysid.signals import Signals, lags_for, public_lags, regressor_names, require_same_lengths

MOST_REGRESSORS = 200
_SAMPLES_PER_UNKNOWN = 2  # of the linear model, at the least
_EXCERPT = 2000  # steps


class Data:
    """The outputs and the inputs, in that order, and their standard units."""

    def __init__(self, outputs: Signals, inputs: Signals, delays: Structure) -> None:
        require_same_lengths(inputs, outputs)
        self.signals = (outputs, inputs)
        self.delays = delays
        count = delays.size
        if not 0 < count <= MOST_REGRESSORS:
            raise InputError(
                f"the lags of {len(inputs.names)} inputs and {len(outputs.names)} outputs make {count} "
                f"regressors, and there must be 1 to {MOST_REGRESSORS}; time must run along the first axis"
            )
        if len({*inputs.names, *outputs.names}) < len(inputs.names + outputs.names):
            raise InputError(f"the signals must have distinct names, not {inputs.names} and {outputs.names}")
        self.lengths = [record.shape[1] for record in inputs.records]
        self.regressors = count
        Budget().require(8 * sum(self.lengths) * (5 * count + 40), "these records' regressors")
        self.lags = [lags_for(side) for side in delays]
        self.longest = max(table.longest for table in self.lags)
        if min(self.lengths) <= self.longest:
            raise InputError(f"a record has {min(self.lengths)} steps, no more than the longest lag")
        whole = [np.hstack(signal.records) for signal in self.signals]
        self.ranges = [np.column_stack([samples.min(axis=1), samples.max(axis=1)]) for samples in whole]
        for name, (low, high) in zip(outputs.names, self.ranges[0], strict=True):
            if low == high:
                raise InputError(f"the output {name} is constant, so there is nothing to identify")
        self.units = [_Standard.of(samples) for samples in whole]

    def problem(self, validation: float) -> tuple[Problem, HostArray]:
        """And which times are held out."""
        outputs, inputs = self.signals
        fed, driven = self.lags
        of_outputs, of_inputs = self.units
        measured = np.hstack([of_outputs.applied(record) for record in outputs.records])
        driving = np.hstack([driven.of(of_inputs.applied(record)) for record in inputs.records])
        is_given = np.concatenate([np.arange(length) < self.longest for length in self.lengths])
        is_held_out = np.concatenate(
            [np.arange(length) >= (1 - validation) * length for length in self.lengths]
        )
        usable = np.sum(~is_given & ~is_held_out)
        needed = _SAMPLES_PER_UNKNOWN * (self.regressors + 1)
        if usable < needed or (validation and not np.any(is_held_out & ~is_given)):
            raise InputError(
                f"{self.regressors} regressors need {needed} steps to fit on and one to validate on, but "
                f"validation={validation:g} leaves {usable} and {np.sum(is_held_out & ~is_given)}"
            )
        points = np.vstack([fed.of(measured), driving])[:, ~is_given]
        _, spreads, axes = np.linalg.svd(np.linalg.qr(points.T, mode="r") / points.shape[1] ** 0.5)
        # Directions in which the regressors vary only by round-off are left out.
        noise = max(
            signal.eps * unit.magnification for signal, unit in zip(self.signals, self.units, strict=True)
        )
        kept = spreads > min(max(noise, EXACT), 1e-3) * spreads[0]
        if not kept.any():
            raise InputError("the inputs are constant, and there are no output lags")
        whitening = axes[kept] / spreads[kept, None]
        gains = np.ones(len(measured))
        records = np.repeat(np.arange(len(self.lengths)), self.lengths)
        problem = Problem(
            fed, driving, measured, measured, is_given, records, whitening, gains, compiled_kernels()
        )
        return problem, is_held_out

    def model(self, outcome: Outcome, has_held_out: bool) -> NarxModel:
        problem = outcome.problem
        outputs, inputs = self.signals
        units = self.units[0]
        verdicts = [candidate.verdict for candidate in outcome.by_size]
        validation_errors = np.array([verdict.validation_errors for verdict in verdicts])
        validation_errors[~np.isfinite(validation_errors) | (not has_held_out)] = np.nan
        scored_count = int(np.sum(outcome.is_scored[-self.lengths[-1] :]))
        excerpt = np.stack([problem.measured, outcome.held_out_run])[..., -max(scored_count, 1) :][
            ..., :_EXCERPT
        ]
        return NarxModel(
            self._decoupling(outcome, problem.run(outcome.model)),
            inputs.names,
            outputs.names,
            public_lags(inputs.names, self.delays.inputs),
            public_lags(outputs.names, self.delays.outputs),
            np.array([verdict.training_errors for verdict in verdicts]) * units.deviations,
            validation_errors * units.deviations,
            self.ranges[1],
            self.ranges[0],
            excerpt.mT * units.deviations + units.means,
            is_excerpt_held_out=has_held_out,
        )

    def _decoupling(self, outcome: Outcome, run: HostArray) -> Decoupling:
        problem, model, *_ = outcome
        outputs = self.units[0]
        pairs = list(zip(self.units, self.lags, strict=True))
        means = np.concatenate([unit.means[lags.channels] for unit, lags in pairs])
        deviations = np.concatenate([unit.deviations[lags.channels] for unit, lags in pairs])
        input_map = model.inputs @ problem.whitening / deviations
        linear_map = outputs.deviations[:, None] * model.linear[:, 1:] @ problem.whitening / deviations
        arguments = model.inputs @ problem.white(run)[:, ~problem.is_given]
        residual = float(np.nan_to_num(problem.error(run), nan=np.inf))
        status = Status.EFFORT_SPENT if outcome.gave_up else Status.LOCAL_OPTIMUM
        return Decoupling(
            input_map,
            -input_map @ means,
            model.in_powers(),
            (model.outputs / problem.gains * outputs.deviations).T,
            outputs.means + outputs.deviations * model.linear[:, 0] - linear_map @ means,
            residual,
            residual <= EXACT,
            tuple(
                name
                for signal, lags in zip(self.signals, self.delays, strict=True)
                for name in regressor_names(signal.names, lags)
            ),
            np.column_stack([np.fmin.reduce(arguments, axis=1), np.fmax.reduce(arguments, axis=1)]),
            Status.WITHIN_TOL if residual <= EXACT else status,
            linear_map,
        )


def standardized(signals: Signals) -> list[HostArray]:
    """Return the records with zero mean and unit variance, over all of them together."""
    units = _Standard.of(np.hstack(signals.records))
    return [units.applied(record) for record in signals.records]


class _Standard(NamedTuple):
    """What takes signals to zero mean and unit variance."""

    means: HostArray
    deviations: HostArray

    @classmethod
    def of(cls, signals: HostArray) -> "_Standard":
        is_constant = np.ptp(signals, axis=1) == 0
        peaks = np.abs(signals).max(axis=1)
        deviations = peaks * divide(signals, peaks[:, None]).std(axis=1)
        return cls(
            np.where(is_constant, signals[:, 0], signals.mean(axis=1)), np.where(is_constant, 1.0, deviations)
        )

    @property
    def magnification(self) -> float:
        """Of the signals' round-off."""
        return float(np.max(1 + np.abs(self.means) / self.deviations))

    def applied(self, signals: HostArray) -> HostArray:
        standard: HostArray = (signals - self.means[:, None]) / self.deviations[:, None]
        return standard
