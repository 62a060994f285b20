"""What a decomposition will do, and what that will cost, worked out before any of it is done."""

import math
from typing import NamedTuple

from steroid._core.cache import cached
from steroid._core.memory import Budget
from steroid._core.progress import logger
from steroid._exact.fits.iterative import inner_space
from steroid._exact.steroid.tree import generic_leaves, tree_bytes
from steroid._tensor import tables
from steroid._tensor.power_matrix import keeping_bytes, product_bytes
from steroid._tensor.space import Space

FITS = ("min_norm", "basic", "nonnegative", "sparse")
SOLVERS = ("auto", "full", "symmetric", "gram", "iterative")

_ITERATIVE_FROM = 2000  # unique entries; from here it wins on real moments too, not only on random tensors
_LARGEST_SVD = 5000  # unique entries, for a fallback that nobody asked for by name
_SPARE_PASSES = 2


class Options(NamedTuple):
    tol: float
    fit: str = "min_norm"
    solver: str = "auto"
    exhaustive: bool = False
    max_passes: int | None = None
    method: str = "auto"
    sparse: bool = False  # whether the tensor came as a list of entries
    must_span: bool = False  # derivatives are recorded, so a sum may not be short just because it can


def most_terms(dim: int, order: int, options: Options) -> int:
    """A bound on the terms of any result, whichever solver is chosen."""
    size = tables.count(dim, order)
    if order <= 2:
        return dim if order == 2 else 1
    if options.fit == "basic":
        return size
    leaves = generic_leaves(dim, order)
    return 2 * size + 2 + (size + (1 + _SPARE_PASSES) * 2 * leaves if options.exhaustive else size // 2)


class Plan(NamedTuple):
    """The solver and the sizes for a stack of K tensors that fills its space."""

    space: Space
    options: Options
    solver: str
    wanted: int  # the candidates to aim for
    enough: int  # the candidates from which a generic pool spans the space safely
    leaves_per_pass: int
    tree_passes: int  # a pool that does not span after these has stalled
    most_terms: int
    element_bytes: int
    keep_powers: bool = False

    def careful_solver(self, batch_size: int, columns: int, budget: Budget) -> str:
        """The solver for pools that may not span the target."""
        if self.options.solver != "auto":
            return self.solver
        size = self.element_bytes + _fit_bytes(self.space, "symmetric", columns)
        quick = min(self.space.size, columns) <= _LARGEST_SVD
        return "symmetric" if quick and budget.allows(batch_size * size) else "iterative"


def fastest_plan(space: Space, stack: int, options: Options) -> Plan:
    automatic = "cholesky" if space.size < _ITERATIVE_FROM else "iterative"
    return _plan(space, stack, options, automatic if options.solver == "auto" else options.solver)


def make_plan(space: Space, stack: int, options: Options, budget: Budget) -> Plan:
    """The fastest plan that fits the budget."""
    automatic = options.solver == "auto"
    plan = fastest_plan(space, stack, options)
    if automatic and not budget.allows(plan.element_bytes):
        plan = _plan(space, stack, options, "iterative")
    work = f"fitting n={space.dim}, d={space.order} with solver={options.solver!r}, fit={options.fit!r}"
    budget.require(plan.element_bytes, work)
    if plan.solver == "iterative":  # stored half-order powers make it faster, but it can do without
        size = plan.element_bytes + keeping_bytes(inner_space(space) if automatic else space, plan.most_terms)
        if budget.allows(size):
            plan = plan._replace(element_bytes=size, keep_powers=True)
    logger.info("%s: %s, about %d bytes each", work, plan.solver, plan.element_bytes)
    return plan


@cached
def _plan(space: Space, stack: int, options: Options, solver: str) -> Plan:
    size, item = space.size, space.ws.itemsize
    aim, safe = (2, 1.9) if solver == "iterative" else (1.4, 1.05)  # iterations need more to be quick
    wanted, enough = math.ceil(aim * size) + 2, size if options.exhaustive else int(safe * size)
    limit = None if options.exhaustive else -(-wanted // stack)
    leaves = stack * generic_leaves(space.dim, space.order, limit)
    passes = -(-enough // leaves) + _SPARE_PASSES
    columns = wanted + (
        leaves * min(passes, options.max_passes or passes) if options.exhaustive else size // 2
    )

    pool = item * columns * (5 * space.dim + 6 * stack + 8)
    products = stack * (
        product_bytes(space.within(space.ws.widest), columns) + 8 * (3 * space.order + 12) * size
    )
    cosines = 3 * item * min(columns, 256) ** 2
    host = host_fit_bytes(space, options.fit, columns)
    steps = (stack * tree_bytes(space, limit), cosines, _fit_bytes(space, solver, columns), host)
    return Plan(space, options, solver, wanted, enough, leaves, passes, columns, pool + products + max(steps))


def host_fit_bytes(space: Space, fit: str, columns: int) -> int:
    """What SciPy needs for a fit, counted in float64 copies of X."""
    return 8 * space.size * columns * {"min_norm": 0, "basic": 4, "nonnegative": 6, "sparse": 60}[fit]


def _fit_bytes(space: Space, solver: str, columns: int) -> int:
    size, item = space.size, space.ws.itemsize
    if solver == "iterative":
        return 0
    if solver == "cholesky":
        return item * size * max(2 * columns + size, columns + 4 * size)
    if solver == "gram":
        return 6 * item * columns**2
    rows: int = space.dim**space.order if solver == "full" else size
    return 8 * (4 * rows * columns + 4 * min(rows, columns) ** 2) + 16 * rows
