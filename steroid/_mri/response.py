"""The response: all that the rule for one voxel needs to know of the rest of the image."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from steroid._core.errors import InputError

# No pipeline blurs by more degrees than these. An image without single fibres would seem to.
WIDEST = 18.0


class Response(NamedTuple):
    """What an image's white matter looks like. Weights and masses are in the units of the image."""

    strongest: float  # the weight of the strongest fibres; zero if the image has none
    typical: float  # that of a typical single fibre
    width: float  # the standard deviation of the sharpest lobes, in degrees
    fanning: float  # the residual that one term leaves in a typical single fibre, noise included
    grey: float  # the contrast below which a voxel is grey matter, whatever its mass
    lightest: float  # the range of the voxels' masses
    heaviest: float


def checked_response(given: Any) -> Response:
    if not isinstance(given, Mapping) or set(given) != set(Response._fields):
        raise InputError(f"a response must be a dict of {', '.join(Response._fields)}, as mri.response gives")
    for name, value in given.items():
        most = WIDEST if name == "width" else np.finfo(float).max
        if not isinstance(value, Real) or not 0 <= float(value) <= most:
            raise InputError(f"the response's {name} must be a number from 0 to {most:.3g}, not {value!r}")
    return Response(**{name: float(value) for name, value in given.items()})
