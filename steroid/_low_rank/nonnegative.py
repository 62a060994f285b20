"""Exact sums with no negative weight, for `decompose`."""

from functools import partial

from steroid._core.arrays import Array
from steroid._core.memory import Budget
from steroid._core.progress import Progress
from steroid._eigenpairs.sphere import sphere_bytes
from steroid._exact.steroid.plan import Plan
from steroid._low_rank.column_generation import MAX_PASSES, fit_nonnegative
from steroid._low_rank.few_terms import few_terms
from steroid._low_rank.least_squares import refine_bytes
from steroid._low_rank.search import Request
from steroid._tensor.packed import Packed
from steroid._tensor.terms import Terms, by_case, either, errors_of, one_by_one

_NEAR_THE_CONE = 1e-3  # a larger residual is the true distance from it, not a stall


def nonnegative_terms(plan: Plan, targets: Array, budget: Budget, progress: Progress) -> Terms:
    """Columns converge slowly on the edge of the cone. There the search for few terms does better."""
    space = plan.space
    climbing = refine_bytes(space, space.size) + sphere_bytes(space, plan.most_terms)
    budget.require(plan.element_bytes + climbing, "fit='nonnegative'")
    ws, tol, passes = space.ws, plan.options.tol, plan.options.max_passes
    fit = partial(fit_nonnegative, space, goal=tol / 2, max_passes=passes or MAX_PASSES, progress=progress)
    terms = one_by_one(ws, fit, targets)
    errors = ws.cast(errors_of(space, targets, terms))

    def search(stalled: int, targets: Array, errors: Array, *arrays: Array) -> Terms:
        if not stalled:
            return Terms(*arrays)
        request = Request(tol, positive=True)
        found = few_terms(Packed.of(space, targets[:, 0, :]), None, request, budget, progress)
        short = Terms(found.weights, found.vectors)
        return either(ws, ws.cast(errors_of(space, targets, short)) < errors, short, Terms(*arrays))

    stalled = (errors > tol) & (errors < _NEAR_THE_CONE) & (passes is None)
    return by_case(ws, stalled, search, targets, errors, *terms)
