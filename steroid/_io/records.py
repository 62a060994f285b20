"""steroid's own format: a header and named arrays, the same in .npz, .mat and .json.

The header has the format version, the kind of object, the variables' names, and each array's dtype and
shape, since MATLAB and JSON keep neither exactly.
"""

import json
import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, TypeAlias

import numpy as np

from steroid._core.arguments import valid_order
from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._core.status import Status
from steroid._core.workspace import on_host
from steroid._decouple.branches import Branches
from steroid._decouple.result import Decoupling
from steroid._dispatch.decomposition import Decomposition
from steroid._eigenpairs.result import ZEigenpairs
from steroid._io.containers import value_of
from steroid._polynomials.map import PolynomialMap
from steroid._sysid.model import NarxModel
from steroid._sysid.signals import Delays, lag_list, public_lags, regressor_names
from steroid._tensor.entries import Entries
from steroid._tensor.moments import MAX_IMPLICIT_CUMULANT, Sampled, sampled
from steroid._tensor.symmetric import SymmetricTensor

# Version 2 lacks the status, the eigenpairs' Morse indices and certificates, linear maps and NARX models.
# Version 1 also lacks eigenpairs, kept samples, and a decomposition's method, uncertainty and spectrum.
FORMAT_VERSION = 3
HEADER = "steroid_header"

Saved: TypeAlias = Decomposition | ZEigenpairs | Decoupling | SymmetricTensor | PolynomialMap | NarxModel

_MAY_BE_MISSING = ("values", "residuals", "training_errors", "validation_errors", "excerpt")
_DTYPES = ("float32", "float64", "int32", "int64", "bool")


def to_record(item: Saved) -> tuple[dict[str, Any], dict[str, HostArray]]:
    if isinstance(item, NarxModel):  # its variables are the signals' names
        parts = vars(item) | to_record(item.decoupling)[1]
        parts = {
            name: part for name, part in parts.items() if name not in ("decoupling", "inputs", "outputs")
        }
        for side, lags in zip(("output", "input"), item._lags, strict=True):
            if isinstance(parts[f"{side}_lags"], dict):
                parts[f"{side}_channels"], parts[f"{side}_lags"] = lags
    elif isinstance(item, Decomposition | Decoupling | ZEigenpairs):
        parts = {field.name: getattr(item, field.name) for field in fields(item) if field.name != "variables"}
    elif isinstance(item, SymmetricTensor) and isinstance(item._stored, Entries):
        parts = {"indices": item._stored.indices, "values": item._stored.values, "dim": item.dim}
    elif isinstance(item, SymmetricTensor) and isinstance(item._stored, Sampled):
        parts = item._stored._asdict()
    elif isinstance(item, SymmetricTensor):
        parts = {"values": item.values, "dim": item.dim, "order": item.order}
        # Its fits then warn of ill-conditioning. A release that does not know this array passes over it.
        parts["from_samples"] = item._was_sampled or None
        parts["allow_nan"] = bool(np.isnan(on_host(item.values, "values")).any()) or None
    elif isinstance(item, PolynomialMap):
        parts = {"powers": item.powers, "coefficients": item.coefficients}
    else:
        raise InputError(
            f"save takes a result, a SymmetricTensor or a PolynomialMap, not {type(item).__name__}"
        )
    method = parts.pop("method", None)
    arrays = {name: on_host(value, name) for name, value in parts.items() if value is not None}
    header = {
        "format_version": FORMAT_VERSION,
        "kind": next(kind.__name__ for kind in _KINDS if isinstance(item, kind)),
        "variables": list(
            item.outputs + item.inputs if isinstance(item, NarxModel) else getattr(item, "variables", ())
        ),
        "method": method,
        "arrays": {name: [array.dtype.name, list(array.shape)] for name, array in arrays.items()},
    }
    return header, arrays


def to_json(item: Saved) -> dict[str, Any]:
    header, arrays = to_record(item)
    return {HEADER: header, **{name: _listed(array) for name, array in arrays.items()}}


def _listed(array: HostArray) -> Any:
    """JSON has no NaN, so a missing value is null."""
    missing = array != array
    return (np.where(missing, np.array(None), array) if missing.any() else array).tolist()


def from_record(stored: dict[str, Any]) -> Saved:
    try:
        header = value_of(stored[HEADER])
        if not isinstance(header, dict):
            header = json.loads(str(np.ravel(header)[0]))
        if header["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"it has format version {header['format_version']!r}, and this release reads up to version "
                f"{FORMAT_VERSION}; upgrade steroid"
            )
        arrays = {
            name: _restored(name, value_of(stored[name]), *layout)
            for name, layout in header["arrays"].items()
        }
        build = {kind.__name__: build for kind, build in _KINDS.items()}[header["kind"]]
        item = build(arrays, tuple(map(str, header["variables"])))
        method = header.get("method")
        return replace(item, method=str(method)) if method and isinstance(item, Decomposition) else item
    except InputError:
        raise
    except (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"the saved result is damaged ({type(error).__name__}: {error})") from error


def _restored(name: str, stored: Any, dtype: str, shape: list[int]) -> HostArray:
    array = np.asarray(stored)
    if array.dtype == object and name in _MAY_BE_MISSING:
        array = array.astype(float)
    fits = all(isinstance(size, int) for size in shape) and array.size == math.prod(shape)
    if dtype not in _DTYPES or not fits or (array.size and array.dtype.kind not in "biuf"):
        raise InputError(f"the saved result is damaged: {name} is not a {dtype} array of shape {shape}")
    return np.array(array.reshape(shape), dtype=dtype, order="C")


def _require_shapes(arrays: dict[str, HostArray], **shapes: tuple[int, ...]) -> None:
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise InputError(
                f"the saved result is damaged: {name} has shape {arrays[name].shape}, not {shape}"
            )


def _status(arrays: dict[str, HostArray], batch: tuple[int, ...]) -> HostArray | int | None:
    if "status" not in arrays:
        return None
    _require_shapes(arrays, status=batch)
    if not np.isin(arrays["status"], list(Status)).all():
        raise InputError("the saved result is damaged: its status is not one of steroid.Status")
    return arrays["status"] if batch else int(arrays["status"])


def _decomposition(arrays: dict[str, HostArray], _: tuple[str, ...]) -> Decomposition:
    *batch, _dim, terms = arrays["vectors"].shape
    stack = arrays["weights"].shape[:-1] if not batch else tuple(batch)
    _require_shapes(arrays, weights=(*stack, terms), residual=tuple(batch), converged=tuple(batch))
    parts: dict[str, Any] = {name: array if array.ndim else array.item() for name, array in arrays.items()}
    parts.update(status=_status(arrays, tuple(batch)))
    parts.update(order=valid_order(parts["order"]), history=tuple(parts["history"].tolist()))
    return Decomposition(**parts)


def _eigenpairs(arrays: dict[str, HostArray], _: tuple[str, ...]) -> ZEigenpairs:
    *batch, _dim, pairs = arrays["vectors"].shape
    _require_shapes(arrays, values=(*batch, pairs), residuals=(*batch, pairs), saturated=tuple(batch))
    optional = {"morse_indices": (*batch, pairs), "bound": tuple(batch), "complete": ()}
    _require_shapes(arrays, **{name: shape for name, shape in optional.items() if name in arrays})
    parts: dict[str, Any] = {name: array if array.ndim else array.item() for name, array in arrays.items()}
    return ZEigenpairs(**parts)


def _decoupling(arrays: dict[str, HostArray], variables: tuple[str, ...]) -> Decoupling:
    outputs, count = arrays["output_map"].shape
    _, width = arrays["branch_coefficients"].shape
    _require_shapes(
        arrays,
        input_map=(count, len(variables)),
        bias=(count,),
        branch_coefficients=(count, width),
        offset=(outputs,),
        operating_range=(count, 2),
    )
    if "linear_map" in arrays:
        _require_shapes(arrays, linear_map=(outputs, len(variables)))
    branches = Branches(*(arrays[name] for name in Branches._fields))
    return Decoupling(
        *branches,
        arrays["residual"].item(),
        arrays["converged"].item(),
        variables,
        arrays["operating_range"],
        _status(arrays, ()),
        arrays.get("linear_map"),
    )


def _narx(arrays: dict[str, HostArray], names: tuple[str, ...]) -> NarxModel:
    sizes, count = arrays["training_errors"].shape
    steps = arrays["excerpt"].shape[1]
    outputs = names[:count]
    inputs = names[count:]
    shapes = {
        "validation_errors": (sizes, count),
        "input_range": (len(inputs), 2),
        "output_range": (count, 2),
    }
    _require_shapes(arrays, **shapes, offset=(count,), excerpt=(2, steps, count))
    fed = _delays(arrays, "output", 1, count)
    driven = _delays(arrays, "input", 0, len(inputs))
    step = _decoupling(arrays, (*regressor_names(outputs, fed), *regressor_names(inputs, driven)))
    parts: dict[str, Any] = {name: arrays[name] for name in (*shapes, "training_errors", "excerpt")}
    parts["is_excerpt_held_out"] = bool(arrays.get("is_excerpt_held_out", False))
    return NarxModel(step, inputs, outputs, public_lags(inputs, driven), public_lags(outputs, fed), **parts)


def _delays(arrays: dict[str, HostArray], side: str, first: int, count: int) -> Delays:
    """The lags of each of `count` channels. Unless their channels were saved too, all have all."""
    name = f"{side}_lags"
    lags = arrays[name].astype(int)
    channels = arrays.get(f"{side}_channels")
    return tuple(
        lag_list(lags if channels is None else lags[channels == at], name, first) for at in range(count)
    )


def _tensor(arrays: dict[str, HostArray], _: tuple[str, ...]) -> SymmetricTensor:
    if "samples" in arrays:
        order, cumulant, insisted = (arrays[name].item() for name in ("order", "cumulant", "insisted"))
        dim = arrays["samples"].shape[-1]
        if cumulant and order != MAX_IMPLICIT_CUMULANT:
            raise InputError(f"the saved result is damaged: it holds samples for a cumulant of order {order}")
        # The samples are centred already. They only go through the checks again.
        sampled(arrays["samples"], valid_order(order), "moment", arrays.get("weights"), True)
        stored = Sampled(arrays["samples"], arrays.get("weights"), order, cumulant, insisted)
        return SymmetricTensor._holding(stored, dim, order)
    if "indices" in arrays:
        return SymmetricTensor.from_entries(arrays["indices"], arrays["values"], arrays["dim"].item())
    tensor = SymmetricTensor(
        arrays["values"], arrays["dim"].item(), arrays["order"].item(), allow_nan="allow_nan" in arrays
    )
    tensor._was_sampled = "from_samples" in arrays
    return tensor


def _polynomials(arrays: dict[str, HostArray], variables: tuple[str, ...]) -> PolynomialMap:
    return PolynomialMap(arrays["powers"], arrays["coefficients"], variables)


_KINDS: dict[type, Callable[[dict[str, HostArray], tuple[str, ...]], Saved]] = {
    Decomposition: _decomposition,
    Decoupling: _decoupling,
    NarxModel: _narx,
    ZEigenpairs: _eigenpairs,
    SymmetricTensor: _tensor,
    PolynomialMap: _polynomials,
}
