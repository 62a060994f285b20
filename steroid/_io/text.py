"""Text as people and spreadsheets save it: encodings, comments, and the spelling of numbers."""

import codecs
import gzip
import re
from pathlib import Path
from typing import BinaryIO

from steroid._core.errors import InputError
from steroid._core.memory import Budget
from steroid._core.progress import doubt
from steroid._io.containers import damage_reported
from steroid._io.request import AUTO, Request

_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None})
NUMBER = re.compile(r"[-+]?([0-9]++[.,]?+[0-9]*+|[.,][0-9]++)([eEdD][-+]?[0-9]++)?")
SPACED_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}( [0-9]{3})+([.,][0-9]*)?")
NUMERIC = re.compile(
    rf"{NUMBER.pattern}|{SPACED_THOUSANDS.pattern}|[-+]?[1-9][0-9]{{0,2}}([.,][0-9]{{3}})+([.,][0-9]*)?"
)
DATE = re.compile(
    r"(?<![0-9.])([0-9]{1,4}([-/])[0-9]{1,2}\2|[0-9]{1,2}\.[0-9]{1,2}\.)[0-9]{1,4}([ T][0-9]+:[0-9:.]+)?"
    r"|(?<![0-9])[0-9]++:[0-9][0-9:.]+|^[0-9]{4}-[0-9]{2}$|^[0-9]{1,2}\.?[ -][^\W\d]{3,9}\.?[ -][0-9]{2,4}"
)
EXCEL_ERROR = r"N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?"  # after a #; these are cells, and no comments
MISSING = re.compile(
    rf"[ ']*+([-+]?(nan|inf|infinity|na|n/a|null|none)|#({EXCEL_ERROR}).*|\?|-++|\.|<na>)?[ ']*+",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 is a thousand in some countries
_THOUSANDS = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),
}
_OTHER_MARK = {".": ",", ",": "."}
_COMMENT = re.compile(rf"^\s*+(%(?!pi\b)|//).*|#(?!{EXCEL_ERROR}).*")
_FLOAT_SPELLING = str.maketrans(",dD", ".ee")

_COPIES = 12  # bytes of memory for one of text

Line = tuple[int, str]


def read_text(path: Path) -> str:
    """The file's text, unpacked if its name ends in .gz."""
    Budget().require(_COPIES * path.stat().st_size, "reading this text")
    if path.suffix.lower() != ".gz":
        return decoded(path.read_bytes())
    with gzip.open(path) as file, damage_reported(".gz"):
        return read_stream(file)


def read_stream(file: BinaryIO | gzip.GzipFile) -> str:
    """Its size is not known, so it is refused as soon as it has grown too large."""
    budget = Budget()
    parts = []
    while part := file.read(2**22):
        budget.hold(_COPIES * len(part), "reading this text")
        parts.append(part)
    return decoded(b"".join(parts))


def after_skipping(text: str, request: Request) -> str:
    """With the lines to skip left blank, so that the others keep their numbers."""
    if not request.skip:
        return text
    *skipped, rest = text.split("\n", request.skip)
    if len(skipped) < request.skip or not rest.strip():
        raise InputError(f"nothing is left once {request.skip:,} lines are skipped")
    request.account.say(f"skipped: {request.skip:,} lines")
    return "\n" * request.skip + rest


def decoded(raw: bytes) -> str:
    """With plain newlines."""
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
    if "\r" in text:
        text = (re.sub(r"\r+\n", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")).replace(
            "\r", "\n"
        )
    return text.replace("\x1a", "") if text.isascii() else text.translate(_TYPOGRAPHY)


def content_lines(text: str, comment: str, first: int = 1) -> list[Line]:
    """The numbered lines that are neither blank nor comments."""
    comments = _COMMENT if comment == AUTO else re.compile(f"{re.escape(comment)}.*" if comment else "$")
    lines = (comments.sub("", line).strip(" ") for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, start=first) if line.strip(' \t,;|"')]


def parse_number(cell: str, line: int, mark: str | None) -> float:
    plain = plain_number(cell, mark)
    if not NUMBER.fullmatch(plain):
        raise InputError(
            f"line {line}: "
            + (f"{cell[:40]!r} is not a plain finite number" if cell else "a value is missing")
        )
    return float(plain)


def plain_number(cell: str, mark: str | None) -> str:
    """As Python spells it, given the decimal mark."""
    if mark and _OTHER_MARK[mark] in cell and _THOUSANDS[mark].fullmatch(cell):
        cell = cell.replace(_OTHER_MARK[mark], "")
    return (cell.replace(" ", "") if SPACED_THOUSANDS.fullmatch(cell) else cell).translate(_FLOAT_SPELLING)


def decimal_mark(cells: list[Line], delimiter: str | None, decimal: str | None) -> str | None:
    """The mark that the cells use, if any. Where a comma or a point might group thousands, say so."""
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ".,"}
    if decimal is not None:
        for line, cell in marked[_OTHER_MARK[decimal]]:
            if NUMBER.fullmatch(cell) and not _THOUSANDS[decimal].fullmatch(cell):
                raise InputError(
                    f"line {line}: {cell!r} does not have the decimal mark {decimal!r}, nor thousands"
                )
        return decimal
    used = sorted((mark for mark in marked if marked[mark]), key=lambda mark: len(marked[mark]))
    if not used:
        return None
    # Semicolons are the delimiter of countries that write decimal commas.
    unusual = used[0] == ("." if delimiter == ";" else ",")
    if len(used) > 1 or (unusual and all(_GROUPED.fullmatch(cell) for _, cell in marked[used[0]])):
        line, cell = marked[used[0]][0]
        problem = f"line {line}: {cell[:40]!r} may hold a thousands separator"
        if used != ["."]:
            raise InputError(f"{problem}; pass decimal='.' or ','")
        doubt(f"{problem}, but the point was taken as decimal; pass decimal='.' or ','")
    return used[0]
