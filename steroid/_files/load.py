"""`load`."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from steroid._base.arguments import one_of, valid_order, whole_number
from steroid._base.arrays import HostArray
from steroid._base.errors import InputError, TooLargeError
from steroid._files.containers import read_container
from steroid._files.formulas import read_polynomials
from steroid._files.records import HEADER, Saved, from_record
from steroid._files.request import Request
from steroid._files.sparse import read_tensor_text
from steroid._files.text import content_lines, parse_table, read_text
from steroid._files.variables import interpret

_CONTAINERS = (".npy", ".npz", ".mat")
_TABLES = (".tns", ".csv", ".tsv")
_FORMULAS = (".txt", ".poly")
_TWO_NUMBERS = re.compile(
    r'[\s"]*[0-9]+(\.0*(e[-+][0-9]+)?|\.[0-9]+e\+[0-9]+)?[\s",;]+[-+]?[0-9][-+0-9eE.\s",;]*'
)


class _MissingFile(FileNotFoundError, InputError):
    """In the other order of the bases, Dask could not send it back from a worker."""


def load(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    order: int | None = None,
    dim: int | None = None,
    index_base: int | None = None,
    decimal: str | None = None,
    symmetrize: bool = False,
    variables: Sequence[str] | None = None,
) -> Any:
    """Read a tensor, polynomials, or whatever `save` wrote. Nothing is unpickled or evaluated.

    Parameters
    ----------
    path : path
        A .npy, .npz, .mat, .tns, .csv, .tsv, .txt, .poly or .json file.
    variable : str, optional
        Which variable of a .mat or .npz file, such as "A", or "model.E" for a struct's field.
    order : int, optional
        For an array, the number of trailing axes that form a tensor; the others are a batch.
    dim : int, optional
        For a list of entries, the size n: by default the largest index. With `order`, it marks an
        array as packed unique entries.
    index_base : {0, 1}, optional
        For a list of entries, what its first index is.
    decimal : {".", ","}, optional
        The decimal mark, for text in which it is not clear.
    symmetrize : bool
        Average entries that should be equal and are not.
    variables : sequence of str, optional
        For polynomials, the inputs in order.

    Returns
    -------
    SymmetricTensor, PolynomialMap, Decomposition, ZEigenpairs or Decoupling
        Holding NumPy arrays.

    Raises
    ------
    InputError
        If the file is missing, damaged or ambiguous. The message names the option that settles it.

    Examples
    --------
    >>> import pathlib, steroid, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tensor.csv")
    ...     _ = path.write_text("i;j;value\\n1;1;0,5\\n2;1;3\\n")
    ...     steroid.load(path).values
    array([0.5, 3. , 0. ])
    """
    request = Request(
        variable,
        None if order is None else valid_order(order),
        None if dim is None else whole_number(dim, "dim"),
        None if index_base is None else whole_number(index_base, "index_base", least=0, most=1),
        None if decimal is None else one_of(decimal, "decimal", (".", ",")),
        symmetrize,
        variables,
    )
    with _named(path) as file:
        return _read(file, request)


def load_samples(path: str | os.PathLike[str], decimal: str | None = None) -> HostArray:
    """A matrix of operating points, one per row."""
    with _named(path) as file:
        if file.suffix.lower() not in _CONTAINERS:
            return parse_table(content_lines(read_text(file)), decimal=decimal).numbers
        matrices = [
            value for value in read_container(file).values() if np.ndim(value) == 2 and np.size(value) > 1
        ]
        if len(matrices) != 1:
            raise InputError(f"it must hold just one matrix of samples, not {len(matrices)}")
        return np.asarray(matrices[0])


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, not {type(path).__name__}")
    return Path(path)


@contextmanager
def _named(path: object) -> Iterator[Path]:
    """Put the file's name in front of every error."""
    file = as_path(path)
    try:
        yield file
    except FileNotFoundError as error:
        raise _MissingFile(f"{file}: no such file") from error
    except OSError as error:
        raise InputError(f"{file}: {error.strerror or error}") from error
    except (InputError, TooLargeError) as error:
        raise type(error)(f"{file}: {error}") from error.__cause__


def _read(file: Path, request: Request) -> Saved:
    suffix = file.suffix.lower()
    if suffix in _CONTAINERS:
        stored = read_container(file)
        return (
            from_record(stored) if HEADER in stored else interpret(stored, request, matlab=suffix == ".mat")
        )
    if suffix not in (*_TABLES, *_FORMULAS, ".json"):
        file.stat()
        known = ", ".join((*_CONTAINERS, *_TABLES, *_FORMULAS, ".json"))
        raise InputError(f"unknown file type {suffix!r}; the known ones are {known}")
    text = read_text(file)
    if suffix == ".json":
        return _read_json(text)
    lines = content_lines(text)
    is_table = (
        suffix == ".txt" and lines and (_TWO_NUMBERS.fullmatch(lines[-1][1]) or lines[0][1] == "tensor")
    )
    return (
        read_tensor_text(text, request) if is_table or suffix in _TABLES else read_polynomials(text, request)
    )


def _read_json(text: str) -> Saved:
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error})") from error
    if not isinstance(stored, dict) or HEADER not in stored:
        raise InputError("this JSON was not written by steroid.save")
    return from_record(stored)
