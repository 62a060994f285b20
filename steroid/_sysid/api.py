"""`fit_narx`: its signature and its warnings. The method is in `method.py`."""

from numbers import Real
from typing import Any

import numpy as np

from steroid._core.arguments import flag, positive_number, whole_number
from steroid._core.errors import InputError
from steroid._core.progress import Progress, warn
from steroid._sysid.checks import is_repeat, warn_of_spikes
from steroid._sysid.lags import Wishes
from steroid._sysid.method import Settings, identified
from steroid._sysid.model import NarxModel
from steroid._sysid.problem import EXACT, rms
from steroid._sysid.search import MOST_BRANCHES, Outcome
from steroid._sysid.signals import signals_of, wished_lags

HIGHEST_DEGREE = 15
# Fresh runs are scored on different stretches, so their errors differ by up to about twice anyway.
_START_MATTERS = 2.5
# The best of many models of mere noise gets about this far below the error of the outputs' means.
_BY_LUCK = 0.97


def fit_narx(
    u: Any,
    y: Any,
    *,
    input_lags: Any = "auto",
    output_lags: Any = "auto",
    degree: int = 3,
    branches: int | None = None,
    validation: float = 0.25,
    effort: float = 1.0,
    progress: bool = False,
) -> NarxModel:
    """Fit a decoupled NARX model to measured signals, so that its free run follows them.

    The model is linear in the lags, plus a few polynomial branches. It is fitted in float64 on the CPU, and
    does not depend on the signals' units.

    Parameters
    ----------
    u, y : array_like of shape (time,) or (time, channels), or data frames
        The inputs and the outputs, evenly sampled. A list of arrays or frames is several records.
    input_lags, output_lags : "auto", int, list of int, or dict of those
        4 input lags are u(t) to u(t-3), and 4 output lags y(t-1) to y(t-4). A list names the lags, up to
        1,000, and there may be 200 regressors. A dict gives each channel its own, by its name or its place.
        By default, and for a channel that a dict leaves out, the held-out data choose up to 12 in a row,
        after a dead time of up to 100 steps, or 24 input lags and no output lags. The model has them as
        attributes, and prints them.
    degree : int
        Of each branch, from 2 to 15.
    branches : int, optional
        From 0, for a linear model, to 50. By default the held-out data choose: each branch must lower their
        error by 2%, and by half its standard error.
    validation : float
        The share at the end of each record that is held out to choose a model. That model is then refitted
        on everything. With `branches` and the lags, it may be 0.
    effort : float
        Scales the bound on the search's work, and its number of starts.
    progress : bool
        Show a bar.

    Returns
    -------
    NarxModel

    Warns
    -----
    ConvergenceWarning
        If the effort was spent before larger models were ruled out. If the model is unstable, diverges
        under a slightly louder input, or has an error that depends on its start. If it explains nothing of
        the held-out data, or those only repeat the training data.
    AmbiguityWarning
        If a signal has spikes, or a frame's index has gaps.

    See Also
    --------
    NarxModel : What the result can do.
    steroid.decouple : Branches for a polynomial that you have already.

    References
    ----------
    .. [1] P. Dreesen, M. Ishteva and J. Schoukens, "Decoupling multivariate polynomials using first-order
       information and tensor decompositions", 2015.

    Examples
    --------
    >>> import numpy as np, steroid
    >>> u, y = np.random.default_rng(0).uniform(-1, 1, size=400), np.zeros(400)
    >>> for t in range(1, 400):
    ...     y[t] = 0.5 * y[t - 1] - 0.1 * y[t - 1] ** 3 + u[t]
    >>> model = steroid.sysid.fit_narx(u, y, input_lags=1, output_lags=1)
    >>> len(model.decoupling.bias), np.allclose(model.simulate(u, y[:1]), y)
    (1, True)
    """
    degree = whole_number(degree, "degree", least=2, most=HIGHEST_DEGREE)
    if branches is not None:
        branches = whole_number(branches, "branches", least=0, most=MOST_BRANCHES)
    if (
        not isinstance(validation, Real)
        or not 0 <= float(validation) < 1
        or (branches is None and not validation)
    ):
        raise InputError(
            f"validation must be a share below 1, and above 0 unless branches is given, not {validation!r}"
        )
    effort = positive_number(effort, "effort")
    outputs = signals_of(y, "y")
    inputs = signals_of(u, "u")
    wishes = Wishes(
        wished_lags(output_lags, "output_lags", 1, outputs.names),
        wished_lags(input_lags, "input_lags", 0, inputs.names),
    )
    if not validation and not wishes.are_complete:
        raise InputError("lags are chosen on held-out data, so validation=0 needs input_lags and output_lags")
    warn_of_spikes(outputs.records, outputs.names, "y")
    warn_of_spikes(inputs.records, inputs.names, "u")
    settings = Settings(degree, branches, float(validation), effort)
    with np.errstate(all="ignore"), Progress(flag(progress, "progress")) as bar:
        data, outcome = identified(outputs, inputs, wishes, settings, bar)
        model = data.model(outcome, has_held_out=bool(validation))
    _warn_of(outcome, has_held_out=bool(validation))
    return model


def _warn_of(outcome: Outcome, has_held_out: bool) -> None:
    size = outcome.model.branches
    verdict = outcome.verdict
    error = rms(verdict.validation_errors)
    if outcome.gave_up:
        warn(
            f"the effort was spent before models with more than {size} branches were ruled out; raise effort"
        )
    if not np.isfinite(error):
        warn(
            "this model diverges from some starts, or under a louder or a softer input; use fewer branches "
            "or a lower degree"
        )
    elif not verdict.is_stable:
        warn("this model is unstable, so its error grows along a run; if a signal drifts, remove that first")
    elif error > max(_START_MATTERS * verdict.settled_error, EXACT**0.5):
        warn(
            "this model's error depends on its start: from measured outputs it is "
            f"{error / verdict.settled_error:.2g} times that of a run that has settled; give simulate smooth "
            "initial values, or use fewer lags"
        )
    if not has_held_out:
        return
    problem = outcome.problem
    held_out_error = rms(outcome.by_size[size].verdict.validation_errors)
    error_of_means = rms(problem.measured[:, outcome.is_scored])
    if _BY_LUCK * error_of_means < held_out_error < np.inf:
        warn(
            "on the held-out data, no model is clearly better than the outputs' means; check the signals, "
            "and try other lags"
        )
    elif (
        size
        and held_out_error > EXACT
        and is_repeat(np.vstack([problem.measured, problem.driving]), outcome.is_scored)
    ):
        warn(
            "the held-out data repeat the training data, so the validation error says little of other "
            "signals; check the model on another record, with score"
        )
