"""The result of `fit_narx`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import InputError, SimulationWarning
from steroid._core.progress import warn
from steroid._decouple.formulas import formulas
from steroid._decouple.result import Decoupling, parameter_count
from steroid._plots.results import plot_identification
from steroid._sysid.code import simulator
from steroid._sysid.recursion import Lags, Recursion, compiled_kernels
from steroid._sysid.signals import PublicLags, by_channel, lags_for, require_same_lengths, signals_of

_MARGIN = 0.15  # of a range's width, on each side: a fit is made to be safe somewhat further out
_MOSTLY = 0.9  # of a run: whoever gives more initial values than this has as a rule passed all of y


@dataclass(frozen=True, eq=False, repr=False)
class NarxModel:
    """``y(t) = decoupling(the lags of y, the lags of u)``, as `fit_narx` returns it.

    `print` shows the lags, the errors by size, and the formulas. `steroid.save` and `steroid.load` take it.

    Attributes
    ----------
    decoupling : Decoupling
        One step. Its `variables` name the regressors, and its `residual` is the free run's relative error.
    inputs, outputs : tuple of str
        The signals' names.
    input_lags, output_lags : tuple of int, or dict of them
        A dict, by the channels' names, if they differ in their lags.
    training_errors, validation_errors : ndarray, shape (sizes, outputs)
        The RMS errors of the best free runs with 0, 1, ... branches, before the refit on all data. The
        second is that of fresh runs from several measured starts. It is NaN for a model that diverged, also
        under stress, and if nothing was held out.
    input_range, output_range : ndarray, shape (channels, 2)
        The least and greatest value of each signal that it was fitted on.
    excerpt : ndarray, shape (2, steps, outputs)
        The held-out part of the last record: as measured, and as the model ran before it was refitted.
    is_excerpt_held_out : bool
        False if nothing was held out, and for a model of release 0.2. The excerpt is then training data.

    See Also
    --------
    fit_narx : What returns it.

    Examples
    --------
    >>> import numpy as np, steroid
    >>> u = np.random.default_rng(0).normal(size=200)
    >>> steroid.sysid.fit_narx(u, 2 * u + u**2, input_lags=1, output_lags=0, degree=2)
    NarxModel(inputs=1, outputs=1, branches=1, degree=2, parameters=3)
    """

    decoupling: Decoupling
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    input_lags: PublicLags
    output_lags: PublicLags
    training_errors: HostArray
    validation_errors: HostArray
    input_range: HostArray
    output_range: HostArray
    excerpt: HostArray
    is_excerpt_held_out: bool = False

    def simulate(self, u: Any, initial: Any) -> HostArray:
        """Run the model on its own outputs.

        Parameters
        ----------
        u : array_like of shape (time,) or (time, inputs), or data frame
            Before its start, it is taken to be constant.
        initial : array_like of shape (k,) or (k, outputs), or data frame
            The first outputs: at least as many as the longest of `output_lags`.

        Returns
        -------
        ndarray, shape (time, outputs), or (time,) for one output unless `initial` has two axes
            As long as `u`, and starting with `initial`. From where a run diverges, it is NaN.

        Warns
        -----
        SimulationWarning
            If the run diverges, or leaves the range that the model was fitted on; and if `initial` leaves
            next to nothing to simulate.

        Examples
        --------
        >>> import numpy as np, scipy.signal, steroid
        >>> u = np.random.default_rng(0).normal(size=200)
        >>> y = scipy.signal.lfilter([1], [1, -0.5], u)
        >>> model = steroid.sysid.fit_narx(u, y, input_lags=1, output_lags=1)
        >>> model.simulate([0, 1, 1], initial=[1]).round(6)
        array([1.  , 1.5 , 1.75])
        """
        inputs = _one_record(u, "u", self.inputs)
        needed = self._lags[0].longest
        given = (
            _one_record(initial, "initial", self.outputs)
            if np.size(initial)
            else np.zeros((len(self.outputs), 0))
        )
        if not needed <= given.shape[1] <= inputs.shape[1]:
            raise InputError(
                f"initial must have from {needed} to {inputs.shape[1]} steps, the longest output lag and the "
                f"length of u, not {given.shape[1]}"
            )
        if given.shape[1] > max(needed, self._lags[1].longest, _MOSTLY * inputs.shape[1]):
            warn(
                f"initial has {given.shape[1]} of the {inputs.shape[1]} steps, and the run only copies "
                f"those; for a free run pass y[:{max(needed, 1)}], or call score(u, y)",
                SimulationWarning,
            )
        run = self._run(inputs, given)
        return run[0] if len(run) == 1 and np.ndim(initial) < 2 else run.T

    def score(self, u: Any, y: Any) -> Any:
        """Measure the RMS error of the free run, so that lower is better.

        The run starts from as many measured outputs as the longest lag, and those are not scored.

        Parameters
        ----------
        u, y : array_like of shape (time,) or (time, channels), or data frames
            A list of them is several records, each with a run of its own.

        Returns
        -------
        float for one output, and otherwise an ndarray of shape (outputs,)
            NaN if a run diverges.

        Warns
        -----
        SimulationWarning
            As for `simulate`.

        Examples
        --------
        >>> import numpy as np, steroid
        >>> u = np.random.default_rng(0).normal(size=200)
        >>> model = steroid.sysid.fit_narx(u, 2 * u, input_lags=1, output_lags=0)
        >>> round(model.score([0, 1], [0.5, 2.5]), 6)
        0.5
        """
        inputs = signals_of(u, "u", self.inputs)
        outputs = signals_of(y, "y", self.outputs)
        require_same_lengths(inputs, outputs)
        longest = max(lags.longest for lags in self._lags)
        misses = []
        for driving, measured in zip(inputs.records, outputs.records, strict=True):
            if measured.shape[1] <= longest:
                raise InputError(f"a record has {measured.shape[1]} steps, no more than the longest lag")
            misses.append((self._run(driving, measured[:, :longest]) - measured)[:, longest:])
        errors = np.sqrt(np.mean(np.hstack(misses) ** 2, axis=1))
        return float(errors[0]) if len(errors) == 1 else errors

    @property
    def poles(self) -> HostArray:
        """The complex poles of the linear part, by falling size. Inside the unit circle they are stable.

        The linear part includes the branches' slopes where all signals are at their means.

        Examples
        --------
        >>> import numpy as np, scipy.signal, steroid
        >>> u = np.random.default_rng(0).normal(size=200)
        >>> y = scipy.signal.lfilter([1], [1, -0.5], u)
        >>> steroid.sysid.fit_narx(u, y, input_lags=1, output_lags=1).poles.round(6)
        array([0.5+0.j])
        """
        step = self.decoupling
        fed, _ = self._lags
        slopes = step.linear_map + (step.output_map * step.branch_coefficients[:, 1]) @ step.input_map
        return fed.poles(slopes[:, : len(fed.delays)])

    def to_code(self, language: str) -> str:
        """Write the source of a self-contained simulator, with every digit of the model.

        Parameters
        ----------
        language : {"c", "matlab", "python"}
            The function is ``simulate(u, initial)``, and in C
            ``void simulate(const double *u, double *y, long steps, long given)``. It does what the method of
            that name does, without the checks. The function of one step, `decoupled`, comes with it.

        Examples
        --------
        >>> import numpy as np, steroid
        >>> u = np.random.default_rng(0).normal(size=200)
        >>> model = steroid.sysid.fit_narx(u, 2 * u, input_lags=1, output_lags=0)
        >>> "def simulate(u, initial):" in model.to_code("python")
        True
        """
        return simulator(language, self.decoupling, *self._lags, self.inputs, self.outputs)

    def _run(self, inputs: HostArray, given: HostArray) -> HostArray:
        guess = np.repeat(self.output_range.mean(axis=1, keepdims=True), inputs.shape[1], axis=1)
        guess[:, : given.shape[1]] = given
        recursion = self._recursion(inputs, np.arange(inputs.shape[1]) < given.shape[1])
        run = recursion.run(guess, np.abs(self.output_range).max(axis=1), compiled_kernels())
        self._warn_of(inputs, run, recursion)
        return run

    def predict(self, u: Any, y: Any) -> HostArray:
        """Predict each output from the inputs and the measured outputs before it.

        Parameters
        ----------
        u, y : array_like of shape (time,) or (time, channels), or data frames

        Returns
        -------
        ndarray, of the shape of `y`
            It starts with as many measured outputs as the longest of `output_lags`.

        Examples
        --------
        >>> import numpy as np, scipy.signal, steroid
        >>> u = np.random.default_rng(0).normal(size=200)
        >>> y = scipy.signal.lfilter([1], [1, -0.5], u)
        >>> model = steroid.sysid.fit_narx(u, y, input_lags=1, output_lags=1)
        >>> model.predict([0, 1, 1], [1, 0, 0]).round(6)
        array([1. , 1.5, 1. ])
        """
        inputs = _one_record(u, "u", self.inputs)
        outputs = _one_record(y, "y", self.outputs)
        if inputs.shape[1] != outputs.shape[1]:
            raise InputError(f"u and y must be equally long, not {inputs.shape[1]} and {outputs.shape[1]}")
        fed, driven = self._lags
        steps: HostArray = self.decoupling(np.vstack([fed.of(outputs), driven.of(inputs)]).T)
        steps[: fed.longest] = outputs.T[: fed.longest]
        return steps[:, 0] if np.ndim(y) == 1 else steps

    def plot(self) -> Any:
        """Draw the `excerpt`, the errors by size and the branches, and return the new matplotlib figure.

        Examples
        --------
        >>> import numpy as np, steroid
        >>> u = np.random.default_rng(0).normal(size=200)
        >>> figure = steroid.sysid.fit_narx(u, u**2, input_lags=1, output_lags=0, branches=1).plot()
        """
        errors = (self.training_errors, self.validation_errors)
        branch_count = len(self.decoupling.bias)
        figure, panel = plot_identification(
            self.excerpt, self.outputs, errors, branch_count, self.is_excerpt_held_out
        )
        if branch_count:
            self.decoupling.plot(panel)
        return figure

    def __repr__(self) -> str:
        branches, width = self.decoupling.branch_coefficients.shape
        return (
            f"NarxModel(inputs={len(self.inputs)}, outputs={len(self.outputs)}, branches={branches}, "
            f"degree={width - 1}, parameters={parameter_count(self.decoupling)})"
        )

    def __str__(self) -> str:
        lines = [
            repr(self),
            f"lags: {self._lags_in_words()}",
            f"RMS error of the free run in {', '.join(self.outputs)} (- if it diverged, or is not known)",
        ]
        width = 11 * len(self.outputs)
        lines.append(f"branches{'training':>{width}}{'validation':>{width}}")
        for size, errors in enumerate(np.hstack([self.training_errors, self.validation_errors])):
            cells = ("-" if np.isnan(error) else f"{error:.4g}" for error in errors)
            mark = "  chosen" if size == len(self.decoupling.bias) else ""
            lines.append(f"{size:8}" + "".join(f"{cell:>11}" for cell in cells) + mark)
        named = [f"{name}(t) = f{at}" for at, name in enumerate(self.outputs, start=1)]
        step = self.decoupling
        # The branches stay centred on the data, as the plot draws them.
        text = formulas(
            step._on_host(), step.linear_map, step.variables, np.finfo(float).eps, may_shift=False
        )
        return "\n".join([*lines, "", text, *named])

    def _lags_in_words(self) -> str:
        names = self.outputs + self.inputs
        delays = by_channel(self.outputs, self.output_lags) + by_channel(self.inputs, self.input_lags)
        return "; ".join(f"{name} {_in_words(lags)}" for name, lags in zip(names, delays, strict=True))

    @property
    def _lags(self) -> tuple[Lags, Lags]:
        return lags_for(by_channel(self.outputs, self.output_lags)), lags_for(
            by_channel(self.inputs, self.input_lags)
        )

    def _recursion(self, inputs: HostArray, is_given: HostArray) -> Recursion:
        step = self.decoupling
        fed, driven = self._lags
        feedback, forward = np.hsplit(np.vstack([step.linear_map, step.input_map]), [len(fed.delays)])
        drive = forward @ driven.of(inputs) + np.r_[step.offset, step.bias][:, None]
        return Recursion(fed, drive, feedback, step.branch_coefficients, step.output_map, is_given)

    def _warn_of(self, inputs: HostArray, run: HostArray, recursion: Recursion) -> None:
        count = len(run)
        problems = []
        arguments = recursion.drive[count:] + recursion.feedback[count:] @ recursion.lags.of(run)
        # The first steps may be out of range merely because the inputs before them are not known.
        settled = max(int(recursion.is_given.sum()), self._lags[1].longest)
        arguments[:, :settled] = np.nan
        names = [
            *self.inputs,
            *self.outputs,
            *(f"the argument of branch {at + 1}" for at in range(len(arguments))),
        ]
        ranges = np.vstack([self.input_range, self.output_range, self.decoupling.operating_range])
        outside = []
        for name, signal, (low, high) in zip(names, [*inputs, *run, *arguments], ranges, strict=True):
            is_outside = np.abs(signal - (low + high) / 2) > (0.5 + _MARGIN) * (high - low)
            if is_outside.any():
                outside.append((int(is_outside.argmax()), name, signal[is_outside.argmax()], low, high))
        if outside:
            step, name, value, low, high = min(outside, key=lambda excursion: excursion[0])
            problems.append(
                f"leaves the range that the model was fitted on at step {step}, where {name} is {value:.3g} "
                f"and not within {low:.3g} to {high:.3g}"
            )
        if (is_lost := np.isnan(run[0])).any():
            problems.insert(0, f"diverges at step {is_lost.argmax()}, and is NaN from there on")
        if problems:
            warn(
                f"the run {'; it '.join(problems)}; fit on records that cover such signals", SimulationWarning
            )


def _in_words(lags: tuple[int, ...]) -> str:
    is_range = len(lags) > 2 and lags[-1] - lags[0] == len(lags) - 1
    return f"{lags[0]} to {lags[-1]}" if is_range else ", ".join(map(str, lags)) or "none"


def _one_record(data: Any, name: str, channels: tuple[str, ...]) -> HostArray:
    [record, *others] = signals_of(data, name, channels).records
    if others:
        raise InputError(f"{name} must be one record, not a list of them")
    return record
