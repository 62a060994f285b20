"""Polynomials from text, by recursive descent. Nothing is evaluated as code.

line    = [name ["(" names ")"] "="] sum
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed | power}      a product needs no "*"
signed  = {"+" | "-"} power
power   = (number | name | "(" sum ")") [("^" | "**") whole number]
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

from steroid._base.arguments import MAX_ORDER
from steroid._base.errors import InputError

MAX_CHARACTERS = 2_000_000
MAX_NESTING = 50
MAX_PRODUCTS = 500_000  # products of two terms, while multiplying out brackets
MAX_VARIABLES = 1000

Monomial = tuple[str, ...]  # sorted names, each repeated as often as its exponent
Polynomial = dict[Monomial, float]

_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{_NAME})|(?P<mark>\*\*|\S)"
)
_LABEL = re.compile(rf"\s*{_NAME}\s*(?:\([\w\s,]*\)\s*)?=")
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00b7\u00d7\u22c5\ufeff", "--*** ")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_FUNCTIONS = {"abs", "cos", "cosh", "exp", "ln", "log", "sign", "sin", "sinh", "sqrt", "tan", "tanh"}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse_polynomials(texts: Sequence[str]) -> list[Polynomial]:
    """One polynomial for each line, or part of a line between semicolons, that is not blank."""
    if sum(map(len, texts)) > MAX_CHARACTERS:
        raise InputError(f"the text is longer than the limit of {MAX_CHARACTERS:,} characters")
    parser = _Parser()
    polynomials = [parser.parse(text) for text in texts]
    if not polynomials or not all(polynomials):
        raise InputError("the text holds no polynomial")
    return [polynomial for group in polynomials for polynomial in group]


def names_in(polynomials: Sequence[Polynomial]) -> set[str]:
    return {name for polynomial in polynomials for monomial in polynomial for name in monomial}


def natural_order(name: str) -> list[tuple[int, str]]:
    """A sort key that puts u2 before u10."""
    parts = re.split(r"([0-9]+)", name)
    key = [(len(part.lstrip("0")), part.lstrip("0")) if i % 2 else (0, part) for i, part in enumerate(parts)]
    return [*key, (-1, name)]


def _blank(match: re.Match[str]) -> str:
    return " " * len(match[0])


class _Parser:
    def __init__(self) -> None:
        self.products = 0

    def parse(self, text: str) -> list[Polynomial]:
        self.text = text
        # Replacements keep the length, so that errors point at the right place.
        plain = re.sub(r"#.*|^[ \t]*%.*", _blank, text.translate(_TYPOGRAPHY), flags=re.MULTILINE)
        plain = re.sub(r"\.\.\.[ \t\r]*\n|\\\r?\n|\.(?=[*^/])", _blank, plain)  # continuations; MATLAB's .*
        polynomials = []
        for statement in self._statements(plain):
            self.tokens, self.at = statement, 0
            polynomials.append(self._sum(0))
            if self.token.kind != "end":
                self._unexpected()
            if not all(map(math.isfinite, polynomials[-1].values())):
                self._fail("a coefficient is too large for floating point", statement[0])
        return polynomials

    def _statements(self, plain: str) -> Iterator[list[_Token]]:
        """The tokens of each polynomial. An open bracket or operator carries it over to the next line."""
        tokens: list[_Token] = []
        depth, labelled, end = 0, False, 0
        for part in re.finditer(r"[^\n;]+", plain):
            label = _LABEL.match(plain, part.start(), part.end())
            found = list(_tokens(plain, label.end() if label else part.start(), part.end()))
            if not found and not label:
                continue
            unfinished = depth > 0 or not tokens or tokens[-1].text in ("+", "-", "*", "/", "^", "**")
            continued = (
                labelled
                and bool(found)
                and found[0].text in ("+", "-")
                and ";" not in plain[end : part.start()]
            )
            if (tokens or labelled) and (label or not (unfinished or continued)):
                yield [*tokens, _Token("end", "", end)]
                tokens, depth, labelled = [], 0, False
            tokens += found
            depth += sum((token.text in _CLOSING) - (token.text in _CLOSING.values()) for token in found)
            labelled, end = labelled or bool(label), part.start() + len(part[0].rstrip())
        if tokens or labelled:
            yield [*tokens, _Token("end", "", end)]

    @property
    def token(self) -> _Token:
        return self.tokens[self.at]

    def _take(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def _sum(self, depth: int) -> Polynomial:
        total = self._product(depth)
        while self.token.text in ("+", "-"):
            for monomial, coefficient in self._product(depth).items():
                total[monomial] = total.get(monomial, 0.0) + coefficient
        return total

    def _product(self, depth: int) -> Polynomial:
        product = self._signed(depth)
        while True:
            token = self.token
            if token.text == "/":
                self._take()
                divisor = self._signed(depth)
                if any(divisor.keys() - {()}) or not divisor.get(()):
                    self._fail("a polynomial can only be divided by a nonzero number", token)
                if self.token.kind == "name" or self.token.text in _CLOSING:
                    self._fail("it is unclear whether this is part of the divisor; write * or use brackets")
                product = {monomial: value / divisor[()] for monomial, value in product.items()}
            elif token.text == "*":
                self._take()
                product = self._multiply(product, self._signed(depth), token)
            elif token.kind == "name" or token.text in _CLOSING:
                product = self._multiply(product, self._power(depth), token)
            else:
                return product

    def _signed(self, depth: int) -> Polynomial:
        sign = 1.0
        while self.token.text in ("+", "-"):
            sign *= -1 if self._take().text == "-" else 1
        return {monomial: sign * value for monomial, value in self._power(depth).items()}

    def _power(self, depth: int) -> Polynomial:
        base = self._atom(depth)
        if self.token.text not in ("^", "**"):
            return base
        self._take()
        token = self.token
        if token.kind != "number" and token.text not in _CLOSING:
            self._fail("an exponent must be a whole number, zero or more")
        exponent = self._atom(depth)
        times = exponent.get((), 0.0)
        if exponent.keys() != {()} or not 0 <= times <= MAX_ORDER or times % 1:
            self._fail(f"an exponent must be a whole number from 0 to the degree limit of {MAX_ORDER}", token)
        power: Polynomial = {(): 1.0}
        for _ in range(int(times)):
            power = self._multiply(power, base, token)
        return power

    def _atom(self, depth: int) -> Polynomial:
        token = self.token
        if token.kind == "number":
            return {(): float(self._take().text)}
        if token.kind == "name":
            called = self.tokens[self.at + 1].text in _CLOSING
            if token.text.lower() in ("nan", "inf") or (called and token.text.lower() in _FUNCTIONS):
                self._fail(f"{token.text!r} has no place in a polynomial")
            if (
                called
                and self.tokens[self.at + 2].kind == "number"
                and self.tokens[self.at + 3].text in _CLOSING.values()
            ):
                self._fail("this looks like indexing; write a name such as u1, or put * before the bracket")
            return {(self._take().text,): 1.0}
        if token.text not in _CLOSING:
            self._unexpected()
        if depth >= MAX_NESTING:
            self._fail(f"brackets are nested deeper than the limit of {MAX_NESTING}")
        self._take()
        inner = self._sum(depth + 1)
        if self.token.kind == "end":
            self._fail("this bracket is never closed", token)
        if self.token.text != _CLOSING[token.text]:
            self._unexpected()
        self._take()
        return inner

    def _multiply(self, left: Polynomial, right: Polynomial, token: _Token) -> Polynomial:
        self.products += len(left) * len(right)
        if self.products > MAX_PRODUCTS:
            self._fail(
                f"multiplying out needs more than the limit of {MAX_PRODUCTS:,} products of terms", token
            )
        if max(map(len, left)) + max(map(len, right)) > MAX_ORDER:
            self._fail(f"the degree is above the limit of {MAX_ORDER}", token)
        product: Polynomial = defaultdict(float)
        for first, a in left.items():
            for second, b in right.items():
                product[tuple(sorted(first + second))] += a * b
        return product

    def _unexpected(self) -> NoReturn:
        if self.token.kind == "end":
            self._fail("the polynomial ends too early")
        hint = "; write decimals with a point, and one polynomial per line" if self.token.text == "," else ""
        self._fail(f"unexpected {self.token.text[:20]!r}{hint}")

    def _fail(self, problem: str, token: _Token | None = None) -> NoReturn:
        start = (token or self.token).start
        line_start = self.text.rfind("\n", 0, start) + 1
        before = self.text[max(line_start, start - 30) : start]
        after = self.text[start : start + 30].partition("\n")[0].rstrip()
        line, column = self.text.count("\n", 0, start) + 1, start - line_start + 1
        raise InputError(
            f"line {line}, column {column}: {problem}\n  {before}{after}\n  {' ' * len(before)}^"
        )


def _tokens(plain: str, start: int, stop: int) -> Iterator[_Token]:
    for piece in re.compile(f"[{_SUPERSCRIPTS}]+|[^{_SUPERSCRIPTS}]+").finditer(plain, start, stop):
        if piece[0][0] in _SUPERSCRIPTS:
            yield _Token("mark", "^", piece.start())
            yield _Token(
                "number", "".join(str(_SUPERSCRIPTS.index(digit)) for digit in piece[0]), piece.start()
            )
        else:
            for match in _TOKEN.finditer(plain, piece.start(), piece.end()):
                yield _Token(match.lastgroup or "mark", match[0], match.start())
