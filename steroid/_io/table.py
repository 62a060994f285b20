"""Rows of numbers under any titles and a header, without their row numbers and notes.

The first lines are read cell by cell, and show how the file is written. NumPy then reads the rest a block
at a time. A block that it cannot read goes cell by cell too, which finds the line at fault.
"""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._core.progress import Progress
from steroid._io.text import NUMBER, Line, content_lines, decimal_mark, parse_number

_HEAD, _BLOCK = 2**16, 2**20  # characters
_MISSING = re.compile(r"[-+]?(nan|inf|infinity|na|n/a|null|none)|#.*|\?|-+", re.IGNORECASE)
_WORDS = re.compile(r"""[\s"'(\[]*[^\W\d].*""")
_NOTES = re.compile(r"(notes?|comments?|remarks?|labels?|description)", re.IGNORECASE)
_UNNAMED = re.compile(r"|Unnamed: ?[0-9]+")
_COUNTERS = re.compile(r"index|idx|id|no\.?|nr\.?|level_0", re.IGNORECASE)
VALUE_NAMES = re.compile(r"values?|vals?|coefficient|coef|weight", re.IGNORECASE)

Row = tuple[int, list[str]]


class Table(NamedTuple):
    numbers: HostArray  # (rows, columns)
    lines: HostArray | None = None  # where each row stands in the file
    header: tuple[str, ...] = ()  # the columns' names, if they have any
    unnamed_notes: bool = False  # a last column of words was left out, and no header says what it is

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"


def read_table(text: str, decimal: str | None, *, first: int = 1, show_progress: bool = False) -> Table:
    """`first` is the number of the text's first line."""
    blocks = _blocks(text, first)
    head: list[Line] = []
    for number, block in blocks:
        head += content_lines(block, number)
        if any(re.match(r"""[\s",;]*[-+.0-9]""", line) for _, line in head[-1:]):
            break
    reader = _Reader(head, decimal)
    parts = [reader.slowly(reader.rows)]
    with Progress(show_progress and len(text) > _BLOCK, text.count("\n") + 1, " lines") as progress:
        progress.finish_elements(head[-1][0] - first + 1)
        for number, block in blocks:
            parts.append(
                reader.quickly(block, number) or reader.slowly(reader.split(content_lines(block, number)))
            )
            progress.finish_elements(block.count("\n") + 1)
    numbers, lines = map(np.concatenate, zip(*parts, strict=True))
    return Table(numbers, lines, reader.names, reader.has_last_notes and not reader.names)


def _blocks(text: str, number: int) -> Iterator[tuple[int, str]]:
    start = 0
    while start < len(text):
        stop = text.find("\n", start + (_BLOCK if start else _HEAD))
        block = text[start : stop if stop >= 0 else None]
        yield number, block
        start, number = start + len(block) + 1, number + block.count("\n") + 1


class _Reader:
    def __init__(self, head: list[Line], decimal: str | None) -> None:
        last = next((line for _, line in reversed(head) if len(re.findall("[0-9]+", line)) > 1), "")
        self.delimiter, self.mark = _delimiter(last), decimal
        header, self.rows = _header_and_rows(self.split(head), self.delimiter)
        self.first_line, width = self.rows[0][0], max(len(cells) for _, cells in self.rows)
        columns = [[_cell(cells, at) for _, cells in self.rows] for at in range(max(width, len(header)))]
        if len(header) == width - 1 and _counts(columns[0]) and any(map(VALUE_NAMES.fullmatch, header)):
            header = ["", *header]  # R gives its row names no heading
        self.columns = [at for at, cells in enumerate(columns) if _holds_data(cells, None)]
        self.width = len(self.rows[0][1])
        # A line above that is too short or too long to be the header is a title.
        commas = dict(head)[self.first_line].count(self.delimiter or "\0") + 1
        if header and self.columns and self.columns[-1] < len(header) <= max(width, commas):
            named = [(at, _cell(header, at)) for at in range(len(columns))]
            self.columns = [at for at, name in named if _holds_data(columns[at], name)]
        else:
            header = []
        if not self.columns:
            raise InputError("the file holds no rows of numbers")
        self.names = tuple(header[at] for at in self.columns) if header else ()
        self.has_last_notes = (
            any(map(any, columns[self.columns[-1] + 1 :])) or len(header) > self.columns[-1] + 1
        )

    def split(self, lines: list[Line]) -> list[Row]:
        return [(number, _cells(line, self.delimiter, number)) for number, line in lines]

    def slowly(self, rows: list[Row]) -> tuple[HostArray, HostArray]:
        width = self.columns[-1] + 1
        for number, cells in rows:
            if len(cells) != self.width and not self.has_last_notes and width <= self.width:
                raise InputError(
                    f"line {number} has {len(cells)} columns, but line {self.first_line} has {self.width}"
                )
        chosen = [(number, _cell(cells, at)) for number, cells in rows for at in self.columns]
        self.mark = decimal_mark(chosen, self.delimiter, self.mark)
        numbers = np.array([parse_number(cell, number, self.mark) for number, cell in chosen])
        return numbers.reshape(len(rows), len(self.columns)), np.array(
            [number for number, _ in rows], dtype=int
        )

    def quickly(self, block: str, first: int) -> tuple[HostArray, HostArray] | None:
        if self.mark == "," and self.delimiter != "," and "." not in block:
            block = block.replace(",", ".")
        elif self.mark != "." and "." in block:
            return None
        lines = block.split("\n")
        filled = np.arange(len(lines)) if "" not in lines else np.flatnonzero([line != "" for line in lines])
        is_whole = not self.has_last_notes and len(self.columns) == self.width
        if not block.strip():
            return None
        try:
            columns = None if is_whole else self.columns
            numbers = np.loadtxt(
                lines, comments=None, delimiter=self.delimiter, quotechar='"', usecols=columns, ndmin=2
            )
        except ValueError:
            return None
        if numbers.shape != (len(filled), len(self.columns)) or not np.isfinite(numbers).all():
            return None
        return numbers, first + filled


def _header_and_rows(rows: list[Row], delimiter: str | None) -> tuple[list[str], list[Row]]:
    start = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells, rows[-1][1])), None)
    if start is None:
        raise InputError("the file holds no rows of numbers")
    (number, first), later = rows[start], rows[start + 1 :]
    named = first[1:] if first[0] == "" and later and later[0][1][0] else first
    if later and len(named) > 1 and named == [str(at) for at in range(len(named))]:  # a frame's default names
        if named is not first or all(not cells[0].isdigit() for _, cells in later):
            return first, later
        if start == 0 and number == 1 and len(first) > 2:
            raise InputError(
                "line 1 counts from 0 like a data frame's header; remove it, or put a header above it"
            )
    above = rows[start - 1][1] if start else []
    if (
        delimiter
        and len(above) == len(first)
        and any(map(NUMBER.fullmatch, above))
        and all(map(_is_numeric, first))
    ):
        return rows[start - 2][1] if start > 1 else [], rows[start - 1 :]  # a bad row, to be reported
    return above, rows[start:]


def _is_data(cells: list[str], last: list[str]) -> bool:
    """Half numbers or more, or numbers where the last row has them: a row with a typing error is no title."""
    numeric = [_is_numeric(cell) for cell in cells if cell]
    if not any(map(NUMBER.fullmatch, cells)) and not all(numeric):
        return False
    wanted = [at for at, cell in enumerate(last) if NUMBER.fullmatch(cell)]
    if len(wanted) > 1 and all(_is_numeric(_cell(cells, at)) for at in wanted):
        return True
    return bool(numeric) and 2 * sum(numeric) + numeric[0] > len(numeric)


def _is_numeric(cell: str) -> bool:
    return bool(
        NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell) or re.fullmatch(r"[-+]?[0-9][0-9.,]*", cell)
    )


def _holds_data(cells: list[str], name: str | None) -> bool:
    """Whether a column with this heading, or with none, is more than a margin, row numbers or notes."""
    if name is not None:
        if (
            _UNNAMED.fullmatch(name)
            or _NOTES.fullmatch(name)
            or (_COUNTERS.fullmatch(name) and _counts(cells))
        ):
            return False
        if VALUE_NAMES.fullmatch(name) or not any(cells):
            return True
    filled = [cell for cell in cells if cell]
    notes = sum(bool(_WORDS.fullmatch(cell)) and not _is_numeric(cell) for cell in filled)
    return notes < len(filled)  # a word among numbers is an error


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + at) for at in range(len(cells))] for start in (0, 1))


def _cell(cells: list[str], at: int) -> str:
    return cells[at] if at < len(cells) else ""


def _delimiter(row: str) -> str | None:
    """What separates the cells of a row of numbers; None stands for spaces."""
    unquoted = re.sub(r'"[^"]*"', "0", row)
    for mark in ";\t|":
        if mark in unquoted.strip().rstrip(";"):
            return mark
    # In "1 2 0,5" the comma is a decimal mark, and in "1, 2, 0.5" a delimiter.
    return "," if "," in unquoted and not re.match(r"\s*[-+.,0-9eE]*[0-9] +[-+0-9]", unquoted) else None


def _cells(line: str, delimiter: str | None, number: int) -> list[str]:
    if delimiter is None or (delimiter == "\t" and re.search("[0-9] +[-+0-9]", line) and "\t\t" not in line):
        return line.replace('"', " ").rstrip(";").split() or [""]
    try:
        cells = [
            cell.strip().strip("'")
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise InputError(f"line {number}: {error}") from error
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells
