"""``fit="nonnegative"`` at even orders, where the vectors have to move and so `low_rank`'s solvers do the
work.
"""

from dataclasses import replace
from functools import partial

from steroid._core.arrays import Array
from steroid._core.context import Context
from steroid._eigenpairs.sphere import sphere_bytes
from steroid._exact.steroid.plan import Plan
from steroid._low_rank.column_generation import column_generation
from steroid._low_rank.compress import with_lower_bound
from steroid._low_rank.fit import Fit, improve
from steroid._low_rank.least_squares import step_bytes
from steroid._low_rank.pipeline import search
from steroid._tensor.packed import Packed
from steroid._tensor.terms import Terms, errors_of, one_by_one

_NEAR_THE_CONE = 1e-3  # a larger residual is the true distance from it, not a stall


def nonnegative_terms(plan: Plan, targets: Array, context: Context) -> Terms:
    """Terms for targets (B, 1, N), by column generation.

    Where that stalls, the search for few terms ends it.
    """
    space, ws, passes = plan.space, plan.space.ws, plan.options.max_passes
    own = step_bytes(space, space.size) + sphere_bytes(space, plan.most_terms)
    context.budget.require(plan.element_bytes + own, "fit='nonnegative'")
    terms = one_by_one(ws, partial(column_generation, space, context=context, max_passes=passes), targets)
    errors = ws.cast(errors_of(space, targets, terms))
    stalled = (errors > context.tol) & (errors < _NEAR_THE_CONE) & (passes is None)
    if not bool(ws.xp.any(stalled)):
        return terms
    fit = with_lower_bound(Fit.empty(Packed.of(space, targets[:, 0, :]), True, context), None)
    fit = replace(fit, weights=terms.weights[:, 0, :], vectors=terms.vectors, error=errors)
    fit = improve(fit, lambda some: search(some.without_terms(), None), where=stalled)
    return Terms(fit.weights[:, None, :], fit.vectors)
