"""What is wrong with measured signals in ways that no fit would notice: gaps in time, spikes and repeats."""

from typing import Any

import numpy as np

from steroid._core.arrays import HostArray
from steroid._core.progress import doubt

# A step in time is a gap from this many times the usual one. A lower factor would take jitter for gaps.
_GAP = 1.5
# A spike stands out of its neighbours by this many times what one sample in a hundred does, and by this share
# of the signal's range. Lower limits would name the peaks of signals with heavy tails.
_SPIKE = 5
_OF_THE_RANGE = {"y": 0.5, "u": 10}
_NEIGHBOURHOOD = 7
_MOST_NAMED = 6
# A stretch repeats another if they differ by less than this share of its standard deviation.
_ALIKE = 0.15


def gaps_in(times: HostArray) -> HostArray:
    """Return the rows that come late, if `times` rise mostly by one step."""
    steps = np.diff(times).astype(float)
    if len(steps) < 2 or not np.all(steps > 0):
        return np.zeros(0, int)
    usual = np.median(steps)
    is_regular = np.mean(np.abs(steps / usual - 1) < 0.2) > 0.6
    return 1 + np.flatnonzero((steps > _GAP * usual) & is_regular)


def warn_of_gaps(record: Any, name: str) -> None:
    """For a data frame or a series, by its index."""
    index: Any = getattr(record, "index", None)
    if not hasattr(index, "dtype") or index.dtype.kind not in "iufmM":
        return
    late = gaps_in(np.asarray(index.asi8 if index.dtype.kind in "mM" else index))
    if len(late):
        doubt(
            f"the index of {name} has {len(late)} gaps, before rows {_listed(late)}, but the rows were taken "
            "as evenly sampled; fill the gaps in, or split the record at them and pass a list"
        )


def warn_of_spikes(records: list[HostArray], names: tuple[str, ...], letter: str) -> None:
    """An input may well jump about, so for it only a value that is far out of range counts."""
    from scipy.ndimage import median_filter

    for number, record in enumerate(records, start=1):
        for name, signal in zip(names, record, strict=True):
            jumps = np.abs(signal - median_filter(signal, _NEIGHBOURHOOD, mode="mirror"))
            width = np.ptp(np.percentile(signal, [1, 99]))
            limit = max(_SPIKE * np.percentile(jumps, 99), _OF_THE_RANGE[letter] * width)
            [rows] = np.nonzero((jumps > limit) & (width > 0))
            if len(rows):
                where = f" of record {number}" if len(records) > 1 else ""
                doubt(
                    f"{name} has spikes at rows {_listed(rows)}{where}, such as {signal[rows[0]]:g}, which "
                    "were taken as measured and can ruin the fit; if they are faults, interpolate over them"
                )


def is_repeat(signals: HostArray, is_held_out: HostArray) -> bool:
    """Return whether the held-out part of `signals` (c, T) follows some stretch of the rest closely."""
    from scipy.signal import correlate

    earlier = signals[:, ~is_held_out]
    held_out = signals[:, is_held_out][:, : earlier.shape[1] // 2]
    if held_out.shape[1] < 2:
        return False
    energies = correlate(np.sum(earlier**2, axis=0), np.ones(held_out.shape[1]), "valid")
    distances = energies - 2 * correlate(earlier, held_out, "valid")[0] + np.sum(held_out**2)
    return bool(distances.min() < _ALIKE**2 * held_out.shape[1] * held_out.var(axis=1).sum())


def _listed(rows: HostArray) -> str:
    return ", ".join(map(str, rows[:_MOST_NAMED])) + (", ..." if len(rows) > _MOST_NAMED else "")
