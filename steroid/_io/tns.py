"""Tensors as text: the headers of Tensor Toolbox and FROSTT, Matrix Market, or else a plain table."""

import math

import numpy as np

from steroid._core.arguments import MAX_ORDER
from steroid._core.errors import InputError
from steroid._io.layouts import from_array, from_text
from steroid._io.listing import from_listing
from steroid._io.matrix_market import has_banner, read_matrix_market
from steroid._io.request import Request
from steroid._io.sheet import read_sheet
from steroid._io.table import Table, table_of
from steroid._io.text import Line, content_lines, decimal_mark, parse_number
from steroid._tensor.dense import cubical_size
from steroid._tensor.symmetric import SymmetricTensor

KINDS = ("tensor", "sptensor", "matrix", "ktensor")

_HEAD = 2**16  # characters
_MOST_TITLES = 10


def read_tensor_text(text: str, request: Request) -> SymmetricTensor:
    if has_banner(text):
        return read_matrix_market(text, request)
    head = content_lines(text[:_HEAD], request.comment)[: _MOST_TITLES + 4]
    words = [line.strip(' \t,;"').lower() for _, line in head]
    for at, word in enumerate(words[:-1]):
        if word in KINDS and words[at + 1].isdigit():
            return _toolbox(word, text, head[at + 1 :], request)
    if request.layout in (None, "entries") and _has_sizes(head):
        declared = _counts(head[0])[1:]
        sizes = _counts(head[1])
        return _sparse(text, head[1][0], sizes, (head[0][0], declared), request, others_are_zero=False)
    return from_text(text, request)


def _has_sizes(head: list[Line]) -> bool:
    """FROSTT's extended form starts with the order and the count of entries, and then the sizes."""
    cells = [line.split() for _, line in head[:3]]
    if len(cells) < 3 or len(cells[0]) > 2 or not all(map(str.isdigit, cells[0] + cells[1])):
        return False
    return cells[0][0] == str(len(cells[1])) and len(cells[2]) == len(cells[1]) + 1


def _toolbox(kind: str, text: str, head: list[Line], request: Request) -> SymmetricTensor:
    """After the type line: the number of modes, the sizes, and then the values or the entries."""
    if kind == "ktensor":
        raise InputError("a ktensor holds factors, not a tensor; export its full() tensor instead")
    if len(head) < (3 if kind == "sptensor" else 2):
        raise InputError(f"the {kind} header ends too early")
    modes = _counts(head[0])
    sizes = _counts(head[1])
    if modes != [len(sizes)] or len(sizes) > MAX_ORDER:
        raise InputError(
            f"line {head[1][0]} gives {len(sizes)} sizes for {modes[0]} modes (at most {MAX_ORDER})"
        )
    if kind == "sptensor":
        return _sparse(text, head[2][0], sizes, (head[2][0], _counts(head[2])), request, others_are_zero=True)
    lines = content_lines(_after(text, head[1][0]), request.comment, head[1][0] + 1)
    cells = [(number, cell) for number, line in lines for cell in line.replace(";", " ").split()]
    if len(cells) != math.prod(sizes):
        raise InputError(f"line {head[1][0]} declares the sizes {sizes}, but {len(cells)} values follow")
    mark = decimal_mark(cells, None, request.decimal)
    values = np.array([parse_number(cell, number, mark) for number, cell in cells])
    dense = values.reshape(sizes, order="F" if kind == "tensor" else "C")
    return from_array(
        dense, request._replace(dim=None, layout=None if request.layout == "entries" else request.layout)
    )


def _sparse(
    text: str,
    last: int,
    sizes: list[int],
    declared: tuple[int, list[int]],
    request: Request,
    *,
    others_are_zero: bool,
) -> SymmetricTensor:
    """The entries after line `last`. They count from 1, unless one has an index 0."""
    dim = cubical_size(sizes)
    body = _after(text, last)
    line, count = declared
    table = Table(np.zeros((0, len(sizes) + 1)))
    entries = request._replace(layout="entries", header=False, order=len(sizes))
    if content_lines(body[:_HEAD], request.comment):
        table = table_of(read_sheet(body, entries, last + 1), entries)
    if count not in ([], [len(table.numbers)]):
        raise InputError(f"line {line} declares {count[0]} entries, but {len(table.numbers)} follow")
    if table.numbers.shape[1] != len(sizes) + 1:
        raise InputError(f"from {table.place(0)} on, each line must hold {len(sizes)} indices and a value")
    indices = table.numbers[:, :-1]
    likely_base = 1 if indices.all() else 0
    base = likely_base if request.index_base is None else request.index_base
    request = request._replace(dim=dim, index_base=base)
    return from_listing(
        table._replace(numbers=indices), table.numbers[:, -1], request, others_are_zero=others_are_zero
    )


def _after(text: str, line: int) -> str:
    return "".join(text.split("\n", line)[line:])


def _counts(line: Line) -> list[int]:
    number = line[0]
    cells = line[1].replace(";", " ").replace(",", " ").split()
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in cells):
        raise InputError(f"line {number}: expected whole numbers of a sensible size, not {line[1][:40]!r}")
    return [int(cell) for cell in cells]
