"""`load`."""

import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from steroid._core.arguments import flag, one_of, valid_order, whole_number
from steroid._core.arrays import HostArray
from steroid._core.errors import InputError, TooLargeError
from steroid._core.progress import doubt
from steroid._io.containers import Unread, numpy_variables, value_of
from steroid._io.edges import from_hif
from steroid._io.formulas import read_polynomials
from steroid._io.lines import without_footer
from steroid._io.matlab import is_ascii, matlab_variables
from steroid._io.matrix_market import has_banner
from steroid._io.records import HEADER, Saved, from_record
from steroid._io.request import AUTO, LAYOUTS, MISSING, Account, Request, listed
from steroid._io.sheet import Sheet, read_sheet
from steroid._io.table import data_columns, from_array_columns, table_of
from steroid._io.text import after_skipping, content_lines, read_text
from steroid._io.tns import KINDS, read_tensor_text
from steroid._io.variables import interpret
from steroid._polynomials.map import named_columns
from steroid._sysid.checks import gaps_in

_CONTAINERS = (".npy", ".npz", ".mat")
_TABLES = (".tns", ".csv", ".tsv", ".dat", ".lvm", ".mtx")
_FORMULAS = (".txt", ".poly", ".tex")
_JSON = (".json", ".hif")
SUFFIXES = (*_CONTAINERS, *_TABLES, *_FORMULAS, *_JSON)
_NUMBER = r"[-+]?[0-9.]++(?:[eE][-+]?[0-9]++)?"
_GAP = r'[\s",;]++'
# Two numbers and no more than numbers; or three, and then perhaps a note.
_ROW = re.compile(
    rf'[\s"]*{_NUMBER}{_GAP}{_NUMBER}(?:(?:{_GAP}{_NUMBER})*[\s",;]*|{_GAP}{_NUMBER}{_GAP}[^\W\d].*)'
)
_LABELLED_ROW = re.compile(rf'\s*"?[^\W\d][\w.]*"?{_GAP}{_NUMBER}{_GAP}[0-9.][^*^]*')
_HINTS = dict.fromkeys((".nii", ".mif"), "images go to 'steroid peaks', or through nibabel") | dict.fromkeys(
    (".xlsx", ".xls", ".ods"), "save the sheet as CSV"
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
    columns: Sequence[str | int] | None = None,
    missing: str = "raise",
    header: bool | None = None,
    skip: int = 0,
    comment: str | None = "auto",
) -> Any:
    """Read a tensor, polynomials, or whatever `save` wrote. Nothing is unpickled or evaluated.

    The rows and columns that were used and left out go to the logger "steroid", at level INFO.

    Parameters
    ----------
    path : path
        A .npy, .npz or .mat file; or text, which may end in .gz too: .tns, .csv, .tsv, .dat, .lvm, .mtx,
        .txt, .poly, .tex, .json or .hif.
    variable : str, optional
        Which variable of a .mat or .npz file, as MATLAB names it: "A", "model.E", "c{2}" or "s(1).A".
    order : int, optional
        For an array, the number of trailing axes that form a tensor; the others are a batch. For
        samples, the order of their moment or cumulant. For a hypergraph, the size of the edges to take.
    dim : int, optional
        For a list of entries, the size n: by default the largest index. With `order`, it marks an
        array, or each row of a table, as packed unique entries.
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
    columns : sequence of str or int, optional
        The columns of a table to use, in order: by name, or by position from 0. One string may list them
        with commas.
    missing : {"raise", "drop"}
        What to do with a row that lacks a value in one of the columns used, or has a word in its place.
    header : bool, optional
        Whether a table's first row names its columns, where that is not clear.
    skip : int
        How many lines of a text to pass over, before its table or its polynomials.
    comment : str or None
        The sign that begins a comment, anywhere outside quotes; or None if there are no comments. By default
        lines that begin with #, % or // are comments, and so is a # after a row, unless they fit the table.

    Returns
    -------
    SymmetricTensor, PolynomialMap, Decomposition, ZEigenpairs, Decoupling or NarxModel
        Holding NumPy arrays.

    Raises
    ------
    InputError
        If the file is missing, damaged or not understood. The message names the cause.

    Warns
    -----
    AmbiguityWarning
        If it has several readings. The message names the one taken, and the option that settles it.

    See Also
    --------
    save : Write a result.
    SymmetricTensor.from_samples : Takes a data frame, for any other table.

    Examples
    --------
    >>> import pathlib, steroid, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tensor.csv")
    ...     _ = path.write_text("i;j;value\\n1;1;0,5\\n2;1;3\\n")
    ...     steroid.load(path).values
    array([0.5, 3. , 0. ])
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    return read(path, checked_request(options))


def checked_request(options: dict[str, Any]) -> Request:
    """From some of `load`'s options."""
    checks: dict[str, Callable[[Any, str], Any]] = {
        "order": lambda order, _: valid_order(order),
        "dim": whole_number,
        "index_base": partial(whole_number, least=0, most=1),
        "decimal": partial(one_of, choices=(".", ",")),
        "symmetrize": flag,
        "layout": partial(one_of, choices=LAYOUTS),
        "columns": _columns,
        "missing": partial(one_of, choices=MISSING),
        "header": flag,
        "skip": partial(whole_number, least=0),
        "comment": _comment,
    }
    given = {name: value for name, value in options.items() if value is not None or name == "comment"}
    request = Request(
        Account(), **given | {name: checks[name](given[name], name) for name in checks if name in given}
    )
    if request.kind is not None and request.layout != "samples":
        raise InputError("kind= is for layout='samples'")
    return request


def read(path: str | os.PathLike[str], request: Request) -> Any:
    with _named(path) as file:
        return _read(file, request)


def read_points(path: str | os.PathLike[str], variables: Sequence[str], request: Request) -> HostArray:
    """Operating points, one per row. A header's names put the columns in the order of `variables`."""
    request = request._replace(layout="samples", variable=None)
    with _named(path) as file:
        if (stored := _variables(file)) is not None:
            array = np.asarray(interpret(stored, request, matlab=suffix_of(file) == ".mat", as_array=True))
            return from_array_columns(array, request) if array.ndim == 2 else array
        sheet = read_sheet(after_skipping(read_text(file), request), request._replace(variables=variables))
        names = [column.name or "" for column in sheet.columns]
        if request.columns is None and all(names.count(name) == 1 for name in variables):
            request = request._replace(columns=variables)
        table = table_of(sheet, request)
        places = None if request.columns else named_columns(table.header, variables, "the table")
        return table.numbers if places is None else table.numbers[:, places]


def read_signals(path: str | os.PathLike[str], request: Request) -> HostArray:
    """The table (T, k) of the request's columns. In a .mat or .npz file, they may be variables instead."""
    assert request.columns
    with _named(path) as file:
        if (stored := _variables(file)) is None:
            text = after_skipping(read_text(file), request)
            sheet = read_sheet(text, request._replace(layout="samples"))
            signals = data_columns(sheet, request)
            words = [column.first_word for column in signals if column.numbers]
            if gaps := list(filter(None, words + [column.first_gap for column in signals])):
                raise InputError(
                    f"line {min(gaps)[0]}: a value is missing or no number; split the record into two files "
                    "there"
                )
            _warn_of_gaps_in_time(sheet, request)
            return table_of(sheet, request).numbers
        if not all(name in stored for name in request.columns):
            whole = request._replace(layout="samples")
            return from_array_columns(
                np.atleast_2d(interpret(stored, whole, matlab=False, as_array=True)), request
            )
        vectors = [np.squeeze(value_of(stored[str(name)])) for name in request.columns]
        if any(vector.ndim != 1 or vector.shape != vectors[0].shape for vector in vectors):
            raise InputError(
                "the signals must be vectors of one length, not of the shapes "
                f"{[vector.shape for vector in vectors]}"
            )
        request.account.say(f"{len(vectors[0]):,} steps of the variables {listed(request.columns)}")
        return np.column_stack(vectors)


def _warn_of_gaps_in_time(sheet: Sheet, request: Request) -> None:
    """Any column that is no signal, and rises mostly by one step, is the time."""
    signals = data_columns(sheet, request)
    for column in (column for column in sheet.columns if column not in signals):
        times = column.values
        if column.kind == "dates":
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                times = np.array(column.cells, "datetime64[us]").astype(np.int64)
        if len(late := gaps_in(times)):
            doubt(
                f"the time in column {column.label} has gaps before line "
                f"{listed(sheet.lines[late].tolist())}, but the rows were taken as evenly sampled; fill the "
                "gaps in, or split the file at them"
            )
            return


def from_any_text(text: str, request: Request) -> Any:
    """A table or polynomials, whichever the text looks like."""
    if request.layout is None and request.columns is None and not _is_table(text, request.comment):
        return read_polynomials(text, request)
    return read_tensor_text(text, request)


def suffix_of(file: Path) -> str:
    """That before any .gz."""
    return Path(file.name.lower().removesuffix(".gz")).suffix


def _columns(columns: Any, name: str) -> list[str | int]:
    chosen = [column.strip() for column in columns.split(",")] if isinstance(columns, str) else columns
    chosen = list(chosen) if isinstance(chosen, Iterable) else [chosen]
    if not chosen or not all(
        isinstance(column, str | Integral) and not isinstance(column, bool) for column in chosen
    ):
        raise InputError(f"{name} must list names or positions, not {columns!r}")
    return chosen


def _comment(sign: Any, name: str) -> str:
    if sign is not None and not (
        isinstance(sign, str) and re.fullmatch(rf'{AUTO}|[^\w\s".,+-]{{1,3}}', sign)
    ):
        raise InputError(f"{name} must be 'auto', None, or a sign such as '#', not {sign!r}")
    return sign or ""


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
    suffix = suffix_of(file)
    if suffix in _CONTAINERS and file.suffix.lower() == ".gz":
        raise InputError(f"only text is read through gzip; unpack this {suffix} file first")
    if suffix == ".mat":
        return None if is_ascii(file) else matlab_variables(file)
    return numpy_variables(file) if suffix in _CONTAINERS else None


def _read(file: Path, request: Request) -> Any:
    if (suffix := suffix_of(file)) not in SUFFIXES:
        file.stat()
        hint = _HINTS.get(suffix, f"the known ones are {', '.join(SUFFIXES)}")
        raise InputError(f"unknown file type {suffix!r}; {hint}")
    if (stored := _variables(file)) is not None:
        if HEADER in stored and request.variable is None:
            return from_record(stored)
        return interpret(stored, request, matlab=suffix == ".mat")
    text = after_skipping(read_text(file), request)
    if suffix in _JSON:
        return _read_json(text, request)
    if suffix == ".txt":
        return from_any_text(text, request)
    if suffix in _FORMULAS and request.layout is None:
        return read_polynomials(text, request)
    return read_tensor_text(
        text, request._replace(layout=request.layout or ("entries" if suffix == ".tns" else None))
    )


def _is_table(text: str, comment: str) -> bool:
    if has_banner(text):
        return True
    first = content_lines(text[:_END], comment)[:1]
    last = content_lines(without_footer(text[-_END:], comment), comment)[-1:]
    ends_in_a_row = any(_ROW.fullmatch(line) or _LABELLED_ROW.fullmatch(line) for _, line in last)
    return ends_in_a_row or any(line in KINDS for _, line in first)


def _read_json(text: str, request: Request) -> Saved:
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error})") from error
    if isinstance(stored, dict) and HEADER in stored:
        return from_record(stored)
    if isinstance(stored, dict) and "incidences" in stored:
        return from_hif(stored, request)
    raise InputError("this JSON was not written by steroid.save, and is no hypergraph in HIF")
