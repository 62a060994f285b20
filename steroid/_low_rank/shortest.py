"""The shortest sum within the tolerance: read it off the unfolding; or else grow a fit, then shrink it."""

from dataclasses import replace
from typing import NamedTuple

from steroid._core.arrays import Array
from steroid._eigenpairs.grid import has_grid
from steroid._low_rank.catalecticant import (
    Catalecticant,
    is_identifiable,
    recovery_bytes,
    singular_values,
    widest_gap,
)
from steroid._low_rank.least_squares import TermFit
from steroid._low_rank.search import EXACT, EXPLORE, Fits, TermSearch
from steroid._optimize.batch import concat, groups, split, take, update
from steroid._tensor.equilibration import equilibrated, from_equilibrated, is_ill_conditioned
from steroid._tensor.packed import Packed

_REAL_GAP = 2  # a smaller drop of the singular values is not worth a reading
_ROUND_OFF = 1000  # times eps: what an exact fit to a balanced tensor may miss by, before any growth


class Outcome(NamedTuple):
    met: list[Fits]
    missed: list[Fits]


def shortest(search: TermSearch, track: Fits, most: int, unfolding: Catalecticant | None = None) -> Outcome:
    """Sums of at most `most` terms for the batch elements of an empty track.

    `unfolding` is the whole batch's.
    """
    met, left = _read_off(search, track, most, unfolding)
    finished: list[Fits] = []
    if left and search.request.tol <= search.ws.default_tol:  # a looser fit would be to the magnified noise
        finished, left = _equilibrated(search, left, most)
    grown, missed = search.grow(left, most) if left else ([], [])
    kept = [part for found in finished for part in _or_plainly(search, found)]
    return Outcome([*kept, *_shrunk(search, met + grown)], missed)


def read(search: TermSearch, track: Fits, rank: int, unfolding: Catalecticant | None) -> tuple[Fits, Array]:
    """Fits of `rank` terms from the unfolding, and for which batch elements (B,) that worked."""
    ws, target = search.ws, track.fit.target
    assert isinstance(target, Packed)
    search.reserve(len(track), rank, recovery_bytes(search.space, rank))
    if unfolding is None:
        unfolding = Catalecticant.of(target)
    elif unfolding.values.shape[0] > 1:
        unfolding = take(ws, unfolding, track.element)
    vectors, found = unfolding.vectors(rank)
    track = replace(track, fit=search.started(track, vectors, ridge=0.0).under(search.exploring))
    rough = found & (track.fit.error > EXACT * ws.eps)
    return update(ws, track, rough, lambda some: search.best_of(some, some.fit, EXPLORE)), found


def _read_off(
    search: TermSearch, track: Fits, most: int, unfolding: Catalecticant | None
) -> tuple[list[Fits], Fits | None]:
    """The batch elements whose terms are in plain sight, and the empty track of the others."""
    ws, space, least = search.ws, search.space, search.least
    met: list[Fits] = []

    def sift(before: Fits, attempt: Fits) -> Fits | None:
        success = search.succeeds(attempt.fit)
        met.extend(filter(None, split(ws, attempt, success)[:1]))
        return split(ws, replace(before, work=attempt.work), success)[1]

    left: Fits | None = track
    if not is_identifiable(space, least):
        return met, left
    if has_grid(space):  # one greedy start costs less than the reading, and as a rule is enough
        left = sift(track, search.extended(track, least))
    if left:
        left = sift(left, read(search, left, least, unfolding)[0])
    if not left:
        return met, None
    # A tolerance well above the noise puts the bound before the gap.
    assert isinstance(left.fit.target, Packed)
    sizes = singular_values(left.fit.target) if unfolding is None else take(ws, unfolding, left.element).sizes
    gaps, drops = widest_gap(space, sizes, least)
    rest = []
    for rank, rows in groups(ws, ws.xp.where(drops > _REAL_GAP, gaps, least)):
        some: Fits | None = take(ws, left, rows)
        if some and least < rank <= most and is_identifiable(space, rank):
            some = sift(some, read(search, some, rank, unfolding)[0])
        rest += [some] if some else []
    return met, concat(ws, rest) if rest else None


def _equilibrated(search: TermSearch, track: Fits, most: int) -> tuple[list[Fits], Fits | None]:
    """Search uneven batch elements in balanced variables.

    The others, and the failures, keep their empty track.
    """
    ws, xp, space = search.ws, search.ws.xp, search.space
    assert isinstance(track.fit.target, Packed)
    uneven, even = split(ws, track, is_ill_conditioned(track.fit.target))
    if uneven is None:
        return [], even
    assert isinstance(uneven.fit.target, Packed)
    target, back, growth = equilibrated(uneven.fit.target)
    # The tolerance there follows the round-off, in whole decades so that batch elements can share a search.
    noise = xp.minimum(xp.maximum(_ROUND_OFF * ws.eps * growth, search.request.tol), ws.eps**0.4)
    met, left = [], [even]
    for decade, rows in groups(ws, xp.floor(xp.log10(noise) + 0.5)):
        request = search.request._replace(tol=10.0**decade, effort=search.effort / 2)
        inner = type(search)(space, search.least, request, search.budget, search.progress)
        start = replace(inner.empty(take(ws, target, rows)), element=rows)
        seen, unseen = _read_off(inner, start, most, None)
        grown, missed = inner.grow(unseen, most) if unseen else ([], [])
        left += [replace(take(ws, uneven, part.element), work=part.work) for part in missed]
        for part in _shrunk(inner, seen + grown):
            before = replace(take(ws, uneven, part.element), work=part.work)
            terms = from_equilibrated(
                part.fit.weights, part.fit.vectors, ws.take(back, part.element, axis=0), space.order
            )
            after = replace(before, fit=TermFit.of(before.fit.target, *terms, search.exploring))
            after = update(ws, after, after.fit.error > search.goal, search.settled)
            success = (after.fit.error <= search.goal) & (after.fit.size <= search.widest)
            met.append(split(ws, after, success)[0])
            left.append(split(ws, before, success)[1])
    rest = [part for part in left if part]
    return [part for part in met if part], concat(ws, rest) if rest else None


def _or_plainly(search: TermSearch, found: Fits) -> list[Fits]:
    """Where the weights differ and not the units, a shorter sum may show without balancing."""
    ws, terms = search.ws, search.length(found.fit)
    if not search.may_be_unique(terms - 1):
        return [found]
    grown, missed = search.grow(replace(search.empty(found.fit.target), work=found.work), terms - 1)
    shorter = [
        replace(part, element=ws.xp.take(found.element, part.element)) for part in _shrunk(search, grown)
    ]
    return shorter + [take(ws, found, part.element) for part in missed]


def _shrunk(search: TermSearch, tracks: list[Fits]) -> list[Fits]:
    return [search.settled(part) for part in search.shrink(tracks, search.least)]
