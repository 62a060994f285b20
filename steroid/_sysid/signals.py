"""A user's signals, checked and time-last; and the lags that make regressors of them."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from steroid._core.arguments import whole_number
from steroid._core.arrays import HostArray
from steroid._core.errors import InputError
from steroid._core.workspace import on_host
from steroid._polynomials.map import by_name
from steroid._sysid.checks import warn_of_gaps
from steroid._sysid.recursion import Lags

LONGEST_LAG = 1000

Delays = tuple[tuple[int, ...], ...]  # the lags of each channel
PublicLags = tuple[int, ...] | dict[str, tuple[int, ...]]


class Signals(NamedTuple):
    records: list[HostArray]  # each (channels, T)
    names: tuple[str, ...]
    is_flat: bool  # a record came as (T,)
    eps: float  # of the precision that they came in


def signals_of(data: Any, letter: str, names: Sequence[str] | None = None) -> Signals:
    """From one record, or a list of them. With `names`, a frame's columns are matched to those."""
    if isinstance(data, Signals):
        return data
    is_several = (
        isinstance(data, list | tuple)
        and bool(data)
        and all(np.ndim(item) > 0 and hasattr(item, "shape") for item in data)
    )
    given = list(data) if is_several else [data]
    records = []
    eps = np.finfo(float).eps
    names = tuple(names or _names(given[0]))
    for number, record in enumerate(given, start=1):
        name = f"record {number} of {letter}" if is_several else letter
        warn_of_gaps(record, name)
        array = on_host(by_name(record, names, name) if hasattr(record, "columns") else record, name)
        if array.ndim not in (1, 2):
            raise InputError(f"{name} must have shape (time,) or (time, channels), not {array.shape}")
        eps = max(eps, np.finfo(array.dtype if array.dtype.kind == "f" else float).eps)
        records.append(np.array(np.atleast_2d(array.T), float, order="C"))
        count = len(records[0])
        names = names or ((letter,) if count == 1 else tuple(f"{letter}{at + 1}" for at in range(count)))
        if len(records[-1]) != len(names) or not names:
            raise InputError(f"{name} must have shape (time, {len(names) or 'channels'}), not {array.shape}")
        if not (is_finite := np.isfinite(records[-1]).all(axis=0)).all():
            raise InputError(
                f"{name} is not finite at step {is_finite.argmin()}; split a record at a gap, and pass a list"
            )
    return Signals(records, names, np.ndim(given[0]) == 1, float(eps))


def require_same_lengths(inputs: Signals, outputs: Signals) -> None:
    first, second = ([record.shape[1] for record in side.records] for side in (inputs, outputs))
    if first != second:
        raise InputError(
            f"u and y must have the same lengths along their first axes, not {first} and {second}"
        )


def lag_list(lags: Any, name: str, first: int) -> tuple[int, ...]:
    """A number stands for so many lags from `first` on."""
    if isinstance(lags, Integral | str) or not hasattr(lags, "__iter__"):
        return tuple(range(first, first + whole_number(lags, name, least=0, most=LONGEST_LAG + 1 - first)))
    return tuple(
        sorted({whole_number(lag, f"each of {name}", least=first, most=LONGEST_LAG) for lag in lags})
    )


def wished_lags(
    lags: Any, name: str, first: int, channels: Sequence[str]
) -> tuple[tuple[int, ...] | None, ...]:
    """Return each channel's lags, or None where they are to be chosen. A dict has names or places."""

    def one_channel(lags: Any) -> tuple[int, ...] | None:
        is_open = lags is None or (isinstance(lags, str) and lags == "auto")
        return None if is_open else lag_list(lags, name, first)

    if not isinstance(lags, Mapping):
        return (one_channel(lags),) * len(channels)
    places: dict[Any, int] = {channel: place for place, channel in enumerate(channels)}
    places |= {place: place for place in range(len(channels))}
    if unknown := [key for key in lags if key not in places]:
        raise InputError(f"{name} names {unknown[0]!r}, but the channels are {', '.join(channels)}")
    by_place = {places[key]: value for key, value in lags.items()}
    if len(by_place) < len(lags):
        raise InputError(f"{name} gives a channel twice, by its name and by its place")
    return tuple(one_channel(by_place.get(place)) for place in range(len(channels)))


def public_lags(names: Sequence[str], delays: Delays) -> PublicLags:
    """Return the lags as a model shows them: one tuple if all channels agree, and else one for each name."""
    return delays[0] if len(set(delays)) == 1 else dict(zip(names, delays, strict=True))


def by_channel(names: Sequence[str], lags: PublicLags) -> Delays:
    """The inverse of `public_lags`."""
    return tuple(lags[name] if isinstance(lags, dict) else lags for name in names)


def lags_for(delays: Delays) -> Lags:
    """Each channel in turn, with all its delays."""
    channels = np.repeat(np.arange(len(delays)), [len(lags) for lags in delays])
    return Lags(channels, np.array([delay for lags in delays for delay in lags], int))


def regressor_names(names: Sequence[str], delays: Delays) -> list[str]:
    pairs = [(name, delay) for name, lags in zip(names, delays, strict=True) for delay in lags]
    return [f"{name}(t-{delay})" if delay else f"{name}(t)" for name, delay in pairs]


def _names(record: Any) -> list[str]:
    """Those of a data frame or a series, if they are words."""
    labels: list[Any] = (
        list(record.columns) if hasattr(record, "columns") else [getattr(record, "name", None)]
    )
    return labels if all(isinstance(label, str) for label in labels) else []
