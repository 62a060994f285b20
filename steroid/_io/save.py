"""`save`."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from steroid._core.errors import InputError
from steroid._io.load import as_path
from steroid._io.records import HEADER, Saved, to_json, to_record

SUFFIXES = (".npz", ".mat", ".json")


def save(path: str | os.PathLike[str], result: Saved) -> None:
    """Write a result so that `load` reads it back exactly. A file is replaced whole or not at all.

    Parameters
    ----------
    path : path
        Ending in .npz, .mat or .json.
    result : Decomposition, ZEigenpairs, Decoupling, NarxModel, SymmetricTensor or PolynomialMap
        Of any array library. Each of its arrays is stored under the attribute's name.

    See Also
    --------
    load : Read it back.

    Examples
    --------
    >>> import pathlib, steroid, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "terms.mat")
    ...     steroid.save(path, steroid.decompose([[2, 0], [0, -3]]))
    ...     steroid.load(path).weights
    array([-3.,  2.])
    """
    with replacing(writable(path)) as file:
        _write(file, Path(path).suffix.lower(), result)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file, which takes the place of `path` only once it is whole."""
    target = path.resolve()  # write through a link, not over it
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def writable(path: object, suffixes: tuple[str, ...] = SUFFIXES) -> Path:
    """The path, checked so that a long computation is not lost to a typing error."""
    file = as_path(path)
    if not file.name.lower().endswith(suffixes):
        raise InputError(f"{file}: cannot write this type of file; use {', '.join(suffixes)}")
    if file.is_dir():
        raise InputError(f"{file} is a folder")
    if not file.parent.is_dir():
        raise InputError(f"{file}: the folder {file.parent} does not exist")
    return file


def _write(file: IO[bytes], suffix: str, result: Saved) -> None:
    if suffix == ".json":
        file.write(json.dumps(to_json(result)).encode() + b"\n")
        return
    header, arrays = to_record(result)
    stored: dict[str, Any] = {HEADER: json.dumps(header), **arrays}
    if suffix == ".npz":
        np.savez(file, **stored)
    else:
        from scipy.io import savemat

        # MATLAB rounds whatever meets an integer type. The header keeps the true one.
        doubles = {name: array.astype(float) for name, array in arrays.items() if array.dtype.kind == "i"}
        savemat(file, stored | doubles, oned_as="column")
