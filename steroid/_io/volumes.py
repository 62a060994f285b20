"""NIfTI images, read and written a run of voxels at a time, so that memory does not grow with them.

NIfTI stores one whole volume after another, and gzip cannot jump between them. So compressed images
pass through plain temporary files.
"""

import gzip
import math
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._core.extras import import_extra
from steroid._io.save import replacing

SUFFIXES = (".nii", ".nii.gz")

_SAME_PLACE = 1e-2  # of a voxel; tools round an affine differently
_QUICK_GZIP = 1  # higher levels gain next to nothing on floats


def is_volume(path: str) -> bool:
    return path.lower().endswith(SUFFIXES)


class Volume:
    """An image with a row of numbers for each voxel."""

    def __init__(self, image: Any) -> None:
        self.image, self.grid = image, (*image.shape, 1, 1)[:3]
        self.voxels, self.width = math.prod(self.grid), math.prod(image.shape[3:])
        self._table = image.dataobj.reshape((self.voxels, self.width))

    def rows(self, voxels: slice) -> HostArray:
        rows = np.asarray(self._table[voxels, :])
        return rows.astype(rows.dtype.newbyteorder("="), order="C")

    def require_mask(self, mask: "Volume") -> None:
        if (mask.grid, mask.width) != (self.grid, 1):
            raise InputError(f"the mask has shape {mask.image.shape}, but the image's grid is {self.grid}")
        ours, theirs = self.image.affine, mask.image.affine
        if np.abs(ours - theirs).max() > _SAME_PLACE * np.abs(ours[:3, :3]).max():
            raise InputError("the mask has another affine than the image; resample it onto the image's grid")


@contextmanager
def reading(path: Path, scratch: Path) -> Iterator[Volume]:
    nibabel = import_extra("nibabel", "nifti")
    damage = (OSError, EOFError, ValueError, zlib.error, nibabel.spatialimages.HeaderDataError)
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        try:
            if file.read(2) == b"\x1f\x8b":
                file.seek(0)
                packed, file = gzip.GzipFile(fileobj=file), stack.enter_context(_temporary(scratch))
                shutil.copyfileobj(packed, file)
            volume = Volume(_image(nibabel, file))
        except damage as error:
            raise InputError(f"{path}: it is not a readable NIfTI image ({error})") from error
        yield volume


def _image(nibabel: Any, file: IO[bytes]) -> Any:
    length, _, start = file.seek(0, 2), file.seek(0), file.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind in (nibabel.Nifti1Image, nibabel.Nifti2Image):
        if kind.header_class.may_contain_header(start):
            image = kind.from_file_map(kind.make_file_map({"image": file}), mmap=False)
            if length < image.dataobj.offset + math.prod(image.shape) * image.dataobj.dtype.itemsize:
                raise ValueError("the file is cut short")
            return image
    raise ValueError("it has no NIfTI header")


class Draft:
    """A float32 image on another's grid, with its affine. What is not written stays zero."""

    def __init__(self, file: IO[bytes], like: Volume, width: int) -> None:
        source = like.image.header
        header = type(source)()
        header.set_data_shape((*like.grid, width))
        header.set_data_dtype(np.float32)
        header.set_zooms((*source["pixdim"][1:4], 1.0))
        header.set_xyzt_units(source.get_xyzt_units()[0])
        header.set_qform(*source.get_qform(coded=True))
        header.set_sform(*source.get_sform(coded=True))
        header.write_to(file)
        self._file, self._start, self._voxels = file, header.get_data_offset(), like.voxels
        file.truncate(self._start + 4 * like.voxels * width)

    def write(self, voxels: slice, rows: HostArray) -> None:
        for volume, values in enumerate(rows.T):
            self._file.seek(self._start + 4 * (volume * self._voxels + voxels.start))
            self._file.write(values.astype(np.float32).tobytes())


@contextmanager
def writing(path: Path, like: Volume, width: int) -> Iterator[Draft]:
    with replacing(path) as file:
        if not path.name.lower().endswith(".gz"):
            yield Draft(file, like, width)
            return
        with _temporary(path.parent) as plain:
            yield Draft(plain, like, width)
            plain.seek(0)
            with gzip.GzipFile("", "wb", _QUICK_GZIP, file, mtime=0) as packed:
                shutil.copyfileobj(plain, packed)


def _temporary(folder: Path) -> IO[bytes]:
    """Beside the output: the system's own temporary folder is often held in memory."""
    return tempfile.TemporaryFile(dir=folder)
