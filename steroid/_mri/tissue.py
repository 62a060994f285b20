"""The tissue rules: which voxels have no fibre, because they are grey matter, fluid or background.

Grey matter has no direction, but noise gives it some contrast. The faintest white matter is a crossing of
three equal fibres at right angles, and in strong noise the two meet. Two more signs then tell them apart. The
image's histogram may have a valley between them. And a crossing has the mass of any other white matter, which
grey matter need not have.
"""

import numpy as np

from steroid._core.arrays import HostArray
from steroid._mri.histogram import Histogram
from steroid._mri.response import Response
from steroid._mri.voxels import Moments, powers

# Below this share of a typical fibre's weight, anisotropy is no sign of fibres in any image. A higher share
# empties more crossings, and a lower one fills grey matter with peaks.
_WEAKEST = 0.25
_OF_FAINTEST = 0.72  # nor is this share of the faintest crossing's contrast, which is more if lobes are sharp
# Degree 4 counts for this much in the contrast, since deconvolution amplifies its noise.
_TRUST_IN_FOURTH = 0.7
# Noise adds up to this multiple of what one term leaves in a single fibre. Real fibres also fan, which is no
# noise, so the level is raised by the second factor at most.
_OF_FANNING = 2
_MOST_RAISED = 1.7
_NEAR = 1.07  # a voxel within this factor of a level is in doubt there
_FEW = 10  # so many voxels in doubt are no reason to move the level far
_EXPLAINED = 0.05  # a faint voxel is kept if its terms leave less than this residual
# A distribution that is nowhere negative has no more anisotropy than mass. With this many times more, it is
# the noise of the background.
BACKGROUND = 1.6


def has_no_fibre(
    blurred: Moments, sharp: Moments, residuals: HostArray, response: Response, sensitivity: float
) -> HostArray:
    """The moments come with the image's blur and without. `residuals` are what their fitted terms leave."""
    masses = blurred.masses
    anisotropy = sharp.anisotropy(2, 4)
    has_white_mass = (response.lightest <= masses) & (masses <= response.heaviest)
    if response.typical:
        _, most_noise = _bounds(response)
        level = np.where(has_white_mass, response.grey, max(response.grey, most_noise))
        weakest = np.full_like(masses, _WEAKEST * response.typical)
    else:  # nothing was learnt, so each voxel is measured against itself
        level = weakest = _WEAKEST * masses
    is_grey = contrast(blurred) < level / sensitivity
    is_explained = (residuals < _EXPLAINED) & (anisotropy > weakest / sensitivity)
    is_background = anisotropy > BACKGROUND * masses
    has_no_fibre: HostArray = is_background | (is_grey & ~is_explained)
    return has_no_fibre


def contrast(moments: Moments) -> HostArray:
    """Each voxel's anisotropy, weighted so as to tell fibres from noise."""
    contrast: HostArray = np.hypot(moments.anisotropy(2), _TRUST_IN_FOURTH * moments.anisotropy(4))
    return contrast


def grey_level(contrasts: Histogram, response: Response) -> float:
    """The contrast at which the fewest voxels are in doubt. `response.grey` is not read."""
    levels = np.geomspace(*_bounds(response))
    in_doubt = contrasts.count_near(levels, _NEAR)
    # An emptied crossing stops a tract, so a higher level has to be clearly the better one.
    costs = (in_doubt + _FEW) * levels
    return float(levels[np.argmin(costs)])


def _bounds(response: Response) -> tuple[float, float]:
    """The contrast that white matter exceeds, and the one that noise stays below."""
    crossing = Moments(powers(np.eye(3)).mean(axis=0, keepdims=True))
    [faintest] = contrast(crossing.blurred(np.radians(response.width)))
    low = max(_WEAKEST, _OF_FAINTEST * faintest)
    high = np.clip(_WEAKEST + _OF_FANNING * response.fanning, low, _MOST_RAISED * low)
    return low * response.typical, high * response.typical
