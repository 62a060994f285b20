"""`decouple`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from steroid._base.arguments import one_of, positive_number, whole_number
from steroid._base.arrays import Array, chunks, divide, norm, require_finite
from steroid._base.errors import InputError, TooLargeError
from steroid._base.memory import Budget
from steroid._base.progress import Progress, warn_missed
from steroid._base.tracing import untraced
from steroid._decouple.branches import Branches, by_powers, from_fit
from steroid._decouple.compact import BranchSearch
from steroid._decouple.monomials import Monomials
from steroid._decouple.problem import Problem
from steroid._decouple.result import Decoupling
from steroid._kernels.protocol import Backend
from steroid._kernels.workspace import Workspace
from steroid._polynomials.map import PolynomialMap, accept_points, as_polynomial_map

METHODS = ("compact", "powers")


@untraced
def decouple(
    polynomials: Any,
    branches: int | None = None,
    *,
    method: str = "compact",
    tol: float | None = None,
    samples: Any = None,
    max_memory: float | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Decoupling:
    """Write multivariate polynomials as a few univariate branches between two linear maps.

    Parameters
    ----------
    polynomials : PolynomialMap, text or SymPy expressions
    branches : int, optional
        The most branches to use. The result is then the best approximation found, more branches never
        fit worse, and a miss of `tol` does not warn. By default, the fewest found that meet `tol`.
    method : {"compact", "powers"}
        In "compact", each branch is any polynomial. "powers" is the paper's method: each branch is a pure
        power of an affine form. It is always exact, and never shorter.
    tol : float, optional
        The largest relative residual: by default 1e-12 in float64 and 1e-5 in float32.
    samples : array_like, shape (m, inputs), optional
        Operating points. The error is then measured and minimised on the values there, and not on the
        coefficients. Use this for fitted models.
    max_memory, backend, progress
        As for `decompose`.

    Returns
    -------
    Decoupling
        In the library, precision and device of the coefficients.

    Warns
    -----
    ConvergenceWarning
        If no `branches` is given and the residual is above `tol`.

    Examples
    --------
    >>> import steroid
    >>> model = steroid.decouple(["(x + y)^3 + (x - 2y)^2", "2(x + y)^3 - 1"])
    >>> len(model.bias), model([[1, 2]]).round(6)
    (2, array([[36., 53.]]))
    """
    one_of(method, "method", METHODS)
    if branches is not None:
        whole_number(branches, "branches")
        if method == "powers":
            raise InputError("method='powers' is always exact, so it takes no branches; use method='compact'")
    source = as_polynomial_map(polynomials)
    home = Workspace.of(source.coefficients)
    tol = home.default_tol if tol is None else positive_number(tol, "tol")
    with home.scope():
        source = PolynomialMap(source.powers, home.backend.detach(source.coefficients), source.variables)
        points = None if samples is None else _operating_points(home, samples, len(source.variables))
        ws = home.using(backend)
        powers, coefficients = source._nonzero_terms()
        used, outputs = np.flatnonzero(powers.sum(axis=0)), coefficients.shape[0]
        budget = ws.budget(max_memory)
        if not len(used):
            constants = home.xp.sum(coefficients, axis=1)
            found = Branches(
                home.zeros(0, 0), home.zeros(0), home.zeros(0, 1), home.zeros(outputs, 0), constants
            )
        else:
            with ws.scope(), Progress(progress) as tracker:
                monomials = Monomials(ws, len(used), int(powers.sum(axis=1).max()))
                gathered = monomials.gathered(powers[:, used], ws.receive(coefficients, home))
                seen = None if points is None else ws.receive(home.gather(points, home.from_host(used)), home)
                problem = Problem(monomials, gathered, seen, budget)
                solve = by_powers if method == "powers" else partial(_compact, branches)
                found = Branches(*(home.receive(array, ws) for array in solve(problem, tol, budget, tracker)))
        found = found._replace(input_map=home.scatter(found.input_map, used, len(source.variables)))
        model = Decoupling(*found, 0.0, True, source.variables, _ranges(home, found, points))
        residual = _true_residual(source, model, points)
    if branches is None and not residual <= tol:
        warn_missed(residual, tol, "raise tol")
    return replace(model, residual=residual, converged=residual <= tol)


def _compact(most: int | None, problem: Problem, tol: float, budget: Budget, progress: Progress) -> Branches:
    """The search's branches, or the paper's where those are exact and no longer."""
    search, size = BranchSearch(problem, tol, 1.0, budget, progress), problem.monomials.space.size
    fit = search.run(min(most or size, size), bounded=most is None or most >= size)
    met = bool(search.succeeds(fit)[0])
    allowed = fit.count - 1 if met else most or size
    if allowed >= max(1, search.lower_bound) or (most is None and not met):
        try:
            exact = by_powers(problem, tol, budget, progress)
        except TooLargeError:
            if most is None and not met:
                raise
        else:
            if exact.bias.shape[0] <= allowed:
                return exact
    return from_fit(fit)


def _operating_points(ws: Workspace, samples: Any, inputs: int) -> Array:
    points = ws.backend.detach(accept_points(ws, samples, inputs, "samples"))
    if points.ndim != 2 or points.shape[0] == 0:
        raise InputError(f"samples must have shape (m, {inputs}) with m >= 1, not {tuple(points.shape)}")
    require_finite(points, "samples")
    return points


def _ranges(ws: Workspace, branches: Branches, points: Array | None) -> Array:
    xp = ws.xp
    if points is None:
        reach = xp.sum(xp.abs(branches.input_map), axis=1)
        return xp.stack([-reach, reach], axis=1) + branches.bias[:, None]
    arguments = points @ branches.input_map.mT + branches.bias
    return xp.stack([xp.min(arguments, axis=0), xp.max(arguments, axis=0)], axis=1)


def _true_residual(source: PolynomialMap, model: Decoupling, points: Array | None) -> float:
    """Measured on the model as it is returned, in the caller's inputs, and in float64 where there is any."""
    ws = Workspace.of(source.coefficients).widest
    xp, wanted = ws.xp, ws.cast(source.coefficients)
    model = replace(model, **{name: ws.cast(getattr(model, name)) for name in Branches._fields})
    if points is None:
        expanded = model.to_polynomials()
        both = xp.concat([wanted, -expanded.coefficients], axis=1)
        error = PolynomialMap(np.concatenate([source.powers, expanded.powers]), both).coefficients
    else:
        exact = PolynomialMap(source.powers, wanted)
        slices = [ws.cast(points[some, :]) for some in chunks(points.shape[0], 4096)]
        wanted = xp.concat([exact(some) for some in slices])
        error = wanted - xp.concat([model(some) for some in slices])
    peak = xp.max(xp.abs(ws.pad(xp.reshape(wanted, (-1,)), wanted.shape[0] * wanted.shape[1] + 1)))
    return float(divide(norm(norm(divide(error, peak))), norm(norm(divide(wanted, peak)))))
