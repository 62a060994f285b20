"""The options that settle what a file leaves open, and the account of what was read."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from steroid._core.progress import logger

LAYOUTS = ("entries", "matrix", "edges", "samples", "mandel", "voigt")
MISSING = ("raise", "drop")
AUTO = "auto"

_MOST_LISTED = 12


@dataclass
class Account:
    """What a reader used and what it left out, in sentences; and the names of the tensor's variables."""

    lines: list[str] = field(default_factory=list)
    names: Sequence[str] = ()
    index_base: int = 0  # the number that the file gives to the first variable

    def say(self, line: str) -> None:
        self.lines.append(line)
        logger.info("read: %s", line)


class Request(NamedTuple):
    account: Account
    variable: str | None = None
    order: int | None = None
    dim: int | None = None
    index_base: int | None = None
    decimal: str | None = None
    symmetrize: bool = False
    variables: Sequence[str] | None = None
    layout: str | None = None
    kind: str | None = None
    progress: bool = False
    columns: Sequence[str | int] | None = None
    missing: str = "raise"
    header: bool | None = None
    skip: int = 0
    comment: str = AUTO  # or a sign, or nothing


def listed(items: Sequence[object]) -> str:
    """The first few, as printable text on one line."""
    text = ", ".join(map(str, items[:_MOST_LISTED]))
    if len(items) > _MOST_LISTED:
        text += ", ..."
    return printable(text)


def printable(text: str) -> str:
    """With blanks for the control codes, which a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)
