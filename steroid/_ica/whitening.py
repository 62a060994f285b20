"""Whitening signals, which are rows here, and finding their numerical rank."""

from typing import NamedTuple

import numpy as np

from steroid._core.arrays import HostArray, divide

_OUTLYING = 100  # times the squared radius that nine in ten white samples stay within
# Data that were once stored in float32 keep its round-off in any dtype. An axis may be that round-off if it
# is within these multiples of it. Filters and projections can magnify it so much, and real sources are seldom
# so faint.
_SINGLE = float(np.finfo(np.float32).eps)
_NEAR_SINGLE = (0.02, 10)
# The axes are cut there if the sizes fall by this factor. A lower one would cut a spectrum that merely
# decays.
_CLEAR_GAP = 30


class Whitening(NamedTuple):
    mean: HostArray  # (n,)
    spreads: HostArray  # (n,)
    axes: HostArray  # (n, rank): the principal ones of the standardised signals
    sizes: HostArray  # (rank,), falling
    doubtful_count: int  # of the last axes, which may be round-off

    @classmethod
    def of(cls, signals: HostArray, eps: float) -> "Whitening":
        """In standard units, so that no sensor rules. `eps` is that of the data as they came."""
        mean = signals.mean(axis=1)
        peaks = np.abs(signals).max(axis=1)
        standard = divide(signals - mean[:, None], peaks[:, None])
        shares = np.sqrt(np.vecdot(standard, standard) / signals.shape[1])
        shares[shares < 4 * eps] = 0  # a constant sensor
        standard *= divide(np.ones(1), shares)[:, None]
        _, sizes, axes = np.linalg.svd(np.linalg.qr(standard.T, mode="r"), full_matrices=False)
        sizes = sizes / signals.shape[1] ** 0.5
        axes = axes.T
        # Round-off is relative to each sensor's peak, and reaches an axis through the sensors in it.
        reach = np.linalg.norm(divide(axes, shares[:, None]), axis=0)
        [kept] = np.nonzero(sizes > np.maximum(4 * max(eps, 1e-13) * reach, 1e-12))
        doubtful_count = 0
        # That round-off fills every dimension but the few that a later projection has removed.
        if 2 * len(kept) > len(sizes):
            rank, doubtful_count = _above_single_precision(sizes[kept], reach[kept])
            kept = kept[:rank]
        return cls(mean, shares * peaks, axes[:, kept], sizes[kept], doubtful_count)

    def forward(self, dim: int) -> HostArray:
        """The matrix (dim, n) from centred signals to the first white ones."""
        matrix: HostArray = divide(self.axes / self.sizes, self.spreads[:, None]).T[:dim]
        return matrix

    def backward(self, dim: int) -> HostArray:
        matrix: HostArray = (self.spreads[:, None] * self.axes * self.sizes)[:, :dim]
        return matrix

    def applied(self, signals: HostArray, dim: int) -> HostArray:
        white: HostArray = self.forward(dim) @ (signals - self.mean[:, None])
        return white


def _above_single_precision(sizes: HostArray, reach: HostArray) -> tuple[int, int]:
    """The rank, cut at a clear gap above float32's round-off; and the axes in doubt, if there is none."""
    levels = sizes / (_SINGLE * reach)
    [suspects] = np.nonzero(levels < _NEAR_SINGLE[1])
    if not len(suspects) or suspects[0] == 0 or levels[suspects[0]] < _NEAR_SINGLE[0]:
        return len(sizes), 0
    first = int(suspects[0])
    if sizes[first - 1] > _CLEAR_GAP * sizes[first]:
        return first, 0
    return len(sizes), len(sizes) - first


def whitened(signals: HostArray, eps: float) -> tuple[Whitening, HostArray]:
    """The whitening, and the signals without those gross outliers that would rule it."""
    whitening = Whitening.of(signals, eps)
    radii = np.sum(whitening.applied(signals, len(signals)) ** 2, axis=0)
    is_usual = radii <= _OUTLYING * max(np.quantile(radii, 0.9), 0.1 * radii.mean())
    if is_usual.all():
        return whitening, signals
    usual = signals[:, is_usual]
    cleaner = Whitening.of(usual, eps)
    return (cleaner, usual) if len(cleaner.sizes) >= len(whitening.sizes) else (whitening, signals)
