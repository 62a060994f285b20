"""Few terms for a tensor that is never formed.

Restrict it to its leading subspace, where it is small enough to pack; solve there; lift the terms, and
settle them in the whole space.
"""

import math

import numpy as np

from steroid._core.arrays import Array, norm, unit_columns
from steroid._core.errors import TooLargeError
from steroid._core.memory import Budget
from steroid._core.progress import Progress, warn
from steroid._dispatch.assemble import Solved
from steroid._eigenpairs.data_starts import seeds
from steroid._low_rank.auto import AutoRank
from steroid._low_rank.method import ShortTerms
from steroid._low_rank.polish import polished, unrest
from steroid._low_rank.search import Request
from steroid._tensor import tables
from steroid._tensor.compression import numerical_rank, subspace_bytes
from steroid._tensor.hutchinson import hutchinson_estimate, residual_of
from steroid._tensor.implicit import Implicit
from steroid._tensor.packed import Packed
from steroid._tensor.range_finder import largest_core_dim, leading_subspace
from steroid._tensor.sparse import Sparse
from steroid._tensor.terms import Terms, canonical, significant

_SPARE_DIRECTIONS = 2
_LARGEST_CORE = 600_000  # unique entries, if the rank asks for that many
_OPEN_CORE, _OPEN_WIDTH = 130_000, 64  # unique entries and dimensions, if the rank is not known
_RESCALINGS = 3
_RESTLESS = 1e-3  # a slope that still moves the vectors in their third digit
_PARALLEL = 0.01  # the share of a term that must lie outside the span of the others
_COLUMN_COPIES = 40  # of n by width, at the most


class NoNarrowCore(TooLargeError):
    """With no rank given, the tensor does not lie in few enough dimensions."""


class ImplicitTerms:
    def __init__(
        self, rank: int | AutoRank | None, request: Request, budget: Budget, progress: Progress
    ) -> None:
        self.rank, self.request, self.budget, self.progress = rank, request, budget, progress

    def __call__(self, form: Implicit, positive: bool) -> Solved:
        """With `positive`, vectors of odd order are turned to make their weights so."""
        ws, dim, order = form.space
        xp, inner = ws.xp, form.space.of_dim(self._width(dim, order))
        size = _COLUMN_COPIES * ws.itemsize * dim * max(inner.dim, self._given or 0)
        self.budget.require(
            size + tables.table_bytes(inner.dim, order) + sum(subspace_bytes(inner)), "the fit"
        )
        basis = leading_subspace(form, inner.dim, self.progress, float(self.request.positive))
        core = Packed.of(inner, form.restricted(basis[None, ...]))
        rank, (weights, vectors) = self._in_the_core(form, basis, core)
        if order > 2 and rank and (isinstance(form, Sparse) or rank > inner.dim):
            weights, vectors = self._or_from_seeds(form, basis, rank, weights, vectors)
        if order > 2 and bool(xp.any(weights != 0)):
            weights, vectors = self._polished(form, weights, vectors)
        kept = significant(
            ws,
            (weights / max(form.norm_bound() * ws.eps, float(norm(weights)[0])))[:, None, :],
            self.request.tol,
        )
        weights, vectors = canonical(
            form.space, Terms(xp.where(kept, weights[:, None, :], 0.0), vectors), positive
        )
        residual, standard_error = (
            ws.zeros(1) + number for number in residual_of(form, weights[:, 0, :], vectors)
        )
        return Solved(
            weights * form.scale, vectors, residual, standard_error, ws.arange(1) + self._bound(form, core)
        )

    @property
    def _given(self) -> int | None:
        return self.rank if isinstance(self.rank, int) else None

    def _width(self, dim: int, order: int) -> int:
        if self._given is None:
            return min(dim - 1, _OPEN_WIDTH, largest_core_dim(order, _OPEN_CORE))
        if order == 2:
            return min(dim - 1, self._given)
        return min(dim, self._given + _SPARE_DIRECTIONS, largest_core_dim(order, _LARGEST_CORE))

    def _in_the_core(self, form: Implicit, basis: Array, core: Packed) -> tuple[int | None, Terms]:
        """The rank, and weights (1, R) and vectors (1, n, R)."""
        ws, length = form.space.ws, float(core.norms()[0])
        unit = Packed.of(core.space, core.coordinates / (length or 1.0))
        rank = int(self.rank.ranks(unit)[0]) if isinstance(self.rank, AutoRank) else self.rank
        tol = ws.default_tol
        if (
            rank is None or self.request.tol > tol
        ):  # what lies outside the core has spent part of the tolerance
            outside = self._outside(form, basis)
            left = self.request.tol**2 * (length**2 + outside) - outside
            if left < 0 and rank is None:
                raise NoNarrowCore(
                    f"the tensor does not lie within tol of a subspace of {core.space.dim} dimensions"
                )
            tol = max(math.sqrt(max(left, 0.0)) / (length or 1.0), min(tol, self.request.tol) / 2)
        solve = ShortTerms(rank, self.request._replace(tol=tol), self.budget, self.progress)
        weights, vectors = solve(core.space, unit.coordinates[:, None, :])[0]
        return rank, Terms(weights[:, 0, :] * length, unit_columns(basis @ vectors))

    def _outside(self, form: Implicit, basis: Array) -> float:
        """About the squared norm of the tensor minus its core, and rather more than less."""

        def projected(columns: Array) -> Array:
            return basis @ (basis.mT @ columns)

        def difference(factors: list[Array]) -> Array:
            return form.contracted(factors) - projected(form.contracted(list(map(projected, factors))))

        energy, standard_error = hutchinson_estimate(form, difference)
        return energy + 3 * standard_error

    def _or_from_seeds(
        self, form: Implicit, basis: Array, rank: int, weights: Array, vectors: Array
    ) -> Terms:
        """Terms that touch few variables do not show in any subspace. Choose among them and the core's."""
        ws, xp, positive = form.space.ws, form.space.ws.xp, self.request.positive
        found = next(seeds(form, 2 * rank, float(positive), self.progress), basis[:, :0])
        pool = xp.concat([vectors[0, ...], found], axis=1)
        if not pool.shape[1]:
            return Terms(weights, vectors)
        values = ws.backend.to_host(form.values(pool[None, ...]))[0].astype(float)
        gram = ws.backend.to_host(pool.mT @ pool).astype(float) ** form.space.order
        own, count = ws.backend.to_host(weights)[0], weights.shape[1]
        chosen, best = _greedy(gram, values, rank, positive)
        if best @ values[chosen] <= (1 + ws.eps**0.5) * own @ (
            2 * values[:count] - gram[:count, :count] @ own
        ):
            return Terms(weights, vectors)
        return Terms(ws.from_host(best[None, :]), ws.gather(pool, ws.from_host(chosen))[None, ...])

    def _polished(self, form: Implicit, weights: Array, vectors: Array) -> Terms:
        """The fit's cost assumes a norm of one. It is scaled so that its terms explain a quarter of that."""
        ws = form.space.ws
        for _ in range(_RESCALINGS):
            scale = 2 * math.sqrt(max(float(form.minus(weights, vectors).explained()[0]), 0.0))
            if not scale:
                break
            fit = polished(
                form.over(scale), weights / scale, vectors, self.request, self.budget, self.progress
            )
            weights, vectors = fit.weights * scale, fit.vectors
            if float(fit.error[0]) > 0.5:  # or else they have outgrown the scale
                if float(unrest(fit)[0]) > max(_RESTLESS, 8 * ws.eps**0.5):
                    warn("the terms had not settled when the effort ran out; raise effort, or lower rank")
                break
        return Terms(weights, vectors)

    def _bound(self, form: Implicit, core: Packed) -> int:
        """Restricting a tensor lowers its singular values, so this holds whatever the subspace."""
        ws = form.space.ws
        sizes = ws.backend.svd(core.space.unfold(core.coordinates, 1))[1]
        return int(numerical_rank(sizes, (self.request.tol + ws.round_off) * form.norm_bound())[0])


def _greedy(gram: Array, values: Array, count: int, positive: bool) -> tuple[Array, Array]:
    """Up to `count` terms of a pool, each the one that lowers the error most, and their weights."""
    rest, pulls, chosen = gram.copy(), values.copy(), []
    for _ in range(count):
        lengths = np.diag(rest)
        usable = (lengths > _PARALLEL) & ((pulls > 0) | (not positive))
        gains = np.where(usable, pulls**2 / np.maximum(lengths, _PARALLEL), 0)
        if not gains.any():
            break
        chosen.append(best := gains.argmax())
        share = rest[best] / lengths[best]
        pulls, rest = pulls - share * pulls[best], rest - np.outer(share, rest[best])
    places = np.array(chosen, dtype=np.int64)
    weights = np.linalg.solve(gram[np.ix_(places, places)], values[places])
    return places, np.maximum(weights, 0) if positive else weights
