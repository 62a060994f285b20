"""Which columns of a list of edges are the nodes, and which is the weight. Names decide before types."""

import re
from typing import NamedTuple

import numpy as np

from steroid._core.progress import doubt
from steroid._io.audit import settle
from steroid._io.columns import Column
from steroid._io.header import VALUE_NAMES
from steroid._io.request import Request, listed
from steroid._io.sheet import Sheet
from steroid._io.table import NOTES, is_row_counter

PAIR_HEADERS = (["source", "target"], ["from", "to"], ["src", "dst"])
_FURTHER_NODES = re.compile(r"(via|through|middle|third|fourth|node|vertex)[\W_]?[0-9a-z]?", re.IGNORECASE)


class Roles(NamedTuple):
    nodes: list[Column]
    weights: Column | None


def roles_of(sheet: Sheet, columns: list[Column], request: Request) -> Roles | None:
    """Return None for numbered nodes whose names settle nothing."""
    named = [column for column in columns if VALUE_NAMES.fullmatch(column.name or "")]
    weights = named[0] if len(named) == 1 and len(columns) > 2 else None
    others = [column for column in columns if column is not weights]
    if request.columns is None:
        others = [column for column in others if column.is_numeric or not NOTES.fullmatch(column.label)]
    roles: Roles | None
    if pair := _pair_among(others):
        roles = _around_pair(pair, [column for column in others if column not in pair], weights, request)
    else:
        roles = _by_types(others, weights, sheet, request)
    if roles is not None:
        _tell(roles, sheet, columns, request)
    return roles


def _pair_among(columns: list[Column]) -> list[Column]:
    by_name = {(column.name or "").lower(): column for column in reversed(columns)}
    return next(
        ([by_name[name] for name in names] for names in PAIR_HEADERS if set(names) <= set(by_name)), []
    )


def _around_pair(pair: list[Column], others: list[Column], weights: Column | None, request: Request) -> Roles:
    """Beside a source and a target, a column is a node only by its name, by `order` or by `columns`."""
    if request.columns is None:
        others = [other for other in others if not is_row_counter(other)]
    is_numbered = all(column.is_numeric for column in pair)
    alike = [other for other in others if other.is_numeric == is_numbered and other.kind != "numbers"]
    further = [other for other in alike if _FURTHER_NODES.fullmatch(other.label)]
    if request.order is not None:
        further = [*further, *(other for other in alike if other not in further)][: max(request.order - 2, 0)]
    elif request.columns is not None and (weights or not is_numbered):
        further = alike
    spare = [other for other in others if other.is_numeric and other.numbers and other not in further]
    if weights is None and spare and (len(spare) == 1 or not is_numbered or spare[-1].kind == "numbers"):
        weights = spare[-1 if is_numbered else 0]
        if is_numbered and weights.kind == "whole numbers" and request.order is None:
            doubt(
                f"column {weights.label} was taken for the edges' weights; if it is a node, pass "
                f"order={len(further) + 3}, or else order={len(further) + 2}"
            )
    return Roles([*pair, *further], weights)


def _by_types(columns: list[Column], weights: Column | None, sheet: Sheet, request: Request) -> Roles | None:
    """An edge has at least two nodes, so words are nodes wherever the numbers are too few."""
    words = [column for column in columns if not column.is_numeric]
    numeric = [column for column in columns if column.is_numeric and column.numbers]
    whole = [column for column in numeric if column.kind == "whole numbers"]
    if sheet.has_header and request.columns is None and len(words) + len(whole) > 2:
        counters = [column for column in whole if is_row_counter(column)]
        if words or sheet.is_header_loose:
            whole = [column for column in whole if column not in counters]
            numeric = [column for column in numeric if column not in counters]
    if len(whole) > 1 or not words:
        is_named_in_comment = weights is not None and sheet.is_header_loose
        return Roles(whole, weights) if is_named_in_comment and len(whole) > 1 else None
    nodes = words if len(words) > 1 else sorted(words + whole, key=lambda column: column.place)
    weights = weights or next((column for column in numeric if column not in nodes), None)
    # Words after a weight that is known only by its type describe the edge.
    before = [column for column in nodes if weights and column.place < weights.place]
    return Roles(before if len(before) > 1 and request.columns is None else nodes, weights)


def _tell(roles: Roles, sheet: Sheet, columns: list[Column], request: Request) -> None:
    nodes, weights = roles
    if weights:
        request.account.say(f"the weights are column {weights.label}")
    left = [column for column in columns if column not in nodes and column is not weights]
    if not left or request.columns is not None:
        return
    request.account.say(f"left out: column {listed([column.label for column in left])}")
    if request.order is not None:
        return
    names = frozenset[str]().union(*(column.distinct_cells for column in nodes))
    for column in left:
        has_nodes = not names.isdisjoint(column.cells) and not NOTES.fullmatch(column.label)
        has_numbers = column.is_numeric and not np.isnan(column.values).all()
        if not is_row_counter(column) and (has_nodes or has_numbers):
            used = [*nodes, weights] if weights else nodes
            doubt(
                f"column {column.label} was left out, but holds {'nodes' if has_nodes else 'numbers'}; pass "
                f"{settle(used, sheet)}, or list it there too"
            )
            return
