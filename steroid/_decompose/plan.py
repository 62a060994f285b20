"""What a decomposition will do, and what that will cost, worked out before any of it is done."""

import math
from dataclasses import dataclass

from steroid._base.memory import Budget
from steroid._base.progress import logger
from steroid._solvers.iterative import inner_space
from steroid._solvers.refine import refine_bytes
from steroid._solvers.sphere import sphere_bytes
from steroid._solvers.tree import generic_leaves, tree_bytes
from steroid._tensors import tables
from steroid._tensors.power_matrix import column_bytes, product_bytes
from steroid._tensors.space import Space

FITS = ("min_norm", "basic", "nonnegative", "sparse")
SOLVERS = ("auto", "full", "symmetric", "gram", "iterative")

_ITERATIVE_FROM = 2000  # unique entries; the measured changeover
_LARGEST_SVD = 5000  # unique entries, for a fallback that nobody asked for by name
_SPARE_PASSES = 2


@dataclass(frozen=True)
class Options:
    tol: float
    fit: str = "min_norm"
    solver: str = "auto"
    exhaustive: bool = False
    max_passes: int | None = None


def most_terms(dim: int, order: int, options: Options) -> int:
    """A bound on the terms of any result, whichever solver is chosen."""
    size = tables.count(dim, order)
    if order <= 2:
        return dim if order == 2 else 1
    if options.fit == "basic":
        return size
    leaves = generic_leaves(dim, order)
    return 2 * size + 2 + (size + (1 + _SPARE_PASSES) * 2 * leaves if options.exhaustive else size // 2)


class Plan:
    """The sizes and solvers for a stack of K tensors that fills its space."""

    def __init__(self, space: Space, stack: int, options: Options, budget: Budget) -> None:
        self.space, self.stack, self.options, self.budget = space, stack, options, budget
        self.solver = options.solver
        if self.solver == "auto":
            self.solver = "cholesky"
            if space.size >= _ITERATIVE_FROM or not budget.allows(self._bytes()):
                self.solver = "iterative"
        self.member_bytes = self._bytes()
        work = f"fitting n={space.dim}, d={space.order} with solver={options.solver!r}, fit={options.fit!r}"
        budget.require(self.member_bytes, work)
        # Stored half-order powers make the iterations faster, but they can do without.
        stored = self.most_terms * column_bytes(inner_space(space) if options.solver == "auto" else space)
        self.keep_powers = self.solver == "iterative" and budget.allows(self.member_bytes + stored)
        self.member_bytes += stored * self.keep_powers
        logger.info("%s: %s, about %d bytes each", work, self.solver, self.member_bytes)

    @property
    def wanted(self) -> int:
        """The candidates to aim for. Iterations need more of them to converge quickly."""
        return math.ceil((2 if self.solver == "iterative" else 1.4) * self.space.size) + 2

    @property
    def enough(self) -> int:
        """The candidates from which a generic pool spans the space safely."""
        if self.options.exhaustive:
            return self.space.size
        return int((1.9 if self.solver == "iterative" else 1.05) * self.space.size)

    @property
    def leaves_per_pass(self) -> int:
        return generic_leaves(self.space.dim, self.space.order, self._limit) * self.stack

    @property
    def tree_passes(self) -> int:
        """A pool that does not span after more passes than a generic tensor needs has stalled."""
        return -(-self.enough // self.leaves_per_pass) + _SPARE_PASSES

    @property
    def most_terms(self) -> int:
        if not self.options.exhaustive:
            return self.wanted + self.space.size // 2
        passes = min(self.tree_passes, self.options.max_passes or self.tree_passes)
        return passes * self.leaves_per_pass + self.wanted

    def careful_solver(self, members: int, columns: int) -> str:
        """The solver for pools that may not span the target."""
        if self.options.solver != "auto":
            return self.solver
        affordable = self.budget.allows(members * (self.member_bytes + self._fit_bytes("symmetric", columns)))
        quick = min(self.space.size, columns) <= _LARGEST_SVD
        return "symmetric" if affordable and quick else "iterative"

    @property
    def _limit(self) -> int | None:
        return None if self.options.exhaustive else -(-self.wanted // self.stack)

    def _bytes(self) -> int:
        space, columns, size = self.space, self.most_terms, self.space.size
        pool = space.ws.itemsize * columns * (5 * space.dim + 6 * self.stack + 8)
        cosines = 3 * space.ws.itemsize * min(columns, 256) ** 2
        tree = self.stack * tree_bytes(space, self._limit)
        products = self.stack * (product_bytes(space, columns) + 8 * (3 * space.order + 12) * size)
        host = {"min_norm": 0, "basic": 4, "nonnegative": 6, "sparse": 60}[self.options.fit] * 8 * size * columns
        if self.options.fit == "nonnegative" and space.order > 1:
            host += refine_bytes(space, size) + sphere_bytes(space, columns)
        return pool + products + max(tree, cosines, self._fit_bytes(self.solver, columns), host)

    def _fit_bytes(self, solver: str, columns: int) -> int:
        size, item = self.space.size, self.space.ws.itemsize
        if solver == "iterative":
            return 0
        if solver == "cholesky":
            return item * size * max(2 * columns + size, columns + 4 * size)
        if solver == "gram":
            return 6 * item * columns**2
        rows: int = self.space.dim**self.space.order if solver == "full" else size
        return item * (4 * rows * columns + 4 * min(rows, columns) ** 2) + 16 * rows
