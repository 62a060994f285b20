"""NIfTI and MRtrix images, read and written a run of voxels at a time, in constant memory.

Most store one whole volume after another, and gzip cannot jump between them. So compressed images
pass through plain temporary files.
"""

import gzip
import math
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import permutations, product
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from steroid._core.arrays import HostArray, chunks
from steroid._core.errors import InputError
from steroid._core.extras import import_extra
from steroid._io.mif import MAGIC, MifHeader
from steroid._io.save import replacing

SUFFIXES = (".nii", ".nii.gz", ".mif", ".mif.gz")

_SAME_PLACE = 1e-2  # of a voxel; tools round an affine differently
_MATRIX_INTENTS = (1004, 1005)
_AT_ONCE = 2**18  # numbers
_QUICK_GZIP = 1  # higher levels gain next to nothing on floats


def is_volume(path: str) -> bool:
    return path.lower().endswith(SUFFIXES)


def is_mif(path: str | Path) -> bool:
    return str(path).lower().endswith(SUFFIXES[2:])


class Volume:
    """An image with a row of numbers for each voxel. Voxels are counted in their stored order."""

    def __init__(self, header: Any, numbers: Any) -> None:
        """From a NIfTI or an MRtrix header, and nibabel's proxy for the numbers."""
        self.header = header
        self.width = math.prod(numbers.shape[3:])
        faster = 3
        self._sense = 1
        self.shape = numbers.shape
        self.grid = (*numbers.shape, 1, 1)[:3]
        if isinstance(header, MifHeader):
            self.grid, self.affine = header.as_stored()
            if self.width > 1:
                axis = 3 + int(np.argmax(header.shape[3:]))
                faster = sum(rank < header.ranks[axis] for rank in header.ranks[:3])
                self._sense = -1 if header.is_reversed[axis] else 1
        else:
            self.affine = header.get_best_affine()
        self.voxels = math.prod(self.grid)
        inner = math.prod(self.grid[:faster])
        self._blocks = numbers.reshape((inner, self.width, self.voxels // max(inner, 1)))

    def rows(self, voxels: slice) -> HostArray:
        inner, _, outer = self._blocks.shape
        if outer == 1:
            rows = np.asarray(self._blocks[voxels, :, 0])
        else:
            first = voxels.start // inner
            blocks = np.asarray(self._blocks[:, :, first : -(-voxels.stop // inner)]).transpose(2, 0, 1)
            rows = blocks.reshape(-1, self.width)[voxels.start - first * inner : voxels.stop - first * inner]
        return rows[:, :: self._sense].astype(rows.dtype.newbyteorder("="), order="C")

    def require_harmonics(self) -> None:
        if not isinstance(self.header, MifHeader) and self.header["intent_code"] in _MATRIX_INTENTS:
            raise InputError(
                "the image's intent code says that it holds tensors, and not spherical harmonics"
            )
        if self.width not in (1, *self.shape[3:]):
            raise InputError(f"the image has shape {self.shape}, but spherical harmonics lie along one axis")

    def as_mask_of(self, image: "Volume") -> HostArray:
        """Whether each of the image's voxels is inside. The mask may store the same grid in another order."""
        if (sorted(self.grid), self.width) != (sorted(image.grid), 1):
            raise InputError(f"the mask has shape {self.shape}, but the image's grid is {image.shape[:3]}")
        inside = np.concatenate(
            [np.nan_to_num(self.rows(run)[:, 0]) != 0 for run in chunks(self.voxels, _AT_ONCE)]
        )
        for axes, senses in product(permutations(range(3)), product((1, -1), repeat=3)):
            affine = self.affine[:, [*axes, 3]] * [*senses, 1]
            affine[:, 3] -= affine[:, :3] @ np.where(np.array(senses) < 0, np.array(image.grid) - 1, 0)
            is_same = np.abs(affine - image.affine).max() <= _SAME_PLACE * np.abs(affine[:3, :3]).max()
            if is_same and tuple(self.grid[axis] for axis in axes) == image.grid:
                turned = inside.reshape(self.grid, order="F").transpose(axes)
                return turned[tuple(slice(None, None, sense) for sense in senses)].ravel(order="F")
        raise InputError("the mask has another affine than the image; resample it onto the image's grid")


@contextmanager
def reading(path: Path, scratch: Path) -> Iterator[Volume]:
    nibabel = import_extra("nibabel", "nifti")
    damage = (OSError, EOFError, KeyError, ValueError, zlib.error, nibabel.spatialimages.HeaderDataError)
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        try:
            if file.read(2) == b"\x1f\x8b":
                file.seek(0)
                packed = gzip.GzipFile(fileobj=file)
                file = stack.enter_context(_temporary(scratch))
                _unpack(packed, file, _declared_size(nibabel, packed), scratch)
            file.seek(0)
            if file.read(len(MAGIC)) == MAGIC:
                header = MifHeader.read(file)
                if header.dtype == bool:
                    file, header = _unpacked(file, header, stack.enter_context(_temporary(scratch)))
                layout = (header.shape, header.dtype, header.offset, *header.scaling[::-1])
                numbers = nibabel.arrayproxy.ArrayProxy(file, layout, mmap=False)
            else:
                header, numbers = _nifti(nibabel, file)
            if numbers.dtype.kind not in "iuf":
                raise ValueError(f"it holds {numbers.dtype}, and not real numbers")
            if file.seek(0, 2) < numbers.offset + math.prod(numbers.shape) * numbers.dtype.itemsize:
                raise ValueError("the file is cut short")
            volume = Volume(header, numbers)
        except damage as error:
            raise InputError(f"{path}: it is not a readable image ({error})") from error
        yield volume


def _declared_size(nibabel: Any, file: gzip.GzipFile) -> int:
    """In bytes, with the header. Only the header is read, so what is no image is refused at once."""
    if file.read(len(MAGIC)) == MAGIC:
        mif = MifHeader.read(cast(IO[bytes], file))
        return mif.offset + math.prod(mif.shape) * mif.dtype.itemsize
    file.seek(0)
    start = file.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if kind.may_contain_header(start):
            header = kind(start[: kind.sizeof_hdr], check=False)
            size: int = math.prod(map(int, header.get_data_shape())) * header.get_data_dtype().itemsize
            return max(int(header["vox_offset"]), len(start)) + size
    raise ValueError("it has neither a NIfTI nor an MRtrix header")


def _unpack(packed: gzip.GzipFile, target: IO[bytes], size: int, folder: Path) -> None:
    """No more than `size` bytes."""
    if size > shutil.disk_usage(folder).free:
        raise ValueError(f"it declares {size:,} bytes, for which {folder} has no room")
    packed.seek(0)
    while part := packed.read(min(size - target.tell(), _AT_ONCE)):
        target.write(part)
    packed.read(1)  # the checksum is tested at the end


def _nifti(nibabel: Any, file: IO[bytes]) -> tuple[Any, Any]:
    file.seek(0)
    start = file.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind in (nibabel.Nifti1Image, nibabel.Nifti2Image):
        if kind.header_class.may_contain_header(start):
            image = kind.from_file_map(kind.make_file_map({"image": file}), mmap=False)
            return image.header, image.dataobj
    raise ValueError("it has neither a NIfTI nor an MRtrix header")


def _unpacked(file: IO[bytes], header: MifHeader, target: IO[bytes]) -> tuple[IO[bytes], MifHeader]:
    """An image of bits, as one of bytes."""
    file.seek(header.offset)
    while bits := file.read(_AT_ONCE):
        target.write(np.unpackbits(np.frombuffer(bits, np.uint8)).tobytes())
    return target, header._replace(dtype=np.dtype(np.uint8), offset=0)


class Draft:
    """A float32 image on another's grid, with its affine. What is not written stays zero."""

    def __init__(self, file: IO[bytes], like: Volume, volumes: int | None, as_mif: bool) -> None:
        """Without `volumes`, it has three axes."""
        self._file = file
        self._voxels = like.voxels
        source = like.header
        if as_mif:
            plain = MifHeader(like.grid, (0, 1, 2), (False,) * 3, like.affine)
            self._start = (
                (source if isinstance(source, MifHeader) else plain).for_volumes(volumes).write(file)
            )
        else:
            header = _nifti_header(like, like.grid if volumes is None else (*like.grid, volumes))
            header.write_to(file)
            self._start = header.get_data_offset()
        file.truncate(self._start + 4 * like.voxels * (volumes or 1))

    def write(self, voxels: slice, rows: HostArray) -> None:
        for volume, values in enumerate(rows.T):
            self._file.seek(self._start + 4 * (volume * self._voxels + voxels.start))
            self._file.write(values.astype("<f4").tobytes())


def _nifti_header(like: Volume, shape: tuple[int, ...]) -> Any:
    source = like.header
    is_nifti = not isinstance(like.header, MifHeader)
    header = (type(source) if is_nifti else import_extra("nibabel", "nifti").Nifti1Header)(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(np.float32)
    if is_nifti:
        header["pixdim"][1:4] = source["pixdim"][1:4]
    header["xyzt_units"] = source["xyzt_units"] & 7 if is_nifti else 2  # those of space alone; 2 is mm
    header.set_qform(*source.get_qform(coded=True) if is_nifti else (like.affine, "scanner"))
    header.set_sform(*source.get_sform(coded=True) if is_nifti else (like.affine, "scanner"))
    return header


@contextmanager
def writing(path: Path, like: Volume, volumes: int | None) -> Iterator[Draft]:
    with replacing(path) as file:
        if not path.name.lower().endswith(".gz"):
            yield Draft(file, like, volumes, is_mif(path))
            return
        with _temporary(path.parent) as plain:
            yield Draft(plain, like, volumes, is_mif(path))
            plain.seek(0)
            with gzip.GzipFile("", "wb", _QUICK_GZIP, file, mtime=0) as packed:
                shutil.copyfileobj(plain, packed)


def _temporary(folder: Path) -> IO[bytes]:
    """Beside the output: the system's own temporary folder is often held in memory."""
    return tempfile.TemporaryFile(dir=folder)
