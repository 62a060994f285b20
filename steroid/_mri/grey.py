"""Telling grey matter from white, by a level of contrast that is learnt from the image.

Grey matter has no fibres, but noise gives it some contrast. The level has to lie above that, and below the
contrast of the faintest white matter, which is a crossing of three equal fibres at right angles.
"""

import numpy as np

from steroid._core.arrays import HostArray
from steroid._mri.histogram import Histogram
from steroid._mri.voxels import Moments, powers

# Below this share of a typical fibre's weight, anisotropy is no sign of fibres in any image. A higher share
# empties more crossings, and a lower one fills grey matter with peaks.
WEAKEST = 0.25
_TRUST_IN_FOURTH = 0.7  # degree 4 counts for this much, since deconvolution amplifies its noise
_OF_FAINTEST = 0.72  # the level starts at this share of the faintest crossing's contrast
# Noise may raise the level by this multiple of what one term leaves in a single fibre, and by this factor at
# most. Without those bounds, a valley above a region of crossings could be taken for the one below it.
_OF_FANNING = 3
_MOST_RAISED = 1.7
_NEAR = 1.07  # a voxel within this factor of a level is in doubt there
_FEW = 10  # so many voxels in doubt are no reason to move the level far


def contrast(moments: Moments) -> HostArray:
    """Each voxel's anisotropy, weighted so as to tell fibres from noise. The blur is to be left in."""
    contrast: HostArray = np.hypot(moments.anisotropy(2), _TRUST_IN_FOURTH * moments.anisotropy(4))
    return contrast


def grey_level(contrasts: Histogram, typical: float, width: float, fanning: float) -> float:
    """The level with the fewest voxels in doubt. The last three are the response's; `width` is in radians."""
    if not typical:
        return 0.0
    crossing = Moments(powers(np.eye(3)).mean(axis=0, keepdims=True))
    [faintest] = contrast(crossing.blurred(width))
    lowest = max(WEAKEST, _OF_FAINTEST * faintest)
    highest = min(lowest + _OF_FANNING * fanning, _MOST_RAISED * lowest)
    levels = typical * np.geomspace(lowest, highest)
    in_doubt = contrasts.count_near(levels, _NEAR)
    # An emptied crossing stops a tract, so a higher level has to be clearly the better one.
    costs = (in_doubt + _FEW) * levels
    return float(levels[np.argmin(costs)])
