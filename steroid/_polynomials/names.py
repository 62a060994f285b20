"""What a name stands for: a variable, one with an index or a lag, a number, or a function.

``y(k-1)`` is one variable and ``x(y+1)`` a product. What the rest of the text does with the same names
tells them apart. Where it does not, the user is asked, and ``variables=`` settles it.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from steroid._polynomials.statements import Statement
from steroid._polynomials.tokens import CLOSING, NAME, Source, Token

_TIMES = frozenset("ktnijm")
_PI = ("pi", "Pi", "π")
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
        self.listed, self.times = set(variables or ()), set(_TIMES)
        self.bare: set[str] = set()  # names that stand somewhere as variables beyond doubt
        self._has_numbered_d = False
        for label, outputs in statements:
            arguments = re.findall(NAME, label["rest"]) if label else []
            self.bare.update(arguments if len(arguments) > 1 else ())
            for tokens in outputs:
                self._has_numbered_d |= any(re.fullmatch("[dD]0*[1-9][0-9]*", token.text) for token in tokens)
                self.bare.update(_bare(tokens))
                if label and len(arguments) == 1 and any(token.text == label["name"] for token in tokens):
                    self.times.update(arguments)
        self.bare |= self.listed

    def resolved(self, source: Source, tokens: list[Token]) -> list[Token]:
        """The tokens, with one for each indexed variable and each number."""
        found, at = [], 0
        while at < len(tokens):
            token = tokens[at]
            if token.kind == "name":
                token = self._name(source, tokens, at)
            elif token.kind == "number":
                token = self._number(source, tokens, at)
            found.append(token)
            at += 1
            while token is not tokens[at - 1] and tokens[at].kind != "end" and tokens[at].stop <= token.stop:
                at += 1
        return found

    def _name(self, source: Source, tokens: list[Token], at: int) -> Token:
        token, after, name = tokens[at], tokens[at + 1], tokens[at].text
        if _NOT_A_VALUE.fullmatch(name) and name not in self.listed:
            source.fail(f"{name!r} has no place in a polynomial", token.start)
        if name in _PI and name not in self.listed:
            return token._replace(kind="number", text=repr(math.pi))
        if after.text not in CLOSING:
            return token
        if _FUNCTION.fullmatch(name) and name not in self.listed:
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
            if time not in self.bare:
                return whole
            if name not in self.bare:
                source.fail(
                    f"{whole.text} may be a product or one variable; write *, or list it in variables=",
                    token.start,
                )
        is_letter = re.fullmatch(r"\D_?[0-9]*", name) or after.start > token.stop
        if name not in self.bare and (not is_letter or time == inside):
            source.fail(
                f"the function {name!r} has no place in a polynomial; if it is a variable, write * after it",
                token.start,
            )
        return token

    def _number(self, source: Source, tokens: list[Token], at: int) -> Token:
        token, after = tokens[at], tokens[at + 1]
        if "." in token.text and after.text == "1" and tokens[at + 2].text in ("+", "-", ""):
            return token._replace(stop=after.stop)  # PySINDy's constant term
        exponent = _FORTRAN.match(source.plain, token.stop)
        if not exponent or "e" in token.text or after.text in self.bare:
            return token
        # Fortran writes 1.5D-3 for 1.5e-3, where others mean 1.5 D - 3. Nobody names a lone variable d0.
        is_signed, is_decimal = exponent[0][1] in "+-", "." in token.text
        if is_decimal and (is_signed or not self._has_numbered_d):
            return Token("number", f"{token.text}e{exponent[0][1:]}", token.start, exponent.end())
        if is_decimal or token.text == "1" or not (is_signed or self._has_numbered_d):
            source.fail(
                f"{token.text}{exponent[0]} may be a Fortran number or a product; write it with e, or with *",
                token.start,
            )
        return token


def _bracketed(tokens: list[Token], at: int) -> tuple[str, str, int]:
    """A pair of brackets, perhaps doubled, what is inside, and where they end. Empty if that is long."""
    opening = "[[" if [token.text for token in tokens[at : at + 2]] == ["[", "["] else tokens[at].text
    closing, start = CLOSING[opening[0]] * len(opening), at + len(opening)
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
