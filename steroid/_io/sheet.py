"""A table as it stands in a file: cut into cells first, and then typed column by column."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._core.progress import Progress
from steroid._io.cells import Block, Row, Splitter
from steroid._io.columns import Column, Marks
from steroid._io.comments import leading_sign
from steroid._io.header import VALUE_NAMES, find_start
from steroid._io.lines import HEAD, line_of, pieces, records, without_footer
from steroid._io.request import AUTO, Request
from steroid._io.text import NUMERIC, Line

_NO_NUMBER = re.compile(r"[^0-9.,;|\s]")
_MOST_TITLES = 2**21  # characters before the first digit
# A row gets columns for this many times the cells of the median row, and a few more. Otherwise one long row
# would cost as much as if all were so long.
_RAGGED = 4
_SPARE_COLUMNS = 32
_WIDE = 10_000  # cells


class Source(NamedTuple):
    """The text that a sheet was read from, and how."""

    text: str
    first: int  # the number of its first line
    splitter: Splitter
    header_line: int | None
    last_line: int  # before the footer


class Sheet(NamedTuple):
    columns: list[Column]
    lines: HostArray  # where each row stands in the file
    widths: HostArray  # each row's cells
    has_header: bool
    is_header_commented: bool
    source: Source
    long_rows: dict[int, list[str]]  # by their lines, all the cells of those that are wider than the columns

    @property
    def is_header_loose(self) -> bool:
        """Whether it is a comment whose words may be no names at all."""
        return self.is_header_commented and self.source.splitter.delimiter is None


def read_sheet(whole: str, request: Request, first: int = 1) -> Sheet:
    """`first` is the number of the text's first line."""
    text = without_footer(whole, request.comment)
    parts = pieces(text, first)
    head_pieces = _up_to_a_digit(parts, request)
    unknown = Splitter(None, request.comment)
    splitter = Splitter.for_lines(_records_of(head_pieces, unknown), request.comment)
    rows = splitter.rows(head := _records_of(head_pieces, splitter))
    start = find_start(rows, request, splitter.delimiter)
    if start is None or not (data := rows[start.data :]):
        raise _no_rows(text, request)

    _refuse_a_long_entry(data, text, request)
    above = line_of(head_pieces, data[0][0] - 1).strip()
    may_be_header = request.header is not False and leading_sign(above, request.comment)
    from_comment = _commented_names(above, data, splitter) if may_be_header else []
    header_line = None if start.header is None else rows[start.header][0]
    names = []
    if header_line is not None and (not from_comment or len(rows[start.header or 0][1]) > 1):
        header, first_row = (line_of(head_pieces, line) for line in (header_line, data[0][0]))
        is_indented = _stands_over_all_but_the_first(header, first_row)
        names = _names(dict(head)[header_line], data, splitter, is_indented)
    if not names:
        header_line = data[0][0] - 1 if from_comment else None

    may_name_nodes = request.layout == "edges" and bool(
        _NO_NUMBER.search(text, min(HEAD, len(text)))
        or any(_NO_NUMBER.search("".join(row)) for _, row in data)
    )
    typing = _Typing(names or from_comment, Marks(splitter.delimiter, request.decimal), may_name_nodes)
    typing.add_rows(data)
    line_count = text.count("\n") + 1
    with Progress(request.progress and len(text) > 16 * HEAD, line_count, " lines") as progress:
        reached = first
        for number, piece in parts:
            typing.add_text(piece, number, splitter)
            progress.finish_elements(number - reached)
            reached = number
        progress.finish_elements(line_count + first - reached)
    return Sheet(
        typing.columns,
        np.concatenate(typing.lines),
        np.concatenate(typing.widths),
        has_header=bool(names or from_comment),
        is_header_commented=bool(from_comment and not names),
        source=Source(whole, first, splitter, header_line, first + line_count - 1),
        long_rows=typing.long_rows,
    )


def _up_to_a_digit(parts: Iterator[Line], request: Request) -> list[Line]:
    """The first pieces of the text. The last ends in a line with a digit, unless nodes have names."""
    head: list[Line] = []
    size = 0
    for number, piece in parts:
        head.append((number, piece))
        last = _records_of(head[-1:], Splitter(None, request.comment))[-1:]
        if last and (request.layout == "edges" or re.search("[0-9]", last[0][1])):
            break
        if not last:  # of mere comments, only the last may be needed, as a header
            head[-1] = (number + piece.count("\n"), piece.rpartition("\n")[2])
        size += len(head[-1][1])
        if size > _MOST_TITLES:
            raise InputError(f"the file holds no rows of numbers in its first {_MOST_TITLES:,} characters")
    return head


def _refuse_a_long_entry(rows: list[Row], text: str, request: Request) -> None:
    """Each column takes its time, so this comes first. Only samples, matrices and packed rows are wide."""
    may_be_wide = request.layout == "samples" or request.dim or request.columns
    width = min(len(cells) for _, cells in rows)
    if not may_be_wide and width > max(_WIDE, text.count("\n") + 2):
        raise InputError(f"its rows have {width:,} cells, too many for indices; are they samples (layout=)?")


def _records_of(parts: list[Line], splitter: Splitter) -> list[Line]:
    return [line for number, piece in parts for line in records(piece, number, splitter)]


def _no_rows(text: str, request: Request) -> InputError:
    has_hidden_rows = request.comment == AUTO and re.search(
        r"^[#%]\S.*[,;\t] ?[-+.]?[0-9]", text[:HEAD], re.MULTILINE
    )
    hint = (
        "; if the lines that begin like comments are its rows, pass comment=None" if has_hidden_rows else ""
    )
    return InputError(f"the file holds no rows of numbers{hint}")


def _stands_over_all_but_the_first(header: str, row: str) -> bool:
    """As pandas and R print a frame: each name ends where its cell does, and the row names have none."""
    names, cells = ([word.end() for word in re.finditer(r"\S++", line)] for line in (header, row))
    return names == cells[1:]


class _Typing:
    def __init__(self, names: list[str], marks: Marks, keeps_cells: bool) -> None:
        self.marks = marks
        self.keeps_cells = keeps_cells
        self.columns = [Column(at, name, keeps_cells) for at, name in enumerate(names)]
        self.lines: list[HostArray] = []
        self.widths: list[HostArray] = []
        self.long_rows: dict[int, list[str]] = {}

    def add_text(self, text: str, first: int, splitter: Splitter) -> None:
        # NumPy knows only decimal points, and the first one has to be judged.
        is_plain = self.marks.mark == "." or "." not in text
        guess = [is_plain and column.has_only_numbers for column in self.columns]
        if block := splitter.plain_block(text, first, guess):
            self._add(block)
        elif rows := splitter.rows(records(text, first, splitter)):
            self.add_rows(rows)

    def add_rows(self, rows: list[Row]) -> None:
        """The end of a very long row becomes one cell of words."""
        widths = np.concatenate([*self.widths, [len(cells) for _, cells in rows]])
        most = max(
            _RAGGED * int(np.quantile(widths, 0.5, method="lower")) + _SPARE_COLUMNS, len(self.columns)
        )
        self.long_rows |= {line: cells for line, cells in rows if len(cells) > most}
        cut = [
            (line, [*cells[: most - 1], " ".join(cells[most - 1 :])] if len(cells) > most else cells)
            for line, cells in rows
        ]
        self._add(Block.of(cut))

    def _add(self, block: Block) -> None:
        if not self.lines:  # the whole first block has a say in the decimal mark
            self.marks.settle([cell for cells in block.columns for cell in _numbers_of(cells, block.lines)])
        for at in range(len(self.columns), len(block.columns)):
            self.columns.append(Column(at, None, self.keeps_cells))
            for lines in self.lines:
                self.columns[at].add([""] * len(lines), lines, self.marks)
        for column in self.columns:
            cells = (
                block.columns[column.place] if column.place < len(block.columns) else [""] * len(block.lines)
            )
            column.add(cells, block.lines, self.marks)
        self.lines.append(block.lines)
        self.widths.append(block.widths)


def _numbers_of(cells: Sequence[str], lines: HostArray) -> list[Line]:
    """None for a column that is mostly words."""
    found = [
        (line, cell) for line, cell in zip(lines.tolist(), cells, strict=True) if NUMERIC.fullmatch(cell)
    ]
    return found if 2 * len(found) >= sum(map(bool, cells)) else []


def _names(line: str, rows: list[Row], splitter: Splitter, is_indented: bool) -> list[str]:
    """A line above the data that is too short or too long to be their header is a title."""
    width = max(len(cells) for _, cells in rows)
    firsts = [cells[0] for _, cells in rows]
    needed = 1 + max(
        at for _, cells in rows for at, cell in enumerate(cells) if not at or NUMERIC.fullmatch(cell)
    )
    counts = firsts in ([str(start + at) for at in range(len(rows))] for start in (0, 1))
    for trial in [splitter, splitter._replace(delimiter=None)] if splitter.delimiter == "\t" else [splitter]:
        names = trial.cells(line)
        if names and len(names) == width - 1 and len(set(firsts)) == len(firsts):
            # R gives its row names no heading.
            is_quoted = line.count('"') == 2 * len(names) and splitter.delimiter != "," and needed == width
            lists_entries = counts and any(map(VALUE_NAMES.fullmatch, names))
            if is_quoted or is_indented or lists_entries or sorted(names) == sorted(firsts):
                return ["", *names]
        if needed <= len(names) and (len(names) <= width or trial.delimiter):
            return names[: _RAGGED * width + _SPARE_COLUMNS]
    return []


def _commented_names(comment: str, rows: list[Row], splitter: Splitter) -> list[str]:
    """Those that np.savetxt writes after a #, if there is one for each column. A lone # names the first."""
    bare = comment.lstrip("#%/" if splitter.comment == AUTO else splitter.comment)
    width = max(len(row) for _, row in rows)
    for trial in (splitter, Splitter(","), Splitter(None)) if splitter.delimiter is None else (splitter,):
        names = trial.cells(bare)
        if len(names) == width and not any(map(NUMERIC.fullmatch, names)):
            return [names[0] or "#", *names[1:]]
    return []
