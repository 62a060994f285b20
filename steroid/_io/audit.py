"""Balancing the books: every line and column of a table is used, or is left out for a reason that is said.

This step knows none of the reader's guesses. It compares the text with what was used, and warns wherever
something that was left out looks like that.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.progress import doubt
from steroid._io.cells import BLANK
from steroid._io.columns import Column
from steroid._io.comments import leading_sign, may_have_comments, uncommented
from steroid._io.request import AUTO, Request, listed
from steroid._io.sheet import Sheet
from steroid._io.text import MISSING, NUMERIC, Line

# What instruments and laboratories write in place of a number.
_NO_READING = re.compile(
    r"[-+]?(over\w*|under\w*|ovf|ol|err\w*|n\.?d\.?|bdl|lod|missing|[<>].*)", re.IGNORECASE
)
_FILLED = re.compile(f"[^{BLANK}\\n].*")
_MOST_UNIT_ROWS = 3
_MOST_LOOKED_AT = 10_000  # lines of one kind, which bounds the time


def balance(sheet: Sheet, used: Sequence[Column], request: Request) -> None:
    """Say which lines were left out and why, and warn of any line or column that looks like the data."""
    for reason, lines in _left_out(sheet).items():
        request.account.say(f"left out as {reason}: line {listed([number for number, _ in lines])}")
        _CHECKS[reason](lines[:_MOST_LOOKED_AT], sheet, used, request)
    _check_ends_of_rows(sheet, used, request)
    _check_first_row(sheet, used, request)


def settle(columns: Sequence[Column], sheet: Sheet) -> str:
    """Return the option that chooses these: by their names, where those can be pasted, or their places."""
    names = defaultdict(list)
    for column in sheet.columns:
        names[column.name].append(column)
    labels = []
    for column in columns:
        is_plain = (
            bool(re.fullmatch(r"[^,'\\=\s]+( [^,'\\=\s]+)*", column.label)) and column.label == column.name
        )
        place = column.place - len(sheet.columns) * (str(column.place) in names)
        labels.append(column.label if is_plain and len(names[column.name]) == 1 else str(place))
    return f"columns='{','.join(labels)}'"


def _left_out(sheet: Sheet) -> dict[str, list[Line]]:
    source = sheet.source
    is_used = np.zeros(source.text.count("\n") + 1, bool)
    is_used[sheet.lines - source.first] = True
    found = defaultdict(list)
    for number, line in _unused_lines(source.text, is_used, source.first):
        if number == source.header_line:
            continue
        if number > source.last_line:
            reason = "a footer"
        elif leading_sign(line, source.splitter.comment):
            reason = "comments"
        elif number > sheet.lines[0]:
            reason = "part of a quoted cell"
        else:
            reason = "units" if number > (source.header_line or np.inf) else "titles"
        found[reason].append((number, line))
    return found


def _unused_lines(text: str, is_used: HostArray, first: int) -> Iterator[Line]:
    """Those that are not blank. Most tables leave out only their top, so the search ends with the last."""
    is_used[-1] |= text.endswith("\n")
    last = len(is_used) - 1 - int(is_used[::-1].argmin())
    at = position = 0
    for match in () if is_used.all() else _FILLED.finditer(text):
        at += text.count("\n", position, match.start())
        position = match.start()
        if at > last:
            return
        if not is_used[at]:
            yield first + at, text[text.rfind("\n", 0, position) + 1 : match.end()]


def _is_like_a_row(line: str, sheet: Sheet, used: Sequence[Column]) -> bool:
    """Whether it has a cell for each column that was used, and words only where the table has words."""
    cells = sheet.source.splitter.as_written(line)
    if not max(column.place for column in used) < len(cells) <= len(sheet.columns):
        return False
    numeric = [cell for cell, column in zip(cells, sheet.columns, strict=False) if column.is_numeric]
    if not numeric:  # named nodes, among which any prose would pass
        has_a_node = any(cell in column.distinct_cells for column in used for cell in cells)
        return len(cells) > 1 and (has_a_node or not re.search(r"\s", line.strip()))
    has_number = any(map(NUMERIC.fullmatch, numeric))
    return has_number and all(NUMERIC.fullmatch(cell) or MISSING.fullmatch(cell) for cell in numeric)


def _check_comments(lines: list[Line], sheet: Sheet, used: Sequence[Column], request: Request) -> None:
    """A sign before a number that is used puts its row out of use. Before a label, it may be text."""
    first = sheet.columns[0]
    if request.comment != AUTO or (first.is_numeric and first in used):
        return
    for number, line in lines:
        sign = leading_sign(line, AUTO)
        as_row = line.strip().removeprefix(sign) if first.is_numeric else line
        if number > (sheet.source.header_line or 0) and _is_like_a_row(as_row, sheet, used):
            doubt(
                f"line {number} was taken for a comment, but looks like a row; if it is one, pass "
                f"comment=None{f' and {settle(used, sheet)}' if first.is_numeric else ''}, or else "
                f"comment={sign!r}"
            )
            return


def _check_titles(lines: list[Line], sheet: Sheet, used: Sequence[Column], request: Request) -> None:
    """Whatever they hold, several lines with the table's width are hardly titles."""
    splitter = sheet.source.splitter
    rows = [number for number, line in lines if _is_like_a_row(line, sheet, used)]
    wide = [number for number, line in lines if len(splitter.as_written(line)) == len(sheet.columns) > 1]
    if splitter.delimiter and len(wide) > (_MOST_UNIT_ROWS if sheet.has_header else 1):
        rows = wide
    if rows:
        doubt(
            f"line {rows[0]} was taken for a title, but looks like a row; if it is none, pass "
            f"skip={lines[-1][0]}"
        )


def _check_units(lines: list[Line], sheet: Sheet, used: Sequence[Column], request: Request) -> None:
    """Rows between the names and the first numbers may also be rows without a reading."""
    rows = [sheet.source.splitter.as_written(line.replace('"', "")) for _, line in lines]
    readings = [tuple(cells[column.place] for column in used if column.place < len(cells)) for cells in rows]
    are_too_many = len(rows) > _MOST_UNIT_ROWS or len(set(readings)) < len(rows)
    has_gaps = any(all(map(MISSING.fullmatch, cells)) for cells in readings)
    has_faults = any(
        _NO_READING.fullmatch(cell) or NUMERIC.fullmatch(cell) for cells in readings for cell in cells
    )
    if request.missing == "raise" and (are_too_many or has_gaps or has_faults):
        doubt(
            f"line {listed([number for number, _ in lines])} was left out for lack of numbers, but may be "
            "rows whose values are missing; to confirm that, pass missing='drop'"
        )


def _check_quoted(lines: list[Line], sheet: Sheet, used: Sequence[Column], request: Request) -> None:
    """A stray quote stands in a line that is a whole row, and swallows others."""
    text = sheet.source.text.replace('"', "").split("\n")
    rows = [
        number
        for number, _ in lines
        if all(
            _is_like_a_row(text[at - sheet.source.first], sheet, used)
            for at in (_row_above(number, sheet), number)
        )
    ]
    if rows:
        doubt(
            f"line {rows[0]} was taken for part of a quoted cell that begins above it, but looks like a "
            "row; if it is one, remove the stray quote"
        )


def _row_above(line: int, sheet: Sheet) -> int:
    return int(sheet.lines[np.searchsorted(sheet.lines, line) - 1])


def _check_footer(lines: list[Line], sheet: Sheet, used: Sequence[Column], request: Request) -> None:
    if rows := [number for number, line in lines if _is_like_a_row(line, sheet, used)]:
        doubt(f"line {rows[0]} was taken for a footer, but looks like a row; remove the blank line above it")


_CHECKS = {
    "comments": _check_comments,
    "titles": _check_titles,
    "units": _check_units,
    "part of a quoted cell": _check_quoted,
    "a footer": _check_footer,
}


def _check_ends_of_rows(sheet: Sheet, used: Sequence[Column], request: Request) -> None:
    """Text after a # may have been further cells, or the rest of a node's name."""
    source = sheet.source
    delimiter = source.splitter.delimiter
    if request.comment != AUTO or not may_have_comments(source.text, "#"):
        return
    lines = source.text.split("\n")
    for number, width in zip(sheet.lines.tolist(), sheet.widths.tolist(), strict=True):
        line = lines[number - source.first]
        rest = line[len(uncommented(line, AUTO, delimiter)) :]
        was_cut = rest and source.splitter.cells(line) != source.splitter.as_written(line)
        if was_cut and _is_part_of_a_row(rest, sheet.columns[:width][-1], sheet, used):
            doubt(
                f"line {number}: {rest[:40]!r} was taken for a comment, but looks like part of the row; "
                "if it is, pass comment=None, or else comment='#'"
            )
            return


def _is_part_of_a_row(rest: str, last: Column, sheet: Sheet, used: Sequence[Column]) -> bool:
    """`last` is the column of the cell before it. After the last number of a full row, it is a remark."""
    delimiter = sheet.source.splitter.delimiter
    if last.is_numeric and (delimiter is None or (sheet.has_header and last is sheet.columns[-1])):
        return False
    ends_a_name = not last.is_numeric and last in used and not (rest.startswith("# ") and delimiter is None)
    return ends_a_name or any(NUMERIC.fullmatch(cell.strip()) for cell in rest.split(delimiter)[1:])


def _check_first_row(sheet: Sheet, used: Sequence[Column], request: Request) -> None:
    """Numbered channels make a header of numbers, which shows only in a column that was not used."""
    if sheet.has_header or request.header is not None:
        return
    for column in sheet.columns:
        is_headed = column.words == 1 < column.numbers and np.isnan(column.values[0])
        if is_headed and column not in used:
            doubt(
                f"line {sheet.lines[0]} was taken for a row, but its word above numbers suggests a "
                "header; pass header=True or header=False"
            )
            return
