"""Which lines of a text are a table's records: not comments, nor a footer, nor the rest of a quoted cell."""

import re
from collections.abc import Iterator

from steroid._io.cells import BLANK, Splitter
from steroid._io.comments import leading_sign
from steroid._io.request import AUTO
from steroid._io.text import NUMERIC, Line

# These two count characters.
HEAD = 2**16
_BLOCK = 2**20
# These two count lines.
_LONGEST_CELL = 100
_LONGEST_FOOTER = 10
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t]) *+"(?:[^"]|"")*+$')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*+" *+(?:[,;|\t#]|$)')
_DITTO = re.compile(r'(?:^|[,;|\t]) *+" *+[,;|\t]')
_INCHES = "\u2033"  # stands for a quote that is only text
_LABEL = re.compile(r"\s*+(#[0-9]|% ?[^\W\d])")  # as in "#2" and "% fat"
_PARAGRAPH = re.compile(r"\n[ \t,;|]*+\n")


def pieces(text: str, number: int) -> Iterator[tuple[int, str]]:
    """Whole lines, a short piece first, each with the number of its first line. No piece is blank."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + (_BLOCK if start else HEAD))
        if stop >= 0 and text.count('"', start, stop) % 2:  # perhaps inside a quoted cell
            closing = text.find('"', stop, stop + HEAD)
            stop = stop if closing < 0 else text.find("\n", closing)
        piece = text[start : stop if stop >= 0 else None]
        if piece.strip(BLANK + "\n"):
            yield number, piece
        start = start + len(piece) + 1
        number = number + piece.count("\n") + 1


def records(text: str, first: int, splitter: Splitter) -> Iterator[Line]:
    """The numbered lines that are neither blank nor comments. A quoted cell may span several."""
    lines = text.split("\n")
    end = 0
    for at, line in enumerate(lines):
        if (
            at < end
            or not line
            or (leading_sign(line, splitter.comment) and not _is_labelled(line, splitter))
        ):
            continue
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            span = _quoted_span(lines[at : at + _LONGEST_CELL + 1])
            if not _has_stray_quotes(span, splitter):
                line = " ".join(span)
                end = at + len(span)
            else:
                line = line.replace('"', _INCHES)
        if line.strip(BLANK):
            yield first + at, line.strip(" ")


def line_of(parts: list[Line], line: int) -> str:
    """Return the text of this line, which is blank if it is in none of these pieces."""
    for first, piece in reversed(parts):
        if first <= line:
            return "".join(piece.split("\n")[line - first : line - first + 1])
    return ""


def without_footer(text: str, comment: str) -> str:
    """A footer is a few lines of prose, after a blank line and a row that has numbers."""
    start = max(len(text) - HEAD, 0)
    tail = text[start:].rstrip(BLANK + "\n")
    for gap in _PARAGRAPH.finditer(
        tail, len(tail) - len("\n".join(tail.split("\n")[-_LONGEST_FOOTER - 2 :]))
    ):
        above = list(records(tail[: gap.start()], 0, Splitter(None, comment)))
        splitter = Splitter.for_lines(above, comment)
        below = splitter.rows(records(tail[gap.end() :], 0, splitter))
        has_table = len(above) > 1 and 2 * sum(splitter.pattern) > len(splitter.pattern)
        if has_table and below and all(_is_prose(cells, splitter) for _, cells in below):
            return text[: start + gap.start()]
    return text


def _is_prose(cells: list[str], splitter: Splitter) -> bool:
    """A row with a typing error or a gap is none, and is reported later."""
    numbers = sum(bool(NUMERIC.fullmatch(cell)) for cell in cells)
    has_width = len(cells) == len(splitter.pattern)
    if splitter.delimiter is None:
        return not NUMERIC.fullmatch(cells[0]) and 2 * numbers < len(cells) and not splitter.fits(cells)
    return not numbers and not (has_width and splitter.fits(cells))


def _is_labelled(line: str, splitter: Splitter) -> bool:
    """Whether a line that begins like a comment is a row, in a table whose rows begin with labels."""
    has_labels = any(splitter.pattern) and not splitter.pattern[0]
    if splitter.comment != AUTO or not has_labels or not _LABEL.match(line):
        return False
    return splitter.fits(splitter.as_written(line))


def _quoted_span(lines: list[str]) -> list[str]:
    """The lines up to the one that closes the first one's quote; or that one alone, if none does."""
    end = next((at for at in range(1, len(lines)) if lines[at].count('"') % 2), 0)
    return lines[: end + 1]


def _has_stray_quotes(span: list[str], splitter: Splitter) -> bool:
    """Whether these lines are rows by themselves, and no cell by the rules of CSV."""
    rows = (splitter.as_written(line.replace('"', _INCHES)) for line in span if line.strip(BLANK))
    if not all(map(splitter.fits, rows)):
        return False
    return len(span) == 1 or bool(_DITTO.search(span[0])) or not _CLOSING_QUOTE.match(span[-1])
