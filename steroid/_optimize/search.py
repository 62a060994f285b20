"""The search for a short fit, which `low_rank` and `decouple` share.

Grow a fit until it meets the tolerance; then shrink it for as long as it still does. Each move tries
several starts, which are simply more batch elements of the batch, and keeps the best. A subclass says what
the starts are. Every batch element keeps its own count of operations, which bounds its search alike on any
machine and in any batch.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Generic

from steroid._core.arrays import Array
from steroid._core.progress import Progress
from steroid._core.workspace import Workspace
from steroid._optimize.batch import Batch, by_element, choose, concat, split, take
from steroid._optimize.levenberg_marquardt import P, StoppingCriteria, levenberg_marquardt

_WORK = 6e11  # operations at effort 1: about half a minute on two cores
_STEP_OVERHEAD = 2e7  # the operations that the calls of one step are worth, however small its arrays
_SHRINKING = 2  # times that: a fit that took all the effort to find may still be shortened


@dataclass(frozen=True, eq=False)
class Track(Batch, Generic[P]):
    """The search so far, for some batch elements whose fits have the same length."""

    fit: P
    element: Array  # its row in the whole batch
    work: Array

    def __len__(self) -> int:
        return int(self.element.shape[0])


class Search(ABC, Generic[P]):
    def __init__(self, ws: Workspace, effort: float, progress: Progress) -> None:
        self.ws, self.effort, self.progress = ws, effort, progress

    @abstractmethod
    def length(self, fit: P) -> int:
        """The number of its terms or branches."""

    @abstractmethod
    def step_work(self, fit: P) -> float:
        """The operations in one step of one batch element."""

    @abstractmethod
    def merit(self, fit: P) -> Array:
        """What makes one start (B,) better than another: the lower, the better."""

    @abstractmethod
    def succeeds(self, fit: P) -> Array:
        """Which batch elements (B,) are within the tolerance, with terms that do not just cancel."""

    @abstractmethod
    def longer(self, track: Track[P], most: int) -> Track[P]:
        """The next fit, longer by one or more, and at most `most` long."""

    @abstractmethod
    def shorter(self, track: Track[P]) -> Track[P]:
        """The best fit found that is shorter by one."""

    def begin(self, fit: P) -> Track[P]:
        batch_size = fit.error.shape[0]
        return Track(fit, self.ws.arange(batch_size), self.ws.zeros(batch_size))

    def has_effort(self, track: Track[P], factor: float = 1) -> Array:
        return track.work < factor * self.effort * _WORK

    def work_left(self, track: Track[P]) -> float:
        return self.effort * _WORK - float(self.ws.xp.max(track.work))

    def may_grow(self, track: Track[P]) -> Array:
        return self.has_effort(track)

    def grow(self, track: Track[P], most: int) -> tuple[list[Track[P]], list[Track[P]]]:
        """The batch elements that meet the tolerance at some length up to `most`, and those that do not."""
        met, missed = [], []
        going: Track[P] | None = track
        while going and self.length(going.fit) < most:
            going = self.longer(going, most)
            found, going = split(self.ws, going, self.succeeds(going.fit))
            met.append(found)
            if going:
                going, stopped = split(self.ws, going, self.may_grow(going))
                missed.append(stopped)
        return [part for part in met if part], [part for part in (*missed, going) if part]

    def shrink(self, tracks: list[Track[P]], least: int) -> list[Track[P]]:
        """Each batch element's shortest fit that still meets the tolerance, down to the length `least`."""
        ended: list[Track[P] | None] = []
        while tracks:
            # The longest go first, so that batch elements meet on the way down and go on together.
            length = max(self.length(track.fit) for track in tracks)
            longest = concat(self.ws, [track for track in tracks if self.length(track.fit) == length])
            tracks = [track for track in tracks if self.length(track.fit) < length]
            going, done = split(self.ws, longest, self.has_effort(longest, _SHRINKING) & (length > least))
            ended.append(done)
            if going:
                attempt = self.shorter(going)
                success = self.succeeds(attempt.fit)
                ended.append(split(self.ws, going, success)[1])
                tracks += filter(None, split(self.ws, attempt, success)[:1])
        return [part for part in ended if part]

    def best_of(self, track: Track[P], starts: P, stopping: StoppingCriteria) -> Track[P]:
        """Minimise from `starts`, which hold the track's batch elements several times over, and keep the
        best.
        """
        return self.best(*self.minimized(track, starts, stopping))

    def minimized(self, track: Track[P], starts: P, stopping: StoppingCriteria) -> tuple[Track[P], P]:
        """The track with the work that it took, and where each start ended."""
        fits, steps = levenberg_marquardt(self.ws, starts, stopping, self.progress.step)
        total = self.ws.xp.sum(by_element(self.ws, steps + 1, len(track)), axis=1)
        return replace(track, work=track.work + total * (_STEP_OVERHEAD + self.step_work(starts))), fits

    def best(self, track: Track[P], fits: P) -> Track[P]:
        ws, xp, batch_size = self.ws, self.ws.xp, len(track)
        if fits.error.shape[0] > batch_size:
            merits = self.merit(fits)
            tries = xp.argmin(by_element(ws, xp.where(xp.isnan(merits), xp.inf, merits), batch_size), axis=1)
            fits = take(ws, fits, tries * batch_size + ws.arange(batch_size))
        self.progress.report(f"length {self.length(fits)}", lambda: float(xp.max(fits.error)))
        return replace(track, fit=fits)

    def better(self, earlier: Track[P], later: Track[P]) -> Track[P]:
        """Each batch element's better fit, with all the work done so far."""
        improved = self.merit(later.fit) < self.merit(earlier.fit)
        return replace(later, fit=choose(self.ws, improved, later.fit, earlier.fit))


def goal_within(tol: float, eps: float, round_off: float) -> float:
    """Just inside the tolerance, so that `round_off` in measuring the result cannot undo a success."""
    return max(0.999 * tol - round_off, tol / 4, 8 * eps)
