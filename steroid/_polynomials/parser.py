"""Polynomials from text, by recursive descent. Nothing is evaluated as code.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed | power}      a product needs no "*"
signed  = {"+" | "-"} power
power   = (number | name | ["sqrt"] "(" sum ")") [("^" | "**") whole number]

A number may have any exponent.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NoReturn

from steroid._core.arguments import MAX_ORDER
from steroid._core.errors import InputError
from steroid._core.progress import doubt
from steroid._polynomials.latex import from_latex
from steroid._polynomials.names import Names, glued_from
from steroid._polynomials.statements import statements
from steroid._polynomials.tokens import CLOSING, Source, Token

MAX_CHARACTERS = 2_000_000
_FACTORS = ("name", "root", "constant")  # the tokens that need no * before them
MAX_NESTING = 50
MAX_PRODUCTS = 500_000  # products of two terms, while multiplying out brackets
MAX_VARIABLES = 1000
_MOST_DOUBTS = 5

Monomial = tuple[str, ...]  # sorted names, each repeated as often as its exponent
Polynomial = dict[Monomial, float]


def parse_polynomials(texts: Sequence[str], variables: Sequence[str] | None = None) -> list[Polynomial]:
    """One polynomial for each line, part of a line between semicolons, or element of a vector."""
    if sum(map(len, texts)) > MAX_CHARACTERS:
        raise InputError(f"the text is longer than the limit of {MAX_CHARACTERS:,} characters")
    sources = [(source, list(statements(source))) for source in map(Source, map(from_latex, texts))]
    if not sources or not all(found for _, found in sources):
        raise InputError("the text holds no polynomial")
    names = Names([statement for _, found in sources for statement in found], variables)
    parser = _Parser()
    polynomials = []
    used = set(names.listed)
    labels = set[str]()
    reused = list[str]()
    for source, found in sources:
        for label, outputs in found:
            for tokens in (names.resolved(source, tokens) for tokens in outputs):
                reused += [token.text for token in tokens if token.text in labels and token.text not in used]
                used.update(token.text for token in tokens)
                polynomials.append(parser.parse(source, tokens))
            if label and label["name"] and not label["rest"]:
                labels.add(label["name"])
    doubts = [item for source, _ in sources for item in source.doubts.items()]
    for problem, line in doubts[:_MOST_DOUBTS]:
        doubt(f"line {line}: {problem}")
    if reused and not labels <= used:  # in a state update, every label is an input too
        doubt(
            f"{reused[0]!r} is defined above, but was taken for an input; write it out, or list it in "
            "variables="
        )
    if variables is None:
        _warn_of_order(
            [label["bracketed"] for _, found in sources for label, _ in found if label], polynomials
        )
        _warn_of_glue(names_in(polynomials))
    return polynomials


def _warn_of_glue(names: set[str]) -> None:
    glued = {name: parts for name in sorted(names) if (parts := glued_from(name, names))}
    for name, parts in list(glued.items())[:1]:
        others = ",".join(sorted(names - set(glued), key=natural_order))
        doubt(
            f"{name} was taken for one variable; for {'*'.join(parts)}, pass variables={others!r}, and "
            "otherwise list it too"
        )


def _warn_of_order(labelled: list[str | None], polynomials: Sequence[Polynomial]) -> None:
    """PySINDy labels its lines (x0)', and takes those states before any control input."""
    states = [name for name in labelled if name]
    names = sorted(names_in(polynomials), key=natural_order)
    places = {state: at for at, state in enumerate(states)}
    theirs = sorted(names, key=lambda name: places.get(name.partition("[")[0], len(states)))
    if len(states) == len(polynomials) and theirs != names:
        doubt(
            f"the inputs were taken as {', '.join(names)}, but PySINDy's order is {', '.join(theirs)}; "
            f"to use that, pass variables={','.join(theirs)!r}"
        )


def names_in(polynomials: Sequence[Polynomial]) -> set[str]:
    return {name for polynomial in polynomials for monomial in polynomial for name in monomial}


def natural_order(name: str) -> list[tuple[int, str]]:
    """A sort key that puts u2 before u10."""
    parts = re.split(r"([0-9]+)", name)
    key = [(len(part.lstrip("0")), part.lstrip("0")) if i % 2 else (0, part) for i, part in enumerate(parts)]
    return [*key, (-1, name)]


class _Parser:
    def __init__(self) -> None:
        self.products = 0

    def parse(self, source: Source, tokens: list[Token]) -> Polynomial:
        self.source = source
        self.tokens = tokens
        self.at = 0
        polynomial = self._sum(0)
        if self.token.kind != "end":
            self._unexpected()
        if not all(map(math.isfinite, polynomial.values())):
            self._fail("a coefficient is too large for floating point", tokens[0])
        return polynomial

    @property
    def token(self) -> Token:
        return self.tokens[self.at]

    def _take(self) -> Token:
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
                if self.token.kind in _FACTORS or self.token.text in CLOSING:
                    self._fail("it is unclear whether this is part of the divisor; write * or use brackets")
                product = {monomial: value / divisor[()] for monomial, value in product.items()}
            elif token.text == "*":
                self._take()
                product = self._multiply(product, self._signed(depth), token)
            elif token.kind in _FACTORS or token.text in CLOSING:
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
        if base.keys() == {()} and base[()] > 0:
            return self._number_to_power(base[()], depth)
        if token.kind != "number" and token.text not in CLOSING:
            self._fail("an exponent must be a whole number, zero or more")
        exponent = self._atom(depth)
        times = exponent.get((), 0.0)
        if exponent.keys() != {()} or not 0 <= times <= MAX_ORDER or times % 1:
            self._fail(f"an exponent must be a whole number from 0 to the degree limit of {MAX_ORDER}", token)
        power: Polynomial = {(): 1.0}
        for _ in range(int(times)):
            power = self._multiply(power, base, token)
        return power

    def _number_to_power(self, base: float, depth: int) -> Polynomial:
        token = self.token
        sign = -1.0 if self.token.text == "-" else 1.0
        if token.text in ("+", "-"):
            self.at += 1
        exponent = self._atom(depth)
        if exponent.keys() != {()}:
            self._fail("an exponent must be a number", token)
        try:
            return {(): math.pow(base, sign * exponent[()])}
        except OverflowError:
            self._fail("a coefficient is too large for floating point", token)

    def _atom(self, depth: int) -> Polynomial:
        token = self.token
        if token.kind in ("number", "constant"):
            return {(): float(self._take().text)}
        if token.kind == "root":
            self._take()
            radicand = self._atom(depth)
            if radicand.keys() != {()} or radicand[()] < 0:
                self._fail("the function 'sqrt' has a place only on a number that is not negative", token)
            return {(): math.sqrt(radicand[()])}
        if token.kind == "name":
            return {(self._take().text,): 1.0}
        if token.text not in CLOSING:
            self._unexpected()
        if depth >= MAX_NESTING:
            self._fail(f"brackets are nested deeper than the limit of {MAX_NESTING}")
        self._take()
        inner = self._sum(depth + 1)
        if self.token.kind == "end":
            self._fail("this bracket is never closed", token)
        if self.token.text != CLOSING[token.text]:
            self._unexpected()
        self._take()
        return inner

    def _multiply(self, left: Polynomial, right: Polynomial, token: Token) -> Polynomial:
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
        hint = (
            "; write decimals with a point, and several polynomials in [ ] or one per line"
            if self.token.text == ","
            else ""
        )
        self._fail(f"unexpected {self.token.text[:20]!r}{hint}")

    def _fail(self, problem: str, token: Token | None = None) -> NoReturn:
        self.source.fail(problem, (token or self.token).start)
