"""Learning from an image what its single fibres look like, whatever the order in which its voxels come."""

from collections.abc import Callable, Iterable

import numpy as np

from steroid._core.arrays import HostArray, divide
from steroid._mri.fibres import Finder
from steroid._mri.histogram import Histogram
from steroid._mri.response import WIDEST, Response
from steroid._mri.tissue import BACKGROUND, contrast, grey_level
from steroid._mri.voxels import Harmonics, Moments, powers

PASSES = 2  # over the image
_CLEAR = 0.4  # a voxel with this much anisotropy for its mass surely has fibres
_WHITE = 0.4  # white matter has this share of the strongest anisotropy
_SHARPEST = 0.25  # the share of the single fibres that give the width
# As a rule, this share of the white matter passes for single fibres, or more. The less does, the more of that
# is narrow crossings, which overstate how much a fibre fans.
_USUALLY_SINGLE = 0.5
_SPREAD = 4.5  # median absolute deviations of the masses, which are three standard ones
_SAMPLE = 8192  # voxels of white matter; medians gain little from more
# What is assumed before anything is known, and for an image without single fibres.
_UNKNOWN = Response(strongest=0.0, typical=0.0, width=0.0, fanning=0.1, grey=0.0, lightest=0.0, heaviest=0.0)


def learnt_response(harmonics: Harmonics, runs: Callable[[], Iterable[HostArray]]) -> Response:
    """`runs` goes through all rows of coefficients, anew at each call."""
    anisotropies = Histogram()
    contrasts = Histogram()
    for rows in runs():
        moments = harmonics.moments(rows)
        anisotropies.add(_clear_anisotropy(moments))
        contrasts.add(contrast(moments))
    strongest = anisotropies.top()
    white = _white_matter(harmonics, runs(), strongest)
    if not len(white):
        return _UNKNOWN
    response = _response_of(harmonics, white, strongest)
    if not response.typical:
        return response
    return response._replace(grey=grey_level(contrasts, response))


def _response_of(harmonics: Harmonics, white: HostArray, strongest: float) -> Response:
    """The response from rows of white matter alone, and so without the level of grey matter."""
    # Until it is known how much a fibre fans, only a valley or a clean fit shows a second one.
    cautious = Finder(harmonics, tissue_rules=False, wider=np.inf)
    found = cautious.peaks(white, _UNKNOWN._replace(strongest=strongest))
    singles = harmonics.moments(white[~found[:, 1].any(axis=1)])
    if not len(singles.entries):
        return _UNKNOWN._replace(strongest=strongest)

    width = _width(harmonics, singles)
    sharp = singles.sharpened(width)
    one = harmonics.terms(sharp, 1)
    sharpening = np.median(sharp.anisotropy(2, 4) / singles.anisotropy(2, 4))
    single_share = len(singles.entries) / len(white)
    lightest, heaviest = _range_of(harmonics.moments(white).masses)
    return Response(
        strongest=float(strongest * sharpening),
        typical=float(np.median(one.weights)),
        width=float(np.degrees(width)),
        fanning=float(np.median(one.residuals)) * min(single_share / _USUALLY_SINGLE, 1),
        grey=0.0,
        lightest=lightest,
        heaviest=heaviest,
    )


def _clear_anisotropy(moments: Moments) -> HostArray:
    """That of each voxel, or zero if it is diffuse or mere noise."""
    anisotropy = moments.anisotropy(2, 4)
    masses = moments.masses
    return np.where((anisotropy > _CLEAR * masses) & (anisotropy < BACKGROUND * masses), anisotropy, 0)


def _white_matter(harmonics: Harmonics, runs: Iterable[HostArray], strongest: float) -> HostArray:
    """A sample of its rows. A voxel's lot is in the late digits of its own values, and not in its place."""
    sample = None
    for rows in runs:
        white = rows[_clear_anisotropy(harmonics.moments(rows)) > _WHITE * strongest]
        sample = white if sample is None else np.vstack([sample, white])
        lots = 1000 * divide(sample[:, 1:6].sum(axis=1), sample[:, 0]) % 1
        sample = sample[np.argsort(lots)[:_SAMPLE]]
    return np.zeros((0, 0)) if sample is None else sample


def _range_of(masses: HostArray) -> tuple[float, float]:
    centre = float(np.median(masses))
    spread = _SPREAD * float(np.median(np.abs(masses - centre)))
    return max(centre - spread, 0.0), centre + spread


def _width(harmonics: Harmonics, singles: Moments) -> float:
    """In radians. A blur of width s scales degree 4 by exp(-10 s^2), and degree 2 by exp(-3 s^2)."""
    _, units, residuals = harmonics.terms(singles, 1)
    is_sharp = residuals <= np.quantile(residuals, _SHARPEST)
    lobes = singles.take(is_sharp)
    fibres = Moments(powers(units[is_sharp, 0]))
    second, fourth = (np.vecdot(lobes.of_degree(degree), fibres.of_degree(degree)) for degree in (2, 4))
    ratio = np.clip(np.median(divide(fourth, second)), np.exp(-7 * np.radians(WIDEST - 1e-9) ** 2), 1)
    return float(np.sqrt(np.abs(np.log(ratio)) / 7))
