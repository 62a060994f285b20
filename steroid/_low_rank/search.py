"""The moves of the search for few terms.

A fit *explores* with its weights restrained and by Gauss-Newton steps, which converge from afar. The
best one then *settles* with its weights free and by Newton's steps, which converge to full precision.
"""

import math
import sys
from dataclasses import replace
from typing import NamedTuple

from steroid._core.arrays import Array, norm
from steroid._core.memory import Budget
from steroid._core.progress import Progress
from steroid._core.seeded import restart_vectors
from steroid._eigenpairs.grid import greedy_vectors, has_grid
from steroid._eigenpairs.starts import candidate_bytes, candidates
from steroid._low_rank.catalecticant import catalecticant_bytes, halves
from steroid._low_rank.least_squares import Rules, TermFit, is_direct, refine_bytes
from steroid._optimize.batch import choose, repeat, update
from steroid._optimize.levenberg_marquardt import StoppingCriteria
from steroid._optimize.search import Search, Track, goal_within
from steroid._tensor.form import Form
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space
from steroid._tensor.vectors import occupied

EXPLORE = StoppingCriteria(steps=200, window=8, gain=0.05)
SETTLE = StoppingCriteria(steps=200, window=1, gain=1e-13, damping=1e-6, relax=0.1)
RESTARTS = 3
EXACT = 64  # times eps: an error that is all round-off
_DROPS = 2  # the weakest terms that shrinking tries to do without
_MAX_WEIGHT = 20  # times the weights of a hard tensor: larger ones cancel, as a rule on their way to infinity
_TAME_IF_CERTAIN = 50  # times that, where an exact fit at the lower bound shows them to be the tensor's own
_TAME_IF_INEXACT = 5  # times that, for an approximation, which nobody takes for the truth
_RESTRAINT = 8  # over the square of the tame size: weights of that size cost a factor of e^4
_START_RIDGE = 1e-4  # a start's vectors are rough, so its weights should not cancel to fit them
_ROUGH_DIGITS = 0.3  # the share of the digits down to which a rough fit's error is trusted
_REFINING_DAMPING = 1e-6
_NEARLY = 2  # times the goal: a restrained fit this near may get there once it is free
GROWTH = 6  # a long fit grows by this part of itself at a time; shrinking takes back what was too much
_NEAR_THE_BOUND = 2  # terms

Fits = Track[TermFit]


class Request(NamedTuple):
    tol: float
    positive: bool = False  # weights must be; at odd orders that is a matter of turning vectors
    effort: float = 1.0
    least: int = 0  # the terms that the tolerance is already known to need


class TermSearch(Search[TermFit]):
    """Fits to targets of unit norm, which all need at least `least` terms to come within the tolerance."""

    def __init__(
        self, space: Space, least: int, request: Request, budget: Budget, progress: Progress
    ) -> None:
        super().__init__(space.ws, request.effort, progress)
        self.space, self.least, self.request, self.budget = space, least, request, budget
        self.goal = goal_within(request.tol, self.ws.eps, 4 * self.ws.eps)
        # The natural weight over the root of N, each of which may be too large for a float.
        self.tame = (
            _MAX_WEIGHT * math.prod((space.dim + 2 * k) / (space.dim + k) for k in range(space.order)) ** 0.5
        )
        self.exploring = Rules(regularization=_RESTRAINT / self.tame**2, positive=request.positive)
        self.settling = Rules(newton=True, positive=request.positive)

    def length(self, fit: TermFit) -> int:
        return int(fit.weights.shape[1])

    def step_work(self, fit: TermFit) -> float:
        dim, terms = fit.vectors.shape[1:]
        solving = (terms * dim) ** 3 if is_direct(dim, terms) else 2000 * terms**2 * dim
        return float(30 * terms * min(self.space.size, sys.maxsize) + solving)

    def merit(self, fit: TermFit) -> Array:
        # Relative errors are at most one, so any tame fit beats any other.
        return fit.error + self.ws.cast(~self.is_tame(fit))

    def succeeds(self, fit: TermFit) -> Array:
        return (fit.error <= self.goal) & self.is_tame(fit)

    def is_tame(self, fit: TermFit) -> Array:
        tame = fit.size <= self.tame
        if self.length(fit) > self.least:
            return tame
        return tame | ((fit.error <= EXACT * self.ws.eps * fit.size) & (fit.size <= self.widest))

    @property
    def widest(self) -> float:
        """The size beyond which weights are not believed, whatever the error."""
        return self.tame * (_TAME_IF_CERTAIN if self.ws.itemsize == 8 else 1)

    def empty(self, target: Form) -> Fits:
        batch_size = target.norms().shape[0]
        weights, vectors = self.ws.zeros(batch_size, 0), self.ws.zeros(batch_size, self.space.dim, 0)
        return self.begin(TermFit.of(target, weights, vectors, self.exploring))

    def longer(self, track: Fits, most: int) -> Fits:
        """Add the terms that best explain the residual. Where a sum is likely, also start afresh."""
        terms = self.length(track.fit)
        if terms >= self.least:
            stride = max(1, terms // GROWTH)
        else:  # no success is possible yet, so hurry
            stride = min(self.least - terms, self.least if has_grid(self.space) else max(1, terms // 2))
        track = self.extended(track, min(stride, most - terms))
        terms = self.length(track.fit)
        if terms < self.least:
            return track
        track = self.released(track)
        if terms <= self.least + _NEAR_THE_BOUND or terms * self.space.dim >= self.space.size:
            track = self.or_restarted(track)
        return track

    def shorter(self, track: Fits) -> Fits:
        ws, xp, fit = self.ws, self.ws.xp, track.fit
        rising = ws.columns(fit.vectors, xp.argsort(xp.abs(fit.weights), axis=-1))
        drops = range(min(_DROPS, self.length(fit)))
        starts = [
            xp.concat([rising[..., :dropped], rising[..., dropped + 1 :]], axis=-1) for dropped in drops
        ]
        return self.or_restarted(self.released(self.explored(track, xp.concat(starts))))

    def extended(self, track: Fits, count: int) -> Fits:
        fit = track.fit
        assert isinstance(fit.residual, Packed)
        if has_grid(self.space) and not self.length(fit):
            return self.explored(track, greedy_vectors(fit.residual, count, self.request.positive))
        track, added = self.candidates(track, count)
        terms = self.length(fit) + count
        return self.explored(
            track, self.ws.xp.concat([fit.vectors, added], axis=-1), self.ws.pad(fit.weights, terms)
        )

    def candidates(self, track: Fits, count: int) -> tuple[Fits, Array]:
        """The track with the work of finding them, and vectors (B, n, count) for new terms."""
        assert isinstance(track.fit.residual, Packed)
        self.reserve(len(track), self.length(track.fit), candidate_bytes(self.space, count))
        tree_work = 10 * halves(self.space)[0].size ** 3
        added = candidates(track.fit.residual, count, self.request.positive)
        return replace(track, work=track.work + float(tree_work)), added

    def or_restarted(self, track: Fits) -> Fits:
        """Batch elements that have not succeeded try fixed starts too."""

        def restarted(track: Fits) -> Fits:
            starts = self.restarts(len(track), self.length(track.fit))
            return self.better(track, self.released(self.explored(track, starts)))

        return update(self.ws, track, ~self.succeeds(track.fit) & self.has_effort(track), restarted)

    def may_be_unique(self, terms: int) -> bool:
        """Whether so many terms could be the tensor's own, though its unfolding does not show them."""
        return self.least < terms < self.space.size / self.space.dim

    def restarts(self, batch_size: int, terms: int) -> Array:
        """Vectors (ways * B, n, terms) that owe nothing to the tensor."""
        ws, tries = self.ws, restart_count(self.effort)
        table = ws.table(restart_vectors, self.space.dim, terms, tries)
        return ws.take(table, ws.arange(tries * batch_size) // batch_size, axis=0)

    def started(
        self, track: Fits, vectors: Array, weights: Array = None, ridge: float = _START_RIDGE
    ) -> TermFit:
        """Rough fits (ways * B) with these vectors and their least-squares weights.

        The ridge pulls to `weights`, if given. To undo an accurate fit would drown a tiny new term.
        """
        ws, (starts, _, terms) = self.ws, vectors.shape
        self.reserve(starts, terms)
        target = repeat(ws, track.fit.target, len(track), starts // len(track))
        return TermFit.projected(
            target, vectors, self.exploring._replace(rough=True), ws.zeros(starts) + ridge, weights
        )

    def explored(
        self, track: Fits, vectors: Array, weights: Array = None, stopping: StoppingCriteria = EXPLORE
    ) -> Fits:
        """The best of these starts, explored roughly, and then on the true residual if that is small."""
        floor = self.ws.eps**_ROUGH_DIGITS
        track = self.best_of(track, self.started(track, vectors, weights), stopping._replace(floor=floor))
        track = replace(track, fit=track.fit.under(self.exploring))
        return update(
            self.ws,
            track,
            track.fit.error < 2 * floor * self.ws.xp.maximum(track.fit.size, 1.0),
            self.refined,
        )

    def refined(self, track: Fits) -> Fits:
        return self.best_of(track, track.fit, EXPLORE._replace(damping=_REFINING_DAMPING))

    def released(self, track: Fits) -> Fits:
        error = track.fit.error
        return update(self.ws, track, (error > self.goal) & (error < _NEARLY * self.goal), self.settled)

    def settled(self, track: Fits, stopping: StoppingCriteria = SETTLE) -> Fits:
        """The nearest local minimum, unless that would lose a success."""

        def settle(track: Fits) -> Fits:
            free = self.best_of(track, track.fit.under(self.settling), stopping)
            fit = free.fit.under(self.exploring)
            lost = self.succeeds(track.fit) & ~self.succeeds(fit)
            return replace(free, fit=choose(self.ws, lost, track.fit, fit))

        return update(self.ws, track, track.fit.error > EXACT * self.ws.eps, settle)

    def is_settled(self, fit: TermFit) -> Array:
        """Whether the fit is a local minimum, rather than a stop on the way to infinity."""
        eps, slope = self.ws.eps, norm(norm(fit.slopes, 1), 1)
        bounded = self.is_tame(fit) | ((fit.error > self.goal) & (fit.size <= _TAME_IF_INEXACT * self.tame))
        return (slope <= 8 * eps**0.5 * fit.error + EXACT * eps) & bounded

    def is_full(self, fit: TermFit) -> Array:
        return self.ws.xp.all(occupied(self.ws, fit.vectors), axis=1)

    def reserve(self, batch_size: int, terms: int, extra: int = 0) -> None:
        each = refine_bytes(self.space, terms) + extra
        self.budget.require(catalecticant_bytes(self.space) + batch_size * each, f"fitting {terms} terms")


def restart_count(effort: float) -> int:
    """More effort goes half into more starts, and half into going on for longer."""
    return math.ceil(RESTARTS * math.sqrt(effort))
