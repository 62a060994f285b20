"""``rank="auto"``: as many terms as stand out of the noise in the tensor's singular values.

The mode-1 unfolding shows the dimensions that the terms fill. Inside those, the catalecticant shows how many
terms there are, which may be more. At order 3 a Koszul flattening takes its place (Oeding and Ottaviani,
2013).
"""

from typing import NamedTuple

from steroid._core.arrays import Array, divide
from steroid._core.memory import Budget
from steroid._core.progress import warn
from steroid._core.seeded import rotation
from steroid._low_rank.catalecticant import Catalecticant, catalecticant_bytes
from steroid._tensor.packed import Packed
from steroid._tensor.spectrum import LEAST_DROP, rank_above_noise
from steroid._tensor.terms import by_case

_TRIPLES = 4  # of slices; a term may be weak in one of them


class AutoRank:
    """It remembers, over all chunks of a call, what the user is to be told."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.spectrum: Array | None = None  # of the last batch element
        self._unclear: list[int] = []

    def ranks(self, form: Packed) -> Array:
        """The ranks (B,) of tensors of unit norm."""
        ws = form.space.ws
        self.budget.require(form.coordinates.shape[0] * catalecticant_bytes(form.space), "rank='auto'")
        rank, is_clear, spectrum = estimate_rank(form)
        self._unclear.append(int(ws.count(~is_clear & (spectrum[:, 0] > 0))))
        self.spectrum = divide(spectrum[-1, : max(1, int(ws.count(spectrum[-1, :] > 0)))], spectrum[-1, :1])
        return rank

    def warn_if_unclear(self, batch_size: int) -> None:
        if unclear := sum(self._unclear):
            whose = (
                f"the spectra of {unclear} of {batch_size} tensors have"
                if batch_size > 1
                else "the spectrum has"
            )
            warn(f"{whose} no clear gap, so rank='auto' is a guess; look at plot(), and give rank or tol")


class RankEstimate(NamedTuple):
    rank: Array  # (B,)
    is_clear: Array  # (B,)
    spectrum: Array  # (B, m): the singular values that chose it, padded with zeros


def estimate_rank(form: Packed) -> RankEstimate:
    """The number of terms that stand out of the noise, for tensors of unit norm."""
    ws, dim, order = form.space
    xp = ws.xp
    axes, values, _ = ws.backend.svd(form.space.unfold(form.coordinates, 1))
    first = RankEstimate(*rank_above_noise(ws, values), values)
    if order <= 2 or dim == 1:
        return first

    def in_the_core(width: int, coordinates: Array, axes: Array, *arrays: Array) -> RankEstimate:
        outer, core = RankEstimate(*arrays), Packed.of(form.space, coordinates)
        if width == 1 or (order == 3 and width == 2):
            return outer
        if width < dim:
            core = Packed.of(form.space.of_dim(width), core.restricted(axes[..., :width]))
        values = _koszul_values(core) if order == 3 else Catalecticant.of(core, False).singular_values
        rank, is_clear = rank_above_noise(ws, values)
        if width == dim:
            return RankEstimate(rank, is_clear, values)
        # Too few values may be left for a gap to show. But the dimensions outside tell the noise's size.
        above = ws.count(values > LEAST_DROP * outer.spectrum[:, width : width + 1])
        rank, length = xp.maximum(xp.where(is_clear, rank, above), width), max(dim, values.shape[1])
        shown = xp.where((rank > width)[:, None], ws.pad(values, length), ws.pad(outer.spectrum, length))
        return RankEstimate(rank, outer.is_clear, shown)

    widths = xp.where(first.is_clear, first.rank, dim)
    return by_case(ws, widths, in_the_core, form.coordinates, axes, *first)


def _koszul_values(form: Packed) -> Array:
    """For a cubic, whose unfolding has only n singular values: about 1.5 n of them, (B, m).

    From three slices, the skew matrix [[0, C, -B], [-C, 0, A], [B, -A, 0]] has rank two for each term.
    """
    ws, dim, _ = form.space
    xp, energies = ws.xp, 0.0
    for number in range(_TRIPLES):
        directions = ws.table(rotation, dim, number)[None, :, :3]
        slices = form.expansion(xp.broadcast_to(directions, (form.coordinates.shape[0], dim, 3))).matrices
        a, b, c = (slices[:, k, ...] for k in range(3))
        rows = ([0 * a, c, -b], [-c, 0 * a, a], [b, -a, 0 * a])
        values = ws.backend.svd(xp.concat([xp.concat(row, axis=2) for row in rows], axis=1))[1]
        energies = energies + values[:, 1 : 3 * dim - 1 : 2] ** 2  # by symmetry, the last is zero
    # Three directions catch 3 / n of a vector's energy.
    return xp.sqrt(energies * dim / (3 * _TRIPLES))
