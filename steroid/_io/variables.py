"""Which of a file's variables is meant: the one that is named, or else the only likely one."""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from steroid._core.errors import InputError, SteroidError
from steroid._core.progress import doubt
from steroid._io.containers import Unread, value_of
from steroid._io.layouts import from_array
from steroid._io.request import Request, listed
from steroid._io.structs import STRUCTS, from_sparse_matrix, pnlss, unpadded

_LIKELY, _UNLIKELY = range(2)


class _Candidate(NamedTuple):
    name: str  # as MATLAB would write it: "c{2}", "s(1).A"
    likelihood: int
    read: Callable[[], Any]
    may_be_batch: bool = False  # of tensors, with another order=
    is_array: bool = False  # of more than one number


def interpret(variables: dict[str, Unread], request: Request, *, matlab: bool, as_array: bool = False) -> Any:
    """A tensor or polynomials; or, if `as_array`, the bare array."""
    wanted = request.variable and request.variable.replace(" ", "")
    finder = _Finder(request, matlab, as_array)
    root = re.split(r"[.({]", wanted or "")[0]
    found = list(finder.in_fields("", variables, only=wanted if wanted in variables else root))
    if not found and not wanted:
        raise InputError("it holds no tensor and no polynomial model")
    named = [variable for variable in found if variable.name == wanted] or [
        variable for variable in found if not wanted or re.match(re.escape(wanted) + "[.({]", variable.name)
    ]
    best = [
        variable
        for variable in named
        if variable.likelihood == min(variable.likelihood for variable in named)
    ]
    # What stands in a cell or in one of several structs is less likely to be meant.
    outermost = [variable for variable in best if not re.search("[({]", variable.name)]
    if chosen := best if len(best) == 1 else outermost if len(outermost) == 1 and not wanted else None:
        is_nested = chosen[0] not in outermost
        rivals = [
            variable.name
            for variable in named
            if variable is not chosen[0]
            and (variable in best or variable.may_be_batch or (is_nested and variable.is_array))
        ]
        if rivals and not wanted:
            doubt(f"{chosen[0].name} was read, and not {listed(rivals)}; pass variable= to choose")
        request.account.say(f"the variable {listed([chosen[0].name])}")
        return chosen[0].read()
    problem = "it holds several candidate variables" if best else f"it has no usable variable {wanted!r}"
    names = [variable.name for variable in best or found]
    names += [name for name in variables if not best and name != root and name not in names]
    raise InputError(f"{problem}; pass variable= with one of {listed(names)}")


class _Finder(NamedTuple):
    request: Request
    matlab: bool
    as_array: bool

    def in_fields(self, name: str, fields: dict[str, Any], only: str = "") -> Iterator[_Candidate]:
        """With `only`, no other field is looked into."""
        prefix = f"{name}." if name else ""
        is_model = False
        for powers, matrix in (("xpowers", "E"), ("ypowers", "F")):
            if {powers, matrix} <= fields.keys() and only in ("", matrix):
                is_model = True
                coefficients = value_of(fields[matrix])
                if np.size(coefficients):
                    parts = (fields[powers], coefficients, fields.get("A", fields.get("E", [])))
                    yield _Candidate(
                        prefix + matrix,
                        _LIKELY if np.any(coefficients) else _UNLIKELY,
                        self._reader(pnlss, parts),
                    )
        known = next(
            (keys for keys in STRUCTS if set(keys) <= fields.keys() and self._fits(keys, fields)), ()
        )
        if known and not is_model and only in ("", known[0]):
            yield _Candidate(
                name or known[0], _LIKELY, self._reader(STRUCTS[known], [fields[key] for key in known])
            )
        for key, value in fields.items():
            if only not in ("", key) or (is_model and key in "EF") or (not name and known[:1] == (key,)):
                continue
            for variable in self._within(prefix + key, value):
                yield (
                    variable._replace(likelihood=_UNLIKELY, may_be_batch=False, is_array=False)
                    if is_model or key in known
                    else variable
                )

    def _fits(self, keys: tuple[str, ...], fields: dict[str, Any]) -> bool:
        """These few names are common enough to stand side by side by chance."""
        if keys in (("lambda", "u"), ("core", "u")):
            return isinstance(fields["u"], list)
        return keys not in (("data", "size"), ("lambda", "u", "m")) or len(fields) == len(keys)

    def _within(self, name: str, value: Any) -> Iterator[_Candidate]:
        if isinstance(value, Unread) and value.shape is None:
            try:
                value = value.read()
            except SteroidError as error:  # it must not block the other variables
                yield _Candidate(name, _UNLIKELY, partial(_refuse, error))
                return
        if value is None:
            problem = f"{name} is an object that only MATLAB can read; save it as an array or a struct"
            yield _Candidate(name, _UNLIKELY, partial(_refuse, InputError(problem)))
        elif isinstance(value, dict):
            yield from self.in_fields(name, value)
        elif isinstance(value, Unread) or (hasattr(value, "dtype") and value.dtype.kind in "biufc"):
            shape: tuple[int, ...] = value.shape or ()
            may_be_batch = len(shape) > 2 and shape[-1] == shape[-2] > 1 and not self.request.layout
            read = partial(self._array, value)
            yield _Candidate(name, self._likelihood(shape), read, may_be_batch, math.prod(shape) > 1)
        elif isinstance(value, list | tuple):
            for number, item in enumerate(value, start=1):
                yield from self._within(
                    f"{name}{{{number}}}" if isinstance(value, list) else f"{name}({number})", item
                )

    def _likelihood(self, shape: tuple[int, ...]) -> int:
        order = self.request.order
        layout = self.request.layout
        if math.prod(shape) <= 1:
            return _UNLIKELY
        shape = (math.prod(shape),) if self.matlab and len(shape) == 2 and 1 in shape else shape
        if layout in ("samples", "entries", "edges"):
            return _LIKELY if len(shape) == 2 else _UNLIKELY
        modes = shape[-2:] if layout else shape[-(order or len(shape)) :]
        return (
            _LIKELY
            if self.request.dim is not None or (len(modes) > 1 and len(set(modes)) == 1)
            else _UNLIKELY
        )

    def _array(self, variable: Any) -> Any:
        array = value_of(variable)
        if hasattr(array, "tocoo"):
            return array.toarray() if self.as_array else from_sparse_matrix(array, self.request)
        if self.as_array:
            return array
        return from_array(unpadded(array) if self.matlab and not self.request.layout else array, self.request)

    def _reader(self, read: Callable[..., Any], fields: Any) -> Callable[[], Any]:
        return lambda: read(self.request, *map(value_of, fields))


def _refuse(error: Exception) -> NoReturn:
    raise error
