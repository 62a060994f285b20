"""What a table of numbers stands for. It is read only if just one layout is plausible, or one is named."""

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._io.listing import are_indices, from_listing
from steroid._io.request import Request
from steroid._io.table import VALUE_NAMES, Table
from steroid._tensor.symmetric import SymmetricTensor

_PRINTED = 1e-4  # the asymmetry that rounding may leave in a printed matrix
_ROUND_OFF = 1e-12
_TELLING_COUNT = 4  # rows that must count up before a column looks like row numbers
_MEANINGS = {
    "entries": "a list of entries",
    "matrix": "a symmetric matrix",
    "mandel": "a tensor of order 4 in Mandel's notation",
    "voigt": "one in Voigt's",
}


def from_table(table: Table, request: Request) -> SymmetricTensor:
    layout = request.layout or _only_layout(table, request)
    if layout == "entries":
        return _entries(table, request)
    return (
        _edges(table, request)
        if layout == "edges"
        else from_array(table.numbers, request._replace(layout=layout))
    )


def from_array(array: HostArray, request: Request) -> SymmetricTensor:
    layout, order, symmetrize = request.layout, request.order, request.symmetrize
    if layout in ("entries", "edges"):
        if array.ndim != 2 or array.dtype.kind == "c":
            raise InputError(f"layout={layout!r} needs a real table, not an array of shape {array.shape}")
        return from_table(Table(array), request)
    if layout == "samples":
        if order is None:
            raise InputError("samples need the order of their moment or cumulant; pass order=")
        return SymmetricTensor.from_samples(array, order, kind=request.kind or "moment")
    if layout is None and request.dim is None:
        return SymmetricTensor.from_dense(array, order=order, symmetrize=symmetrize)
    if layout is None:
        if order is None:
            raise InputError("dim= marks the array as packed unique entries, so order= is needed too")
        return SymmetricTensor(array, request.dim or 0, order)
    if order not in (None, 2 if layout == "matrix" else 4):
        raise InputError(f"order={order} does not go with layout={layout!r}")
    if layout == "matrix":
        return SymmetricTensor.from_dense(array, order=2, symmetrize=symmetrize)
    convert = SymmetricTensor.from_mandel if layout == "mandel" else SymmetricTensor.from_voigt
    return convert(array, symmetrize=symmetrize)


def _only_layout(table: Table, request: Request) -> str:
    numbers, (rows, columns) = table.numbers, table.numbers.shape
    if _value_column(table) is not None or request.index_base is not None or rows != columns or rows < 2:
        return "entries"
    plausible = ["entries"] * bool(
        are_indices(numbers[:, :-1]).all() and request.order in (None, columns - 1)
    )
    is_symmetric = np.allclose(numbers / 2, numbers.T / 2, rtol=_PRINTED, atol=_ROUND_OFF)
    if is_symmetric or not plausible:
        plausible += ["matrix"] * (request.order != 4) + ["mandel", "voigt"] * (
            (rows == 6 and request.order != 2) or (rows == 3 and request.order == 4)
        )
    if len(plausible) > 1:
        options = "; or ".join(
            f"{_MEANINGS[layout]}, for which pass layout={layout!r}" for layout in plausible
        )
        raise InputError(f"this {rows} x {columns} table may be {options}")
    return plausible[0] if plausible else "entries"


def _entries(table: Table, request: Request) -> SymmetricTensor:
    numbers, column = table.numbers, _value_column(table)
    if numbers.shape[1] < 2:
        raise InputError("each row must hold the indices of an entry and then its value")
    if table.unnamed_notes and request.layout is None and are_indices(numbers).all():
        raise InputError(
            "the last column holds words; if they are notes and not the values, pass layout='entries'"
        )
    column = numbers.shape[1] - 1 if column is None else column
    indices = numbers[:, :column] if column else numbers[:, 1:]
    if _has_row_numbers(indices):
        if request.order is None:
            raise InputError(
                f"the first column counts the rows; pass order={indices.shape[1] - 1} if it does no more, "
                f"or order={indices.shape[1]} if it is an index"
            )
        indices = indices[:, 1:] if request.order < indices.shape[1] else indices
    return from_listing(table._replace(numbers=indices), numbers[:, column], request)


def _has_row_numbers(indices: HostArray) -> bool:
    """Whether the first column counts up, past every other index."""
    first, others = indices[:, 0], indices[:, 1:]
    if len(first) < _TELLING_COUNT or not others.size or first[0] not in (0, 1):
        return False
    return bool(first[-1] > others.max() + 1 and np.all(np.diff(first) == 1))


def _edges(table: Table, request: Request) -> SymmetricTensor:
    """Every column is a node, and the entry is 1. A weight needs a heading, or an `order` that leaves it."""
    if _value_column(table) is not None or request.order == table.numbers.shape[1] - 1:
        return _entries(table, request)
    return from_listing(table, np.ones(len(table.numbers)), request)


def _value_column(table: Table) -> int | None:
    named = [at for at, name in enumerate(table.header) if VALUE_NAMES.fullmatch(name)]
    return named[0] if len(named) == 1 else None
