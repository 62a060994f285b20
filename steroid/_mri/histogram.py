"""A histogram that is filled a run of voxels at a time. Its bins are logarithmic, and so fit any unit."""

from collections import Counter

import numpy as np

from steroid._core.arrays import HostArray

_PER_OCTAVE = 64  # bins


class Histogram:
    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def add(self, values: HostArray) -> None:
        """Count those that are positive."""
        bins, counts = np.unique(_bins(values[values > 0]), return_counts=True)
        self._counts.update(dict(zip(bins.tolist(), counts.tolist(), strict=True)))

    def count_near(self, values: HostArray, factor: float) -> HostArray:
        """How many lie within this factor of each of the positive `values`."""
        ends = zip(_bins(values / factor), _bins(values * factor), strict=True)
        return np.array([sum(self._counts[at] for at in range(low, high + 1)) for low, high in ends])

    def top(self) -> float:
        """The largest value but for a few outliers, or zero if there is none."""
        if not self._counts:
            return 0.0
        bins, counts = np.array(sorted(self._counts.items(), reverse=True)).T
        # Going down by the root of the count passes a few outliers, and does not reach a large background.
        passed = np.searchsorted(np.cumsum(counts), counts.sum() ** 0.5 / 2)
        return float(2 ** (bins[passed] / _PER_OCTAVE))


def _bins(values: HostArray) -> HostArray:
    bins: HostArray = np.round(_PER_OCTAVE * np.log2(values)).astype(int)
    return bins
