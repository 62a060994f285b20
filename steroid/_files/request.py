"""The options that settle what a file leaves open."""

from collections.abc import Sequence
from typing import NamedTuple


class Request(NamedTuple):
    variable: str | None = None
    order: int | None = None
    dim: int | None = None
    index_base: int | None = None
    decimal: str | None = None
    symmetrize: bool = False
    variables: Sequence[str] | None = None
