"""Branches in a problem's working inputs: the paper's method for them, and the way back to the caller's."""

from typing import NamedTuple

from steroid._base.arrays import Array, divide, norm, unit_columns
from steroid._base.memory import Budget
from steroid._base.progress import Progress
from steroid._decompose.exact import ExactTerms
from steroid._decouple.branch_fit import BranchFit
from steroid._decouple.problem import Problem
from steroid._paper.plan import Options
from steroid._polynomials.map import power_ladder
from steroid._tensors.space import normalized
from steroid._tensors.terms import leading_signs, significant


class Branches(NamedTuple):
    """The five arrays of a `Decoupling`."""

    input_map: Array
    bias: Array
    branch_coefficients: Array
    output_map: Array
    offset: Array


def by_powers(problem: Problem, tol: float, budget: Budget, progress: Progress) -> Branches:
    """The paper's method: the homogenised outputs share one set of pure powers."""
    ws, xp, space = problem.ws, problem.ws.xp, problem.monomials.space
    tol = min(tol, ws.default_tol)
    targets, peaks, lengths = normalized(space, (problem.coefficients / space.scales**2)[None, ...])
    weights, vectors = ExactTerms(Options(tol, "basic"), budget, progress)(space, targets)
    used = significant(ws, weights, tol)[0, 0, :]
    weights, vectors = (weights * peaks * lengths)[0, ...], vectors[0, ...]
    constant = norm(vectors[1:, :], -2) <= 8 * ws.eps
    offset = weights @ (vectors[0, :] ** space.order * ws.cast(used & constant))
    [kept] = xp.nonzero(used & ~constant)
    weights, vectors = ws.gather(weights, kept), ws.gather(vectors, kept)
    sizes = norm(weights, -2)
    series = xp.concat([ws.zeros(kept.shape[0], space.order), sizes[:, None]], axis=1)
    branches = Branches(vectors[1:, :].mT, vectors[0, :], series, unit_columns(weights), offset)
    return _for_caller(problem, branches, sizes, rescale=False)


def from_fit(fit: BranchFit) -> Branches:
    problem, ws, xp = fit.problem, fit.problem.ws, fit.problem.ws.xp
    noise = 8 * ws.eps  # what an exact fit leaves where a formula has a zero

    def cleaned(array: Array, sizes: Array) -> Array:
        return xp.where(sizes > noise, array, 0.0)

    sizes, series = fit.sizes[0, :], fit.series[0, ...]
    series = xp.concat(
        [ws.zeros(fit.count, 1), cleaned(series, xp.abs(series) * norm(fit.pure[0, ...], 0))], axis=1
    )
    inputs, outputs = (cleaned(array, xp.abs(array) * sizes)[0, ...] for array in (fit.inputs, fit.outputs))
    branches = Branches(
        inputs.mT, ws.zeros(fit.count), series, outputs, problem.offset(fit.left_over()[0, ...])
    )
    [used] = xp.nonzero(sizes > 0)
    input_map, bias, series = (xp.take(array, used, axis=0) for array in branches[:3])
    branches = Branches(input_map, bias, series, ws.gather(outputs, used), branches.offset)
    return _for_caller(problem, branches, xp.take(sizes, used), rescale=True)


def _for_caller(problem: Problem, branches: Branches, sizes: Array, *, rescale: bool) -> Branches:
    """Undo the whitening and the scale, sort by falling size, and turn largest entries positive."""
    ws, xp = problem.ws, problem.ws.xp
    input_map, bias, series, output_map, offset = branches
    input_map = input_map @ problem.whitening
    bias = bias - input_map @ problem.centre
    if sizes.shape[0]:
        stretch = leading_signs(ws, input_map.mT)[0, :] * (norm(input_map) if rescale else 1.0)
        signs = leading_signs(ws, output_map)
        input_map, bias, output_map = (
            divide(input_map, stretch[:, None]),
            divide(bias, stretch),
            output_map * signs,
        )
        series = series * power_ladder(ws, stretch, series.shape[1] - 1) * signs.mT
    falling = xp.argsort(-sizes, stable=True)
    input_map, bias, series = (xp.take(array, falling, axis=0) + 0.0 for array in (input_map, bias, series))
    return Branches(
        input_map, bias, series * problem.scale, ws.gather(output_map, falling), offset * problem.scale
    )
