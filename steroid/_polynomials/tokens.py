"""Text as tokens: numbers in every tool's spelling, names, and marks."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from steroid._core.errors import InputError

_FRACTIONS = "¼-¾⅐-⅞"
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
NAME = rf"[^\W\d{_FRACTIONS}{_SUPERSCRIPTS}][^\W{_FRACTIONS}{_SUPERSCRIPTS}]*"
PI = "\u03d6"  # stands for the number where a notation leaves no doubt
CLOSING = {"(": ")", "[": "]", "{": "}"}

# Mathematica writes 1.5`20*^-3 for a number of 20 digits.
_NUMBER = r"(?P<digits>[0-9]+\.?[0-9]*|\.[0-9]+)(?:`[0-9.]*)?(?:(?:[eE]|\*\^)(?P<exponent>[-+]?[0-9]+))?"
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})|(?P<name>{NAME})|(?P<raised>[{_SUPERSCRIPTS}]+)|(?P<fraction>[{_FRACTIONS}])|\*\*|\S"
)
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00b7\u00d7\u22c5\ufeff\u2032", "--*** '")
_LOWERED = str.maketrans(_SUPERSCRIPTS, "0123456789-")
# After a formula, % starts a comment only before a word: x % 2 is a remainder.
_COMMENT = re.compile(
    r"#.*|^[ \t]*%.*|(?<![0-9])%[% \t]*[^\W\d]{2}.*|(?<=;)[ \t]*%.*|\(\*[^*\n].*?\*\)", re.MULTILINE
)
_DECORATION = re.compile(r"\.\.\.[ \t\r]*\n|\\\r?\n|\.(?=[*^/'])(?!\*\^)")  # continuations; MATLAB's .*


class Token(NamedTuple):
    kind: str  # "number", "name", "mark" or "end"; and once names are resolved, "root" or "constant"
    text: str
    start: int
    stop: int


class Source:
    """`plain` has blanks for whatever means nothing, so that errors point at the right place."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.doubts = dict[str, int]()
        plain = re.sub(r"%pi\b", f" {PI} ", text.translate(_TYPOGRAPHY))  # Maxima's, which is no comment
        self.plain = _DECORATION.sub(_blank, _COMMENT.sub(_blank, re.sub(r"\(%[io][0-9]+\)", _blank, plain)))

    def tokens(self, start: int, stop: int) -> Iterator[Token]:
        for match in _TOKEN.finditer(self.plain, start, stop):
            kind = match.lastgroup or "mark"
            text = match[0]
            span = match.span()
            if kind == "raised":
                digits = text.translate(_LOWERED)
                yield Token("mark", "^", *span)
                if digits.startswith("-"):
                    yield Token("mark", "-", *span)
                yield Token(
                    "number" if digits.removeprefix("-").isdigit() else "mark",
                    digits.removeprefix("-") or text,
                    *span,
                )
            elif kind == "fraction":
                yield Token("number", repr(unicodedata.numeric(text)), *span)
            elif kind == "number":
                yield Token(
                    kind, match["digits"] + (f"e{match['exponent']}" if match["exponent"] else ""), *span
                )
            else:
                yield Token(kind, text, *span)

    def doubt(self, problem: str, start: int) -> None:
        """Each is told once, and only if the whole text can be read."""
        if problem not in self.doubts:
            self.doubts[problem] = self.text.count("\n", 0, start) + 1

    def fail(self, problem: str, start: int) -> NoReturn:
        line_start = self.text.rfind("\n", 0, start) + 1
        before = self.text[max(line_start, start - 30) : start]
        after = self.text[start : start + 30].partition("\n")[0].rstrip()
        line = self.text.count("\n", 0, start) + 1
        column = start - line_start + 1
        raise InputError(
            f"line {line}, column {column}: {problem}\n  {before}{after}\n  {' ' * len(before)}^"
        )


def _blank(match: re.Match[str]) -> str:
    return " " * len(match[0])
