"""Fitting models with one set of lags: on which runs, and the linear model from which all others grow."""

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.progress import Progress
from steroid._core.workspace import Workspace
from steroid._optimize.effort import STEP_OVERHEAD, Effort
from steroid._optimize.levenberg_marquardt import StoppingCriteria, levenberg_marquardt
from steroid._sysid.free_run import FreeRun, Objective
from steroid._sysid.linear import one_step_start, smooth_run, stabilized, with_estimated_state
from steroid._sysid.problem import Parameters, Problem, rms
from steroid._sysid.validation import Judge

REFINE = StoppingCriteria(steps=100, window=6, gain=5e-3, damping=1e-4)
# To compare lags, a linear model need only be near its best.
_ROUGHLY = StoppingCriteria(steps=25, window=3, gain=1e-2, damping=1e-4)
SEARCHED = 2**14  # the most samples, of all outputs together, that the search fits
_PIECES = 16  # of a record that is longer
# A record is passed through several times, begun at these shares of it, so that no model can learn the noise
# of one start. Each pass costs as much as the first.
_RESTARTS = (0, 0.03, 0.1, 0.3)
# One pass is enough if the records are this many times as long as the linear model's slowest time constant.
_FORGOTTEN = 100
# Starts are smoothed if a run that has settled is then this much better than any from measured starts.
_SMOOTHING_GAIN = 0.8
_EACH_SAMPLE = 100  # what one entry of a derivative is worth, in operations


class Meter:
    """The effort that all the fits of a call have spent, and its progress bar."""

    def __init__(self, limit: float, progress: Progress) -> None:
        self.effort = Effort(limit)
        self.progress = progress

    def spend(self, work: float) -> None:
        self.effort = self.effort.after(work)


class Fitter:
    """Making one fits the linear model, which settles how all later models are fitted and judged.

    Attributes
    ----------
    problem : Problem
        With its gains, and with smoothed first outputs if `may_smooth` and measured ones would bend the fit.
    linear : Parameters
    """

    def __init__(
        self,
        problem: Problem,
        is_held_out: HostArray,
        degree: int,
        meter: Meter,
        may_smooth: bool,
        is_rough: bool,
    ) -> None:
        self.problem = problem
        self.is_held_out = is_held_out
        self.meter = meter
        self.judge = Judge(problem, is_held_out)
        self._restarts: tuple[float, ...] = _RESTARTS[:1]
        once = self.objective(~is_held_out, SEARCHED)
        one_step = one_step_start(once.problem, degree)
        estimated = with_estimated_state(once.problem, one_step)

        self._restarts = _RESTARTS
        restarted = self.objective(~is_held_out, SEARCHED)
        starts = (one_step, stabilized(once.problem, estimated))
        fits = [self.minimized(restarted, start, _ROUGHLY if is_rough else REFINE).model for start in starts]
        models = [*fits, *starts, stabilized(once.problem, fits[0])]
        verdicts = [self.judge(model) for model in models]
        best = int(np.argmin([verdict.score for verdict in verdicts]))
        self.linear = models[best]
        self.score = verdicts[best].score

        smoothed = problem._replace(initial=smooth_run(problem, estimated)) if may_smooth else problem
        if may_smooth and self._needs_smoothing(smoothed, estimated, verdicts[best].settled_error):
            self.problem = smoothed
            self.linear = estimated
        memory = 1 / max(1 - problem.spectral_radius(self.linear), 1e-12)
        if self.problem is not problem or _FORGOTTEN * memory < np.bincount(problem.records).min():
            self._restarts = _RESTARTS[:1]
        self.problem = self.problem._replace(gains=_gains(once.problem, self.linear))
        self.judge = Judge(self.problem, is_held_out)

    def _needs_smoothing(self, smoothed: Problem, estimated: Parameters, settled_error: float) -> bool:
        verdict = Judge(smoothed, self.is_held_out)(estimated)
        return verdict.is_stable and rms(verdict.validation_errors) < _SMOOTHING_GAIN * settled_error

    def minimized(self, objective: Objective, model: Parameters, stopping: StoppingCriteria) -> FreeRun:
        start = FreeRun.at(objective, model)
        end, steps = levenberg_marquardt(Workspace.of(start.cost), start, stopping, self.meter.progress.step)
        unknowns = start.vector.size
        step_work = STEP_OVERHEAD + start.run.size * unknowns * (_EACH_SAMPLE + unknowns)
        self.meter.spend((steps[0] + 1) * step_work)
        return end

    def objective(self, is_used: HostArray, most: int) -> Objective:
        """Return that of passes through these times; or if they are too many, of evenly spaced pieces."""
        problem = self.problem
        times = np.flatnonzero(is_used)
        length = most // len(problem.measured)
        if len(times) > length:
            piece = max(length // _PIECES, min(length, 50 * problem.lags.longest))
            starts = np.linspace(0, len(times) - piece, length // piece, dtype=int)
            return Objective.of(problem.only(times[(starts[:, None] + np.arange(piece)).ravel()]))
        records = np.split(times, 1 + np.flatnonzero(np.diff(problem.records[times])))
        shares = self._restarts[: length // len(times)]
        passes = [record[int(share * len(record)) :] for share in shares for record in records]
        return Objective.of(problem.only(np.concatenate(passes)), problem.only(times))


def _gains(problem: Problem, linear: Parameters) -> HostArray:
    """For each output, the median effect on the run of a unit change in its linear parameters."""
    effects = np.sqrt(np.mean(problem.jacobian(linear, problem.run(linear)) ** 2, axis=1))
    gains: HostArray = np.fmax(np.median(effects.reshape(linear.linear.shape), axis=1), 1)
    return gains
