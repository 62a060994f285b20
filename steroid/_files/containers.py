"""Named arrays in NumPy and MATLAB files. Sizes are checked before anything is allocated."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from steroid._base.arrays import HostArray
from steroid._base.errors import InputError, SteroidError, TooLargeError
from steroid._base.memory import Budget


def read_container(path: Path) -> dict[str, Any]:
    """The variables of an .npy, .npz or .mat file."""
    with path.open("rb") as file, _damage_reported(path.suffix):
        if path.suffix.lower() == ".mat":
            return _read_mat(file)
        if path.suffix.lower() == ".npy":
            return {path.stem: _read_npy(file, path.stat().st_size, Budget())}
        variables, budget = {}, Budget()
        with zipfile.ZipFile(file) as archive:
            for member in archive.infolist():
                with archive.open(member) as stream:
                    variables[member.filename.removesuffix(".npy")] = _read_npy(
                        stream, member.file_size, budget
                    )
        return variables


@contextmanager
def _damage_reported(suffix: str) -> Iterator[None]:
    try:
        yield
    except SteroidError:
        raise
    except MemoryError as error:
        raise TooLargeError(f"it declares more data than fits in memory ({error})") from error
    except Exception as error:  # these readers raise almost anything on a damaged file
        raise InputError(f"it is not a readable {suffix} file ({error or type(error).__name__})") from error


def _read_npy(file: IO[bytes], length: int, budget: Budget) -> HostArray:
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which are never loaded; save a numeric array")
    size = math.prod(shape) * dtype.itemsize
    if size > length:
        raise InputError(f"it declares an array of shape {shape}, but holds only {length} bytes")
    budget.hold(size, f"an array of shape {shape}")
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _read_mat(file: IO[bytes]) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    start = file.read(128)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")) or start[124:] == b"\0\2IM":
        raise InputError(
            "MATLAB v7.3 (HDF5) and Octave text files cannot be read; load the file in MATLAB or Octave "
            "and write it again with save('name.mat', '-v7')"
        )
    file.seek(0)
    budget = Budget()
    for name, shape, _ in whosmat(file):
        budget.hold(8 * math.prod(map(int, shape)), f"variable {name!r} of shape {shape}")
    file.seek(0)
    return {name: value for name, value in loadmat(file).items() if not name.startswith("__")}
