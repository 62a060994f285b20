"""Diffusion MRI: from orientation distributions to the fibres of each voxel."""

from steroid._mri.api import peaks, plot, response
from steroid._pickles import publish as _publish

__all__ = ["peaks", "plot", "response"]

_publish(globals())
