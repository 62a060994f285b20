"""The directions in which new branches start."""

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.seeded import gaussian
from steroid._decouple.api import decouple
from steroid._polynomials.map import PolynomialMap
from steroid._sysid.free_run import FreeRun
from steroid._sysid.problem import Parameters, Problem, hermite, unit_rows
from steroid._tensor import tables

_CANDIDATES = 20  # of each kind
_DECOUPLED = 4  # the first so many branches also get starts from `decouple`
_LARGEST_CUBIC = 500  # coefficients
_CUBIC_RIDGE = 1e-4  # as a share of the diagonal
_BRIEF = 0.02  # its effort
_EACH_START = 5e8  # operations
_EACH_COEFFICIENT = 8e6


def new_branches(fit: FreeRun, seed: int) -> list[Parameters]:
    """The model with one more branch of no size, in several ways, the most promising first.

    A way's promise is what a Gauss-Newton step with it would gain.
    """
    problem = fit.objective.problem
    model = fit.model
    [run] = fit.run
    inputs, outputs = _candidates(problem, model, seed)
    if not np.isfinite(run).all():  # nothing can be said for any
        return [model.plus(inputs[0], outputs[0])]
    if _cubic_size(fit):
        inputs, outputs = map(np.vstack, zip((inputs, outputs), _decoupled(fit), strict=True))
    terms = (
        hermite(inputs @ problem.white(run), model.degree)[:, :, None]
        * (outputs / problem.gains)[:, None, :, None]
    )
    old, new = np.split(problem.jacobian(model, run, terms.reshape(-1, *run.shape)), [fit.vector.size])
    new = (new - _fitted(old, new.T).T @ old).reshape(len(inputs), -1, run.size)
    residual = (problem.measured - run).reshape(-1, 1)
    gains = np.sum(_fitted(new, residual) * (new @ residual), axis=(1, 2))
    return [model.plus(inputs[at], outputs[at]) for at in np.argsort(-gains)]


def work_of_starts(fit: FreeRun) -> float:
    """Return about the operations that `new_branches` takes."""
    return _EACH_START + _EACH_COEFFICIENT * _cubic_size(fit)


def _cubic_size(fit: FreeRun) -> int:
    """The number of coefficients of the cubic that `decouple` is to be given, or zero if it is not asked."""
    problem = fit.objective.problem
    size = tables.count(len(problem.whitening) + 1, 3) * len(problem.measured)
    return size if fit.model.branches < _DECOUPLED and size <= _LARGEST_CUBIC else 0


def _candidates(problem: Problem, model: Parameters, seed: int) -> tuple[HostArray, HostArray]:
    """Rows of inputs and outputs: each output's linear step, as for a saturation, and then random ones.

    Half of those mix only a few regressors, as the laws of physics tend to.
    """
    dim, regressors = problem.whitening.shape
    count = len(model.linear)
    weights, chances = gaussian((2, _CANDIDATES, regressors), seed)
    is_used = np.argsort(chances, axis=1) <= np.arange(_CANDIDATES)[:, None] % 4
    sparse = np.where(is_used, weights, 0.0) @ np.linalg.pinv(problem.whitening)
    inputs = np.vstack([model.linear[:, 1:], sparse, gaussian((_CANDIDATES, dim), seed + 1)])
    outputs = np.eye(count)[np.arange(len(inputs)) % count]
    return unit_rows(inputs), outputs


def _decoupled(fit: FreeRun) -> tuple[HostArray, HostArray]:
    """The rows that `decouple` finds in the full cubic that would improve the run most."""
    problem = fit.objective.problem
    model = fit.model
    [run] = fit.run
    white = problem.white(run)
    count = len(run)
    factors = [tables.indices(len(white), degree) for degree in range(2, min(model.degree, 3) + 1)]
    monomials = np.vstack([white[indices].prod(axis=1) for indices in factors])
    terms = np.diag(1 / problem.gains)[:, None, :, None] * monomials[:, None]
    rows = problem.jacobian(model, run, terms.reshape(-1, *run.shape))
    coefficients = _fitted(rows, (problem.measured - run).reshape(-1, 1), _CUBIC_RIDGE)[fit.vector.size :]
    powers = np.vstack([tables.exponents_of(indices, len(white)) for indices in factors])
    cubic = PolynomialMap(powers, coefficients.reshape(count, -1))
    found = decouple(cubic, 2, linear=True, samples=white.T[:: 1 + len(run.T) // 2000], effort=_BRIEF)
    return found.input_map, found.output_map.T


def _fitted(rows: HostArray, targets: HostArray, share: float = 1e-6) -> HostArray:
    """The factors (..., k, c) on rows (..., k, T) that fit columns (T, c), with a faint ridge."""
    gram = rows @ rows.mT
    ridge = np.eye(gram.shape[-1]) * (share * gram + 1e-9)
    return np.linalg.solve(gram + ridge, rows @ targets)
