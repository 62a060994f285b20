"""Hypergraphs: lists of edges with numbered or named nodes, and the Hypergraph Interchange Format."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._core.progress import doubt
from steroid._io.columns import Column
from steroid._io.header import VALUE_NAMES
from steroid._io.listing import from_listing
from steroid._io.request import Request, listed
from steroid._io.roles import Roles, roles_of
from steroid._io.sheet import Sheet, read_sheet
from steroid._io.table import Table, data_columns, names_rows, table_of, tell_used
from steroid._polynomials.parser import natural_order
from steroid._tensor.entries import distinct_rows
from steroid._tensor.symmetric import SymmetricTensor

_ATTRIBUTES = re.compile(r" \{[^{}\n]*+\}[ \t]*+$", re.MULTILINE)  # as NetworkX writes them
_WEIGHT = re.compile(r"""['"]weight['"]: *(?:np\.\w+\()?([^,})]+)""")
_ENDS = re.compile(r"source|target|from|to|src|dst|head|tail|.", re.IGNORECASE)


def read_edges(text: str, request: Request) -> SymmetricTensor:
    if _WEIGHT.search(text):
        text = _ATTRIBUTES.sub(
            lambda match: f" {weight[1] if (weight := _WEIGHT.search(match[0])) else 1}", text
        )
        request = request._replace(order=request.order or 2)
    sheet = read_sheet(_ATTRIBUTES.sub("", text), request)
    if request.columns is not None:
        columns = data_columns(sheet, request)
    else:
        columns = [column for column in sheet.columns if not column.is_empty and not names_rows(column)]
    if not columns:
        raise InputError("the file holds no edges")
    if roles := roles_of(sheet, columns, request):
        is_numbered = all(column.is_numeric for column in roles.nodes)
        return (_with_numbered_nodes if is_numbered else _with_named_nodes)(sheet, roles, request)
    numeric = [column for column in columns if column.is_numeric]
    if not sheet.has_header and request.columns is None and any(column.first_gap for column in numeric):
        return _of_mixed_sizes(sheet, numeric, request)
    if request.header is None and _is_size_line(sheet):
        doubt(
            f"line {sheet.lines[0]} was taken for an edge, but may count the edges and the nodes; pass "
            "header=True or header=False"
        )
    return from_edge_table(table_of(sheet, request), request)


def _with_numbered_nodes(sheet: Sheet, roles: Roles, request: Request) -> SymmetricTensor:
    nodes, weights = roles
    table = table_of(sheet, request, [*nodes, weights] if weights else nodes)
    values = table.numbers[:, -1] if weights else np.ones(len(table.numbers))
    return _from_edges(table._replace(numbers=table.numbers[:, : len(nodes)]), values, request)


def _with_named_nodes(sheet: Sheet, roles: Roles, request: Request) -> SymmetricTensor:
    nodes, weights = roles
    if weights and (fault := weights.first_word or weights.first_gap):
        raise InputError(f"line {fault[0]}: the weight is no number")
    rows = zip(sheet.lines.tolist(), zip(*(column.cells for column in nodes), strict=True), strict=True)
    has_all = nodes[-1] is sheet.columns[-1]
    edges = [list(filter(None, sheet.long_rows.get(line, row) if has_all else row)) for line, row in rows]
    tell_used(sheet, [*nodes, weights] if weights else nodes, len(edges), request)
    names = {node for edge in edges for node in edge}
    return _hypergraph(edges, weights.values if weights else np.ones(len(edges)), sheet.lines, request, names)


def _of_mixed_sizes(sheet: Sheet, columns: list[Column], request: Request) -> SymmetricTensor:
    faults = [column.first_word for column in columns if column.first_word]
    faults = [fault for fault in faults if fault[0] not in sheet.long_rows]
    faults += [
        (line, cell) for line, cells in sheet.long_rows.items() for cell in cells if not cell.isdecimal()
    ]
    if faults:
        raise InputError(f"line {min(faults)[0]}: {min(faults)[1][:40]!r} is no node's number")
    rows = zip(*(column.values.tolist() for column in columns), strict=True)
    edges = [[node for node in row if not math.isnan(node)] for row in rows]
    lines = sheet.lines
    for line, cells in sheet.long_rows.items():
        edges[np.searchsorted(lines, line)] = list(map(float, cells))
    if request.header is None and _is_size_line(sheet):
        if len(edges[0]) > 2:
            raise InputError("it looks like a weighted hMETIS file, which is not read; list the edges alone")
        doubt(
            f"line {lines[0]} was taken to count the edges and the nodes; if it is an edge, pass header=False"
        )
        edges = edges[1:]
        lines = lines[1:]
    tell_used(sheet, columns, len(edges), request)
    return _hypergraph(edges, np.ones(len(edges)), lines, request, None)


def from_edge_table(table: Table, request: Request) -> SymmetricTensor:
    """Every column is a node, unless its heading, its fractions or `order` show it to be the weight."""
    numbers = table.numbers
    header = table.header
    named = [at for at, name in enumerate(header) if VALUE_NAMES.fullmatch(name)]
    column = named[0] if len(named) == 1 else None
    if column is None and numbers.shape[1] > 2 and request.order is None:
        stems = [re.sub(r"[\W_]*[0-9]+$|^.$", "", name.lower()) for name in header]
        are_alike = bool(stems) and (len(set(stems[:-1])) == 1 or all(map(_ENDS.fullmatch, header[:-1])))
        if np.any(numbers[:, -1] % 1):
            column = numbers.shape[1] - 1
        elif are_alike and stems[-1] not in stems[:-1]:
            column = numbers.shape[1] - 1
            doubt(
                f"column {header[-1]} was taken for the edges' weights; if it is a node, pass "
                f"order={column + 1}"
            )
    if column is None and request.order == numbers.shape[1] - 1:
        column = request.order
    if column is None:
        return _from_edges(table, np.ones(len(numbers)), request)
    request.account.say(f"the weights are column {header[column] if header else column}")
    return _from_edges(
        table._replace(numbers=np.delete(numbers, column, axis=1)), numbers[:, column], request
    )


def _from_edges(nodes: Table, weights: HostArray, request: Request) -> SymmetricTensor:
    if nodes.numbers.shape[1] < 2 and request.order != 1:
        raise InputError("an edge has at least two nodes, but these rows have one")
    tensor = from_listing(nodes, weights, request)
    distinct_count = len(distinct_rows(np.sort(nodes.numbers.astype(np.int64), axis=1))[0])
    if distinct_count < len(weights):
        request.account.say(
            f"merged: {len(weights) - distinct_count:,} repeated edges, which count once each"
        )
    return tensor


def from_hif(stored: dict[str, Any], request: Request) -> SymmetricTensor:
    if stored.get("network-type") == "directed":
        raise InputError("the hypergraph is directed, and a symmetric tensor holds no directions")
    try:
        edges: dict[str, dict[str, None]] = defaultdict(dict)
        for incidence in stored["incidences"]:
            edges[str(incidence["edge"])][str(incidence["node"]).strip()] = None
        given = {
            str(record["edge"]): record.get("weight", record.get("attrs", {}).get("weight", 1))
            for record in stored.get("edges", ())
        }
        weights = np.array([float(given.get(edge, 1)) for edge in edges])
        nodes = {str(record["node"]).strip() for record in (*stored.get("nodes", ()), *stored["incidences"])}
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"it is not valid HIF ({type(error).__name__}: {error})") from error
    if any(record.get("weight", 1) != 1 for record in stored["incidences"]):
        request.account.say("left out: the weights of single incidences")
    return _hypergraph([list(edge) for edge in edges.values()], weights, None, request, nodes)


def _hypergraph(
    edges: Sequence[Sequence[Any]], weights: Any, lines: Any, request: Request, names: set[str] | None
) -> SymmetricTensor:
    """The tensor of the edges of one size, on all nodes. Without `names`, the nodes are their own numbers."""
    sizes = Counter(map(len, edges))
    order = request.order or next(iter(sizes), 0)
    counted = listed([f"{count:,} of size {size}" for size, count in sorted(sizes.items())]) or "none"
    if not order or order not in sizes or (request.order is None and len(sizes) > 1):
        raise InputError(
            f"a tensor holds edges of one size, and these are {counted}; pass order= to pick one"
        )
    request.account.say(f"{sizes[order]:,} edges of size {order}")
    if len(sizes) > 1:
        request.account.say(f"left out: {len(edges) - sizes[order]:,} edges of other sizes")
    if names is None:
        places = {node: node for edge in edges for node in edge}
        if any(node % 1 for node in places):
            raise InputError("nodes must be whole numbers; edges of mixed sizes take no weights")
        least = min(places.values())
        most = max(places.values())
        base = int(least) if request.index_base is None and least in (0, 1) else request.index_base
        request = request._replace(
            index_base=base, dim=request.dim or (None if base is None else int(most) + 1 - base)
        )
    else:
        request.account.names = sorted(names, key=natural_order)
        _check_spellings(request.account.names)
        request.account.say(
            f"{len(names):,} nodes, in the order of their names: {listed(request.account.names)}"
        )
        places = {name: at for at, name in enumerate(request.account.names)}
        request = request._replace(index_base=0, dim=max(request.dim or 0, len(names)))
    chosen = [at for at, edge in enumerate(edges) if len(edge) == order]
    indices = np.array([[places[node] for node in edges[at]] for at in chosen], float)
    return _from_edges(Table(indices, None if lines is None else lines[chosen]), weights[chosen], request)


def _check_spellings(names: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if len(plain) > 1 and seen.setdefault(plain, name) != name:
            doubt(f"{seen[plain]!r} and {name!r} were taken for two nodes; if they are one, spell them alike")
            return


def _is_size_line(sheet: Sheet) -> bool:
    """hMETIS starts with the numbers of edges and of nodes."""
    if len(sheet.columns) < 2 or sheet.has_header or sheet.widths[0] not in (2, 3) or len(sheet.lines) < 4:
        return False
    highest = max(np.nanmax(column.values[1:], initial=0) for column in sheet.columns)
    has_format = sheet.widths[0] == 2 or sheet.columns[2].values[0] in (1, 10, 11)
    return bool(
        has_format
        and sheet.columns[0].values[0] == len(sheet.lines) - 1
        and sheet.columns[1].values[0] == highest
    )
