"""Polynomials in a text file, which may also have a title and decimal commas."""

import re

from steroid._core.errors import InputError
from steroid._core.progress import doubt
from steroid._io.request import Request
from steroid._io.text import content_lines, decimal_mark, plain_number
from steroid._polynomials.latex import from_latex
from steroid._polynomials.map import PolynomialMap
from steroid._polynomials.parser import MAX_CHARACTERS
from steroid._polynomials.statements import LABEL

_DECIMAL = r"(?<![\w.,^])(?<!\*\*)[0-9]+[.,][0-9]+"
_DECIMAL_OR_BRACKET = re.compile(rf"{_DECIMAL}|[\[\]{{}}]")
_WORD = re.compile(r"[^\W\d]\w*")
_MOST_TITLES = 10


def read_polynomials(text: str, request: Request) -> PolynomialMap:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the text is longer than the limit of {MAX_CHARACTERS:,} characters")
    lines = content_lines(text := from_latex(text), request.comment)
    for _ in range(_MOST_TITLES):
        if len(lines) > 1 and _is_title(*lines[0], "\n".join(line for _, line in lines[1:])):
            request.account.say(f"left out as a title: line {lines[0][0]}")
            lines = lines[1:]
    # The other lines stay as blanks, and so does the indentation, so that errors name the right place.
    kept = dict(lines)
    plain = "\n".join(
        line[: len(line) - len(line.lstrip(" "))] + kept.get(at, "")
        for at, line in enumerate(text.split("\n"), start=1)
    )
    return PolynomialMap.parse(_with_points(plain, request.decimal), request.variables)


def _with_points(text: str, decimal: str | None) -> str:
    """Inside a vector, a comma between digits may also separate two outputs."""
    numbers = {}
    depth = 0
    line = 1
    position = 0
    has_plain_commas = re.search(r"(?<![0-9]),|,(?![0-9])|[0-9]\.[0-9]", text)
    for match in _DECIMAL_OR_BRACKET.finditer(text):
        line = line + text.count("\n", position, match.start())
        position = match.start()
        if match[0] in "[{":
            depth += 1
        elif match[0] in "]}":
            depth -= 1
        in_doubt = depth > 0 and "," in match[0]
        if in_doubt and decimal is None:
            problem = f"line {line}: the comma in {match[0]!r} may end an output"
            if has_plain_commas:
                raise InputError(f"{problem}; pass decimal='.' or ','")
            doubt(f"{problem}, but was taken as decimal; pass decimal='.' or ','")
        if len(match[0]) > 1 and not (in_doubt and decimal == "."):
            numbers[position] = (line, match[0])
    mark = decimal_mark(list(numbers.values()), None, decimal)
    return re.sub(
        _DECIMAL, lambda match: plain_number(match[0], mark) if match.start() in numbers else match[0], text
    )


def _is_title(number: int, line: str, rest: str) -> bool:
    """A title has no operators, and has a real word that the polynomials do not use."""
    if LABEL.match(line) or re.search(r"[*^+]|^syms\s|^Matrix\(", line):
        return False
    known = set(_WORD.findall(rest))
    words = [word for word in _WORD.findall(line) if word.isalpha() and len(word) > 2 and word not in known]
    if not words:
        return False
    if re.search(r"[\w')\]]\s*=", rest) or line.endswith(":") or (len(words) > 1 and " - " not in line):
        return True
    raise InputError(
        f"line {number} could be a title or a polynomial; start it with # or with a label such as f1 ="
    )
