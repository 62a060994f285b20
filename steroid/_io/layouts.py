"""What a table of numbers stands for: the layout that is named, or else the most plausible."""

import re
from contextlib import suppress

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._core.progress import doubt
from steroid._io.edges import from_edge_table, read_edges
from steroid._io.header import VALUE_NAMES
from steroid._io.listing import are_indices, from_listing
from steroid._io.matrices import places_of, square_table
from steroid._io.request import Request
from steroid._io.roles import PAIR_HEADERS
from steroid._io.sheet import read_sheet
from steroid._io.table import Table, from_array_columns, table_of
from steroid._tensor import tables
from steroid._tensor.symmetric import SymmetricTensor

_PRINTED = 1e-4  # the asymmetry that rounding may leave in a printed matrix
_ROUND_OFF = 1e-12
_TELLING_COUNT = 4  # rows that must count up before a column looks like row numbers
_INDEX_NAMES = re.compile(r"[ijklmn]|(i|col|column|index|mode).?([0-9]|id)?", re.IGNORECASE)
_MEANINGS = {
    "entries": "a list of entries",
    "matrix": "a symmetric matrix",
    "mandel": "a tensor of order 4 in Mandel's notation",
    "voigt": "one in Voigt's",
}
_PAIRS = {
    3: [[0, 0], [1, 1], [0, 1]],
    6: [[0, 0], [1, 1], [2, 2], [1, 2], [0, 2], [0, 1]],
}  # of both notations


def from_text(text: str, request: Request) -> SymmetricTensor:
    if request.layout == "edges":
        return read_edges(text, request)
    sheet = read_sheet(text, request)
    may_be_square = request.layout not in ("entries", "samples") and request.index_base is None
    if may_be_square and (square := square_table(sheet, request)):
        return _from_table(
            square, request._replace(layout=request.layout or _one_of(_squares(square, request), square))
        )
    table = table_of(sheet, request)
    if request.layout is None and _is_packed(table, request):
        return _packed(table, request)
    plausible = [request.layout] if request.layout else _plausible(table, request)
    if plausible == ["entries"]:
        return _entries(table, request)
    # Only a short list can be symmetric by chance.
    if plausible[0] == "entries" and len(table.numbers) < _TELLING_COUNT:
        with suppress(InputError):
            tensor = _entries(table, request)
            doubt(
                f"the table was taken for a list of entries, but it may be {_choices(plausible[1:])}; or "
                "else pass layout='entries'"
            )
            return tensor
        plausible = plausible[1:]
    return _from_table(table, request._replace(layout=_one_of(plausible, table)))


def from_array(array: HostArray, request: Request) -> SymmetricTensor:
    layout = request.layout
    if layout in ("entries", "edges") and (array.ndim != 2 or array.dtype.kind == "c"):
        raise InputError(f"layout={layout!r} needs a real table, not an array of shape {array.shape}")
    if layout in ("entries", "edges", "samples") and array.ndim == 2:
        array = from_array_columns(array, request)
    elif request.columns is not None:
        raise InputError("columns= is for a table; for an array, name its layout= too")
    if layout:
        return _from_table(Table(array), request)
    if request.dim is None:
        return SymmetricTensor.from_dense(array, order=request.order, symmetrize=request.symmetrize)
    if request.order is None:
        raise InputError("dim= marks the array as packed unique entries, so order= is needed too")
    return SymmetricTensor(array, request.dim, request.order)


def _from_table(table: Table, request: Request) -> SymmetricTensor:
    array = table.numbers
    layout = request.layout
    order = request.order
    if layout in ("entries", "edges"):
        return (_entries if layout == "entries" else from_edge_table)(table, request)
    if layout in ("samples", "matrix"):
        request.account.names = table.header
    if layout == "samples":
        if order is None:
            raise InputError("samples need the order of their moment or cumulant; pass order=")
        return SymmetricTensor.from_samples(array, order, kind=request.kind or "moment")
    if order not in (None, 2 if layout == "matrix" else 4):
        raise InputError(f"order={order} does not go with layout={layout!r}")
    if layout == "matrix":
        return SymmetricTensor.from_dense(array, order=2, symmetrize=request.symmetrize)
    size = len(table.header)
    if (
        array.shape == (size, size)
        and size in _PAIRS
        and (places := places_of(table.header, np.array(_PAIRS[size])))
    ):
        array = array[np.ix_(places, places)]
    convert = SymmetricTensor.from_mandel if layout == "mandel" else SymmetricTensor.from_voigt
    return convert(array, symmetrize=request.symmetrize)


def _plausible(table: Table, request: Request) -> list[str]:
    numbers = table.numbers
    rows, columns = table.numbers.shape
    if _value_column(table) is not None or request.index_base is not None or rows != columns or rows < 2:
        return ["entries"]
    may_be_entries = are_indices(numbers[:, :-1]).all() and request.order in (None, columns - 1)
    plausible = ["entries"] if may_be_entries else []
    if not plausible or np.allclose(numbers / 2, numbers.T / 2, rtol=_PRINTED, atol=_ROUND_OFF):
        plausible += _squares(table, request)
    return plausible or ["entries"]


def _squares(table: Table, request: Request) -> list[str]:
    rows = len(table.numbers)
    order = request.order
    layouts = [] if order == 4 else ["matrix"]
    if (rows == 6 and order != 2) or (rows == 3 and order == 4):
        layouts += ["mandel", "voigt"]
    return layouts


def _one_of(layouts: list[str], table: Table) -> str:
    if len(layouts) > 1:
        rows, columns = table.numbers.shape
        raise InputError(f"this {rows} x {columns} table may be {_choices(layouts)}")
    return layouts[0] if layouts else "matrix"


def _choices(layouts: list[str]) -> str:
    return "; or ".join(f"{_MEANINGS[layout]}, for which pass layout={layout!r}" for layout in layouts)


def _is_packed(table: Table, request: Request) -> bool:
    """Whether each row is a tensor's unique entries. Indices and a value go first, where both would fit."""
    _, columns = table.numbers.shape
    dim = request.dim
    order = request.order
    if dim is None or order is None or columns != tables.count(dim, order):
        return False
    return columns != order + 1 or not are_indices(table.numbers[:, :-1]).all()


def _packed(table: Table, request: Request) -> SymmetricTensor:
    assert request.dim and request.order
    places = places_of(table.header, tables.indices(request.dim, request.order))
    request.account.say(
        "each row is one tensor, with its entries in "
        f"{'the order of their labels' if places else 'packed order'}"
    )
    return SymmetricTensor(table.numbers[:, places] if places else table.numbers, request.dim, request.order)


def _entries(table: Table, request: Request) -> SymmetricTensor:
    numbers = table.numbers
    column = _value_column(table)
    if numbers.shape[1] < 2:
        raise InputError("each row must hold the indices of an entry and then its value")
    if table.unnamed_notes and request.layout is None and are_indices(numbers).all():
        raise InputError(
            "the last column holds words; if they are notes and not the values, pass layout='entries'"
        )
    column = numbers.shape[1] - 1 if column is None else column
    indices = numbers[:, :column] if column else numbers[:, 1:]
    if column and column + 1 < numbers.shape[1]:
        request.account.say(f"left out: the columns after {table.header[column]}")
        are_like_indices = are_indices(numbers[:, column + 1 :]).all() and all(
            _INDEX_NAMES.fullmatch(name) for name in table.header[column + 1 :]
        )
        if are_like_indices and request.order is None and request.columns is None:
            value_last = [*table.header[:column], *table.header[column + 1 :], table.header[column]]
            doubt(
                f"the columns after {table.header[column]} were left out, but look like indices; if they are "
                f"none, pass order={column}, or else columns={','.join(value_last)!r}"
            )
    if _is_size_line(numbers) and not table.header and request.header is None:
        doubt(
            f"{table.place(0)} was taken for an entry, but may give the sizes and count the others; "
            "pass header=True or header=False"
        )
    if _has_row_numbers(indices) and request.order is None and request.layout is None:
        doubt(
            f"the first column counts the rows, and was taken for an index; pass order={indices.shape[1]} if "
            f"it is one, or order={indices.shape[1] - 1} if not"
        )
    if _has_row_numbers(indices) and (request.order or np.inf) < indices.shape[1]:
        request.account.say("left out: the first column (row numbers)")
        indices = indices[:, 1:]
    if request.layout is None and [name.lower() for name in table.header] in PAIR_HEADERS:
        doubt(f"column {table.header[1]} was taken for the values; pass layout='edges' or layout='entries'")
    return from_listing(table._replace(numbers=indices), numbers[:, column], request)


def _is_size_line(numbers: HostArray) -> bool:
    """As in a Matrix Market file that has lost its banner."""
    *sizes, count = numbers[0]
    is_square = len(sizes) > 1 and min(sizes) == max(sizes) >= numbers[:, :-1].max()
    return bool(is_square and count == len(numbers) - 1 > 1)


def _has_row_numbers(indices: HostArray) -> bool:
    """Whether the first column counts up, past every other index."""
    first = indices[:, 0]
    others = indices[:, 1:]
    if len(first) < _TELLING_COUNT or not others.size or first[0] not in (0, 1):
        return False
    return bool(first[-1] > others.max() + 1 and np.all(np.diff(first) == 1))


def _value_column(table: Table) -> int | None:
    named = [at for at, name in enumerate(table.header) if VALUE_NAMES.fullmatch(name)]
    return named[0] if len(named) == 1 else None
