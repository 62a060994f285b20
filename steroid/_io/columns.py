"""A column of cells, typed as a whole: numbers, whole numbers, dates or words."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from steroid._core.arrays import HostArray
from steroid._io.request import printable
from steroid._io.text import DATE, MISSING, NUMBER, NUMERIC, Line, decimal_mark, plain_number

_MAY_BE_NUMERIC = re.compile(r"^[ ']*+[-+]?[0-9.,][-+0-9.,eEdD ]*+[ ']*+$", re.MULTILINE)
_WITH_UNIT = re.compile(r"[<>~$€£(]? ?[-+]?[.,]?[0-9]")
_DIGIT = re.compile("[0-9]")
_SURELY_WORDS = 1000  # with no number among them; the rest of such a column is not looked at


class Marks:
    """A table's decimal mark, which is settled by the first block that shows one."""

    def __init__(self, delimiter: str | None, decimal: str | None) -> None:
        self.delimiter = delimiter
        self.mark = decimal

    def settle(self, cells: list[Line]) -> None:
        """By cells that look like numbers."""
        self.mark = decimal_mark(cells, self.delimiter, self.mark)


class Column:
    def __init__(self, place: int, name: str | None, keeps_cells: bool) -> None:
        self.place = place
        self.name = name
        self._keeps_cells = keeps_cells
        self.cells: list[str] = []  # those of the first block, unless all are kept
        self.last = ""
        self.words = 0  # cells that are neither numbers nor missing
        self.first_word: Line | None = None
        self.first_typo: Line | None = None  # a word with a digit, which may be a number that is misspelt
        self.first_gap: Line | None = None
        self._has_numbers = False
        self._parts: list[HostArray] = []

    def add(self, cells: Sequence[str] | HostArray, lines: HostArray, marks: Marks) -> None:
        """One more block of cells, or of numbers if they are converted already."""
        if isinstance(cells, np.ndarray):
            self._parts.append(cells)
            return
        if self._keeps_cells or not self._parts:
            self.cells += map(_bare, cells)
        self.last = _bare(cells[-1])
        if self.words >= _SURELY_WORDS and not self._has_numbers:
            self.words = self.words + len(cells)
            values = np.full(len(cells), np.nan)
        elif (plain := _plain(cells, text := "\n".join(cells), marks.mark)) is None:
            values = self._cell_by_cell(cells, text, lines, marks)
        else:
            values = plain
        self._has_numbers |= not np.isnan(values).all()
        self._parts.append(values)

    @property
    def has_only_numbers(self) -> bool:
        """So far; and its cells are not wanted."""
        return not (self.first_word or self.first_gap or self._keeps_cells)

    @cached_property
    def values(self) -> HostArray:
        """NaN where a cell is no number."""
        values = np.concatenate(self._parts)
        self._parts = []
        return values

    @cached_property
    def distinct_cells(self) -> frozenset[str]:
        return frozenset(filter(None, self.cells))

    @cached_property
    def numbers(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))

    @property
    def label(self) -> str:
        """Its name, or else its position: what `columns=` takes."""
        return printable(self.name or str(self.place))

    @property
    def is_empty(self) -> bool:
        return not self.numbers and not self.words and not any(self.cells)

    @cached_property
    def kind(self) -> str:
        """A few words among numbers are errors, and a few numbers among words are words."""
        if self.first_word and self.words > self.numbers:
            cell = self.first_word[1]
            return (
                "dates" if DATE.match(cell) else "numbers with units" if _WITH_UNIT.match(cell) else "words"
            )
        return "whole numbers" if self.numbers and not np.any(self.values % 1 > 0) else "numbers"

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("numbers", "whole numbers")

    @property
    def counts_rows(self) -> bool:
        return self.values[0] in (0, 1) and bool(np.all(np.diff(self.values) == 1))

    def _cell_by_cell(self, cells: Sequence[str], text: str, lines: HostArray, marks: Marks) -> HostArray:
        """Each distinct cell is looked at once, and only if it may be a number or a gap."""
        distinct = set(cells)
        numeric = {
            cell for cell in set(_MAY_BE_NUMERIC.findall(text)) & distinct if NUMERIC.fullmatch(_bare(cell))
        }
        gaps = {cell for cell in distinct if MISSING.fullmatch(cell)}
        values = np.full(len(cells), np.nan)
        words = distinct - numeric - gaps
        if numeric and len(numeric) >= len(words):
            marks.settle(
                [
                    (line, _bare(cell))
                    for line, cell in zip(lines.tolist(), cells, strict=True)
                    if cell in numeric
                ]
            )
        if numeric:
            spelled = {cell: plain_number(_bare(cell), marks.mark) for cell in numeric}
            found = {cell: float(plain) for cell, plain in spelled.items() if NUMBER.fullmatch(plain)}
            values = np.array([found.get(cell, np.nan) for cell in cells])
            values[np.isinf(values)] = np.nan
        is_gap = np.fromiter(map(gaps.__contains__, cells), bool, len(cells))
        is_word = np.isnan(values) & ~is_gap
        self.words += int(is_word.sum())
        self.first_word = self.first_word or _first(is_word, cells, lines)
        if not self.first_typo and is_word.any():
            has_digit = np.fromiter(map(bool, map(_DIGIT.search, cells)), bool, len(cells))
            self.first_typo = _first(is_word & has_digit, cells, lines)
        self.first_gap = self.first_gap or _first(is_gap, cells, lines)
        return values


def _plain(cells: Sequence[str], text: str, mark: str | None) -> HostArray | None:
    """The values, if every cell is a finite number with nothing doubtful about it."""
    if "_" in text or not text.isascii() or (mark != "." and "." in text):
        return None
    with suppress(ValueError):
        values = np.array(text.replace(",", ".").split("\n") if mark == "," else cells, float)
        return values if len(values) == len(cells) and np.isfinite(values).all() else None
    return None


def _first(is_chosen: HostArray, cells: Sequence[str], lines: HostArray) -> Line | None:
    at = int(is_chosen.argmax())
    return (int(lines[at]), _bare(cells[at])) if is_chosen[at] else None


def _bare(cell: str) -> str:
    return cell.strip().strip("'")
