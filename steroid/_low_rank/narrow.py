"""The leading subspace of a noisy packed tensor, in which a few terms are found far more cheaply."""

from typing import NamedTuple

from steroid._core.arrays import Array
from steroid._tensor.compression import numerical_rank
from steroid._tensor.packed import Packed

FEWEST_DIMENSIONS = 8  # with fewer, the whole search is quick
_NARROWEST = 4
_WORTHWHILE = 0.8  # times the dimension
_WEAK = 0.5  # times the direction that the last term would have: no term lies where the tensor is weaker
_FLAT, _PROMINENT = 1.5, 3  # noise is level within the first factor, and the strongest direction above it
_HELD = 0.8  # of its directions' own energy: with less in the core, they matter only together with others


class Narrowing(NamedTuple):
    widths: Array  # (B,); zero where nothing is gained
    axes: Array  # (B, n, n), the strongest first
    energies: Array  # (B, n)
    bounds: Array  # (B,): no sum of fewer terms comes within the tolerance


def narrowing(form: Packed, rank: int, tol: float) -> Narrowing:
    ws, dim, _ = form.space
    xp, unfolding = ws.xp, form.space.unfold(form.coordinates, 1)
    energies, axes = (xp.flip(array, axis=-1) for array in ws.backend.eigh(unfolding @ unfolding.mT))
    sizes = xp.sqrt(xp.maximum(energies - 4 * dim * ws.eps * energies[:, :1], 0.0))  # without their round-off
    weak = sizes <= _WEAK * sizes[:, rank - 1 : rank]
    flat = (sizes <= _FLAT * sizes[:, -1:]) & (_PROMINENT * sizes <= sizes[:, :1])
    widths, bounds = xp.maximum(ws.count(~(weak | flat)), max(rank, _NARROWEST)), numerical_rank(sizes, tol)
    # If that many terms may reach the tolerance, then fewer may too, and only the whole tensor can tell.
    gains = (widths <= int(_WORTHWHILE * dim)) & (bounds > rank)
    return Narrowing(xp.where(gains, widths, 0), axes, energies, bounds)


def holds_its_share(core: Packed, energies: Array) -> Array:
    """Whether (B,) the core has the energy that its directions have in the whole tensor, above the noise."""
    ws, width, _ = core.space
    return core.norms() ** 2 >= _HELD * ws.xp.sum(
        energies[:, :width] - energies[:, width : width + 1], axis=1
    )
