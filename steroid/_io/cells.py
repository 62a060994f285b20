"""Text cut into cells by the rules of CSV, a block at a time. What the cells mean is not asked here."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import compress, repeat, zip_longest
from typing import Any, NamedTuple

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._core.progress import doubt
from steroid._io.comments import leading_sign, may_have_comments, uncommented
from steroid._io.request import AUTO
from steroid._io.text import DATE, MISSING, NUMBER, NUMERIC, SPACED_THOUSANDS, Line

BLANK = ' \t,;|"'
# The first group keeps a quoted cell. The rest is a # that stands apart, or follows a number and is no label.
_QUOTED_OR_COMMENT = re.compile(
    r'("[^"]*+")|(?:(?<![^\W\d])#(?![^\s#])|(?<=[0-9.])\s?#(?![A-Z]|[0-9]+[,;|\t])).*'
)
_SPACED_NUMBERS = re.compile(rf"{NUMBER.pattern}( ++{NUMBER.pattern})++")

Row = tuple[int, list[str]]  # with the number of its line


class Block(NamedTuple):
    columns: Sequence[Any]  # of cells, with short rows filled up by empty ones; or arrays of numbers
    lines: HostArray
    widths: HostArray  # of each row

    @classmethod
    def of(cls, rows: list[Row]) -> "Block":
        columns = list(zip_longest(*(cells for _, cells in rows), fillvalue=""))
        return cls(columns, *np.array([(line, len(cells)) for line, cells in rows], int).reshape(-1, 2).T)


class Splitter(NamedTuple):
    delimiter: str | None  # None stands for spaces
    comment: str = AUTO
    pattern: tuple[bool, ...] = ()  # for each cell of a plain row, whether it is a number

    @classmethod
    def for_lines(cls, lines: list[Line], comment: str) -> "Splitter":
        """By the last rows of numbers among these."""
        texts = [line for _, line in lines[-200:]]
        splitter = cls(_delimiter_of([_before_any_comment(line, comment) for line in texts]), comment)
        # A row without signs and stray quotes shows best what a row is.
        model = max(reversed(texts), key=lambda line: ("#" not in line, line.count('"') % 2 == 0), default="")
        return splitter._replace(
            pattern=tuple(bool(NUMERIC.fullmatch(cell)) for cell in splitter.cells(model))
        )

    def fits(self, cells: list[str]) -> bool:
        """Return whether these are as many as a plain row's, with numbers or gaps where it has numbers."""
        numeric = compress(cells, self.pattern)
        return len(cells) == len(self.pattern) and all(
            NUMERIC.fullmatch(cell) or MISSING.fullmatch(cell) for cell in numeric
        )

    def cells(self, line: str, number: int = 0) -> list[str]:
        """Without a comment at the end, unless the row is whole only with that."""
        kept = uncommented(line, self.comment, self.delimiter)
        cells = self.as_written(kept, number)
        may_be_text = self.comment == AUTO and (self.delimiter or any(self.pattern))
        if may_be_text and len(kept) < len(line) and len(cells) < len(self.pattern):
            whole = self.as_written(line, number)
            return whole if self.fits(whole) else cells
        return cells

    def as_written(self, line: str, number: int = 0) -> list[str]:
        """All cells, whatever signs they have."""
        if self.delimiter is None:
            cells = [cell.strip('"') for cell in re.findall(r'"(?:[^"]|"")*+"|[^\s"]++', line.rstrip("; \t"))]
            return cells[0].split() if len(cells) == 1 else cells
        try:
            if '"' in line:
                [cells] = csv.reader([line], delimiter=self.delimiter, skipinitialspace=True)
            else:
                cells = line.split(self.delimiter)
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from error
        cells = [cell.strip().strip("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def rows(self, lines: Iterator[Line] | list[Line]) -> list[Row]:
        return [(number, cells) for number, line in lines if (cells := self.cells(line, number))]

    def plain_block(self, text: str, first: int, are_numbers: Sequence[bool]) -> Block | None:
        """NumPy cuts a plain block many times quicker, and converts the columns that should be numbers."""
        lines = text.split("\n")
        is_filled = list(map(bool, map(str.strip, lines, repeat(BLANK))))
        if may_have_comments(text, self.comment):
            are_comments = [bool(leading_sign(line, self.comment)) for line in lines]
            if any(are_comments) and not all(self.pattern[:1]):  # they may be labels
                return None
            is_filled = [filled and not other for filled, other in zip(is_filled, are_comments, strict=True)]
        lines = lines if all(is_filled) else list(compress(lines, is_filled))
        for guess in (
            (are_numbers, [False] * len(are_numbers)) if lines and self._is_plain(text, lines) else ()
        ):
            dtype = [(str(at), float if is_number else object) for at, is_number in enumerate(guess)]
            with suppress(ValueError):
                table = np.loadtxt(
                    lines, dtype, comments=None, delimiter=self.delimiter, quotechar='"', ndmin=1
                )
                columns = [
                    table[name].copy() if kind is float else table[name].tolist() for name, kind in dtype
                ]
                if len(table) == len(lines) and all(
                    np.isfinite(column).all() for column in compress(columns, guess)
                ):
                    return Block(columns, first + np.flatnonzero(is_filled), np.full(len(lines), len(guess)))
        return None

    def _is_plain(self, text: str, lines: list[str]) -> bool:
        """Whether these lines end in no comments, nor have anything else that only the slower way handles."""
        if (";" if self.delimiter is None else ' "') in text:
            return False
        if '"' in text and any(line.count('"') % 2 for line in lines):
            return False
        return not may_have_comments(text, self.comment) or all(
            uncommented(line, self.comment, self.delimiter) == line for line in lines
        )


def _before_any_comment(line: str, comment: str) -> str:
    """The delimiter is not known yet, so a # counts if it follows a digit or stands apart."""
    if comment != AUTO:
        return uncommented(line, comment, None)
    kept = _QUOTED_OR_COMMENT.sub(lambda match: match[1] or "", line) if "#" in line else line
    hides_all_numbers = not re.search("[0-9]", kept) and re.search(r"[,;|\t] ?[-+.]?[0-9]", line)
    return line if hides_all_numbers else kept


def _delimiter_of(lines: list[str]) -> str | None:
    plain = [DATE.sub("d", re.sub(r'"[^"]*+"', "0", line)) for line in lines]
    rows = [line for line in plain if len(re.findall("[0-9]+", line)) > 1] or plain or [""]
    marks = [mark for mark in ";\t|" if mark in rows[-1].strip().rstrip(";")]
    if "," in rows[-1] or len(rows) > 2:  # a mark that only some rows have is text
        marks = [mark for mark in marks if 2 * sum(mark in row for row in rows[-9:]) >= len(rows[-9:])]
    if marks:
        return None if marks[0] == "\t" and _mixes_tabs_and_spaces(plain) else marks[0]
    # In "1 2 0,5" the comma is a decimal mark, and in "1, 2, 0.5" a delimiter.
    is_spaced = re.match(
        r"\s*+[-+.,0-9eE]*[0-9] ++[-+0-9]|\s*+[^\s,]++ ++\S*[0-9] ++[-+0-9][^\s,]*+(,[0-9]++)?(\s|$)",
        rows[-1],
    )
    return "," if "," in rows[-1] and not is_spaced else None


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Spaces between numbers separate cells too, unless they group thousands."""
    spaced = [cell for line in lines for cell in line.split("\t") if _SPACED_NUMBERS.fullmatch(cell.strip())]
    if not spaced or not all(SPACED_THOUSANDS.fullmatch(cell.strip()) for cell in spaced):
        return bool(spaced)
    numeric = [line for line in lines if re.search(r"(^|\t) *[-+.]?[0-9]", line)]
    is_ragged = len({len(line.split()) for line in numeric}) > 1
    if len({line.count("\t") for line in numeric}) == 1 and (
        is_ragged or any(" 0" in cell for cell in spaced)
    ):
        return False
    doubt(f"{spaced[0]!r} was taken for separate numbers; if the space groups thousands, remove it")
    return True
