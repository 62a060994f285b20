"""The free run of a NARX model, in which its own outputs are fed back, and that run's derivatives.

The equations y(t) = f(earlier y, u) of all t have a banded triangular Jacobian. One solve with it carries any
disturbance of the steps through the run. That gives the derivatives by the parameters; and, with Newton's
method, the run itself in array operations, given a good guess. A compiled backend needs none.

Time is the last axis of every array here, so that NumPy's inner loops are long.
"""

from typing import Any, NamedTuple

import numpy as np

from steroid._core import compiled
from steroid._core.arrays import HostArray
from steroid._core.registry import resolve

DIVERGED = 1000  # times an output's scale
_SETTLED = 1e-8  # likewise: Newton's next correction would be round-off
_PASSES = 7  # of Newton's method; what is left then goes step by step


class Lags(NamedTuple):
    """The regressors that come from some signals: signal `channels[k]` at the time t - `delays[k]`."""

    channels: HostArray
    delays: HostArray

    @property
    def longest(self) -> int:
        return int(self.delays.max(initial=0))

    def of(self, signals: HostArray) -> HostArray:
        """The regressors (k, T) of signals (c, T). Before the start they repeat the first value."""
        lagged = np.empty((len(self.delays), signals.shape[1]))
        for row, channel, delay in zip(lagged, *self, strict=True):
            row[:delay] = signals[channel, :1]
            row[delay:] = signals[channel, : max(len(row) - delay, 0)]
        return lagged

    def poles(self, feedback: HostArray) -> HostArray:
        """Those of the linear recursion y(t) = `feedback` (o, k) times these lags of y, by falling size."""
        count = len(feedback)
        # The state holds each output's past, as far back as its own longest lag.
        depths = np.zeros(count, int)
        np.maximum.at(depths, self.channels, self.delays)
        firsts = np.cumsum(depths) - depths
        companion = np.eye(depths.sum(), k=-1)
        companion[firsts[depths > 0]] = 0
        companion[np.ix_(firsts[depths > 0], firsts[self.channels] + self.delays - 1)] = feedback[depths > 0]
        poles = np.linalg.eigvals(companion).astype(complex)
        return poles[np.argsort(-np.abs(poles), kind="stable")]


class Recursion(NamedTuple):
    """``y(t) = a[:o] + output_map @ g(a[o:])``, where ``a = drive[:, t] + feedback @ (the lags of y)``."""

    lags: Lags
    drive: HostArray  # (o + r, T): all that comes from the inputs and the constants
    feedback: HostArray  # (o + r, p)
    series: HostArray  # (r, degree + 1)
    output_map: HostArray  # (o, r)
    is_given: HostArray  # (T,): these outputs are initial values, and not computed

    def run(self, guess: HostArray, scales: HostArray, kernels: Any) -> HostArray:
        """The outputs (o, T), whose sizes should be about `scales` (o,). Once they diverge, they are NaN.

        `guess` has the initial values. The nearer the rest is, the quicker the portable method.
        """
        outputs = np.array(guess, float, order="C")
        with np.errstate(all="ignore"):
            if kernels:
                reached = kernels.run_recursion(*self.lags, *self[1:], DIVERGED * scales, outputs)
            else:
                reached = self._by_steps(
                    outputs, DIVERGED * scales, self._by_newton(outputs, scales[:, None])
                )
        outputs[:, reached:] = np.nan
        return outputs

    def slopes(self, rates: HostArray) -> HostArray:
        """The derivatives (o, p, T) of one step by the lags of y, from those (r, T) of the branches."""
        count = len(self.output_map)
        slopes: HostArray = self.output_map[:, None, :] * self.feedback[count:].T @ rates
        slopes += self.feedback[:count, :, None]
        slopes[..., self.is_given] = 0
        return slopes

    def _by_newton(self, outputs: HostArray, scales: HostArray) -> int:
        """In place. Returns how many steps have settled."""
        count = len(outputs)
        settled = 0
        for _ in range(_PASSES):
            arguments = self.drive + self.feedback @ self.lags.of(outputs)
            values, rates = horner(self.series, arguments[count:])
            defects = np.where(self.is_given, 0.0, arguments[:count] + self.output_map @ values - outputs)
            [change] = propagated(self.lags, self.slopes(rates), defects[None], None)
            outputs[:, ~self.is_given] += change[:, ~self.is_given]
            is_sound = (np.abs(change) <= _SETTLED * scales) & (np.abs(outputs) <= DIVERGED * scales)
            settled = int(np.append(is_sound.all(axis=0), False).argmin())
            if settled == len(self.is_given):
                break
        return settled

    def _by_steps(self, outputs: HostArray, limits: HostArray, start: int) -> int:
        """In place. Returns the first step that passes a limit, or their number."""
        channels, delays = self.lags
        count = len(outputs)
        powers = np.arange(self.series.shape[1])
        for t in start + np.flatnonzero(~self.is_given[start:]):
            arguments = self.drive[:, t] + self.feedback @ outputs[channels, t - delays]
            values = np.vecdot(self.series, arguments[count:, None] ** powers)
            outputs[:, t] = step = arguments[:count] + self.output_map @ values
            if not (abs(step) <= limits).all():
                return int(t)
        return len(self.is_given)


def propagated(lags: Lags, slopes: HostArray, disturbances: HostArray, kernels: Any) -> HostArray:
    """What disturbances (P, o, T) of the steps do to a run with these `slopes`. It may overwrite them."""
    if kernels:
        changes: HostArray = kernels.propagate(*lags, slopes, disturbances)
        return changes
    from scipy.linalg.lapack import dtbtrs

    count, _, length = slopes.shape
    band = np.zeros((length, count, (lags.longest + 1) * count))
    for at, (channel, delay) in enumerate(zip(*lags, strict=True)):
        below = delay * count - channel
        band[: max(length - delay, 0), channel, below : below + count] = -slopes[:, at, delay:].T
    targets = disturbances.mT.reshape(-1, length * count)
    changes = dtbtrs(band.reshape(length * count, -1).T, targets.T, uplo="L", diag="U", overwrite_b=True)[0]
    return changes.T.reshape(-1, length, count).mT


def horner(series: HostArray, arguments: HostArray) -> tuple[HostArray, HostArray]:
    """The values and the derivatives (r, T) of polynomials (r, degree + 1)."""
    values = np.zeros_like(arguments)
    rates = np.zeros_like(arguments)
    for column in series.T[::-1]:
        rates *= arguments
        rates += values
        values *= arguments
        values += column[:, None]
    return values, rates


def compiled_kernels() -> Any:
    """Those of the `fast` extra, or None."""
    backend: Any = compiled.is_installed() and resolve(compiled.NAME)
    return backend.recursion_kernels if backend else None
