"""The search for terms with positive weights, at even orders.

Such sums form a convex cone. A fit is the nearest point of that cone once its residual form is nowhere
positive, and wherever the form is positive a new term lowers the error. So a term that loses its weight,
or runs into another, gives its place to the highest lobe; and a place that no lobe can use ends the search.
"""

from dataclasses import replace

from steroid._core.arrays import Array
from steroid._low_rank.least_squares import TermFit
from steroid._low_rank.search import EXPLORE, SETTLE, Fits, TermSearch
from steroid._optimize.batch import choose, update
from steroid._optimize.levenberg_marquardt import StoppingCriteria
from steroid._tensor.vectors import occupied

_SPARE_ROUNDS = 3  # a new term may push an old one out


class PositiveSearch(TermSearch):
    def longer(self, track: Fits, most: int) -> Fits:
        grown = super().longer(track, most)
        if self.length(grown.fit) < self.least:
            return grown
        # Restarts may have led a batch element astray, so it falls back on its last fit, with padding.
        terms, pad = self.length(grown.fit), self.ws.pad
        last = TermFit.of(
            track.fit.target, pad(track.fit.weights, terms), pad(track.fit.vectors, terms), self.exploring
        )
        grown = replace(grown, fit=choose(self.ws, self._gains(grown.fit, last), grown.fit, last))
        return update(self.ws, grown, ~self.succeeds(grown.fit), self.settled)

    def may_grow(self, track: Fits) -> Array:
        return self.has_effort(track) & (self.is_full(track.fit) | (self.length(track.fit) < self.least))

    def settled(self, track: Fits, stopping: StoppingCriteria = SETTLE) -> Fits:
        return self._refilled(self._tidied(track, stopping), self.length(track.fit) + _SPARE_ROUNDS, stopping)

    def _tidied(self, track: Fits, stopping: StoppingCriteria) -> Fits:
        """Settled, with parallel terms made one."""
        track = super().settled(track, stopping)
        ws, xp, fit = self.ws, self.ws.xp, track.fit
        places = ws.arange(self.length(fit))
        parallel = xp.abs(ws.matmul(fit.vectors.mT, fit.vectors)) > 1 - ws.eps**0.5
        copies = xp.any(parallel & (places[:, None] < places), axis=1)
        kept = ws.cast(~copies)
        weights = xp.sum(ws.cast(parallel) * fit.weights[:, None, :], axis=-1) * kept
        track = replace(track, fit=TermFit.of(fit.target, weights, fit.vectors * kept[:, None, :], fit.rules))
        return update(
            ws, track, xp.any(copies, axis=1), lambda some: TermSearch.settled(self, some, stopping)
        )

    def _refilled(self, track: Fits, rounds: int, stopping: StoppingCriteria) -> Fits:
        ws, xp = self.ws, self.ws.xp

        def refill(track: Fits) -> Fits:
            track, added = self.candidates(track, 1)
            fit, empty = track.fit, ~occupied(ws, track.fit.vectors)
            height = fit.residual.values(added)
            first = ws.cast(empty & (xp.cumulative_sum(ws.cast(empty), axis=1) == 1))
            # A term gains half its squared weight over the error, which must show above round-off.
            useful = (height[:, 0] > 0) & (height[:, 0] ** 2 > ws.round_off * fit.error)
            first = first * ws.cast(useful)[:, None]
            start = TermFit.of(
                fit.target, fit.weights + height * first, fit.vectors + added * first[:, None, :], fit.rules
            )
            return update(ws, replace(track, fit=start), useful, fit_again)

        def fit_again(track: Fits) -> Fits:
            explored = self.best_of(track, track.fit, EXPLORE._replace(steps=stopping.steps))
            return self._refilled(self._tidied(explored, stopping), rounds - 1, stopping)

        wanting = ~self.is_full(track.fit) & ~self.succeeds(track.fit)
        return update(ws, track, wanting, refill) if rounds else track

    def _gains(self, fit: TermFit, before: TermFit) -> Array:
        return fit.error < before.error * (1 - self.ws.eps**0.5)
