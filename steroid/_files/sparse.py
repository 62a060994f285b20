"""Tensors as text: Tensor Toolbox and FROSTT .tns files, and CSV rows of indices and a value."""

import math

import numpy as np

from steroid._base.arguments import MAX_ORDER
from steroid._base.arrays import HostArray
from steroid._base.errors import InputError
from steroid._files.request import Request
from steroid._files.text import Line, Table, content_lines, parse_number, parse_table, require_clear_decimals
from steroid._objects.tensor import SymmetricTensor
from steroid._tensors.dense import cubical_size
from steroid._tensors.entries import Conflict

MAX_DIM = 10**7
_KINDS = ("tensor", "sptensor", "matrix", "ktensor")
_VALUE_NAMES = ("value", "values", "val", "vals", "coefficient", "coef", "weight")


def read_tensor_text(text: str, request: Request) -> SymmetricTensor:
    lines = content_lines(text)
    words = [line.strip(' \t,;"').lower() for _, line in lines[:10]]
    for at, word in enumerate(words):
        if word in _KINDS and at + 1 < len(words) and words[at + 1].isdigit():
            return _toolbox(word, lines[at + 1 :], request)
    return _listed(parse_table(lines, decimal=request.decimal), request)


def _toolbox(kind: str, lines: list[Line], request: Request) -> SymmetricTensor:
    """After the type line: the number of modes, the sizes, and then the values or the entries."""
    if kind == "ktensor":
        raise InputError("a ktensor holds factors, not a tensor; export its full() tensor instead")
    if len(lines) < 2 + (kind == "sptensor"):
        raise InputError(f"the {kind} header ends too early")
    modes, sizes = _counts(lines[0]), _counts(lines[1])
    if modes != [len(sizes)] or len(sizes) > MAX_ORDER:
        raise InputError(
            f"line {lines[1][0]} gives {len(sizes)} sizes for {modes[0]} modes (at most {MAX_ORDER})"
        )
    if kind == "sptensor":
        dim, declared = cubical_size(sizes), _counts(lines[2])
        if declared != [len(lines) - 3]:
            raise InputError(
                f"line {lines[2][0]} declares {declared[0]} entries, but {len(lines) - 3} follow"
            )
        empty = Table(np.zeros((0, len(sizes) + 1)), [], [])
        table = parse_table(lines[3:], decimal=request.decimal) if declared[0] else empty
        if table.numbers.shape != (declared[0], len(sizes) + 1):
            raise InputError(
                f"from line {lines[3][0]} on, each line must hold {len(sizes)} indices and a value"
            )
        return from_listing(
            table.numbers[:, :-1], table.numbers[:, -1], request._replace(dim=dim), table.lines
        )
    cells = [(number, cell) for number, line in lines[2:] for cell in line.replace(";", " ").split()]
    if len(cells) != math.prod(sizes):
        raise InputError(f"line {lines[1][0]} declares the sizes {sizes}, but {len(cells)} values follow")
    values = np.array([parse_number(cell, number) for number, cell in cells])
    require_clear_decimals(cells, None, request.decimal)
    dense = values.reshape(sizes, order="F" if kind == "tensor" else "C")
    return SymmetricTensor.from_dense(dense, order=request.order, symmetrize=request.symmetrize)


def _counts(line: Line) -> list[int]:
    number, cells = line[0], line[1].replace(";", " ").replace(",", " ").split()
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in cells):
        raise InputError(f"line {number}: expected whole numbers of a sensible size, not {line[1][:40]!r}")
    return [int(cell) for cell in cells]


def _listed(table: Table, request: Request) -> SymmetricTensor:
    numbers, width = table.numbers, table.numbers.shape[1]
    if width < 2:
        raise InputError("each row must hold the indices of an entry and then its value")
    if not table.header and table.lines[0] == 1 and width > 2 and numbers[0].tolist() == list(range(width)):
        raise InputError(
            "line 1 counts from 0 like a data frame's header; remove it, or if it is an entry, "
            "put a header above it"
        )
    named = [at for at, name in enumerate(table.header) if name.lower() in _VALUE_NAMES]
    column = named[0] if len(named) == 1 else width - 1
    return from_listing(np.delete(numbers, column, axis=1), numbers[:, column], request, table.lines)


def from_listing(
    indices: HostArray, values: HostArray, request: Request, lines: list[int] | None = None
) -> SymmetricTensor:
    """A tensor from entries as a file numbers them."""

    def place(row: int) -> str:
        return f"line {lines[row]}" if lines else f"row {row + 1}"

    if request.order not in (None, indices.shape[1]):
        raise InputError(f"order={request.order} was given, but each entry has {indices.shape[1]} indices")
    if (request.dim or 0) > MAX_DIM:
        raise InputError(f"the size {request.dim} is above the limit of {MAX_DIM:,}")
    invalid = ((indices != np.floor(indices)) | (indices < 0) | (indices > MAX_DIM)).any(axis=1)
    if invalid.any():
        row = int(invalid.argmax())
        raise InputError(
            f"{place(row)}: indices must be whole numbers from 0 to {MAX_DIM:,}, not {indices[row].tolist()}"
        )
    indices = indices.astype(np.int64)
    base = _index_base(indices, request.dim) if request.index_base is None else request.index_base
    dim = request.dim or max(1, int(indices.max(initial=0)) + 1 - base)
    outside = ((indices < base) | (indices >= dim + base)).any(axis=1)
    if outside.any():
        row = int(outside.argmax())
        raise InputError(
            f"{place(row)}: the indices {indices[row].tolist()} are not all from {base} to {dim + base - 1}; "
            "check the size and index_base="
        )
    if request.symmetrize and len(values):
        indices, owners = np.unique(np.sort(indices, axis=1), axis=0, return_inverse=True)
        values = np.bincount(owners.ravel(), values) / np.bincount(owners.ravel())
    try:
        return SymmetricTensor.from_entries(indices - base, values, dim)
    except Conflict as conflict:
        first, second = (
            f"{place(row)} sets {tuple(indices[row].tolist())} to {values[row]}" for row in conflict.rows
        )
        raise InputError(
            f"conflicting duplicates: {first}, but {second}; pass symmetrize=True to average them"
        ) from None


def _index_base(indices: HostArray, dim: int | None) -> int:
    if not indices.size or indices.min() == 0:
        return 0
    if (indices.min() == 1) if dim is None else (indices.max() >= dim):
        return 1
    raise InputError(
        f"the index base is unclear: indices run from {indices.min()} to {indices.max()}"
        + (f" and the size is {dim}" if dim else "")
        + "; pass index_base=0 or index_base=1"
    )
