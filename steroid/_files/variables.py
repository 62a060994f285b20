"""Which of a file's variables is the tensor or the model, and what it means."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from steroid._base.arrays import HostArray
from steroid._base.errors import InputError
from steroid._files.request import Request
from steroid._files.sparse import from_listing
from steroid._objects.tensor import SymmetricTensor
from steroid._polynomials.map import PolynomialMap
from steroid._tensors.dense import cubical_size

Reader = Callable[[], SymmetricTensor | PolynomialMap]

_LIKELY, _UNLIKELY = range(2)


def interpret(
    variables: dict[str, Any], request: Request, *, matlab: bool
) -> SymmetricTensor | PolynomialMap:
    found = list(_candidates("", variables, request, matlab))
    if request.variable is None:
        best = min((likelihood for _, likelihood, _ in found), default=_LIKELY)
        found = [candidate for candidate in found if candidate[1] == best]
    return _choose({name: read for name, _, read in found}, request.variable)()


def _choose(candidates: dict[str, Reader], wanted: str | None) -> Reader:
    """The one candidate, or the one with the wanted name. A struct's name stands for its fields."""
    if not candidates:
        raise InputError("it holds no tensor and no polynomial model")
    names = [name for name in candidates if wanted in (None, name, name.rpartition(".")[0])]
    if len(names) == 1 or wanted in names:
        return candidates[wanted if wanted in names else names[0]]
    problem = "it holds several candidate variables" if names else f"it has no usable variable {wanted!r}"
    raise InputError(f"{problem}; pass variable= with one of {', '.join(names or candidates)}")


def _candidates(
    name: str, fields: dict[str, Any], request: Request, matlab: bool
) -> Iterator[tuple[str, int, Reader]]:
    prefix, keys = f"{name}." if name else "", fields.keys()
    if {"xpowers", "E"} <= keys or {"ypowers", "F"} <= keys:
        for powers, matrix in (("xpowers", "E"), ("ypowers", "F")):
            if {powers, matrix} <= keys and np.size(fields[matrix]):
                likelihood = _LIKELY if np.any(fields[matrix]) else _UNLIKELY
                yield prefix + matrix, likelihood, partial(_pnlss, fields, powers, matrix, request)
    elif {"powers", "coefficients"} <= keys:
        yield (
            name or "powers",
            _LIKELY,
            lambda: PolynomialMap(fields["powers"], fields["coefficients"], request.variables),
        )
    elif {"subs", "vals", "size"} <= keys:
        yield name or "subs", _LIKELY, partial(_sptensor, fields, request)
    elif {"val", "m", "n"} <= keys:  # Tensor Toolbox's symtensor
        yield name or "val", _LIKELY, partial(_packed, fields["val"], fields["n"], fields["m"], matlab)
    elif {"values", "dim", "order"} <= keys:
        yield (
            name or "values",
            _LIKELY,
            partial(_packed, fields["values"], fields["dim"], fields["order"], matlab),
        )
    else:
        for key, value in fields.items():
            array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
            if array.dtype.names and array.size == 1:
                struct = {field: array.ravel()[0][field] for field in array.dtype.names}
                yield from _candidates(prefix + key, struct, request, matlab)
            elif array.dtype.kind in "biufc":
                array = _unpadded(array) if matlab else array
                modes = array.shape[-(request.order or array.ndim) :]
                likely = array.size > 1 and (
                    request.dim is not None or (len(modes) > 1 and len(set(modes)) == 1)
                )
                yield prefix + key, _LIKELY if likely else _UNLIKELY, partial(_tensor, array, request)


def _unpadded(array: HostArray) -> HostArray:
    """MATLAB has no vectors, only rows and columns."""
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def _tensor(array: HostArray, request: Request) -> SymmetricTensor:
    if request.dim is None:
        return SymmetricTensor.from_dense(array, order=request.order, symmetrize=request.symmetrize)
    if request.order is None:
        raise InputError("dim= marks the array as packed unique entries, so order= is needed too")
    return SymmetricTensor(array, request.dim, request.order)


def _whole_numbers(value: Any) -> list[int]:
    array = np.ravel(value)
    if (
        array.dtype.kind not in "iuf"
        or not array.size
        or not np.all(np.isfinite(array) & (array == np.floor(array)))
    ):
        raise InputError(f"sizes must be whole numbers, not {array[:8]}")
    return [int(number) for number in array]


def _packed(values: Any, dim: Any, order: Any, matlab: bool) -> SymmetricTensor:
    values = np.asarray(values)
    return SymmetricTensor(
        _unpadded(values) if matlab else values, _whole_numbers(dim)[0], _whole_numbers(order)[0]
    )


def _sptensor(fields: dict[str, Any], request: Request) -> SymmetricTensor:
    sizes, values, indices = (
        _whole_numbers(fields["size"]),
        np.ravel(fields["vals"]),
        np.asarray(fields["subs"]),
    )
    if indices.size != len(values) * len(sizes) or indices.dtype.kind not in "iuf":
        raise InputError(f"subs must hold {len(sizes)} indices for each of the {len(values)} vals")
    base = 1 if request.index_base is None else request.index_base
    request = request._replace(dim=cubical_size(sizes), index_base=base)
    return from_listing(indices.reshape(len(values), len(sizes)), values, request)


def _pnlss(fields: dict[str, Any], powers: str, matrix: str, request: Request) -> PolynomialMap:
    """The nonlinear part of one equation, in the states and then the inputs."""
    table, names = np.atleast_2d(fields[powers]), request.variables
    states = len(np.atleast_2d(fields.get("A", fields.get("E", []))))
    if names is None and 0 < states <= table.shape[1]:
        names = [f"x{i + 1}" for i in range(states)] + [f"u{i + 1}" for i in range(table.shape[1] - states)]
    return PolynomialMap(table, fields[matrix], names)
