"""Diffusion MRI: from orientation distributions to the fibres of each voxel."""

from steroid._mri.api import peaks, plot
from steroid._pickles import publish as _publish

__all__ = ["peaks", "plot"]

_publish(globals())
