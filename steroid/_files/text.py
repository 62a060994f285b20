"""Text as people and spreadsheets save it: encodings, comments, headers and tables of numbers."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from steroid._base.arrays import HostArray
from steroid._base.errors import InputError
from steroid._base.memory import Budget

_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None})
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 is a thousand in some countries
_FLOAT_SPELLING = str.maketrans(",dD", ".ee")

Line = tuple[int, str]


class Table(NamedTuple):
    numbers: HostArray  # (rows, columns)
    lines: list[int]  # where each row stands in the file
    header: list[str]  # the columns' names, if they have any


def read_text(path: Path) -> str:
    """The file's text, with plain newlines."""
    Budget().require(40 * path.stat().st_size, "reading this text")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:64]:  # UTF-16 without a mark
        encoding = "utf-16-le" if raw[1:64:2].count(0) > raw[:64:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"this is not a text file: {error}") from error
        text = raw.decode("latin-1")  # every legacy code page agrees on digits and operators
    if "\0" in text:
        raise InputError("this is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text).translate(_TYPOGRAPHY)


def content_lines(text: str) -> list[Line]:
    """The numbered lines that are neither blank nor comments."""
    lines = (re.sub(r"^\s*(%|//).*|#.*", "", line).strip(" ") for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, start=1) if line.strip(' \t,;|"')]


def parse_number(cell: str, line: int) -> float:
    if not _NUMBER.fullmatch(cell):
        raise InputError(f"line {line}: {cell[:40]!r} is not a plain finite number")
    return float(cell.translate(_FLOAT_SPELLING))


def parse_table(lines: list[Line], *, decimal: str | None = None) -> Table:
    """Rows of numbers. Titles and a header may stand above them."""
    delimiter = _delimiter(
        next((line for _, line in reversed(lines) if re.match(r'[\s",;]*[-+.0-9]', line)), "")
    )
    rows = [(number, _cells(line, delimiter, number)) for number, line in lines]
    start = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError("the file holds no rows of numbers")
    rows, header = rows[start:], rows[start - 1][1] if start else []
    margin = min(next(at for at, cell in enumerate([*cells, "end"]) if cell) for _, cells in rows)
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(f"line {number} has {len(cells)} columns, but line {rows[0][0]} has {width}")
    header = header if len(header) == width else []
    if header and not header[margin]:  # a data frame's own row numbers
        margin += 1
    numbers = np.array([[parse_number(cell, number) for cell in cells[margin:]] for number, cells in rows])
    require_clear_decimals(
        [(number, cell) for number, cells in rows for cell in cells[margin:]], delimiter, decimal
    )
    return Table(numbers, [number for number, _ in rows], header[margin:])


def require_clear_decimals(cells: list[Line], delimiter: str | None, decimal: str | None) -> None:
    """Refuse numbers in which a comma or a point might group thousands."""
    commas, points = ([(line, cell) for line, cell in cells if mark in cell] for mark in ",.")
    if decimal is not None:
        suspects = points if decimal == "," else commas
    elif commas and points:
        suspects = min(commas, points, key=len)
    elif commas and delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        suspects = commas
    else:
        return
    if suspects:
        line, cell = suspects[0]
        settle = "" if decimal or points else ", or pass decimal=',' if the comma is a decimal mark"
        raise InputError(
            f"line {line}: {cell!r} may hold a thousands separator; write it without one{settle}"
        )


def _delimiter(row: str) -> str | None:
    """What separates the cells of a row of numbers; None stands for spaces."""
    for mark in ";\t|":
        if mark in row.strip().rstrip(";"):
            return mark
    # In "1 2 0,5" the comma is a decimal mark, and in "1, 2, 0.5" a delimiter.
    return "," if "," in row and not re.match(r"\s*[-+.,\w]*\w +[-+\w]", row) else None


def _cells(line: str, delimiter: str | None, number: int) -> list[str]:
    if delimiter is None or (delimiter == "\t" and " " in line.strip() and "\t\t" not in line):
        return line.replace('"', " ").rstrip(";").split()
    try:
        cells = [
            cell.strip().strip("'")
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise InputError(f"line {number}: {error}") from error
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    """Half numbers or more: a row with a typing error is reported, not passed over as a title."""
    filled = [cell for cell in cells if cell]
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in filled]
    return bool(filled) and (
        2 * sum(numeric) > len(filled) or (numeric[0] and 2 * sum(numeric) == len(filled))
    )
