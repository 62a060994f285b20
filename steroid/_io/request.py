"""The options that settle what a file leaves open."""

from collections.abc import Sequence
from typing import NamedTuple

LAYOUTS = ("entries", "matrix", "edges", "samples", "mandel", "voigt")


class Request(NamedTuple):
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
