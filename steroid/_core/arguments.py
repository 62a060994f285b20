"""Checks of scalar arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from steroid._core.errors import InputError

MAX_ORDER = 64  # NumPy's limit on the number of axes


def whole_number(value: object, name: str, *, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be an integer {bounds}, not {value!r}")
    return int(value)


def valid_order(order: object) -> int:
    return whole_number(order, "order", most=MAX_ORDER)


def positive_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive finite number, not {value!r}")
    return float(value)


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def flag(value: object, name: str) -> bool:
    """Any text is true in Python, so text counts only if it says so too."""
    if isinstance(value, str) and value.lower() not in ("", "1", "on", "true", "y", "yes"):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)
