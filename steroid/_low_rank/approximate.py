"""A locally best fit of a given number of terms: explore from several starts, and settle the best.

A best fit need not exist: weights can grow without bound while they cancel. Such a batch element gets the
minimum of its error plus a small penalty on the weights.
"""

import math
from dataclasses import replace

from steroid._core.arrays import Array
from steroid._core.progress import logger
from steroid._eigenpairs.grid import greedy_vectors, has_grid, two_lobes
from steroid._eigenpairs.starts import candidate_bytes, dominant_eigenvector, start_count
from steroid._low_rank.catalecticant import Catalecticant, is_identifiable
from steroid._low_rank.least_squares import TermFit
from steroid._low_rank.search import EXPLORE, GROWTH, RESTARTS, SETTLE, Fits, TermSearch
from steroid._low_rank.shortest import read, shortest
from steroid._optimize.batch import choose, concat, split, take, update
from steroid._optimize.levenberg_marquardt import StoppingCriteria
from steroid._tensor.packed import Packed

# From the grid, a fit need only show which basin it is in. The few that take longer are diverging.
_EXPLORE_BRIEFLY = StoppingCriteria(steps=14, window=2, gain=0.003)
_SETTLE_BRIEFLY = SETTLE._replace(steps=36)
_GRID_STARTS = 2  # on measured fibres, one start misses the best fit in 9% of voxels, and two in 1%
_RIVAL = 0.85  # times the highest lobe: the grid is too coarse to rank lobes that are closer
_CLEAR = 0.5  # times the weakest term: a fit this near the least conceivable error has missed no term


def approximate(search: TermSearch, track: Fits, rank: int, unfolding: Catalecticant | None) -> list[Fits]:
    """Fits of at most `rank` terms for the batch elements of an empty track.

    `unfolding` is the whole batch's.
    """
    ws, done, direct = search.ws, [], None
    left: Fits | None = track
    if unfolding is not None and 1 < rank < search.least and is_identifiable(search.space, rank):
        direct, found = read(search, track, rank, unfolding)
        direct, beyond = search.settled(direct), ws.arange(unfolding.sizes.shape[1])
        excess = direct.fit.error**2 - ws.xp.sum(unfolding.sizes**2 * ws.cast(beyond >= rank), axis=1)
        clear = (
            found & (excess < (_CLEAR * unfolding.sizes[:, rank - 1]) ** 2) & search.is_settled(direct.fit)
        )
        (finished, direct), left = split(ws, direct, clear), split(ws, track, clear)[1]
        done = [finished] if finished else []
    elif rank >= search.least:
        done, missed = shortest(search, track, rank, unfolding)
        left = (
            concat(ws, [replace(take(ws, track, part.element), work=part.work) for part in missed])
            if missed
            else None
        )
    if not left:
        return done
    if has_grid(search.space):
        return [*done, _from_the_grid(search, left, rank)]
    if rank == 1:
        assert isinstance(left.fit.target, Packed)
        search.reserve(len(left), 1, candidate_bytes(search.space, start_count(search.effort) // 4))
        lobe = dominant_eigenvector(left.fit.target, search.request.positive, search.effort)
        return [
            *done,
            search.settled(replace(left, fit=search.started(left, lobe, ridge=0.0).under(search.exploring))),
        ]
    explored = _grown(search, left, rank)
    return [*done, settled_or_held(search, search.better(direct, explored) if direct else explored, SETTLE)]


def _from_the_grid(search: TermSearch, track: Fits, rank: int) -> Fits:
    xp, target, tries = search.ws.xp, track.fit.target, math.ceil(_GRID_STARTS * search.effort**0.5)
    assert isinstance(target, Packed)
    if rank == 1 and tries <= _GRID_STARTS:
        return _on_the_highest_lobe(search, track, two_lobes(target, search.request.positive))
    picks = greedy_vectors(target, rank - 1 + tries, search.request.positive)
    starts = _with_each(search, picks[..., : rank - 1], picks[..., rank - 1 :])
    if search.effort > 1:
        starts = xp.concat([starts, search.restarts(len(track), rank)])
    explored = search.explored(track, starts, stopping=_EXPLORE_BRIEFLY if search.effort <= 1 else EXPLORE)
    return settled_or_held(search, explored, _SETTLE_BRIEFLY if search.effort <= 1 else SETTLE)


def _on_the_highest_lobe(search: TermSearch, track: Fits, picks: Array) -> Fits:
    """One term cannot cancel, and the grid puts it nearly on top. So it only has to settle."""
    ws, xp = search.ws, search.ws.xp
    heights = track.fit.target.values(picks)
    if search.request.positive:
        heights = xp.maximum(heights, ws.eps)

    def settled(track: Fits, pick: int) -> Fits:
        weights, vectors = (
            ws.take(array[..., pick : pick + 1], track.element, axis=0) for array in (heights, picks)
        )
        start = TermFit.of(track.fit.target, weights, vectors, search.exploring)
        return search.settled(replace(track, fit=start), _SETTLE_BRIEFLY)

    first = settled(replace(track, element=ws.arange(len(track))), 0)
    rival = xp.abs(heights[:, 1]) > _RIVAL * xp.abs(first.fit.weights[:, 0])
    return replace(
        update(ws, first, rival, lambda some: search.better(some, settled(some, 1))), element=track.element
    )


def _grown(search: TermSearch, track: Fits, rank: int) -> Fits:
    """The best of a fit with one term fewer plus each of a few lobes of its residual, and of fixed starts."""
    xp = search.ws.xp
    while (terms := search.length(track.fit)) < rank - 1:
        # Once the effort is spent, the fit doubles at a time.
        stride = terms // GROWTH if bool(xp.any(search.has_effort(track))) else terms
        track = search.extended(track, max(1, min(stride, rank - 1 - terms)))
    track, added = search.candidates(track, RESTARTS if bool(xp.any(search.has_effort(track))) else 1)
    return search.or_restarted(search.explored(track, _with_each(search, track.fit.vectors, added)))


def _with_each(search: TermSearch, vectors: Array, lasts: Array) -> Array:
    """Starts (ways * B, n, R + 1) that differ in their last vector, the one that greed gets wrong."""
    xp = search.ws.xp
    return xp.concat(
        [xp.concat([vectors, lasts[..., start : start + 1]], axis=-1) for start in range(lasts.shape[-1])]
    )


def settled_or_held(search: TermSearch, explored: Fits, stopping: StoppingCriteria) -> Fits:
    """The nearest local minimum; or where the weights would diverge, the one with a penalty on them."""
    ws, xp, free = search.ws, search.ws.xp, search.settled(explored, stopping)
    if search.request.positive:  # such weights cannot cancel
        return free

    def held_back(track: Fits) -> Fits:
        logger.info("the terms of %d tensors diverge and cancel, so their weights are held back", len(track))
        fit = track.fit
        # The regularisation's pull, rounded: a penalty that small changes of the tensor leave as it is.
        penalty = 2 ** xp.round(xp.log2(fit.ridge + ws.eps**2))
        start = TermFit.of(fit.target, fit.weights, fit.vectors, search.settling, penalty)
        track = search.best_of(track, start, stopping)
        return replace(track, fit=track.fit.under(search.exploring))

    settled = search.is_settled(free.fit)
    return update(ws, replace(free, fit=choose(ws, settled, free.fit, explored.fit)), ~settled, held_back)
