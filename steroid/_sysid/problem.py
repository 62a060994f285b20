"""The signals that a model must follow, the model's parameters, and its run's derivatives by them.

With white regressors w, a step is ``linear @ (1, w) + sum_j outputs[j] g_j(inputs[j] . w)``. Each g is a sum
of orthonormal Hermite polynomials from degree 2, so that all parameters are of like size.
"""

from typing import Any, NamedTuple

import numpy as np

from steroid._core.arrays import HostArray, divide, norm
from steroid._decouple.values import hermite_powers
from steroid._sysid.recursion import Lags, Recursion, horner, propagated

# An error that no branch can lower, in standard deviations of the output.
EXACT = 1e-9


class Parameters(NamedTuple):
    linear: HostArray  # (o, 1 + m)
    inputs: HostArray  # (r, m), unit rows
    series: HostArray  # (r, degree - 1)
    outputs: HostArray  # (r, o), unit rows

    @property
    def branches(self) -> int:
        return len(self.series)

    @property
    def degree(self) -> int:
        return int(self.series.shape[1] + 1)

    def vector(self) -> HostArray:
        return np.concatenate([part.ravel() for part in self])

    def from_vector(self, vector: HostArray) -> "Parameters":
        """Others of the same shapes."""
        parts = np.split(vector, np.cumsum([part.size for part in self[:-1]]))
        linear, inputs, series, outputs = (
            new.reshape(old.shape) for new, old in zip(parts, self, strict=True)
        )
        return Parameters(linear, unit_rows(inputs), series, unit_rows(outputs))

    def plus(self, inputs: HostArray, outputs: HostArray) -> "Parameters":
        """With more branches, of no size."""
        series = np.pad(self.series, ((0, len(np.atleast_2d(inputs))), (0, 0)))
        return Parameters(
            self.linear, np.vstack([self.inputs, inputs]), series, np.vstack([self.outputs, outputs])
        )

    def in_powers(self) -> HostArray:
        """The polynomials' coefficients (r, degree + 1)."""
        return self.series @ hermite_powers(self.degree)[1:]


class Problem(NamedTuple):
    """Records end to end, each signal with zero mean and unit variance."""

    lags: Lags  # of the outputs, which come first among the regressors
    driving: HostArray  # (q, T): the lags of the inputs
    measured: HostArray  # (o, T)
    initial: HostArray  # (o, T): what a run starts from, wherever it does; as a rule the measured outputs
    is_given: HostArray  # (T,)
    records: HostArray  # (T,): the number of each time's record
    whitening: HostArray  # (m, p + q)
    gains: HostArray  # (o,): how much the feedback amplifies a disturbance of each output's step
    kernels: Any
    floor: float = 1e-14  # a smaller error makes no difference

    def only(self, times: HostArray) -> "Problem":
        """These times. After each jump the run starts anew."""
        starts = np.diff(times, prepend=-2) != 1
        is_given = np.convolve(starts, np.r_[np.ones(self.lags.longest), 0])[: len(times)] > 0
        return self._replace(
            driving=self.driving.take(times, 1),
            measured=self.measured.take(times, 1),
            initial=self.initial.take(times, 1),
            is_given=is_given | self.is_given[times],
            records=self.records[times],
        )

    def scaled(self, factor: float) -> "Problem":
        """With every signal scaled about its mean."""
        return self._replace(
            driving=factor * self.driving, measured=factor * self.measured, initial=factor * self.initial
        )

    def white(self, outputs: HostArray) -> HostArray:
        white: HostArray = self.whitening @ np.vstack([self.lags.of(outputs), self.driving])
        return white

    def recursion(self, model: Parameters) -> Recursion:
        rows = np.vstack([model.linear[:, 1:], model.inputs]) @ self.whitening
        fed = len(self.lags.delays)
        drive = rows[:, fed:] @ self.driving
        drive[: len(model.linear)] += model.linear[:, :1]
        output_map = (model.outputs / self.gains).T
        return Recursion(self.lags, drive, rows[:, :fed], model.in_powers(), output_map, self.is_given)

    def run(self, model: Parameters, guess: HostArray | None = None) -> HostArray:
        guess = np.where(self.is_given, self.initial, self.measured if guess is None else guess)
        return self.recursion(model).run(guess, np.ones(len(guess)), self.kernels)

    def spectral_radius(self, model: Parameters) -> float:
        """That of the model without its branches."""
        feedback = (model.linear[:, 1:] @ self.whitening)[:, : len(self.lags.delays)]
        return float(np.abs(self.lags.poles(feedback)).max(initial=0))

    def error(self, run: HostArray) -> float:
        """NaN if the run diverged."""
        return float(np.hypot(rms(run - self.measured), self.floor))

    def jacobian(self, model: Parameters, run: HostArray, further: HostArray | None = None) -> HostArray:
        """The run's derivatives (P, o T) by the parameters, and then by `further` disturbances (., o, T)."""
        white = self.white(run)
        recursion = self.recursion(model)
        count = len(run)
        arguments = model.inputs @ white
        mixing = recursion.output_map.T[:, None, :, None]
        values, rates = horner(recursion.series, arguments)
        ends = np.cumsum([part.size for part in model])
        steps = np.empty((ends[-1] + (0 if further is None else len(further)), *run.shape))
        *views, rest = np.split(steps, ends)
        linear, inputs, series, outputs = (
            view.reshape(*part.shape, *run.shape) for view, part in zip(views, model, strict=True)
        )
        np.multiply(
            np.eye(count)[:, None, :, None], np.vstack([np.ones_like(run[:1]), white])[:, None], linear
        )
        np.multiply(mixing * rates[:, None, None], white[:, None], inputs)
        np.multiply(mixing, hermite(arguments, model.degree)[:, :, None], series)
        np.multiply(np.diag(1 / self.gains)[..., None], values[:, None, None], outputs)
        rest[...] = further
        steps[..., self.is_given] = 0
        return propagated(self.lags, recursion.slopes(rates), steps, self.kernels).reshape(len(steps), -1)


def hermite(arguments: HostArray, degree: int) -> HostArray:
    """The orthonormal polynomials (r, degree - 1, T) from degree 2, at arguments (r, T)."""
    rungs = [np.ones_like(arguments), arguments]
    for k in range(1, degree):
        rungs.append((arguments * rungs[k] - k**0.5 * rungs[k - 1]) / (k + 1) ** 0.5)
    return np.stack(rungs, axis=1)[:, 2:]


def unit_rows(rows: HostArray) -> HostArray:
    unit: HostArray = divide(rows, norm(rows, keepdims=True))
    return unit


def rms(values: HostArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
