"""`load`."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from steroid._core.arguments import flag, one_of, valid_order, whole_number
from steroid._core.arrays import HostArray
from steroid._core.errors import InputError, TooLargeError
from steroid._io.containers import Unread, numpy_variables
from steroid._io.formulas import read_polynomials
from steroid._io.matlab import is_ascii, matlab_variables
from steroid._io.records import HEADER, Saved, from_record
from steroid._io.request import LAYOUTS, Request
from steroid._io.table import read_table
from steroid._io.text import content_lines, read_text
from steroid._io.tns import KINDS, read_tensor_text
from steroid._io.variables import interpret
from steroid._polynomials.map import named_columns

_CONTAINERS = (".npy", ".npz", ".mat")
_TABLES = (".tns", ".csv", ".tsv")
_FORMULAS = (".txt", ".poly")
_NUMBER, _GAP = r"[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?", r'[\s",;]+'
# Two numbers and no more than numbers; or three, and then perhaps a note.
_ROW = re.compile(
    rf'[\s"]*{_NUMBER}{_GAP}{_NUMBER}(?:(?:{_GAP}{_NUMBER})*[\s",;]*|{_GAP}{_NUMBER}{_GAP}[^\W\d].*)'
)
_END = 2**16  # characters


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
    layout: str | None = None,
    kind: str | None = None,
    progress: bool = False,
) -> Any:
    """Read a tensor, polynomials, or whatever `save` wrote. Nothing is unpickled or evaluated.

    Parameters
    ----------
    path : path
        A .npy, .npz, .mat, .tns, .csv, .tsv, .txt, .poly or .json file.
    variable : str, optional
        Which variable of a .mat or .npz file, as MATLAB names it: "A", "model.E", "c{2}" or "s(1).A".
    order : int, optional
        For an array, the number of trailing axes that form a tensor; the others are a batch. For
        samples, the order of their moment or cumulant.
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
    layout : {"entries", "matrix", "edges", "samples", "mandel", "voigt"}, optional
        What a table or an array holds: rows of indices and a value; a symmetric matrix; rows of nodes; rows
        of observations; or a tensor of order 4 as a matrix. It is needed unless only one is plausible.
    kind : {"moment", "central", "cumulant"}, optional
        For samples. By default their moment.
    progress : bool
        Show a bar while a long table is read.

    Returns
    -------
    SymmetricTensor, PolynomialMap, Decomposition, ZEigenpairs, Decoupling or NarxModel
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
        flag(symmetrize, "symmetrize"),
        variables,
        None if layout is None else one_of(layout, "layout", LAYOUTS),
        kind,
        progress,
    )
    if kind is not None and layout != "samples":
        raise InputError("kind= is for layout='samples'")
    with _named(path) as file:
        return _read(file, request)


def load_samples(path: str | os.PathLike[str], variables: Sequence[str], decimal: str | None) -> HostArray:
    """Operating points, one per row. A header's names put the columns in the order of `variables`."""
    with _named(path) as file:
        if (stored := _variables(file)) is not None:
            request = Request(layout="samples")
            return np.asarray(interpret(stored, request, matlab=file.suffix.lower() == ".mat", as_array=True))
        table = read_table(read_text(file), decimal)
        if not table.header and len(table.numbers) > 1 and table.numbers[0].tolist() == [0, 1]:
            raise InputError(
                f"{table.place(0)} counts from 0 like a data frame's header; put the names there or above it"
            )
        columns = named_columns(table.header, variables, "the table")
        return table.numbers if columns is None else table.numbers[:, columns]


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
        kind = InputError if isinstance(error, InputError) else TooLargeError
        raise kind(f"{file}: {error}") from error.__cause__


def _variables(file: Path) -> dict[str, Unread] | None:
    """None for a text file."""
    suffix = file.suffix.lower()
    if suffix == ".mat":
        return None if is_ascii(file) else matlab_variables(file)
    return numpy_variables(file) if suffix in _CONTAINERS else None


def _read(file: Path, request: Request) -> Any:
    suffix, known = file.suffix.lower(), (*_CONTAINERS, *_TABLES, *_FORMULAS, ".json")
    if suffix not in known:
        file.stat()
        image = "; images go to the steroid command, or through nibabel" * (".nii" in file.suffixes)
        raise InputError(f"unknown file type {suffix!r}; the known ones are {', '.join(known)}{image}")
    if (stored := _variables(file)) is not None:
        if HEADER in stored and request.variable is None:
            return from_record(stored)
        return interpret(stored, request, matlab=suffix == ".mat")
    text = read_text(file)
    if suffix == ".json":
        return _read_json(text)
    if suffix == ".tns":
        request = request._replace(layout=request.layout or "entries")
    if suffix in _FORMULAS and request.layout is None and not (suffix == ".txt" and _is_table(text)):
        return read_polynomials(text, request)
    return read_tensor_text(text, request)


def _is_table(text: str) -> bool:
    first, last = content_lines(text[:_END])[:1], content_lines(text[-_END:])[-1:]
    return any(line in KINDS for _, line in first) or any(_ROW.fullmatch(line) for _, line in last)


def _read_json(text: str) -> Saved:
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error})") from error
    if not isinstance(stored, dict) or HEADER not in stored:
        raise InputError("this JSON was not written by steroid.save")
    return from_record(stored)
