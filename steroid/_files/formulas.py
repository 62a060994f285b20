"""Polynomials in a text file, which may also have a title and decimal commas."""

import re

from steroid._base.errors import InputError
from steroid._files.request import Request
from steroid._files.text import content_lines, require_clear_decimals
from steroid._polynomials.map import PolynomialMap

_DECIMAL = re.compile(r"(?<![\w.,^])(?<!\*\*)[0-9]+[.,][0-9]+")
_WORD = re.compile(r"[^\W\d]\w*")
_LABEL = re.compile(r"\s*\w+\s*(\([\w\s,]*\)\s*)?=")


def read_polynomials(text: str, request: Request) -> PolynomialMap:
    lines = content_lines(text)
    for _ in range(10):
        if len(lines) > 1 and _is_title(*lines[0], "\n".join(line for _, line in lines[1:])):
            lines = lines[1:]
    require_clear_decimals(
        [(at, cell) for at, line in lines for cell in _DECIMAL.findall(line)], None, request.decimal
    )
    kept = dict(lines)  # the other lines stay as blanks, so that errors name the right one
    plain = "\n".join(kept.get(at, "") for at in range(1, max(kept, default=0) + 1))
    return PolynomialMap.parse(
        _DECIMAL.sub(lambda match: match[0].replace(",", "."), plain), request.variables
    )


def _is_title(number: int, line: str, rest: str) -> bool:
    """A title has no operators, and has a real word that the polynomials do not use."""
    if _LABEL.match(line) or re.search(r"[*^+]", line):
        return False
    known = set(_WORD.findall(rest))
    words = [word for word in _WORD.findall(line) if word.isalpha() and len(word) > 2 and word not in known]
    if not words:
        return False
    if re.search(r"\w\s*=", rest) or line.endswith(":") or (len(words) > 1 and " - " not in line):
        return True
    raise InputError(
        f"line {number} could be a title or a polynomial; start it with # or with a label such as f1 ="
    )
