"""Few terms for a batch of packed targets at unit norm: where the searches start and end."""

from collections.abc import Callable
from typing import NamedTuple

from steroid._core.arrays import Array
from steroid._core.memory import Budget
from steroid._core.progress import Progress
from steroid._eigenpairs.grid import grid_size, has_grid
from steroid._eigenpairs.starts import candidate_bytes
from steroid._low_rank.approximate import approximate
from steroid._low_rank.catalecticant import (
    Catalecticant,
    catalecticant_bytes,
    rank_bound,
    recovery_bytes,
    singular_values,
)
from steroid._low_rank.graded import GradedSearch
from steroid._low_rank.least_squares import refine_bytes
from steroid._low_rank.positive import PositiveSearch
from steroid._low_rank.search import Request, restart_count
from steroid._low_rank.shortest import shortest
from steroid._optimize.batch import take
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space
from steroid._tensor.terms import by_case, in_order


class Found(NamedTuple):
    weights: Array  # (B, 1, R)
    vectors: Array  # (B, n, R)
    bounds: Array  # (B,): no sum of fewer terms comes within the tolerance
    gave_up: Array  # (B,): the search for a sum within the tolerance ran out of effort or length


def few_terms(
    target: Packed,
    rank: int | None,
    request: Request,
    budget: Budget,
    progress: Progress,
    inspect: Callable[[Array], None] = lambda sizes: None,
) -> Found:
    """The best fits of `rank` terms, or with no rank the shortest sums within the tolerance.

    `inspect` sees the unfolding's singular values (B, m) before the search begins.
    """
    space, ws, batch_size = target.space, target.space.ws, target.coordinates.shape[0]
    budget.require(batch_size * catalecticant_bytes(space), f"low_rank with n={space.dim}, d={space.order}")
    # With a grid, few batch elements will need the unfolding's vectors.
    unfolding = None if has_grid(space) else Catalecticant.of(target)
    sizes = singular_values(target) if unfolding is None else unfolding.sizes
    inspect(sizes)
    bounds = ws.xp.maximum(rank_bound(space, sizes, request.tol), request.least)
    rank = rank if rank and rank < space.size else None  # N terms are always exact
    most = rank or space.size - 1

    def solve(least: int, rows: Array, bounds: Array) -> Found:
        search = (PositiveSearch if request.positive else GradedSearch)(
            space, max(1, least), request, budget, progress
        )
        whole = rows.shape[0] == batch_size
        track = search.empty(target if whole else take(ws, target, rows))
        own = unfolding if whole or unfolding is None else take(ws, unfolding, rows)
        done, missed = (
            (approximate(search, track, most, own), []) if rank else shortest(search, track, most, own)
        )
        flags = [part.work < 0 for part in done]
        # A positive fit with a place that no term can use is the nearest there is.
        flags += [search.is_full(part.fit) | ~search.has_effort(part) for part in missed]
        parts = [
            Found(part.fit.weights[:, None, :], part.fit.vectors, ws.xp.take(bounds, part.element), flag)
            for part, flag in zip(done + missed, flags, strict=True)
        ]
        return in_order(ws, parts, [part.element for part in done + missed])

    # All bounds beyond the rank say the same: no sum that short is within the tolerance.
    return by_case(ws, ws.xp.minimum(bounds, most + 1), solve, ws.arange(batch_size), bounds)


def search_cost(space: Space, rank: int | None, effort: float) -> tuple[int, int]:
    """About the working memory that the search needs for one batch element, and the unknowns of its fits."""
    terms, tries = min(rank or space.size // space.dim + 2, space.size), restart_count(effort)
    if has_grid(space):
        return tries * refine_bytes(space, terms) + 4 * space.ws.itemsize * grid_size(
            space
        ), terms * space.dim
    finding = max(recovery_bytes(space, terms), candidate_bytes(space, tries))
    return tries * refine_bytes(space, terms) + catalecticant_bytes(space) + finding, terms * space.dim
