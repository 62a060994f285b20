"""Further moves for sums whose weights span decades, where strong terms are right long before weak ones.

Rough errors cannot tell such starts apart, so each is followed on its true residual.
"""

from functools import partial

from steroid._core.arrays import Array
from steroid._core.seeded import restart_vectors
from steroid._low_rank.least_squares import TermFit
from steroid._low_rank.search import EXPLORE, Fits, TermSearch, restart_count
from steroid._optimize.batch import repeat, update

_GRADED = 1e-3  # the weakest weight over the strongest; and the error of a fit that nearly succeeds
_SHARE = 0.3  # of the effort: with noise every fit nearly succeeds, and must still grow
_RESEEDINGS, _MOST_RESEEDED = 12, 6  # starts in a round, and how many lengths of the weak end they try
_DROPS = 12
_BYSTANDER = 0.02  # times a dropped weight: weaker terms wait, or its error would blow them away


class GradedSearch(TermSearch):
    def or_restarted(self, track: Fits) -> Fits:
        track = super().or_restarted(track)
        for turn in range(restart_count(self.effort) if self.may_be_unique(self.length(track.fit)) else 0):
            near = (track.fit.error < _GRADED) & ~self.succeeds(track.fit) & self.has_effort(track, _SHARE)
            track = update(self.ws, track, near, partial(self._reseeded, turn))
        return track

    def shorter(self, track: Fits) -> Fits:
        xp, sizes = self.ws.xp, self.ws.xp.abs(track.fit.weights)
        graded = xp.min(sizes, axis=1) < _GRADED * xp.max(sizes, axis=1)
        if not self.may_be_unique(self.length(track.fit) - 1) or not bool(xp.any(graded)):
            return super().shorter(track)
        careful = self._without_one(track)
        return (
            careful
            if bool(xp.all(self.succeeds(careful.fit)))
            else self.better(careful, super().shorter(track))
        )

    def _reseeded(self, turn: int, track: Fits) -> Fits:
        """With new vectors for the weakest terms."""
        ws, xp, terms, tries = self.ws, self.ws.xp, self.length(track.fit), _RESEEDINGS
        falling = ws.columns(track.fit.vectors, xp.argsort(-xp.abs(track.fit.weights), axis=-1))
        fresh = ws.table(restart_vectors, self.space.dim, terms, (turn + 1) * tries)[turn * tries :, ...]
        kept = ws.arange(terms) < terms - 2 - ws.arange(tries)[:, None] % _MOST_RESEEDED
        starts = xp.where(kept[:, None, None, :], falling, fresh[:, None, ...])
        starts = self.started(track, xp.reshape(starts, (tries * len(track), -1, terms)), ridge=0.0)
        return self.better(track, self.best_of(track, starts.under(self.exploring), EXPLORE))

    def _without_one(self, track: Fits) -> Fits:
        """Any term may be the spare one, since a strong term can have been split."""
        ws, xp, fit = self.ws, self.ws.xp, track.fit
        rising = xp.argsort(xp.abs(fit.weights), axis=-1)
        terms = ws.columns(xp.concat([fit.weights[:, None, :], fit.vectors], axis=1), rising)
        drops = range(min(_DROPS, self.length(fit)))
        dropped: Array = xp.concat([terms[:, :1, at : at + 1] for at in drops])
        terms = xp.concat([xp.concat([terms[..., :at], terms[..., at + 1 :]], axis=-1) for at in drops])
        self.reserve(terms.shape[0], terms.shape[-1])
        waiting = terms * ws.cast(xp.abs(terms[:, :1, :]) < _BYSTANDER * xp.abs(dropped))
        target, moving = repeat(ws, fit.target, len(track), len(drops)), terms - waiting
        rest = target.minus(waiting[:, 0, :], waiting[:, 1:, :])
        start = TermFit.projected(
            rest, moving[:, 1:, :], self.exploring._replace(rough=True), 0 * dropped[:, 0, 0]
        )
        track, moved = self.minimized(track, start.under(self.exploring), EXPLORE)
        whole = TermFit.of(
            target, moved.weights + waiting[:, 0, :], moved.vectors + waiting[:, 1:, :], self.exploring
        )
        return self.best_of(track, whole, EXPLORE)
