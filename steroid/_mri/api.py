"""`mri.peaks`, `mri.response` and `mri.plot`."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from steroid._core import compiled
from steroid._core.arguments import flag, one_of, positive_number, whole_number
from steroid._core.arrays import Array, HostArray, as_real, chunks, divide, norm
from steroid._core.errors import InputError
from steroid._core.progress import Progress, logger
from steroid._core.workspace import Workspace, on_host
from steroid._mri.fibres import MOST_FIBRES, Finder
from steroid._mri.learning import PASSES, learnt_response
from steroid._mri.response import Response, checked_response
from steroid._mri.voxels import Harmonics
from steroid._plots.directions import plot_field
from steroid._tensor.harmonics import KINDS, MAX_DEGREE, degree_of, valid_basis

RUN = 2**16  # voxels solved in one call: enough for many workers, in about 100 MiB


def peaks(
    coefficients: Any,
    *,
    basis: str,
    count: int = 3,
    kind: str = "moment",
    mask: Any = None,
    sensitivity: float = 1.0,
    separation: float = 25.0,
    threshold: float = 0.1,
    response: Mapping[str, float] | None = None,
    tissue_rules: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> Array:
    """Find the fibres in each voxel of an image of orientation distributions: none, one, two or three.

    What a single fibre looks like is learnt from all the voxels, so pass a whole image, or else its
    `response`. The work is done on the CPU, and for a large image with the `fast` extra if that is installed.

    Parameters
    ----------
    coefficients : array_like, shape (..., N)
        Real spherical harmonics of the even degrees up to 4 or more. Voxels with NaN get no peak.
    basis : {"tournier07", "descoteaux07_legacy", "descoteaux07", "tournier07_legacy"}
        The first is MRtrix's and bonndit's, and the second DIPY's.
    count : int
        How many of each voxel's longest peaks to return, from 1 to 3.
    kind : {"moment", "form"}
        The tensor in which one fibre is one term: "form" for bonndit's default kernel.
    mask : array_like, shape (...), optional
        Not zero in the voxels to use.
    sensitivity : float
        Above 1, more crossings are found, and more false peaks with them.
    separation : float
        The least angle between two peaks, in degrees.
    threshold : float
        The least length of a peak, as a share of that of the image's strongest fibres.
    response : dict, optional
        From `steroid.mri.response`. With it, no voxel's peaks depend on the other voxels.
    tissue_rules : bool
        Leave voxels empty that look like grey matter, fluid or background. Without, only `threshold` does.
    workers, progress
        As for `steroid.decompose`.

    Returns
    -------
    array, shape (..., count, 3)
        Longest first, zero where absent, and in the frame of the coefficients. A peak's length is the
        fibre's part of the distribution's integral.

    See Also
    --------
    response : Learn once what single fibres look like.
    plot : Draw a slice.
    steroid.low_rank : A given number of terms for each voxel.

    Examples
    --------
    >>> import steroid
    >>> crossing = steroid.SymmetricTensor.from_samples([[1, 0, 0], [1, 0, 0], [0, 1, 0]], 8)
    >>> harmonics = crossing.to_spherical_harmonics(basis="tournier07")
    >>> abs(steroid.mri.peaks(harmonics, basis="tournier07")).round(3)
    array([[0.667, 0.   , 0.   ],
           [0.   , 0.333, 0.   ],
           [0.   , 0.   , 0.   ]])
    """
    given = as_real(coefficients, "coefficients")
    count = whole_number(count, "count", most=MOST_FIBRES)
    home = Workspace.of(given)
    image = _Image.of(given, mask)
    harmonics = checked_harmonics(image.data.shape[-1], basis, kind, image.backend, workers)
    finder = checked_finder(harmonics, sensitivity, separation, threshold, tissue_rules)
    known = None if response is None else checked_response(response)
    found = np.zeros((image.inside.size, count, 3), f"f{home.itemsize}")
    passes = 1 if known else 1 + PASSES
    with Progress(flag(progress, "progress"), passes * image.inside.size, " voxels") as bar:
        known = known or image.response(harmonics, bar)
        for places, rows in image.runs(bar):
            found[places] = finder.peaks(rows, known)[:, :count]
    with home.scope():
        return home.from_host(found.reshape(*image.inside.shape, count, 3))


def response(
    coefficients: Any, *, basis: str, kind: str = "moment", mask: Any = None, workers: int | None = None
) -> dict[str, float]:
    """Learn what the single fibres of an image look like, so that a crop or a whole study gets one rule.

    Parameters
    ----------
    coefficients : array_like, shape (..., N)
        A whole image, or several stacked. They must be in the same units as the images that it is used for.
    basis, kind, mask, workers
        As for `peaks`.

    Returns
    -------
    dict
        For ``peaks(..., response=)``. It has plain numbers, so `json` writes it.

        - ``strongest``, ``typical``: the weights of the strongest fibres, and of a typical single one.
        - ``width``: the standard deviation of the sharpest lobes, in degrees.
        - ``fanning``: the relative residual that one term leaves in a typical single fibre.
        - ``grey``: the anisotropy below which a voxel is grey matter. It rises with the noise.
        - ``lightest``, ``heaviest``: the range of the distributions' integrals in white matter.

    See Also
    --------
    peaks : What takes it.

    Examples
    --------
    >>> import numpy as np, steroid
    >>> image = steroid.SymmetricTensor.from_samples(np.eye(3)[:, None], 8)
    >>> harmonics = image.to_spherical_harmonics(basis="tournier07")
    >>> learnt = steroid.mri.response(harmonics, basis="tournier07")
    >>> abs(steroid.mri.peaks(harmonics[0], basis="tournier07", response=learnt, count=1)).round(3)
    array([[1., 0., 0.]])
    """
    image = _Image.of(as_real(coefficients, "coefficients"), mask)
    harmonics = checked_harmonics(image.data.shape[-1], basis, kind, image.backend, workers)
    return image.response(harmonics, Progress())._asdict()


class _Image(NamedTuple):
    data: HostArray  # (..., N), with at least one axis of voxels
    inside: HostArray

    @classmethod
    def of(cls, coefficients: Array, mask: Any) -> "_Image":
        data = np.atleast_1d(on_host(coefficients, "coefficients"))
        grid = data.shape[:-1]
        inside = np.ones(grid, bool) if mask is None else np.nan_to_num(on_host(mask, "mask")) != 0
        if inside.shape != grid:
            raise InputError(f"mask must have the image's shape {grid}, not {inside.shape}")
        return cls(np.atleast_2d(data), inside)

    @property
    def backend(self) -> str | None:
        is_large = compiled.repays_loading(self.inside.size, 3, 4)
        return compiled.NAME if is_large and compiled.is_installed() else None

    def runs(self, bar: Progress) -> Iterator[tuple[HostArray, HostArray]]:
        """Yield the flat places and the rows of the voxels that can be used, some at a time."""
        for run in chunks(self.inside.size, RUN):
            places = run.start + np.flatnonzero(self.inside.flat[run])
            rows = self.data[np.unravel_index(places, self.data.shape[:-1])]
            is_usable = np.isfinite(rows).all(axis=1) & rows.any(axis=1)
            yield places[is_usable], rows[is_usable]
            bar.finish_elements(run.stop - run.start)

    def response(self, harmonics: Harmonics, bar: Progress) -> Response:
        learnt = learnt_response(harmonics, lambda: (rows for _, rows in self.runs(bar)))
        logger.info("%s", learnt)
        return learnt


def checked_harmonics(
    width: int, basis: Any, kind: str, backend: str | None, workers: int | None
) -> Harmonics:
    """For rows of `width` coefficients."""
    if not 4 <= degree_of(width) <= MAX_DEGREE:
        cause = "6 numbers are a diffusion tensor, or harmonics of degree 2; " if width == 6 else ""
        raise InputError(f"{cause}peaks need harmonics up to a degree from 4 to {MAX_DEGREE}")
    workers = None if workers is None else whole_number(workers, "workers")
    return Harmonics(valid_basis(basis), one_of(kind, "kind", KINDS), backend or "numpy", workers)


def checked_finder(
    harmonics: Harmonics, sensitivity: float, separation: float, threshold: float, tissue_rules: bool
) -> Finder:
    for name, value, most in (("separation", separation, 90), ("threshold", threshold, 1)):
        if not isinstance(value, Real) or not 0 <= float(value) <= most:
            raise InputError(f"{name} must be a number from 0 to {most}, not {value!r}")
    sensitivity = positive_number(sensitivity, "sensitivity")
    return Finder(harmonics, sensitivity, separation, threshold, flag(tissue_rules, "tissue_rules"))


def plot(peaks: Any, affine: Any = None, *, axis: int = 2, index: int | None = None, ax: Any = None) -> Any:
    """Draw one slice of peaks with matplotlib: red along x, green along y and blue along z.

    Parameters
    ----------
    peaks : array_like, shape (X, Y, Z, count, 3)
    affine : array_like of shape (4, 4), optional
        The image's, for peaks in the scanner's frame. Without it, they are taken along the array's axes.
    axis, index : int, optional
        The array's axis across the slice, and the slice's place on it: by default the middle.
    ax : matplotlib Axes, optional

    Returns
    -------
    The axes drawn on.

    See Also
    --------
    peaks : What finds them.

    Examples
    --------
    >>> import numpy as np, steroid
    >>> axes = steroid.mri.plot(np.ones((4, 4, 1, 1, 3)), np.diag([-2, 2, 2, 1]))
    """
    vectors = np.nan_to_num(on_host(peaks, "peaks").astype(float))
    if vectors.ndim != 5 or vectors.shape[-1] != 3:
        raise InputError(f"peaks must have shape (X, Y, Z, count, 3), not {vectors.shape}")
    lengths = norm(vectors)
    return plot_field(lengths, divide(vectors, lengths[..., None]).mT, ax, axis, index, affine)
