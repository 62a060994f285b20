"""Whole sets of branches to start from, read off the polynomials and not grown one by one."""

from collections.abc import Iterator

from steroid._base.arrays import Array, norm
from steroid._base.errors import TooLargeError
from steroid._base.memory import Budget
from steroid._base.progress import Progress
from steroid._decompose.exact import ExactTerms
from steroid._decouple.problem import Problem, TableProblem
from steroid._nonlinear.few_terms import few_terms
from steroid._nonlinear.search import Request
from steroid._numerics.generic import gaussian
from steroid._paper.plan import Options
from steroid._tensors.packed import Packed
from steroid._tensors.space import Space
from steroid._tensors.subspace import within_subspace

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
    targets, request = mixed / norm(mixed), Request(ws.default_tol, effort=effort)

    def search(space: Space, targets: Array, axes: Array) -> Array:
        if space.dim == 1 or space.order == 2:
            return ExactTerms(Options(request.tol), budget, progress)(space, targets)
        return few_terms(Packed.of(space, targets[:, 0, :]), None, request, budget, progress)

    try:
        found = within_subspace(space, targets, request.tol / 4, search)
    except TooLargeError:
        return
    [used] = ws.xp.nonzero(ws.xp.abs(found.weights[0, 0, :]) > request.tol)
    # A sum with as many unknowns as entries exists for any tensor, and says nothing about the branches.
    if space.order == 2 or 0 < used.shape[0] * space.dim < space.size:
        yield ws.gather(found.vectors[0, ...], used)
