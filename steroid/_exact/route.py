"""The route from targets (B, K, N) of unit norm to exact terms: shortcuts, passes and the chosen fit."""

import math
from collections.abc import Callable
from functools import partial

from steroid._core.arrays import Array, chunks, norm
from steroid._core.context import Context
from steroid._core.errors import TooLargeError
from steroid._exact.choice import CLEARLY_SHORTER, interpolates, likely_method, may_eliminate, may_interpolate
from steroid._exact.elimination import eliminate, elimination_bytes, term_count
from steroid._exact.fits.selective import fit_basic, fit_sparse
from steroid._exact.interpolation import interpolate, interpolation_bytes
from steroid._exact.steroid.passes import Passes
from steroid._exact.steroid.plan import Options, Plan, fastest_plan, host_fit_bytes, make_plan
from steroid._exact.steroid.tree import grow_tree, is_pruned
from steroid._tensor.compression import lift, multilinear_rank
from steroid._tensor.power_matrix import PowerMatrix
from steroid._tensor.space import Space
from steroid._tensor.sparse_vectors import standard_axes
from steroid._tensor.terms import Terms, by_case, join, one_by_one, significant
from steroid._tensor.vectors import occupied

_BLOCKS = 16  # the batch elements that go through the passes together fill this many of the device's blocks


# What fits targets (B, 1, N) with no negative weight at an even order. That takes more than linear algebra.
Nonnegative = Callable[[Plan, Array, Context], Terms]


class ExactTerms:
    def __init__(self, options: Options, context: Context, nonnegative: Nonnegative | None = None) -> None:
        self.options, self.context, self.nonnegative = options, context, nonnegative
        self.budget, self.progress = context.budget, context.progress
        # Until a batch element needs the other.
        self.method = options.method if options.method != "auto" else "tree"

    def __call__(self, space: Space, targets: Array) -> Terms:
        if space.order <= 2 and targets.shape[1] == 1 and self.options.method != "interpolation":
            # The head is all of a vector or a matrix.
            vectors, weights, _ = grow_tree(space, targets[:, 0, :])
            weights = space.ws.xp.where(occupied(space.ws, vectors), weights, 0.0)
            self.progress.finish_pass(1, 0.0)
            return self._choose(space, targets, self._head(space, weights[:, None, :], vectors))
        # The sparse fit spends the tolerance itself.
        tol = (
            min(self.options.tol, space.ws.default_tol) if self.options.fit == "sparse" else self.options.tol
        )
        widths, axes = multilinear_rank(space, targets, tol / 4)
        return by_case(space.ws, widths, partial(self._compressed, space), targets, axes)

    def _compressed(self, space: Space, width: int, targets: Array, axes: Array) -> Terms:
        """Solve on the leading `width` of the principal axes (B, n, n)."""
        if width == space.dim:
            return self._filling(space, targets, axes)
        ws, inner, basis = space.ws, space.of_dim(width), axes[..., :width]
        axes = ws.xp.broadcast_to(ws.eye(width), (targets.shape[0], width, width))
        if self._interpolates(inner):
            basis, axes = standard_axes(ws, basis)
        return Terms(*lift(basis, *self._filling(inner, space.transform(targets, basis), axes), space.order))

    def _interpolates(self, space: Space) -> bool:
        return interpolates(space.dim, space.order, self.options)

    def _filling(self, space: Space, targets: Array, axes: Array) -> Terms:
        """For tensors that fill their space. One that is diagonal on its principal axes needs no tree."""
        if space.dim == 1:  # a single number, or zero
            if bool(space.ws.xp.any(targets != 0)):
                self.progress.finish_pass(1, 0.0)
            return self._choose(space, targets, self._head(space, targets * axes**space.order, axes))
        if self.options.exhaustive or self.options.method == "interpolation":
            return self._in_general(space, targets)
        ws, xp = space.ws, space.ws.xp
        goal = max(self.options.tol / 2, 4 * ws.eps)
        # The main axis of a diagonal tensor has at least its even share of the norm. Most fail that test.
        if float(xp.max(xp.abs(targets @ space.powers(axes[..., :1])))) < space.dim**-0.5 - goal:
            return self._in_general(space, targets)
        powers = PowerMatrix(space, axes[:, None, ...])
        weights = powers.transpose(targets)
        diagonal = xp.max(norm(targets - powers.apply(weights)), axis=-1) <= goal
        if self._needs_signs(space):
            diagonal = diagonal & xp.all(weights[:, 0, :] >= 0, axis=-1)

        def finish(diagonal: int, targets: Array, weights: Array, axes: Array) -> Terms:
            if not diagonal:
                return self._in_general(space, targets)
            self.progress.finish_pass(1, 0.0)
            return self._choose(space, targets, Terms(weights, axes))

        return by_case(ws, diagonal, finish, targets, weights, axes)

    def _needs_signs(self, space: Space) -> bool:
        """Whether weights must be found non-negative. For odd orders, turning a vector is enough."""
        return self.options.fit == "nonnegative" and space.order % 2 == 0

    def _head(self, space: Space, weights: Array, vectors: Array) -> Terms:
        return Terms(space.ws.xp.maximum(weights, 0.0) if self._needs_signs(space) else weights, vectors)

    def _in_general(self, space: Space, targets: Array) -> Terms:
        """By the method that was asked for, or else by the tree, by interpolation, or by elimination."""
        if self.options.method == "elimination":
            return self._eliminated(space, targets)
        plan = None if self._interpolates(space) else self._plan(space, targets.shape[1])
        has_n_terms = plan is None or self.options.fit == "basic"
        if has_n_terms and targets.shape[1] == 1 and may_eliminate(space.dim, space.order, self.options):
            return self._shortest(space, plan, targets)
        return self._by_passes(plan, targets) if plan else self._interpolated(space, targets)

    def _plan(self, space: Space, stack: int) -> Plan | None:
        """That of the tree. None if it does not fit in memory, and another method may take over."""
        try:
            return make_plan(space, stack, self.options, self.budget)
        except TooLargeError:
            if not may_interpolate(space.order, self.options):
                raise
            return None

    def _shortest(self, space: Space, plan: Plan | None, targets: Array) -> Terms:
        """By elimination, unless a tensor's structure makes the other method's sum about as short."""
        ws, enough = space.ws, term_count(space.dim, space.order) / CLEARLY_SHORTER
        other = partial(self._by_passes, plan) if plan else partial(self._interpolated, space)
        if not self.budget.allows(sum(elimination_bytes(space))):
            return other(targets)

        def solve(is_structured: int, targets: Array) -> Terms:
            if not is_structured:
                return self._eliminated(space, targets)
            terms = other(targets)
            is_long = ws.count(significant(ws, terms.weights, self.options.tol)[:, 0, :]) >= math.ceil(enough)
            return by_case(ws, is_long, replaced, targets, *terms)

        def replaced(is_long: int, targets: Array, *terms: Array) -> Terms:
            return self._eliminated(space, targets) if is_long else Terms(*terms)

        tensors = targets[:, 0, :]
        is_structured = (
            is_pruned(space, tensors) if plan else ws.count(ws.xp.abs(tensors) > ws.eps) < math.ceil(enough)
        )
        return by_case(ws, is_structured, solve, targets)

    def _eliminated(self, space: Space, targets: Array) -> Terms:
        ws, batch_size, (shared, each) = space.ws, targets.shape[0], elimination_bytes(space)
        self.budget.require(shared + each, f"eliminating n={space.dim}, d={space.order}")
        ws.budget().require(
            batch_size * space.dim * term_count(space.dim, space.order) * ws.itemsize, "the result"
        )
        self.method, step = "elimination", self.budget.how_many(shared // batch_size + each, batch_size)
        terms = join(
            ws, [eliminate(space, targets[rows, ...], self.progress) for rows in chunks(batch_size, step)]
        )
        self.progress.finish_pass(1, 0.0)
        return terms

    def _interpolated(self, space: Space, targets: Array) -> Terms:
        ws, (batch_size, stack, size) = space.ws, targets.shape
        work = f"interpolating n={space.dim}, d={space.order}"
        self.budget.require(interpolation_bytes(space, batch_size * stack), work)
        ws.budget().require(batch_size * space.dim * size * ws.itemsize, "the result")
        self.method = "interpolation" if self.method == "tree" else self.method
        terms = interpolate(space, targets, self.progress)
        self.progress.finish_pass(1, 0.0)
        return terms

    def _by_passes(self, plan: Plan, targets: Array) -> Terms:
        space, ws, options, batch_size = plan.space, plan.space.ws, self.options, targets.shape[0]
        if self._needs_signs(space):
            assert self.nonnegative is not None
            return self.nonnegative(plan, targets, self.context)
        step = self.budget.how_many(
            plan.element_bytes, min(batch_size, _BLOCKS * ws.block_bytes // plan.element_bytes)
        )
        run = Passes(plan, self.budget, self.progress).run
        terms = join(ws, [run(targets[rows, ...]) for rows in chunks(batch_size, step)])
        if options.fit == "basic":
            return fit_basic(space, targets, terms.vectors)
        return self._choose(space, targets, terms)

    def _choose(self, space: Space, targets: Array, terms: Terms) -> Terms:
        if self.options.fit != "sparse":
            return terms
        self.budget.require(host_fit_bytes(space, "sparse", terms.vectors.shape[-1]), "fit='sparse'")
        fit = partial(fit_sparse, space, tol=self.options.tol)
        return one_by_one(space.ws, fit, targets, terms.vectors, terms.weights)


def scratch_bytes(space: Space, options: Options) -> int:
    """A bound on the memory that the passes take for a batch of any size."""
    if likely_method(space.dim, space.order, options) == "elimination":
        return sum(elimination_bytes(space))
    if interpolates(space.dim, space.order, options):
        return interpolation_bytes(space, 1)
    return max(_BLOCKS * space.ws.block_bytes, fastest_plan(space, 1, options).element_bytes)
