"""Where a fit starts. An initialiser takes a fit and a rank, and gives starts, or None if it has none.

`docs/performance.md` has what each of them wins.
"""

import math
from collections.abc import Callable

from steroid._core.arrays import Array, unit_columns
from steroid._core.seeded import restart_vectors, spread_vectors
from steroid._eigenpairs.grid import greedy_vectors, has_grid
from steroid._low_rank.catalecticant import Catalecticant, is_identifiable, recovery_bytes
from steroid._low_rank.fit import Fit
from steroid._low_rank.refine import GAUSS_NEWTON, Starts, new_vectors, refine, reserve
from steroid._optimize.levenberg_marquardt import StoppingCriteria
from steroid._optimize.multistart import NEARLY_EXACT, leave_one_out
from steroid._tensor.vectors import distinct, occupied

Initialiser = Callable[[Fit, int], Starts | None]

# From a good start, a fit need only show which basin it is in. The few that take longer are diverging.
_BRIEFLY = StoppingCriteria(steps=14, window=2, gain=0.003)
_FROM_NEARBY = _BRIEFLY._replace(steps=GAUSS_NEWTON.steps)
_GRID_STARTS = 2  # on measured fibres, one start misses the best fit in 9% of voxels
_GRID_STARTS_IF_CROWDED = 3  # for three fibres at order 4, two starts miss it in 2.5%, and three in 1%
_RANDOM_STARTS = 3
_STARTS_FOR_WEAK = 12
_JITTER = 1e-3
_DROPS, _GRADED_DROPS = 2, 8  # the weakest terms that pruning tries to do without
_GROWTH = 6  # a long fit grows by this part of itself at a time; pruning takes back what was too much


def for_approximation(fit: Fit) -> list[Initialiser]:
    """The initialisers for a fit of given rank, the cheapest first."""
    if has_grid(fit.space):
        return [grid_with_alternatives, random] if fit.context.effort > 1 else [grid_with_alternatives]
    return [catalecticant, greedy_with_alternatives, random]


def algebraic(fit: Fit, rank: int) -> list[Initialiser]:
    """Those that find an exact sum of this rank at once, if the catalecticant identifies its terms."""
    if not rank or not is_identifiable(fit.space, rank):
        return []
    # The grid costs less than the catalecticant, and as a rule is enough.
    return [grid, catalecticant] if has_grid(fit.space) else [catalecticant]


def grid(fit: Fit, rank: int) -> Starts:
    """In two or three dimensions: matching pursuit among the directions of a fixed grid."""
    return Starts(greedy_vectors(fit.packed, rank, fit.nonnegative))


def grid_with_alternatives(fit: Fit, rank: int) -> Starts:
    """The same, with a few choices of the last vector."""
    effort = fit.context.effort
    # With more than half as many unknowns as the tensor has entries, there are more local optima.
    count = _GRID_STARTS_IF_CROWDED if 2 * rank * fit.space.dim > fit.space.size else _GRID_STARTS
    picks = greedy_vectors(fit.packed, rank - 1 + math.ceil(count * effort**0.5), fit.nonnegative)
    vectors = _with_each(fit, picks[..., : rank - 1], picks[..., rank - 1 :])
    return Starts(vectors, stopping=_BRIEFLY if effort <= 1 else GAUSS_NEWTON)


def catalecticant(fit: Fit, rank: int) -> Starts | None:
    """The vectors whose powers span the leading range of the catalecticant, by the subspace power method."""
    if not is_identifiable(fit.space, rank):
        return None
    reserve(fit, rank, len(fit), recovery_bytes(fit.space, rank))
    known = fit.catalecticant
    vectors, found = (known if known and known.left is not None else Catalecticant.of(fit.packed)).vectors(
        rank
    )
    if not bool(fit.ws.xp.any(found)):
        return None
    return Starts(vectors * fit.ws.cast(found)[:, None, None], ridge=0.0, stopping=_FROM_NEARBY)


def greedy(fit: Fit, rank: int) -> Starts:
    """The fit's own terms, and new ones at the maxima of its residual. Many are added in several steps."""
    if has_grid(fit.space) and not fit.width:
        return grid(fit, rank)
    work = fit.work
    while (count := max(1, fit.width // 2)) < rank - fit.width:
        fit = refine(fit, _extended(fit, count))
    starts = _extended(fit, rank - fit.width)
    return starts._replace(work=starts.work + fit.work - work)


def greedy_with_alternatives(fit: Fit, rank: int) -> Starts:
    """The same from no terms and in smaller steps, with a few choices of the last vector."""
    fit, work = fit.without_terms(), fit.work
    while fit.width < rank - 1:
        # Once the effort is spent, the fit doubles at a time.
        count = stride(fit.width) if bool(fit.ws.xp.any(fit.has_effort())) else max(1, fit.width)
        fit = refine(fit, _extended(fit, min(count, rank - 1 - fit.width)))
    lasts, more = new_vectors(fit, _RANDOM_STARTS if bool(fit.ws.xp.any(fit.has_effort())) else 1)
    return Starts(_with_each(fit, fit.vectors, lasts), work=more + fit.work - work)


def random(fit: Fit, rank: int) -> Starts:
    """Evenly spread vectors that owe nothing to the tensor, turned in several fixed ways."""
    ws, count = fit.ws, random_start_count(fit.context.effort)
    table = ws.table(restart_vectors, fit.space.dim, rank, count)
    return Starts(ws.take(table, ws.arange(count * len(fit)) // len(fit), 0))


def new_weak_terms(fit: Fit, rank: int, turn: int) -> Starts:
    """The fit's own vectors, with random ones in place of its two to seven weakest.

    Each `turn` has others.
    """
    ws, xp, count = fit.ws, fit.ws.xp, _STARTS_FOR_WEAK
    kept = ws.arange(rank) < rank - 2 - ws.arange(count)[:, None] // 2
    fresh = ws.table(restart_vectors, fit.space.dim, rank, (turn + 1) * count)[turn * count :, None, ...]
    own = ws.pad(fit.heaviest(rank).vectors, rank)
    return Starts(xp.reshape(xp.where(kept[:, None, None, :], own, fresh), (-1, *own.shape[1:])), ridge=0.0)


def without_one(fit: Fit) -> Starts:
    """The fit's own terms, without each of its weakest in turn.

    Where weights span decades, a heavier term can be the spare one, since it may be half of a true term.
    """
    ws, xp, sizes = fit.ws, fit.ws.xp, fit.ws.xp.abs(fit.weights)
    if not bool(xp.any(xp.min(sizes, axis=1) < NEARLY_EXACT * xp.max(sizes, axis=1))):
        return Starts(leave_one_out(ws, fit.vectors, sizes, _DROPS))
    terms = leave_one_out(ws, xp.concat([fit.weights[:, None, :], fit.vectors], axis=1), sizes, _GRADED_DROPS)
    return Starts(terms[:, 1:, :], terms[:, 0, :])


def given(fit: Fit, vectors: Array, rank: int | None) -> Starts:
    """The caller's distinct vectors (B, n, R): the heaviest `rank` of them, or padded up to that."""
    ws, (_, dim, count) = fit.ws, vectors.shape
    vectors = ws.pad(distinct(ws, unit_columns(vectors))[0], count)
    # A start that shares a symmetry of the tensor could sit on a saddle point.
    jitter = _JITTER * ws.table(spread_vectors, dim, count) * ws.cast(occupied(ws, vectors))[:, None, :]
    starts = Starts(ws.pad(unit_columns(vectors + jitter), max(count, rank or 0)), stopping=_FROM_NEARBY)
    if rank is None or rank >= count:
        return starts
    weighed = refine(fit, starts._replace(stopping=_FROM_NEARBY._replace(steps=0)))
    return starts._replace(vectors=weighed.heaviest(rank).vectors)


def stride(rank: int) -> int:
    """How many terms to add to a fit of this rank."""
    return max(1, rank // _GROWTH)


def random_start_count(effort: float) -> int:
    """More effort goes half into more starts, and half into going on for longer."""
    return math.ceil(_RANDOM_STARTS * math.sqrt(effort))


def _extended(fit: Fit, count: int) -> Starts:
    """The old weights anchor the ridge. To undo an accurate fit would drown a tiny new term."""
    added, work = new_vectors(fit, count)
    vectors = fit.ws.xp.concat([fit.vectors, added], axis=-1)
    return Starts(vectors, fit.ws.pad(fit.weights, fit.width + count), work=work)


def _with_each(fit: Fit, vectors: Array, lasts: Array) -> Array:
    """Starts (S B, n, R + 1) that differ in their last vector (B, n, S), the one that greed gets wrong."""
    xp = fit.ws.xp
    return xp.concat(
        [xp.concat([vectors, lasts[..., at : at + 1]], axis=-1) for at in range(lasts.shape[-1])]
    )
