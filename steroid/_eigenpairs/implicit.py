"""The highest local maxima of a form that is known only through its contractions.

Each ascent costs many passes over the data. So few are made, from starts that the data itself suggests.
"""

import math

from steroid._core.arrays import Array, unit_columns
from steroid._core.context import Context
from steroid._core.seeded import random_vectors
from steroid._eigenpairs.data_starts import data_starts, jittered
from steroid._eigenpairs.maxima import KnownMaxima, Maxima
from steroid._eigenpairs.sphere import Points, maximize, per_element
from steroid._eigenpairs.starts import start_count
from steroid._optimize.batch import concat, split
from steroid._tensor.compression import restrict
from steroid._tensor.form import Form
from steroid._tensor.implicit import Implicit
from steroid._tensor.range_finder import largest_core_dim, leading_subspace
from steroid._tensor.samples import Samples
from steroid._tensor.vectors import distinct_columns

_SPARE_DIRECTIONS = 8
_CORE = 20_000  # unique entries
_GENERIC_WORK = 2e7  # operations in one pass for all of a round's generic starts, at effort 1
_TRIAL_STEPS, _SHORTFALL = 2, 0.5


class ImplicitMaxima(Maxima):
    def __init__(self, form: Implicit, count: int, sign: float, context: Context) -> None:
        super().__init__(count, sign, context)
        self.form = form
        self._generic = min(start_count(self.effort), int(_GENERIC_WORK * self.effort / form.pass_work))
        self._data_starts = data_starts(form, count + self._generic, sign, self.progress)

    def patience(self, form: Form) -> int:
        return super().patience(form) if self._generic else math.ceil(self.effort**0.5)

    def _starts(self, form: Form, batch_size: int, turn: int) -> Array:
        ws, dim, _ = form.space
        generic = [self._dense_starts(turn), ws.from_host(random_vectors(dim, self._generic, turn))]
        pool = ws.xp.concat(
            [jittered(self.form, generic[0]), generic[1], next(self._data_starts, ws.zeros(dim, 0))], axis=1
        )
        return (pool if pool.shape[1] else ws.from_host(random_vectors(dim, 1, turn)))[None, ...]

    def _ascended(self, peaks: KnownMaxima, starts: Array, steps: int) -> Points:
        """After a few steps, only those go on that have come near the heights sought."""
        ws, xp = self.form.space.ws, self.form.space.ws.xp
        if self.form.space.order % 2:
            starts = xp.where(self.sign * self.form.values(starts)[:, None, :] < 0, -starts, starts)
        signs = xp.full_like(starts[:, 0, :], self.sign)
        points, converged = maximize(self.form, starts, signs, _TRIAL_STEPS, self.progress.step)
        heights = points.value[:, 0, 0]
        known = -xp.sort(-xp.concat([peaks.heights[0, :], heights]))
        bar = known[self.count - 1] - _SHORTFALL * xp.abs(known[self.count - 1])
        hopeful = split(ws, points, (heights >= bar) & ~converged)[0]
        if hopeful is None:
            return points
        return concat(ws, [points, super()._ascended(peaks, per_element(ws, hopeful.vector, 1), steps)])

    def _dense_starts(self, turn: int) -> Array:
        """Starts (n, k) that spread over all variables: the peaks in the samples' leading subspace, or the
        vector of ones, to which the peak of a non-negative tensor may be near."""
        form, (ws, dim, order) = self.form, self.form.space
        if turn:
            return ws.zeros(dim, 0)
        if not isinstance(form, Samples):
            return unit_columns(ws.zeros(dim, 1) + 1)
        width = min(dim, 2 * self.count + _SPARE_DIRECTIONS, largest_core_dim(order, _CORE))
        basis = leading_subspace(form, width, self.progress)
        core = restrict(form, basis[None, ...])[0]
        inner = Maxima(self.count + 1, self.sign, self.context._replace(tol=ws.eps**0.5))
        return distinct_columns(ws, basis @ inner(core).vectors[0, ...])

    def _classified(self, points: Points) -> tuple[Array, Array]:
        """An ascent from a jittered start does not end on a saddle. Any of its ends may be flat."""
        is_maximum = points.residuals <= self.tol
        return is_maximum, is_maximum
