"""``rank="auto"``: each batch element gets as many terms as stand out of its noise."""

from functools import partial

from steroid._core.arrays import Array, divide
from steroid._core.memory import Budget
from steroid._core.progress import Progress, warn
from steroid._low_rank.catalecticant import catalecticant_bytes
from steroid._low_rank.few_terms import Found
from steroid._low_rank.method import ShortTerms
from steroid._low_rank.search import Request
from steroid._low_rank.spectrum import estimate_rank
from steroid._tensor.packed import Packed
from steroid._tensor.space import Space
from steroid._tensor.terms import Terms, by_case


class AutoRank:
    """It remembers, over all chunks of a call, what the user is to be told."""

    def __init__(self, request: Request, budget: Budget, progress: Progress) -> None:
        self.request, self.budget, self.progress = request, budget, progress
        self.spectrum: Array | None = None  # of the last batch element
        self._doubts: list[int] = []

    def __call__(self, space: Space, targets: Array) -> tuple[Terms, Array]:
        found = by_case(
            space.ws, self.ranks(Packed.of(space, targets[:, 0, :])), partial(self._fit, space), targets
        )
        return Terms(found.weights, found.vectors), found.bounds

    def ranks(self, form: Packed) -> Array:
        ws, batch_size = form.space.ws, form.coordinates.shape[0]
        self.budget.require(batch_size * catalecticant_bytes(form.space), "rank='auto'")
        rank, clear, sizes = estimate_rank(form)
        self._doubts.append(int(ws.count(~clear & (sizes[:, 0] > 0))))
        length = max(1, int(ws.count(sizes[-1, :] > 0)))
        self.spectrum = divide(sizes[-1, :length], sizes[-1, :1])
        return rank

    def warn_of_doubts(self, batch_size: int) -> None:
        if standard_errors := sum(self._doubts):
            whose = (
                "the spectrum has"
                if batch_size == 1
                else f"the spectra of {standard_errors} of {batch_size} tensors have"
            )
            warn(f"{whose} no clear gap, so rank='auto' is a guess; look at plot(), and give rank or tol")

    def _fit(self, space: Space, rank: int, targets: Array) -> Found:
        terms, bounds = ShortTerms(rank, self.request, self.budget, self.progress)(space, targets)
        return Found(*terms, bounds, bounds < 0)
