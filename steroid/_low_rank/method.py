"""The route from targets (B, 1, N) of unit norm to few terms: shortcuts, the search and its fallback."""

from functools import partial

from steroid._core.arrays import Array, norm
from steroid._core.errors import TooLargeError
from steroid._core.memory import Budget
from steroid._core.progress import Progress, warn
from steroid._core.workspace import Workspace
from steroid._eigenpairs.grid import has_grid
from steroid._exact.route import ExactTerms
from steroid._exact.steroid.plan import Options
from steroid._exact.steroid.tree import generic_leaves, grow_tree
from steroid._low_rank.column_generation import MAX_PASSES, fit_nonnegative
from steroid._low_rank.few_terms import Found, few_terms
from steroid._low_rank.narrow import FEWEST_DIMENSIONS, holds_its_share, narrowing
from steroid._low_rank.polish import polished
from steroid._low_rank.search import Request
from steroid._low_rank.spectrum import noise_level
from steroid._tensor.compression import numerical_rank, within_subspace
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space
from steroid._tensor.terms import Terms, by_case, either, errors_of, one_by_one, significant
from steroid._tensor.vectors import distinct

_CHEAP_BASIC = 1000  # unique entries; for more, only one pass of the basic fit is worth a try
_KEEP, _TRY_BASIC, _GAVE_UP = range(3)


class ShortTerms:
    def __init__(self, rank: int | None, request: Request, budget: Budget, progress: Progress) -> None:
        self.rank, self.request, self.budget, self.progress = rank, request, budget, progress
        self._warned = False

    def __call__(self, space: Space, targets: Array) -> tuple[Terms, Array]:
        """The terms, and the bounds (B,) on the rank."""
        if space.order <= 2:
            found = self._spectral(space, targets)
        else:
            found = by_case(
                space.ws,
                space.ws.xp.any(targets[:, 0, :] != 0, axis=1),
                partial(self._member, space),
                targets,
            )
        return Terms(found.weights, found.vectors), found.bounds

    def _spectral(self, space: Space, targets: Array) -> Found:
        """For a matrix, the largest eigenvalues are provably best."""
        ws, xp = space.ws, space.ws.xp
        vectors, weights, _ = grow_tree(space, targets[:, 0, :])
        negligible = max(self.request.tol, 8 * max(space.dim, 8) * ws.eps)
        bounds = counts = numerical_rank(-xp.sort(-xp.abs(weights), axis=-1), negligible)
        if self.request.positive:  # what the negative ones cost is no longer there to spend
            lost = xp.sum(xp.minimum(weights, 0.0) ** 2, axis=-1, keepdims=True)
            weights, round_off = xp.maximum(weights, 0.0), (8 * space.dim * ws.eps) ** 2
            negligible = xp.sqrt(xp.maximum(negligible**2 - lost, round_off))
            counts = numerical_rank(-xp.sort(-weights, axis=-1), negligible)
        kept = xp.argsort(-xp.abs(weights), axis=-1, stable=True)[
            :, : min(self.rank or space.dim, weights.shape[1])
        ]
        weights = xp.where(ws.arange(kept.shape[1]) < counts[:, None], ws.take_along(weights, kept), 0.0)
        return Found(weights[:, None, :], ws.columns(vectors, kept), bounds, bounds < 0)

    def _member(self, space: Space, nonzero: int, targets: Array) -> Found:
        ws, batch_size = space.ws, targets.shape[0]
        if not nonzero:
            none = ws.xp.zeros_like(ws.arange(batch_size))
            return Found(targets[..., :0], ws.zeros(batch_size, space.dim, 0), none, none < 0)
        if has_grid(space) and self.rank is not None:  # nothing is saved by looking for a subspace
            return self._search(space, targets, targets)
        if self.rank is None or space.dim < max(FEWEST_DIMENSIONS, self.rank + 1):
            return self._whole(space, targets)
        widths, *rest = narrowing(Packed.of(space, targets[:, 0, :]), self.rank, self.request.tol)
        return by_case(ws, widths, partial(self._narrowed, space), targets, *rest)

    def _whole(self, space: Space, targets: Array) -> Found:
        # Only round-off is cut away here. Noise is left for the fit to weigh.
        return within_subspace(space, targets, min(self.request.tol, space.ws.default_tol) / 4, self._search)

    def _narrowed(
        self, space: Space, width: int, targets: Array, axes: Array, energies: Array, bounds: Array
    ) -> Found:
        """Solve in the leading subspace, and settle the terms in the whole."""
        if not width:
            return self._whole(space, targets)
        ws, inner, basis = space.ws, space.of_dim(width), axes[..., :width]
        cores = space.transform(targets, basis)

        def solve(held: int, targets: Array, cores: Array, basis: Array, bounds: Array) -> Found:
            if not held:
                return self._whole(space, targets)
            lengths = norm(cores, keepdims=True)
            request = self.request._replace(tol=ws.default_tol, least=(self.rank or 0) + 1)
            found = ShortTerms(self.rank, request, self.budget, self.progress)._whole(inner, cores / lengths)
            terms = (found.weights * lengths)[:, 0, :], basis @ found.vectors
            fit = polished(
                Packed.of(space, targets[:, 0, :]), *terms, self.request, self.budget, self.progress
            )
            return Found(fit.weights[:, None, :], fit.vectors, bounds, found.gave_up)

        held = holds_its_share(Packed.of(inner, cores[:, 0, :]), energies)
        return by_case(ws, held, solve, targets, cores, basis, bounds)

    def _warn_of_noise(self, ws: Workspace, sizes: Array) -> None:
        if self.rank is None and not self._warned and (floor := noise_level(ws, sizes, self.request.tol)):
            self._warned, (rank, noise) = True, floor
            warn(
                f"the tensor looks like {rank} terms plus noise of {noise:.0e}, and a sum that fits the "
                f"noise too is long and slow to find; give rank={rank} or rank='auto', or tol={3 * noise:.0e}"
            )

    def _search(self, space: Space, targets: Array, axes: Array) -> Found:
        ws, xp = space.ws, space.ws.xp
        if space.dim == 1:
            weights, bounds = (
                targets * axes**space.order,
                xp.astype(xp.abs(targets[:, 0, 0]) > self.request.tol, xp.int64),
            )
            return Found(
                xp.maximum(weights, 0.0) if self.request.positive else weights, axes, bounds, bounds < 0
            )
        target, inspect = Packed.of(space, targets[:, 0, :]), partial(self._warn_of_noise, ws)
        found = few_terms(target, self.rank, self.request, self.budget, self.progress, inspect)
        beatable = (ws.count(found.weights[:, 0, :] != 0) > found.bounds) | (found.bounds <= (self.rank or 0))
        cases = xp.where(found.gave_up, _GAVE_UP, xp.astype(beatable & (not self.request.positive), xp.int64))
        return by_case(ws, cases, partial(self._or_exact, space), targets, *found)

    def _or_exact(self, space: Space, case: int, targets: Array, *arrays: Array) -> Found:
        """The exact fit instead, if the search gave up or is beaten by it."""
        ws, found = space.ws, Found(*arrays)
        if case == _KEEP:
            return found
        if case == _GAVE_UP and self.request.positive:
            goal = self.request.tol / 2
            fit = partial(fit_nonnegative, space, goal=goal, max_passes=MAX_PASSES, progress=self.progress)
            return self._better(space, targets, found, one_by_one(ws, fit, targets))
        if case == _GAVE_UP:
            return self._better(space, targets, found, self._basic(space, targets, None))

        def attempt(pruned: int, targets: Array, *arrays: Array) -> Found:
            if not pruned:
                return Found(*arrays)
            try:
                basic = self._basic(space, targets, None if space.size <= _CHEAP_BASIC else 1)
            except TooLargeError:
                return Found(*arrays)
            return self._better(space, targets, Found(*arrays), basic)

        # The basic fit has N terms unless the tensor's structure prunes its tree, and cannot beat the bound.
        leaves = distinct(ws, grow_tree(space, targets[:, 0, :], space.size).vectors)[1]
        missed = errors_of(space, targets, Terms(*found[:2])) > self.request.tol
        beatable = missed | (ws.count(found.weights[:, 0, :] != 0) > found.bounds)
        pruned = leaves < min(space.size, generic_leaves(space.dim, space.order))
        return by_case(ws, pruned & beatable, attempt, targets, *found)

    def _basic(self, space: Space, targets: Array, passes: int | None) -> Terms:
        options = Options(self.request.tol, "basic", max_passes=passes)
        return ExactTerms(options, self.budget, self.progress)(space, targets)

    def _better(self, space: Space, targets: Array, found: Found, other: Terms) -> Found:
        """Of two sums within the tolerance the shorter, and otherwise the nearer."""
        ws, xp, tol, own = space.ws, space.ws.xp, self.request.tol, Terms(*found[:2])
        other = other._replace(weights=xp.where(significant(ws, other.weights, tol), other.weights, 0.0))
        own_error, other_error = (xp.maximum(errors_of(space, targets, terms), tol) for terms in (own, other))
        own_count, other_count = (ws.count(terms.weights[:, 0, :] != 0) for terms in (own, other))
        # Where round-off keeps both above the tolerance, a longer sum must be much nearer to count.
        floor = ws.round_off
        alike = (xp.maximum(own_error, floor) == xp.maximum(other_error, floor)) & (
            (own_error > tol) == (other_error > tol)
        )
        wins = xp.where(alike, other_count < own_count, other_error < own_error)
        weights, vectors = either(ws, wins & (other_count <= (self.rank or space.size)), other, own)
        return found._replace(weights=weights, vectors=vectors)
