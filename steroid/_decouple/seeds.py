"""Whole sets of branches to start from, read off the polynomials and not grown one by one."""

from collections.abc import Iterator

import numpy as np

from steroid._core.arrays import Array, namespace, unit_columns
from steroid._core.context import Context
from steroid._core.errors import TooLargeError
from steroid._core.memory import Budget
from steroid._core.progress import Progress
from steroid._core.seeded import gaussian
from steroid._decouple.branch_fit import BranchFit
from steroid._decouple.problem import Problem, TableProblem
from steroid._low_rank.compress import lifted, tucker_cores
from steroid._low_rank.fit import Fit
from steroid._low_rank.pipeline import search
from steroid._optimize.batch import take
from steroid._optimize.levenberg_marquardt import StoppingCriteria, levenberg_marquardt
from steroid._tensor.packed import Packed

_PEEL = StoppingCriteria(steps=200, window=8, gain=0.01)
_LOWEST_PEELED = 3  # below it, a degree has too few monomials to fix its branches
_MOST_NEW = 3  # numbers of branches that are tried for each degree
_ROOMY = 0.6  # unknowns for each entry; with more, the search rarely finds the short sum


def top_directions(
    problem: Problem, least: int, effort: float, budget: Budget, progress: Progress
) -> Iterator[Array]:
    """The vectors (n, r) of a short sum for the top degree of a mixture of the outputs, if there is one."""
    if not isinstance(problem, TableProblem) or problem.degree < 2:
        return
    ws, (space, tensors) = problem.ws, problem.monomials.part(problem.coefficients, problem.degree)
    if space.order > 2 and least * space.dim > _ROOMY * space.size:
        return
    mixed = ws.from_host(gaussian((1, 1, problem.outputs))) @ tensors
    context = Context(ws.default_tol, effort, budget, progress)
    fit = Fit.empty(Packed.of(space, unit_columns(mixed.mT)[..., 0]), False, context)
    try:
        [(_, core, basis, _)] = tucker_cores(fit, None)
        found = lifted(fit, search(core, None), basis)
    except TooLargeError:
        return
    [used] = ws.xp.nonzero(ws.xp.abs(found.weights[0, :]) > context.tol)
    # A sum with as many unknowns as entries exists for any tensor, and says nothing about the branches.
    if space.order == 2 or 0 < used.shape[0] * space.dim < space.size:
        yield ws.gather(found.vectors[0, ...], used)


def peeled(
    problem: TableProblem, full: int, starts: tuple[Array, Array], goal: float, progress: Progress
) -> tuple[Array, Array]:
    """Starts (S, ., r) whose first branches fit the high degrees exactly, as far down as that can be done.

    `full` branches have the top degree. Each lower one gets as few more as it needs.
    """
    ws, xp, (tries, _, count) = problem.ws, problem.ws.xp, starts[0].shape
    degrees, powers = [problem.degree] * full, np.arange(1, problem.degree + 1)
    for lowest in range(problem.degree, _LOWEST_PEELED - 1, -1):
        part = problem.from_degree(lowest)
        for _ in range(min(_MOST_NEW, count - len(degrees))):
            allowed = (lowest <= powers) & (powers <= np.array(degrees)[:, None])
            mask = ws.zeros(tries, 1, 1) + ws.cast(ws.from_host(allowed))
            inputs, outputs = (own[..., : len(degrees)] for own in starts)
            fits, _ = levenberg_marquardt(
                ws, BranchFit.of(part, inputs, outputs, 0.0, 0.0, mask), _PEEL, progress.step
            )
            best = take(
                ws, fits, xp.argmin(xp.where(xp.isnan(fits.error), xp.inf, fits.error), keepdims=True)
            )
            if float(best.error[0]) <= goal:
                starts = _led_by(best.inputs, starts[0]), _led_by(best.outputs, starts[1])
                break
            degrees.append(lowest)
        else:
            break
    return starts


def _led_by(known: Array, starts: Array) -> Array:
    xp, count = namespace(starts), known.shape[-1]
    return xp.concat([xp.broadcast_to(known, (*starts.shape[:-1], count)), starts[..., count:]], axis=-1)
