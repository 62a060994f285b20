"""Matrix Market files. SciPy reads them, once each token is known to be a number as a whole.

By itself it would take the longest start of a token that is one: 1.5 of 1.5D+03, and 1 of 1,5.
"""

import re
from io import BytesIO
from typing import Any

import numpy as np

from steroid._core.errors import InputError
from steroid._io.containers import damage_reported
from steroid._io.layouts import from_array
from steroid._io.listing import MAX_DIM, from_listing
from steroid._io.request import Request
from steroid._io.structs import from_sparse_matrix
from steroid._io.table import Table
from steroid._io.text import NUMBER, decimal_mark, plain_number
from steroid._tensor.symmetric import SymmetricTensor

_BANNER = re.compile(r"\s*+%%?MatrixMarket\b(.*)", re.IGNORECASE)
_REMARKS = re.compile(r"[%#].*")
_WITH_COMMA = re.compile(r"(?<!\S)[^\s,]*+,\S*+")
_WHOLE = r"[ \t]*+\+?[0-9]++(?!\S)"
_REAL = rf"[ \t]*+(?:{NUMBER.pattern})(?!\S)"
_VALUES = {"pattern": 0, "complex": 2}  # on a line; otherwise one


def has_banner(text: str) -> bool:
    return bool(_BANNER.match(text))


def read_matrix_market(text: str, request: Request) -> SymmetricTensor:
    banner = _BANNER.match(text)
    assert banner
    words = banner[1].lower().split()
    if len(words) < 4:
        raise InputError("its banner must name the object, the format, the field and the symmetry")
    _, form, field, symmetry = words[:4]
    body = _with_points(_REMARKS.sub("", text), request.decimal)
    _require_numbers(body, _WHOLE * 2 * (form == "coordinate") + _REAL * _VALUES.get(field, 1))
    # SciPy would cut the fraction off a value that the banner calls an integer.
    heading = f"matrix {form} {'real' if 'integer' in field else field}"
    numbers = body.lstrip().translate(str.maketrans("dD", "ee"))
    if form == "coordinate" and symmetry == "symmetric" and field != "complex":
        listed = _read(f"{heading} general", numbers)
        if _has_both_triangles(listed):
            request.account.say(
                f"a {listed.shape[0]:,} x {listed.shape[1]:,} matrix, with both its triangles"
            )
            listed.sum_duplicates()
            entries = Table(np.column_stack(listed.coords) + 1.0)
            return from_listing(entries, listed.data, request._replace(dim=max(listed.shape), index_base=1))
    matrix = _read(f"{heading} {symmetry}", numbers)
    request.account.say(f"a {matrix.shape[0]:,} x {matrix.shape[1]:,} matrix")
    return from_sparse_matrix(matrix, request) if hasattr(matrix, "tocoo") else from_array(matrix, request)


def _read(heading: str, numbers: str) -> Any:
    from scipy.io import mminfo, mmread

    raw = f"%%MatrixMarket {heading}\n{numbers}\n".encode()
    with damage_reported("Matrix Market"):
        rows, columns, entries, *_ = mminfo(BytesIO(raw))
        if entries > len(raw) or max(rows, columns) > MAX_DIM:
            raise InputError(
                f"it declares {entries:,} entries of {rows:,} x {columns:,}, more than it can hold"
            )
        return mmread(BytesIO(raw), spmatrix=False)


def _with_points(body: str, decimal: str | None) -> str:
    if "," not in body:
        return body
    lines = enumerate(body.split("\n"), start=1)
    mark = decimal_mark([(number, token) for number, line in lines for token in line.split()], None, decimal)
    return _WITH_COMMA.sub(lambda token: plain_number(token[0], mark), body)


def _require_numbers(body: str, entry: str) -> None:
    """The first line that is not blank has the sizes, and each later one must match `entry`."""
    sizes = re.match(r"\s*+(.*)", body)
    assert sizes
    fault = re.compile(rf"^(?!(?:{entry})?[ \t]*+$).+", re.MULTILINE).search(body, sizes.end())
    if not re.fullmatch(rf"(?:{_WHOLE}){{2,3}}\s*+", sizes[1]):
        raise InputError(f"the sizes must follow the banner, as whole numbers, and not {sizes[1][:40]!r}")
    if fault:
        line = body.count("\n", 0, fault.start()) + 1
        raise InputError(f"line {line}: {fault[0][:40]!r} is no entry of the kind that the banner declares")


def _has_both_triangles(matrix: Any) -> bool:
    """The format lists only one, and SciPy would add the two."""
    rows, columns = (indices.astype(np.int64) for indices in matrix.coords)
    size = max(matrix.shape)
    below = (size * rows + columns)[rows > columns]
    above = (size * columns + rows)[rows < columns]
    return bool(np.isin(above, below).any())
