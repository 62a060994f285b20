"""Where the linear model starts: from least squares on one step, and from a fit that estimates its state.

A free run from measured outputs inherits their noise. Where a plant is sampled fast, that noise sets off a
transient far larger than the signal, and a fit would bend its poles to quiet it. The second start treats the
first outputs as unknowns, and so is free of that.
"""

import numpy as np

from steroid._core.arrays import HostArray
from steroid._sysid.problem import Parameters, Problem
from steroid._sysid.recursion import propagated

_WEAKER = 0.99  # the first factor on feedback that is not stable
# The steps of the iteration of Steiglitz and McBride, which converges from afar, and then those of
# Gauss-Newton, which end at the least error.
_FILTERED_STEPS = 8
_NEWTON_STEPS = 6
# With more unknown first outputs than this, they are left as they were measured.
_MOST_UNKNOWNS = 400


def one_step_start(problem: Problem, degree: int) -> Parameters:
    """Return the best linear predictor of one step, with its poles drawn inwards until it is stable."""
    white = problem.white(problem.measured)
    is_free = ~problem.is_given
    points = np.vstack([np.ones(white.shape[1]), white])[:, is_free]
    linear = np.linalg.lstsq(points.T, problem.measured[:, is_free].T)[0].T
    model = Parameters(
        linear, np.zeros((0, len(white))), np.zeros((0, degree - 1)), np.zeros((0, len(linear)))
    )
    return stabilized(problem, model)


def stabilized(problem: Problem, model: Parameters) -> Parameters:
    """Return the linear model with its poles inside the unit circle, and a run that stays near the data."""
    delays = np.pad(problem.lags.delays, (0, len(problem.driving)))
    colouring = np.linalg.pinv(problem.whitening)

    def shrunk(model: Parameters, factor: float) -> Parameters:
        gains = model.linear[:, 1:] @ problem.whitening * factor**delays @ colouring
        return model._replace(linear=np.hstack([model.linear[:, :1], gains]))

    radius = problem.spectral_radius(model)
    if radius > 1:
        model = shrunk(model, radius**-2)
    factor = _WEAKER
    while not problem.error(problem.run(model)) < 10 and factor > 1e-9:
        model = shrunk(model, factor)
        factor *= factor
    return model


def with_estimated_state(problem: Problem, model: Parameters) -> Parameters:
    """Return the linear model whose run has the least error, if its first outputs are unknowns too.

    The derivatives of the run, taken at the measured outputs, are the regressors filtered by the model's
    feedback. So a Gauss-Newton step with those is one of Steiglitz and McBride's iteration.
    """
    best = model
    least_error = np.inf
    for number in range(_FILTERED_STEPS + _NEWTON_STEPS):
        run, responses = _smooth_run(problem, model)
        error = problem.error(run)
        if not np.isfinite(error):
            break
        if error < least_error:
            best = model
            least_error = error
        jacobian = problem.jacobian(model, problem.measured if number < _FILTERED_STEPS else run)
        change = _fitted(np.vstack([jacobian, responses]), problem.measured - run)
        model = model.from_vector(model.vector() + change[: len(jacobian)])
    return best


def smooth_run(problem: Problem, model: Parameters) -> HostArray:
    """Return the linear model's run (o, T) from the first outputs that suit the whole of it best."""
    return _smooth_run(problem, model)[0]


def _smooth_run(problem: Problem, model: Parameters) -> tuple[HostArray, HostArray]:
    """That run, and its derivatives (m, o T) by those outputs."""
    count, length = problem.measured.shape
    recursion = problem.recursion(model)
    # The run may be far out of scale before its transient is taken away.
    run = recursion.run(problem.measured, np.full(count, 1e6), problem.kernels)
    [ends] = np.nonzero(problem.is_given[:-1] & ~problem.is_given[1:])
    times = (ends[:, None] - np.arange(problem.lags.longest)).ravel()
    if not 0 < count * len(times) <= _MOST_UNKNOWNS or not np.isfinite(run).all():
        return run, np.zeros((0, run.size))
    impulses = np.zeros((len(times), count, count, length))
    impulses[np.arange(len(times)), :, :, times] = np.eye(count)
    slopes = recursion.slopes(np.zeros((0, length)))
    responses = propagated(problem.lags, slopes, impulses.reshape(-1, count, length), problem.kernels)
    responses = responses.reshape(len(responses), -1)
    return run + (_fitted(responses, problem.measured - run) @ responses).reshape(run.shape), responses


def _fitted(rows: HostArray, target: HostArray) -> HostArray:
    """The factors (k,) on `rows` (k, o T) that fit the `target` (o, T). The rows differ greatly in size."""
    gram = rows @ rows.T
    if not np.isfinite(gram).all():
        return np.zeros(len(rows))
    sizes = np.sqrt(np.diagonal(gram)) + 1e-300
    scaled = gram / sizes / sizes[:, None] + 1e-14 * np.eye(len(rows))
    factors: HostArray = np.linalg.solve(scaled, rows @ target.ravel() / sizes) / sizes
    return factors
