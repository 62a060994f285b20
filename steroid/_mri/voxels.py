"""Orientation distributions as tensors: their moments of order 4, and the non-negative terms of those."""

from functools import cache
from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray, chunks, divide, norm
from steroid._core.context import Context
from steroid._core.memory import Budget
from steroid._core.progress import Progress
from steroid._core.threads import default_workers, in_threads
from steroid._core.workspace import Workspace
from steroid._low_rank import initialisers
from steroid._low_rank.fit import Fit
from steroid._low_rank.refine import refine
from steroid._tensor import tables
from steroid._tensor.harmonics import degree_of, from_entries, to_entries
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space, normalized
from steroid._tensor.terms import leading_signs

_ORDER = 4  # of the fits
_SHARPEST = 8  # the order of the search for valleys
_CHUNK = 4096  # voxels, which stay in the cache
_DEGREES = np.repeat([0, 2, 4], [1, 5, 9])
_BASIS = "tournier07"  # any orthonormal one would do, to tell the degrees apart


class Terms(NamedTuple):
    weights: HostArray  # (B, rank), falling
    units: HostArray  # (B, rank, 3)
    residuals: HostArray  # (B,): as shares of the voxels' anisotropy, and blind to an isotropic part


class Moments(NamedTuple):
    """Tensors of order 4, as their entries (B, 15). A fibre of mass m along x has the moment m x^4."""

    entries: HostArray

    def take(self, voxels: HostArray) -> "Moments":
        return Moments(self.entries[voxels])

    def of_degree(self, *degrees: int) -> HostArray:
        """Return the harmonics of these degrees, scaled so that those of one fibre of mass 1 have norm 1."""
        part: HostArray = self.entries @ _to_degrees(degrees)
        return part

    def blurred(self, width: float) -> "Moments":
        """Apply a Gaussian blur on the sphere, whose standard deviation is `width` radians."""
        return Moments(self.entries @ _scaling(_damping(width)))

    def sharpened(self, width: float) -> "Moments":
        """Undo that blur."""
        return Moments(self.entries @ _scaling(1 / _damping(width)))

    @property
    def masses(self) -> HostArray:
        """The distributions' integrals, which are the moments' traces."""
        exponents = tables.exponents_of(tables.indices(3, _ORDER), 3)
        is_fourth_power = exponents.max(axis=1) == 4
        is_square = np.all(exponents % 2 == 0, axis=1)
        masses: HostArray = self.entries @ np.select([is_fourth_power, is_square], [1, 2])
        return masses

    def anisotropy(self, *degrees: int) -> HostArray:
        """Return the norms (B,) of the part of these degrees, in units of what one fibre of mass 1 has."""
        part = self.of_degree(*degrees)
        unit = np.abs(part).max(initial=0) or 1  # against overflow
        norms: HostArray = unit * norm(part / unit)
        return norms


class Harmonics(NamedTuple):
    """How rows of coefficients are to be read, and who does the work."""

    basis: str
    kind: str
    backend: str
    workers: int | None

    def moments(self, rows: HostArray) -> Moments:
        return Moments(self._entries(rows, _ORDER, "moment"))

    def terms(self, moments: Moments, rank: int) -> Terms:
        """This is `low_rank` without its bounds and last digits, which would take most of the time."""
        ws = Workspace.of(moments.entries).using(self.backend)
        space = Space(ws, 3, _ORDER)
        context = Context(ws.default_tol, 1.0, Budget(), Progress())

        def on_chunk(some: slice) -> tuple[HostArray, ...]:
            chunk = Moments(moments.entries[some])
            targets, peaks, norms = normalized(space, ws.arranged(chunk.entries, 3 * rank))
            fit = Fit.empty(Packed.of(space, targets), True, context)
            starts = initialisers.grid_with_alternatives(fit, rank)
            if rank == 1:
                starts = starts._replace(vectors=starts.vectors[: len(fit)])
            fit = refine(fit, starts).heaviest(rank)
            weights = fit.weights * norms * peaks
            units = (fit.vectors * leading_signs(ws, fit.vectors)).mT
            left = Moments(chunk.entries - np.sum(weights[..., None] * powers(units), axis=1))
            return weights, units, divide(left.anisotropy(2, 4), chunk.anisotropy(2, 4))

        slices = chunks(len(moments.entries), _CHUNK)
        workers = self.workers or default_workers()
        parts = in_threads(on_chunk, slices, workers, context.progress, alone=min(workers, len(slices)) > 1)
        nothing = np.zeros((0, rank)), np.zeros((0, rank, 3)), np.zeros(0)
        return Terms(*(np.concatenate(pieces) for pieces in zip(nothing, *parts, strict=True)))

    def has_valley(self, rows: HostArray, units: HostArray) -> HostArray:
        """Return whether each distribution is lower halfway between two units (B, 2, 3) than at either."""
        first, second = units.swapaxes(0, 1)
        halfway = first + np.copysign(1, np.vecdot(first, second))[:, None] * second
        halfway = divide(halfway, norm(halfway, keepdims=True))
        order = min(degree_of(rows.shape[1]), _SHARPEST)
        form = self._entries(rows, order, "form") * tables.scales(3, order) ** 2
        heights = np.vecdot(powers(np.stack([halfway, first, second]), order), form)
        has_valley: HostArray = heights[0] < heights[1:].min(axis=0)
        return has_valley

    def _entries(self, rows: HostArray, order: int, kind: str) -> HostArray:
        """Those of a tensor of the fibres' distribution."""
        matrix = to_entries(order, self.basis, kind)
        size = tables.count(3, order)
        if self.kind == "form":  # a fibre is a power of the data's own degree, which has to be sharpened
            degree = degree_of(rows.shape[1])
            sharpening = to_entries(degree, self.basis, "form") @ from_entries(degree, self.basis, "moment")
            matrix = np.diagonal(sharpening)[:size, None] * matrix
        entries: HostArray = rows[:, :size] @ matrix
        return entries


def powers(units: HostArray, order: int = _ORDER) -> HostArray:
    """Return the entries (..., N) of the powers of vectors (..., 3)."""
    exponents = tables.exponents_of(tables.indices(3, order), 3)
    x, y, z = (np.vander(axis.ravel(), order + 1, increasing=True).T for axis in np.moveaxis(units, -1, 0))
    entries: HostArray = x[exponents[:, 0]] * y[exponents[:, 1]] * z[exponents[:, 2]]
    return entries.T.reshape(*units.shape[:-1], len(exponents))


@cache
def _to_degrees(degrees: tuple[int, ...]) -> HostArray:
    """The matrix from a moment's entries to some of its harmonics, each weighted as in the tensor's norm."""
    weights = norm(to_entries(_ORDER, _BASIS, "moment") * tables.scales(3, _ORDER))
    matrix = (from_entries(_ORDER, _BASIS, "moment") * weights)[:, np.isin(_DEGREES, degrees)]
    scaled: HostArray = matrix / norm(powers(np.eye(3)[0]) @ matrix)
    return scaled


def _damping(width: float) -> HostArray:
    """The factor by which a blur multiplies each harmonic."""
    factors: HostArray = np.exp(-(width**2) * _DEGREES * (_DEGREES + 1) / 2)
    return factors


def _scaling(factors: HostArray) -> HostArray:
    """The matrix on a moment's entries that multiplies each of its harmonics by a factor."""
    harmonics = from_entries(_ORDER, _BASIS, "moment")
    matrix: HostArray = harmonics * factors @ to_entries(_ORDER, _BASIS, "moment")
    return matrix
