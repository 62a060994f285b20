"""The fibres of each voxel: non-negative terms of its moment of order 4, as many as earn their place.

Deconvolution leaves each fibre as a lobe, whose width depends on the pipeline. Once that blur is undone, a
fibre is one term in any image, and one rule serves for all: a further term must lower the residual by a fixed
amount, plus a share of what the image's single fibres leave. Real fibres also fan out, and a fan passes for a
narrow crossing. So a second term also needs a valley between the two, or else one term must leave more than
it does in the image's single fibres.
"""

from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray, divide
from steroid._mri.response import Response
from steroid._mri.tissue import has_no_fibre
from steroid._mri.voxels import Harmonics, Terms

MOST_FIBRES = 3

# These were tuned on simulated images and real ones; bench/crossings.py scores them on others. Lower values
# of the first three find more crossings, and more false peaks with them.
_GAINS = (0.06, 0.15)  # a second and a third term must lower the residual by so much
_OF_FANNING = 0.55  # and by this share of the residual of a typical single fibre
_WIDER = 2.2  # times that residual: no fan leaves more
_CLEAN = 0.05  # two terms that leave this share of one term's residual are no fan


class Finder(NamedTuple):
    harmonics: Harmonics
    sensitivity: float = 1.0
    separation: float = 25.0  # degrees
    threshold: float = 0.1
    tissue_rules: bool = True
    wider: float = _WIDER  # infinite while the response is being learnt

    def peaks(self, rows: HostArray, response: Response) -> HostArray:
        """For rows (B, N) of coefficients, the fibres (B, 3, 3): longest first, and zero where absent."""
        blurred = self.harmonics.moments(rows)
        moments = blurred.sharpened(np.radians(response.width))
        least = self.threshold * response.strongest
        found = np.zeros((len(rows), MOST_FIBRES, 3))
        left = np.ones(len(rows))  # the residual of the terms in `found`
        tried = np.arange(len(rows))
        before = np.ones(len(rows))
        for rank in range(1, MOST_FIBRES + 1):
            gain = self._gain(rank, response)
            can_gain = before > gain
            tried = tried[can_gain]
            before = before[can_gain]
            terms = self.harmonics.terms(moments.take(tried), rank)
            lengths = _lengths(terms.weights, moments.take(tried).masses)
            is_better = (before - terms.residuals > gain) & (lengths[:, -1] > least)
            is_better &= self._are_apart(terms.units)
            if rank == 2:
                is_better &= self._is_no_fan(rows[tried], terms, before, response)
            found[tried[is_better], :rank] = (lengths[..., None] * terms.units)[is_better]
            left[tried[is_better]] = terms.residuals[is_better]
            before = terms.residuals
        if self.tissue_rules:
            found[has_no_fibre(blurred, moments, left, response, self.sensitivity)] = 0
        return found

    def _gain(self, rank: int, response: Response) -> float:
        if rank == 1:  # the first of three fibres at right angles explains nothing by itself
            return -np.inf
        return (_GAINS[rank - 2] + _OF_FANNING * response.fanning) / self.sensitivity

    def _are_apart(self, units: HostArray) -> HostArray:
        first, second = np.triu_indices(units.shape[1], 1)
        cosines = np.abs(np.vecdot(units[:, first], units[:, second]))
        are_apart: HostArray = np.all(cosines <= np.cos(np.radians(self.separation)), axis=1)
        return are_apart

    def _is_no_fan(self, rows: HostArray, two: Terms, one_leaves: HostArray, response: Response) -> HostArray:
        is_wide = one_leaves > self.wider / self.sensitivity * response.fanning
        is_no_fan: HostArray = is_wide | (two.residuals < _CLEAN * one_leaves)
        is_no_fan[~is_no_fan] = self.harmonics.has_valley(rows[~is_no_fan], two.units[~is_no_fan])
        return is_no_fan


def _lengths(weights: HostArray, masses: HostArray) -> HostArray:
    """The weights (B, rank), scaled down where they would sum to more than the whole distribution."""
    shares = divide(masses, weights.sum(axis=1))
    lengths: HostArray = weights * np.where(masses > 0, np.minimum(shares, 1), 1)[:, None]
    return lengths
