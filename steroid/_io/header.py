"""Which of a table's first rows are titles, which is its header, and where its data begin."""

import re
from itertools import chain
from typing import NamedTuple

from steroid._core.errors import InputError
from steroid._core.progress import doubt
from steroid._io.cells import Row
from steroid._io.request import Request
from steroid._io.text import MISSING, NUMBER, NUMERIC

_ENDS = re.compile(
    r"(source|target|from|to|src|dst|head|tail|node|vertex|weight)[\W_]?[0-9a-c]?", re.IGNORECASE
)
VALUE_NAMES = re.compile(r"values?|vals?|coefficient|coef|weights?", re.IGNORECASE)
# Names that say what a column is for. No unit is called so.
_ROLES = re.compile(
    rf"{VALUE_NAMES.pattern}|{_ENDS.pattern}|id|idx|index|rownames|labels?|notes?", re.IGNORECASE
)
_UNIT = re.compile(r"[/\[(%°]|^(m?s|sec|[mk]?[VAN]|mm|kg|Hz|Pa)$")
_MOST_TITLES = 10
_MOST_WORDS = 5  # in a column's name


class Start(NamedTuple):
    """Places among the rows."""

    data: int
    header: int | None = None

    def shifted(self, count: int) -> "Start":
        return Start(self.data + count, None if self.header is None else self.header + count)


def find_start(rows: list[Row], request: Request, delimiter: str | None) -> Start | None:
    """Return None if no row holds data."""
    cells = [row for _, row in rows]
    start = next((at for at, row in enumerate(cells) if _is_data(row, cells[-1])), None)
    if request.layout == "edges" and cells and (start is None or _has_named_nodes(cells[-1])):
        return _of_named_edges(cells, request.header)
    if start is None:
        return None
    found = _around(rows, _after_settings(cells, start), request)
    if found.header is None and _is_set_apart(rows[found.data : found.data + 3], cells[-1]):
        below = find_start(rows[found.data + 1 :], request, delimiter)
        return below and below.shifted(found.data + 1)
    if found.header is None:
        return found
    return found._replace(header=_row_of_names(rows[: found.header + 1], cells[-1], request, delimiter))


def _is_set_apart(rows: list[Row], last: list[str]) -> bool:
    """Whether the first is a title such as "Run 7": a word where numbers belong, and then a blank line."""
    if len(rows) < 3 or _is_numeric(rows[0][1][0]) or not _is_numeric(last[0]):
        return False
    first, second, third = (line for line, _ in rows)
    return first + 1 < second == third - 1


def _after_settings(cells: list[list[str]], start: int) -> int:
    """Instruments list their settings, each a word and numbers, above rows that begin with no word."""
    begins_with_word = [not _is_numeric(row[0]) for row in cells]
    if all(begins_with_word) or not begins_with_word[start]:
        return start
    data = begins_with_word.index(False, start) if False in begins_with_word[start:] else start
    above = cells[data - 1]
    has_names = data > start and len(above) >= len(cells[data]) and not any(map(NUMERIC.fullmatch, above))
    return data if has_names and not any(begins_with_word[data:]) else start


def _row_of_names(rows: list[Row], last: list[str], request: Request, delimiter: str | None) -> int:
    """The first of the lines just above the data that have the table's width. Units follow it."""
    lowest = len(rows) - 1
    width = max(len(last), 2)
    top = lowest
    for at in range(lowest - 1, -1, -1):
        line, cells = rows[at]
        # Rows whose last cells are empty are narrower, and may stand between the names and the data.
        is_passed = len(cells) < width > len(rows[top][1])
        is_next = line + 1 == rows[at + 1][0] and len(rows[lowest][1]) <= width
        if not is_next or any(map(NUMERIC.fullmatch, cells)) or not (is_passed or len(cells) == width):
            break
        top = top if is_passed else at
    wanted = {name for name in request.columns or request.variables or () if isinstance(name, str)}
    for at in range(lowest, top - 1, -1):
        names = rows[at][1]
        if (wanted and wanted <= set(names)) or any(map(_ROLES.fullmatch, names)):
            return at
    if rows[top][1][0] == "TOA5":  # Campbell's loggers describe themselves first
        return min(top + 1, lowest)
    # Between spaces, the words of any title may be as many as the columns.
    has_units = delimiter is not None or any(_UNIT.search(cell) for cell in rows[lowest][1])
    is_prose = any(len(cell.split()) > _MOST_WORDS or cell.endswith(":") for cell in rows[top][1])
    return top if has_units and not is_prose else lowest


def _around(rows: list[Row], start: int, request: Request) -> Start:
    """`start` is the first row that looks like data."""
    cells = [row for _, row in rows]
    while start > 1 and (
        _lacks_its_numbers(cells[start - 1], cells[start], cells[start - 2])
        or _is_numbered_alike(cells[start - 1], cells[start])
    ):
        start -= 1
    above = cells[start - 1] if start else []
    if request.header is not None:
        if not request.header:
            return Start(start)
        is_above = bool(above) and len(above) >= len(cells[start]) - 1
        return Start(start, start - 1) if is_above else Start(start + 1, start)
    if _is_numeric_header(rows[start:], request.layout, is_first=not start):
        return Start(start + 1, start)
    if len(above) == len(cells[start]) and any(map(NUMBER.fullmatch, above)):
        # A row with a typing error or a gap is reported later, and does not pass for the header.
        has_header = start > 1 and len(cells[start - 2]) == len(above)
        if has_header or all(map(_is_numeric, cells[start])):
            return Start(start - 1, start - 2 if start > 1 else None)
        doubt(
            f"line {rows[start - 1][0]} was taken for the header, though it has numbers; if it is, pass "
            "header=True"
        )
    return Start(start, start - 1 if start else None)


def _is_data(cells: list[str], last: list[str]) -> bool:
    """Whether a row has mostly numbers, or has them where the last row does."""
    numeric = [_is_numeric(cell) for cell in cells if cell]
    if not any(map(NUMERIC.fullmatch, cells)) and not all(numeric):
        return False
    wanted = [
        cell for cell, model in zip(cells + [""] * len(last), last, strict=False) if NUMERIC.fullmatch(model)
    ]
    is_alike = len(cells) == len(last) or (len(wanted) > 1 and all(wanted))
    if is_alike and any(map(NUMERIC.fullmatch, wanted)) and all(map(_is_numeric, wanted)):
        return True
    numbers = numeric.count(True)
    words = numeric.count(False)
    if numbers == words:  # then the first cell decides
        return numbers > 0 and numeric[0]
    return numbers > words


def _lacks_its_numbers(cells: list[str], below: list[str], above: list[str]) -> bool:
    """Whether a row under the header has just the words that the next one starts with."""
    return len(cells) < len(below) <= len(above) and not any(map(_is_numeric, below[: len(cells)] + above))


def _is_numbered_alike(cells: list[str], below: list[str]) -> bool:
    """Whether a row of mostly words begins with a number, as the next does, and is about as wide."""
    return 2 * len(cells) > max(len(below), 6) and cells[0].isdigit() and below[0].isdigit()


def _is_numeric(cell: str) -> bool:
    return bool(NUMERIC.fullmatch(cell) or MISSING.fullmatch(cell))


def _is_numeric_header(rows: list[Row], layout: str | None, is_first: bool) -> bool:
    """Whether the first row of numbers names the columns: like the rows, or as pandas does by default."""
    line, first = rows[0]
    later = [cells for _, cells in rows[1:]]
    if not later:
        return False
    has_corner = first[0] == "" and later[0][0] != ""
    names = first[1:] if has_corner else first
    if has_corner and sorted(names) == sorted(cells[0] for cells in later):
        return True
    if len(names) < 2 or names != [str(at) for at in range(len(names))]:
        return False
    if has_corner:
        return True
    if layout in ("matrix", "mandel", "voigt"):
        return len(later) == len(names)
    is_header = not any(cells[0].isdigit() for cells in later)
    if is_first and layout in (None, "entries") and not is_header and line == 1 and len(first) > 2:
        raise InputError("line 1 counts from 0 like a data frame's header; pass header=True or header=False")
    if is_first and layout == "samples" and (not is_header or len(first) == 2):
        reading = "the header" if is_header else "data"
        doubt(f"line {line} counts from 0, and was taken for {reading}; pass header=True or header=False")
    return is_header


def _has_named_nodes(cells: list[str]) -> bool:
    return len(cells) > 1 and not any(map(NUMERIC.fullmatch, cells[:2])) and sum(map(_is_numeric, cells)) < 2


def _of_named_edges(cells: list[list[str]], header: bool | None) -> Start:
    """Words above words show as a header only by being the usual ones, or by standing above the weights."""
    if header is not None:
        return Start(1, 0) if header else Start(0)
    has_weights = len(cells[-1]) > 2 and _is_numeric(cells[-1][-1])
    for at, row in enumerate(cells[:_MOST_TITLES]):
        if sum(bool(_ENDS.fullmatch(cell)) for cell in row) > 1:
            return Start(at + 1, at)
    if has_weights:
        # The names are the first row of full width without a weight. A later one is a faulty edge.
        width = len(cells[-1])
        first = next(at for at, row in enumerate(cells) if len(row) >= width)
        is_title_an_edge = not set(chain(*cells[:first])).isdisjoint(chain(*cells[first:]))
        if first < _MOST_TITLES and not is_title_an_edge:
            return Start(first) if _is_numeric(cells[first][-1]) else Start(first + 1, first)
    if len(cells) > 2 and not set(cells[0]) & {cell for row in cells[1:] for cell in row}:
        doubt(
            "the first row was taken for an edge, though its names never recur; pass header=True or "
            "header=False"
        )
    return Start(0)
