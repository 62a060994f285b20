"""Nonlinear system identification: from measured signals to a small model that simulates."""

from steroid._core.errors import SimulationWarning
from steroid._pickles import publish as _publish
from steroid._sysid.api import fit_narx
from steroid._sysid.model import NarxModel

__all__ = ["NarxModel", "SimulationWarning", "fit_narx"]

_publish(globals())
