"""What a name stands for: a variable, one with an index or a lag, a number, or a function.

``y(k-1)`` is one variable and ``x(y+1)`` a product. What the rest of the text does with the same names
tells them apart. Where doubt remains, a warning names the reading taken, and ``variables=`` settles it.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from steroid._polynomials.statements import Statement
from steroid._polynomials.tokens import CLOSING, NAME, PI, Source, Token

_TIMES = frozenset("ktnijm")
_PI = ("pi", "Pi", "π")
_LONGEST_GLUED = 32  # characters
_LONGEST_INDEX = 12  # tokens
_FUNCTION = re.compile(
    r"(a|arc)?(sin|cos|tan|cot|sec|csc)h?|atan2|abs|exp|expm1|ln|log(2|10|1p)?|sgn|sign|sqrt|cbrt|min|max|mod|pow(er)?"
    r"|floor|ceil|round|erfc?|heaviside|relu|real|imag|conj",
    re.IGNORECASE,
)
_NOT_A_VALUE = re.compile(r"nan|inf|infinity|function|def|return|import", re.IGNORECASE)
_INDEX = re.compile(rf"(?:[0-9]+|:)(?:,(?:[0-9]+|:))*|(?P<time>{NAME})(?:[-+][0-9]+)?")
_FORTRAN = re.compile(r"[dD][-+]?[0-9]+(?![\w.])")


class Names:
    def __init__(self, statements: Sequence[Statement], variables: Collection[str] | None) -> None:
        self.listed = set(variables or ())
        self.times = set(_TIMES)
        self.bare: set[str] = set()  # names that stand somewhere as variables beyond doubt
        self.is_settled = variables is not None
        self._indexed: set[str] = set()  # such as y(k-1)
        self._names: set[str] = set()
        self._products = 0  # of a number and a name with no sign between, which Fortran never writes
        for label, outputs in statements:
            arguments = re.findall(NAME, label["rest"]) if label else []
            self.bare.update(arguments if len(arguments) > 1 else ())
            if label and re.search(r"[(\[]\s*[ktnijm]\b", label["rest"]):
                self._indexed.add(label[0])
            for tokens in outputs:
                self._survey(tokens)
                self.bare.update(_bare(tokens))
                if label and len(arguments) == 1 and any(token.text == label["name"] for token in tokens):
                    self.times.update(arguments)
                    self._indexed.add(label[0])
        self.bare |= self.listed
        self._has_numbered_d = any(re.fullmatch("[dD]0*[1-9][0-9]*", name) for name in self._names)

    def _survey(self, tokens: list[Token]) -> None:
        for at, (token, after) in enumerate(pairwise(tokens)):
            if (token.kind, after.kind) == ("number", "name") and after.text[0] not in "dD":
                self._products += 1
            if token.kind == "name":
                self._names.add(token.text)
                inside = _bracketed(tokens, at + 1)[1] if after.text in CLOSING else ""
                if _INDEX.fullmatch(inside):
                    self._indexed.add(token.text + inside)

    def resolved(self, source: Source, tokens: list[Token]) -> list[Token]:
        """The tokens, with one for each indexed variable and each number."""
        found = []
        at = 0
        while at < len(tokens):
            token = tokens[at]
            if token.kind == "name":
                token = self._name(source, tokens, at)
            elif token.kind == "number":
                token = self._number(source, tokens, at)
            found += self._factors(token)
            at += 1
            while token is not tokens[at - 1] and tokens[at].kind != "end" and tokens[at].stop <= token.stop:
                at += 1
        return found

    def _name(self, source: Source, tokens: list[Token], at: int) -> Token:
        token = tokens[at]
        after = tokens[at + 1]
        name = tokens[at].text
        if _NOT_A_VALUE.fullmatch(name) and name not in self.listed:
            source.fail(f"{name!r} has no place in a polynomial", token.start)
        if name == PI or (name in _PI and name not in self.listed and self._is_the_number(source, token)):
            return token._replace(kind="constant", text=repr(math.pi))
        if after.text not in CLOSING:
            return token
        if name.lower() == "sqrt" and name not in self.listed:
            return token._replace(kind="root")
        if _FUNCTION.fullmatch(name) and name not in self.bare:
            source.fail(f"the function {name!r} has no place in a polynomial", token.start)
        brackets, inside, stop = _bracketed(tokens, at + 1)
        whole = token._replace(
            text=f"{name}{brackets[: len(brackets) // 2]}{inside}{brackets[len(brackets) // 2 :]}", stop=stop
        )
        if name.endswith("_") and brackets == "{}":
            return whole._replace(text=name + inside) if inside.isalnum() else whole
        if name == "Subscript" and brackets == "[]":
            return whole._replace(text=inside.replace(",", "_"))
        index = _INDEX.fullmatch(inside)
        time = index and index["time"]
        if index and (not time or whole.text in self.listed):
            return whole
        if time and time in self.times and time != name:
            if time not in self.bare and (len(self._indexed) > 1 or self.is_settled):
                return whole
            if time not in self.bare:
                source.doubt(
                    f"{whole.text} was taken for one variable; for a product, write * or pass variables=",
                    token.start,
                )
                return whole
            if name not in self.bare:
                source.doubt(
                    f"{whole.text} was taken for a product; for one variable, list it in variables=",
                    token.start,
                )
                return token
        is_letter = re.fullmatch(r"\D_?[0-9]*", name) or after.start > token.stop
        if name not in self.bare and (not is_letter or time == inside):
            source.doubt(
                f"{name!r} was taken for a factor, since no function has a place here; write * after it",
                token.start,
            )
        return token

    def _is_the_number(self, source: Source, token: Token) -> bool:
        """Pi is a variable beside Pj."""
        if self.is_settled:
            return True
        name = token.text
        is_number = not any(
            len(other) == 2 and other[0] == name[0] and other != name for other in self._names
        )
        source.doubt(
            f"{name} was taken for {'the number' if is_number else 'a variable'}; list the inputs in "
            "variables=",
            token.start,
        )
        return is_number

    def _factors(self, token: Token) -> list[Token]:
        """A name that is not listed, but is made of listed ones, is their product."""
        parts = (
            token.kind == "name"
            and self.is_settled
            and token.text not in self.listed
            and glued_from(token.text, self.listed)
        )
        return [token._replace(text=part) for part in parts] if parts else [token]

    def _number(self, source: Source, tokens: list[Token], at: int) -> Token:
        token = tokens[at]
        after = tokens[at + 1]
        is_decimal = "." in token.text
        if is_decimal and after.text == "1" and tokens[at + 2].text in ("+", "-", ""):
            return token._replace(stop=after.stop)  # PySINDy's constant term
        if (
            is_decimal
            and after.text == "f0"
            and after.start == token.stop
            and not self.is_settled
            and "f1" not in self._names
        ):
            source.doubt(
                "f0 was taken for a variable, and not for Julia's suffix; remove it, or pass variables=",
                token.start,
            )
        exponent = _FORTRAN.match(source.plain, token.stop)
        if not exponent or "e" in token.text or after.text in self.bare:
            return token
        # Fortran writes 1.5D-3 for 1.5e-3, where others mean 1.5 D - 3. Nobody names a lone variable d0.
        is_signed = exponent[0][1] in "+-"
        is_likely = is_decimal and (is_signed or not self._has_numbered_d)
        is_fortran = self.is_settled or (is_likely and not self._products)
        if not self.is_settled and (
            is_decimal or token.text == "1" or not (is_signed or self._has_numbered_d)
        ):
            reading = "Fortran's numbers" if is_fortran else "products, and not for Fortran's numbers"
            source.doubt(
                f"numbers with a d after them were taken for {reading}; write e or *, or pass variables=",
                token.start,
            )
        return (
            Token("number", f"{token.text}e{exponent[0][1:]}", token.start, exponent.end())
            if is_fortran
            else token
        )


def glued_from(name: str, others: Collection[str]) -> list[str] | None:
    """The other names that make this one when written without signs, if some do."""
    ways: dict[int, list[str]] = {0: []}
    for stop in range(1, len(name) + 1 if len(name) <= _LONGEST_GLUED else 0):
        for start in list(ways):
            if name[start:stop] != name and name[start:stop] in others:
                ways.setdefault(stop, [*ways[start], name[start:stop]])
    return ways.get(len(name))


def _bracketed(tokens: list[Token], at: int) -> tuple[str, str, int]:
    """A pair of brackets, perhaps doubled, what is inside, and where they end. Empty if that is long."""
    opening = "[[" if [token.text for token in tokens[at : at + 2]] == ["[", "["] else tokens[at].text
    closing = CLOSING[opening[0]] * len(opening)
    start = at + len(opening)
    texts = [token.text for token in tokens[start : start + _LONGEST_INDEX]]
    length = texts.index(closing[0]) if closing[0] in texts else 0
    if not length or "".join(texts[length : length + len(closing)]) != closing:
        return "", "", 0
    inside = tokens[start : start + length]
    if any(left.kind != "mark" != right.kind for left, right in pairwise(inside)):
        return "", "", 0
    return opening + closing, "".join(texts[:length]), tokens[start + length + len(closing) - 1].stop


def _bare(tokens: list[Token]) -> Iterator[str]:
    """Names that have no bracket after them, and are neither an index nor what may be Fortran's exponent."""
    for at, token in enumerate(tokens):
        if token.kind != "name" or tokens[at + 1].text in CLOSING:
            continue
        before = tokens[at - 1]
        if before.kind == "number" and before.stop == token.start and re.fullmatch("[dD][0-9]*", token.text):
            continue
        is_index = at > 1 and before.text in CLOSING and tokens[at - 2].kind == "name"
        if not (is_index and _INDEX.fullmatch(_bracketed(tokens, at - 1)[1])):
            yield token.text
