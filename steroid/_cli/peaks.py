"""From an image of spherical harmonics to an image of peaks: three volumes each, direction times size."""

import warnings
from argparse import Namespace
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from steroid._cli.hints import field_backend
from steroid._core.arguments import whole_number
from steroid._core.arrays import HostArray, chunks
from steroid._core.errors import ConvergenceWarning, InputError
from steroid._core.progress import Progress
from steroid._core.status import Status
from steroid._eigenpairs.api import z_eigenpairs
from steroid._io import volumes
from steroid._io.save import writable
from steroid._low_rank.api import low_rank
from steroid._tensor.harmonics import valid_basis
from steroid._tensor.symmetric import SymmetricTensor

_RUN = 2**16  # voxels solved in one call: enough for many workers, in about 100 MiB
_MOST_PEAKS = 1000


def write_peaks(options: Namespace, show_progress: bool) -> dict[str, int]:
    """Returns what was counted on the way."""
    peaks, output = _checked(options)
    counts: Counter[str] = Counter()
    with ExitStack() as stack:
        image = stack.enter_context(volumes.reading(Path(options.file), output.parent))
        mask = options.mask and stack.enter_context(volumes.reading(Path(options.mask), output.parent))
        if mask:
            image.require_mask(mask)
        options.backend = field_backend(options.backend, image.voxels, 3, options.order or 4)
        draft = stack.enter_context(volumes.writing(output, image, 3 * peaks))
        progress = stack.enter_context(Progress(show_progress, image.voxels, " voxels"))
        for run in chunks(image.voxels, _RUN):
            rows = image.rows(run)
            inside = np.nan_to_num(mask.rows(run)[:, 0]) != 0 if mask else np.full(len(rows), True)
            finite, filled = np.isfinite(rows).all(axis=1), rows.any(axis=1)
            chosen, found = inside & finite & filled, np.zeros((len(rows), 3 * peaks))
            counts.update(
                voxels=len(rows),
                masked=int((~inside).sum()),
                empty=int((inside & ~filled).sum()),
                not_finite=int((inside & ~finite).sum()),
                solved=int(chosen.sum()),
            )
            found[chosen] = _peaks(rows[chosen], peaks, options, counts)
            draft.write(run, found)
            progress.finish_elements(len(rows))
    return dict(counts)


def _checked(options: Namespace) -> tuple[int, Path]:
    if options.command not in ("low-rank", "eigenpairs"):
        raise InputError("an image goes to 'steroid low-rank' or 'steroid eigenpairs'")
    if getattr(options, "certify", False):
        raise InputError("--certify is for tensors; an image of peaks has no place for its bounds")
    valid_basis(options.basis)
    name = "rank" if options.command == "low-rank" else "count"
    peaks = getattr(options, name)
    if not isinstance(peaks, int):
        raise InputError(f"an image needs a fixed number of peaks, such as --{name} 3")
    if options.output is None:
        raise InputError("an image needs an output, such as -o peaks.nii.gz")
    return whole_number(peaks, f"--{name}", most=_MOST_PEAKS), writable(options.output, volumes.SUFFIXES)


def _peaks(coefficients: HostArray, peaks: int, options: Namespace, counts: Counter[str]) -> HostArray:
    fitting = options.command == "low-rank"
    tensor = SymmetricTensor.from_spherical_harmonics(
        coefficients,
        basis=options.basis,
        order=options.order,
        kind=options.kind or ("moment" if fitting else "form"),
    )
    shared: dict[str, Any] = {
        name: getattr(options, name) for name in ("effort", "tol", "backend", "max_memory", "workers")
    }
    if fitting:
        sizes, vectors = terms = low_rank(tensor, peaks, nonnegative=options.nonnegative, **shared)
        for status in (Status.REGULARIZED, Status.EFFORT_SPENT):
            counts[status.name.lower()] += int((terms.status == status).sum())
    else:
        # They are counted instead.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            pairs = z_eigenpairs(tensor, peaks, which=options.which, **shared)
        sizes, vectors = pairs.values, pairs.vectors
        counts.update(unsaturated=int((~pairs.saturated).sum()))
    # A vector cannot show the sign of its size, so a negative term would pass for a fibre.
    counts.update(peaks=int((sizes > 0).sum()), negative=int((sizes < 0).sum()))
    scaled = np.where(sizes[:, None, :] > 0, vectors * sizes[:, None, :], 0.0)
    longest_first = np.argsort(-np.nan_to_num(sizes), axis=1, kind="stable")
    return np.take_along_axis(scaled.mT, longest_first[..., None], axis=1).reshape(len(sizes), 3 * peaks)
