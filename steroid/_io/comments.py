"""Where comments begin. A sign that the user names begins one anywhere; without that, it is a guess."""

import re

from steroid._io.request import AUTO
from steroid._io.text import EXCEL_ERROR, NUMERIC

_GUESSED_SIGNS = ("#", "%", "//", "```")
_GUESSED_LINE = re.compile(rf"\s*+(%|//|```|sep=.$|#(?!{EXCEL_ERROR}))")
_QUOTED_OR_HASH = re.compile(rf'"[^"]*+"|#(?!{EXCEL_ERROR})')
_LONGEST_NUMBER = 64  # characters


def may_have_comments(text: str, comment: str) -> bool:
    signs = _GUESSED_SIGNS if comment == AUTO else filter(None, [comment])
    return any(sign in text for sign in signs)


def leading_sign(line: str, comment: str) -> str:
    """Return the sign that makes this whole line a comment, or else nothing."""
    if comment == AUTO:
        match = _GUESSED_LINE.match(line)
        return match[1] if match else ""
    if line.startswith("sep=") and len(line) == len("sep=,"):  # as Excel announces its delimiter
        return line
    return comment if line.lstrip().startswith(comment) else ""


def uncommented(line: str, comment: str, delimiter: str | None) -> str:
    """Return the line up to a comment at its end. A sign within quotes begins none."""
    sign = "#" if comment == AUTO else comment
    if not sign or sign not in line:
        return line
    signs = (
        _QUOTED_OR_HASH.finditer(line)
        if comment == AUTO
        else re.finditer(f'"[^"]*+"|{re.escape(sign)}', line)
    )
    for match in signs:
        if match[0] == sign and (comment != AUTO or _begins_comment(line, match.start(), delimiter)):
            return line[: match.start()]
    return line


def _begins_comment(line: str, at: int, delimiter: str | None) -> bool:
    """A # after a number does, and so does one that stands apart. That in "C#" or "run #1" is text."""
    before = line[max(at - _LONGEST_NUMBER, 0) : at]
    cells = before.rsplit(delimiter, 1)
    if cells and NUMERIC.fullmatch(cells[-1].strip(" \t;")):
        return True
    if before[-1:].isalnum():
        return False
    return delimiter is None or line[at + 1 : at + 2] in ("", " ", "\t", "#")
