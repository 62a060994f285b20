"""The numbers that a layout takes from a sheet. What is used and left out is told, and doubt is a warning."""

import re
from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._core.progress import doubt
from steroid._io.audit import balance, settle
from steroid._io.columns import Column
from steroid._io.header import VALUE_NAMES
from steroid._io.request import Request, listed
from steroid._io.sheet import Sheet

NOTES = re.compile(r"notes?|comments?|remarks?|labels?|description", re.IGNORECASE)
_UNNAMED = re.compile(r"|Unnamed: ?[0-9]+|[Rr]ow[._]?names")
_COUNTERS = re.compile(r"#|index|idx|id|no\.?|nr\.?|level_0", re.IGNORECASE)
_IDS = re.compile(r"(.*[\W_])?(id|Id|ID)|.*[a-z](Id|ID)")
_SUMS = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_TELLING = 4  # rows, from which a pattern in a column is hardly chance


class Table(NamedTuple):
    numbers: HostArray  # (rows, columns)
    lines: HostArray | None = None  # where each row stands in the file
    header: tuple[str, ...] = ()  # the columns' names, if they have any
    unnamed_notes: bool = False  # a last column of words was left out, and no header says what it is

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"


def table_of(sheet: Sheet, request: Request, columns: list[Column] | None = None) -> Table:
    """These columns, or those that were asked for, or else those that hold data; and their complete rows."""
    columns = columns or data_columns(sheet, request)
    is_kept = _complete_rows(sheet, columns, request)
    numbers = np.column_stack([column.values for column in columns])
    if request.layout == "samples":
        _check_first_row(sheet, numbers, request)
        is_kept[-1] &= not _ends_in_a_total(sheet, numbers, request)
    numbers = numbers if is_kept.all() else numbers[is_kept]
    tell_used(sheet, columns, len(numbers), request)
    has_notes = any(column.words for column in sheet.columns[columns[-1].place + 1 :])
    names = tuple(column.name or "" for column in columns) if sheet.has_header else ()
    header = () if sheet.is_header_loose and request.layout != "samples" else names
    return Table(numbers, sheet.lines[is_kept], header, has_notes and not header and request.columns is None)


def data_columns(sheet: Sheet, request: Request) -> list[Column]:
    if request.columns is not None:
        return [_chosen(sheet, choice) for choice in request.columns]
    reasons = {column.place: _why_not(column, sheet, request) for column in sheet.columns}
    columns = [column for column in sheet.columns if not reasons[column.place]]
    suspects = [other for other in columns if _COUNTERS.fullmatch(other.label) or _IDS.fullmatch(other.label)]
    for column in [] if sheet.is_header_loose else suspects:
        if _is_id(column, [other for other in columns if other is not column], sheet, request):
            columns.remove(column)
            reasons[column.place] = "ids"
    if not columns:
        raise InputError("the file holds no rows of numbers")
    if left := [
        f"{other.label} ({reasons[other.place]})"
        for other in sheet.columns
        if reasons[other.place] not in ("", "empty")
    ]:
        request.account.say(f"left out: column {listed(left)}")
    for column in sheet.columns:
        reason = reasons[column.place]
        is_between = columns[0].place < column.place < columns[-1].place
        if column.first_word and (reason == "numbers with units" or (reason == "words" and column.numbers)):
            cell = column.first_word[1][:40]
            doubt(
                f"column {column.label} was left out, for cells such as {cell!r}; pass "
                f"{settle(columns, sheet)}"
            )
        elif reason == "words" and request.layout == "edges" and is_between:
            doubt(
                f"column {column.label} was left out, but stands between the nodes; pass "
                f"{settle(columns, sheet)}, or list it there too"
            )
        elif _is_like_data(column, reason):
            doubt(
                f"column {column.label} was left out for its name, but holds numbers; pass "
                f"{settle(columns, sheet)}, or list it there too"
            )
    if request.layout == "samples" and (ids := list(filter(_numbers_things, columns))) and ids != columns:
        labels = listed([column.label for column in ids])
        others = [column for column in columns if column not in ids]
        doubt(
            f"column {labels} was taken for a variable, but looks like an id or a time; to leave it out, "
            f"pass {settle(others, sheet)}"
        )
    return columns


def _is_like_data(column: Column, reason: str) -> bool:
    """Notes that are mostly numbers are; and so are row names with fractions."""
    is_filled = column.name is not None and column.is_numeric and 2 * column.numbers > len(column.values)
    return is_filled and (reason == "notes" or (reason == "row names" and column.kind == "numbers"))


def tell_used(sheet: Sheet, columns: list[Column], rows: int, request: Request) -> None:
    balance(sheet, columns, request)
    labels = [column.label for column in columns]
    request.account.say(f"{rows:,} rows from line {sheet.lines[0]} on; column {listed(labels)}")
    if request.columns is not None and (
        left := [other.label for other in sheet.columns if other not in columns and not other.is_empty]
    ):
        request.account.say(f"left out: column {listed(left)}")


def from_array_columns(array: HostArray, request: Request) -> HostArray:
    """What `columns=` and `missing=` pick from an array's table."""
    if request.columns is not None:
        places = [_position(choice, array.shape[1]) for choice in request.columns]
        if None in places:
            raise InputError(
                f"columns= must be positions from 0 to {array.shape[1] - 1}, not {request.columns}"
            )
        array = array[:, np.array(places)]
    if request.missing == "drop" and (is_gap := np.isnan(array).any(axis=1)).any():
        request.account.say(f"left out: {is_gap.sum():,} incomplete rows")
        array = array[~is_gap]
    request.account.say(f"{len(array):,} rows of {array.shape[1]} columns")
    return array


def _chosen(sheet: Sheet, choice: str | int) -> Column:
    named = [column for column in sheet.columns if column.name == choice]
    place = _position(choice, len(sheet.columns))
    if len(named) == 1 or (not named and place is not None):
        return named[0] if named else sheet.columns[place or 0]
    labels = listed([column.label for column in sheet.columns])
    raise InputError(
        f"the table has {len(named) or 'no'} columns {choice!r}; by name, or by position from 0, it has "
        f"{labels}"
    )


def _position(choice: str | int, count: int) -> int | None:
    place = int(choice) if re.fullmatch("-?[0-9]{1,9}", str(choice)) else count
    return place % count if -count <= place < count else None


def names_rows(column: Column) -> bool:
    """Return whether its heading is one that pandas or R give to row names."""
    return column.name is not None and bool(_UNNAMED.fullmatch(column.name))


def is_row_counter(column: Column) -> bool:
    """Return whether it counts the rows, under a heading that says so."""
    return bool(_COUNTERS.fullmatch(column.label)) and column.counts_rows


def _why_not(column: Column, sheet: Sheet, request: Request) -> str:
    """Why a column holds no data, or else nothing."""
    name = None if sheet.is_header_loose else column.name
    if name is not None and names_rows(column):
        return "empty" if column.is_empty else "row names"
    if name and NOTES.fullmatch(name) and not _is_data_despite_its_name(column, sheet, request):
        return "notes"
    if name and VALUE_NAMES.fullmatch(name) and request.layout != "samples":
        return ""
    if not column.is_numeric:
        # Only samples can do without a column of measurements.
        is_needed = column.kind == "numbers with units" and request.layout != "samples"
        return "" if is_needed and not _follows_notes(column, sheet) else column.kind
    if column.is_empty and (not name or request.layout == "samples"):
        return "empty"
    return "notes" if not name and column.first_gap and _follows_notes(column, sheet) else ""


def _is_data_despite_its_name(column: Column, sheet: Sheet, request: Request) -> bool:
    """Labels have no fractions, and np.savetxt writes only data. Of entries, a label may be an index."""
    if not column.is_numeric or column.numbers < len(sheet.lines):
        return False
    if request.layout == "samples":
        return sheet.is_header_commented or column.kind == "numbers"
    others = [other for other in sheet.columns if other.is_numeric and other.numbers and other is not column]
    if column.kind != "whole numbers" or len(others) < 2 or column.place > others[-1].place:
        return False
    if request.order is not None:
        return request.order == len(others)
    is_in_range = np.max(column.values) <= max(np.nanmax(other.values) for other in others[:-1])
    return _repeat(others[:-1]) or (len(others) == 2 and bool(is_in_range))


def _repeat(indices: list[Column]) -> bool:
    """Whether some entry is listed twice, so that these cannot be all the indices."""
    rows = np.column_stack([column.values for column in indices])
    return len(np.unique(rows, axis=0)) < len(rows)


def _follows_notes(column: Column, sheet: Sheet) -> bool:
    """Notes after the numbers are cut at their own spaces or commas, and may then hold numbers too."""
    kinds = [
        other.is_numeric and not other.is_empty
        for other in sheet.columns[: column.place]
        if not other.is_empty
    ]
    return not column.name and True in kinds and False in kinds[kinds.index(True) :]


def _is_id(column: Column, others: list[Column], sheet: Sheet, request: Request) -> bool:
    """By its heading and its numbers together. In a list of entries it may be an index instead."""
    name = column.name or ""
    values = column.values
    is_counter = is_row_counter(column)
    if not (is_counter or (_IDS.fullmatch(name) and column.kind == "whole numbers")) or not others:
        return False
    if request.layout in (None, "entries", "edges"):
        indices = [other for other in others if not VALUE_NAMES.fullmatch(other.name or "")]
        indices = indices if len(indices) < len(others) or request.layout == "edges" else indices[:-1]
        if not indices or request.order == len(indices) + 1:
            return False
        if not is_counter and any(_IDS.fullmatch(other.label) for other in indices):  # as row_id and col_id
            return False
        if is_counter and not request.order and len(indices) == 1 and _repeat(indices):
            return False
        is_apart = np.nanmax(values) > max(np.nanmax(other.values, initial=0) for other in indices)
        if not is_counter and (
            request.layout == "edges" or not is_apart or len(np.unique(values)) < len(values)
        ):
            return False
        if name.lower() in ("index", "idx") and indices[0].name not in ("i", "row") and not request.order:
            reading = "left out" if is_apart else "taken for an index"
            doubt(
                f"column {name} counts the rows, and was {reading}; pass order={len(indices)} or "
                f"order={len(indices) + 1}"
            )
            return bool(is_apart)
        if name.lower() == "id" and is_counter and not is_apart and not request.order:
            doubt(
                f"column {name} counts the rows and was left out, but may be an index; pass "
                f"order={len(indices)} or order={len(indices) + 1}"
            )
    if not is_counter:
        doubt(
            f"column {column.label} looks like an id, and was left out; pass {settle(others, sheet)}, or "
            "list it there too"
        )
    return True


def _numbers_things(column: Column) -> bool:
    """Whether it is evenly spaced like a clock; or has whole numbers that rise, or mostly count."""
    if len(steps := np.diff(column.values)) < _TELLING - 1:
        return False
    if column.kind != "whole numbers":
        return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-2, atol=0))
    rises = np.mean(steps > 0) > (0.1 if len(steps) > 2 * _TELLING else 0.99) and np.all(steps >= 0)
    return bool(rises or np.mean(steps == 1) > 0.8)


def _complete_rows(sheet: Sheet, columns: list[Column], request: Request) -> HostArray:
    """Refuse the first cell that is no number, unless it is a gap that may be dropped."""
    # A word such as "n.d." marks a gap. One with a digit may be a misspelt number, and is never dropped.
    # dropped.
    may_drop = request.missing == "drop"
    words = (column.first_typo if may_drop and column.numbers else column.first_word for column in columns)
    faults = list(filter(None, words))
    gaps = [(*column.first_gap, column) for column in columns if column.first_gap]
    is_complete: HostArray = ~np.any([np.isnan(column.values) for column in columns], axis=0)
    for _, cell, column in gaps:
        odd = np.flatnonzero((sheet.widths > column.place) != (sheet.widths[0] > column.place))
        is_too_long = len(odd) and sheet.widths[odd[0]] > sheet.widths[0]
        if (
            not cell
            and not column.name
            and len(odd)
            and (request.missing == "raise" or (is_too_long and sheet.has_header))
        ):
            line = sheet.lines[odd[0]]
            width = sheet.widths[odd[0]]
            width = len(sheet.long_rows.get(int(line), ())) or width
            hint = "" if is_too_long and sheet.has_header else "; if values are missing, pass missing='drop'"
            raise InputError(
                f"line {line} has {width} columns, but line {sheet.lines[0]} has {sheet.widths[0]}{hint}"
            )
    first_gap = min((gap[:2] for gap in gaps), default=None) if request.missing == "raise" else None
    if faults and (not first_gap or min(faults) < first_gap):
        line, cell = min(faults)
        is_only_a_gap = all(column.numbers and not column.first_typo for column in columns)
        hint = "; to leave such rows out, pass missing='drop'" if is_only_a_gap else ""
        raise InputError(f"line {line}: {cell[:40]!r} is not a plain finite number{hint}")
    if first_gap:
        what = f"{first_gap[1]!r} is not a number" if first_gap[1] else "a value is missing"
        raise InputError(
            f"line {first_gap[0]}: {what}; pass missing='drop' to leave such rows out, or choose columns="
        )
    if not is_complete.any():
        raise InputError("no row is complete; choose the columns with columns=")
    if not is_complete.all():
        request.account.say(
            f"left out: {np.sum(~is_complete):,} incomplete rows, on line "
            f"{listed(sheet.lines[~is_complete].tolist())}"
        )
    return is_complete


def _check_first_row(sheet: Sheet, numbers: HostArray, request: Request) -> None:
    """Wavelengths or years above the columns rise, and lie outside the data."""
    first = numbers[0]
    rest = numbers[1:]
    if sheet.has_header or request.header is not None or len(first) < 2 or len(rest) < 3:
        return
    steps = np.diff(first)
    is_ordered = np.all(steps > 0) or np.all(steps < 0)
    middle = np.median(rest, axis=0)
    spread = np.ptp(rest, axis=0)
    if is_ordered and np.all(np.abs(first - middle) > 5 * spread):
        doubt(
            f"line {sheet.lines[0]} was taken for a sample, but looks like a header; pass header=True or "
            "header=False"
        )


def _ends_in_a_total(sheet: Sheet, numbers: HostArray, request: Request) -> bool:
    """Only a last row that both says so and adds up is left out."""
    if len(numbers) < 3:
        return False
    label = next((column.last for column in sheet.columns if _SUMS.fullmatch(column.last)), None)
    sums = np.nansum(numbers[:-1], axis=0)
    means = np.nansum(numbers[:-1], axis=0) / (len(numbers) - 1)
    if label and any(np.allclose(numbers[-1], total, rtol=1e-2) for total in (sums, means)):
        request.account.say(f"left out: line {sheet.lines[-1]} ({label})")
        return True
    if label or (
        len(numbers) > _TELLING and np.all(sums != 0) and np.allclose(numbers[-1], sums, rtol=1e-9, atol=0)
    ):
        doubt(
            f"line {sheet.lines[-1]} was taken for a sample, but looks like a total; if it is one, remove it"
        )
    return False
