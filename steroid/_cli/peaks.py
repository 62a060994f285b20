"""`steroid peaks`: from an image of spherical harmonics to one of fibres, with three volumes for each."""

import json
from argparse import Namespace
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from steroid._cli.images import Conventions, Voxels
from steroid._cli.pictures import picture_path, save_picture
from steroid._core.arguments import whole_number
from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._core.progress import Progress
from steroid._io import volumes
from steroid._io.save import replacing, writable
from steroid._mri.api import checked_finder, checked_harmonics, plot
from steroid._mri.fibres import MOST_FIBRES
from steroid._mri.learning import PASSES, learnt_response
from steroid._mri.response import Response, checked_response

PLANES = ("sagittal", "coronal", "axial")  # across the scanner's x, y and z


def write_peaks(options: Namespace, show_progress: bool) -> dict[str, Any]:
    """Returns what was assumed, learnt and counted."""
    if not volumes.is_volume(options.file):
        raise InputError(f"{options.file}: peaks takes an image, ending in {', '.join(volumes.SUFFIXES)}")
    conventions = Conventions.of(options)
    count = whole_number(options.count, "--count", most=MOST_FIBRES)
    picture = picture_path(options.plot)
    count_map = options.counts and writable(options.counts, volumes.SUFFIXES)
    response_path = options.response and writable(options.response, (".json",))
    stored = _stored_response(response_path) if response_path and response_path.exists() else None
    counts = Counter[str]()
    fibres = np.zeros(MOST_FIBRES + 1, int)
    with ExitStack() as stack:
        voxels = Voxels(options, stack, 4)
        image = voxels.image
        rotation = conventions.to_scanner(voxels.image.affine)
        harmonics = checked_harmonics(
            image.width, conventions.basis, conventions.kind, voxels.backend, options.workers
        )
        tuning = options.sensitivity, options.separation, options.threshold, options.tissue_rules
        finder = checked_finder(harmonics, *tuning)
        draft = stack.enter_context(volumes.writing(voxels.output, image, 3 * count))
        count_draft = count_map and stack.enter_context(volumes.writing(count_map, image, None))
        shown = _Slice(image, PLANES.index(options.plane), count) if picture else None
        passes = 1 if stored else 1 + PASSES
        progress = stack.enter_context(Progress(show_progress, passes * image.voxels, " voxels"))
        response = stored or learnt_response(
            harmonics, lambda: (rows for _, _, rows in voxels.runs(progress, Counter()))
        )
        for run, chosen, rows in voxels.runs(progress, counts):
            found = np.zeros((len(chosen), MOST_FIBRES, 3))
            found[chosen] = finder.peaks(rows, response)
            found = (found.reshape(-1, 3) @ rotation.T).reshape(found.shape)
            numbers = found.any(axis=2).sum(axis=1)
            fibres += np.bincount(numbers[chosen], minlength=len(fibres))
            draft.write(run, found[:, :count].reshape(-1, 3 * count))
            if count_draft:
                count_draft.write(run, numbers[:, None])
            if shown:
                shown.add(run, found[:, :count])
    if picture and shown:
        save_picture(picture, plot(shown.peaks, image.affine, axis=shown.axis))
    if response_path and not stored:
        with replacing(response_path) as file:
            file.write(json.dumps(response._asdict(), indent=2).encode())
    learnt = {
        "strongest": response.strongest,
        "single_residual": response.fanning,
        "response": response._asdict(),
        "response_was_read": stored is not None,
        "fibres": fibres.tolist(),
    }
    return dict(counts) | learnt | conventions._asdict() | {"output_frame": "scanner"}


def _stored_response(path: Path) -> Response:
    try:
        return checked_response(json.loads(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is no response: {error}; name a new file to learn one") from None


class _Slice:
    """The middle slice across one of the scanner's axes, gathered as the runs go by."""

    def __init__(self, image: volumes.Volume, across: int, count: int) -> None:
        steps = image.affine[:3, :3]
        self.grid = image.grid
        self.axis = int(np.argmax(np.abs(steps[across]) / np.linalg.norm(steps, axis=0)))
        self.peaks = np.zeros((*np.where(np.arange(3) == self.axis, 1, image.grid), count, 3))

    def add(self, run: slice, peaks: HostArray) -> None:
        places = np.array(np.unravel_index(np.arange(run.start, run.stop), self.grid, order="F"))
        places[self.axis] -= self.grid[self.axis] // 2
        is_shown = places[self.axis] == 0
        self.peaks[tuple(places[:, is_shown])] = peaks[is_shown]
