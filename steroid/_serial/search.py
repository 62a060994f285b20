"""The search for few terms: read them off the unfolding; or else grow a fit, then shorten it."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from steroid._base.arrays import Array, norm
from steroid._base.memory import Budget
from steroid._base.progress import Progress, logger
from steroid._linear.preconditioner import natural_weight
from steroid._numerics.generic import rotation, spread_vectors
from steroid._numerics.pool import distinct_columns
from steroid._paper.tree import tree_bytes
from steroid._serial.levenberg import Effort, minimize
from steroid._serial.refine import DIRECT_UNKNOWNS, TermFit, refine_bytes
from steroid._serial.sphere import newton_steps, sphere_bytes, starting_vectors
from steroid._serial.unfolding import Unfolding, recovery_bytes, unfolding_bytes
from steroid._tensors.power_matrix import PowerMatrix
from steroid._tensors.space import Space

_EXPLORE = Effort(steps=150, window=8, gain=0.05)
_SETTLE = Effort(steps=150, window=3, gain=1e-13)
_RESTARTS = 3
_WORK = 6e11  # a rough count of operations: the bound on effort is the same on every machine


class Search:
    """Fits to one target (N,) of unit norm."""

    def __init__(self, space: Space, target: Array, tol: float, budget: Budget, progress: Progress) -> None:
        self.space, self.ws, self.target = space, space.ws, target
        self.budget, self.progress = budget, progress
        self.goal = max(0.999 * tol - 4 * self.ws.eps, tol / 2, 8 * self.ws.eps)
        self._fixed_bytes = unfolding_bytes(space)
        budget.require(self._fixed_bytes, f"low_rank with n={space.dim}, d={space.order}")
        self.unfolding = Unfolding(space, target)
        self.lower_bound = self.unfolding.rank(tol)
        # Weights of a larger norm than this cancel each other, and are as a rule on their way to infinity.
        self.tame = 20 * max(1.0, natural_weight(space) / math.sqrt(space.size))
        self.work = 0.0

    def shortest(self, most: int) -> TermFit | None:
        """The shortest fit within the tolerance that turns up, of at most `most` terms."""
        fit = self._recovered(most) or self._grown(most)
        while fit and fit.weights.shape[0] > max(1, self.lower_bound) and self.work < 2 * _WORK:
            shorter = next(filter(self._succeeds, self._one_fewer(fit)), None)
            if shorter is None:
                break
            fit = shorter
        return fit

    def best(self, rank: int) -> TermFit:
        """A locally best fit of `rank` terms; if each one diverges, a fit whose weights are held back."""
        direct = self._from_unfolding(rank) if rank <= self.lower_bound else None
        # An error far below the weakest term leaves no room for a better fit elsewhere.
        clear = direct and direct.error < 0.1 * abs(float(self.unfolding.values[rank - 1]))
        if direct and clear and self._is_settled(free := self._settle(direct)):
            return free
        if self.lower_bound <= rank and (exact := self.shortest(rank)):
            return exact
        xp, shorter = self.ws.xp, deque(self._growth(rank - 1, bounded=False), maxlen=1)
        base = shorter[0] if shorter else self._empty()
        added = self._candidates(base, _RESTARTS if self.work < _WORK else 1)
        starts = [
            self._explore(xp.concat([base.vectors, added[:, k : k + 1]], axis=1))
            for k in range(added.shape[1])
        ]
        starts += filter(None, [direct, *self._restarts(rank)])
        held = [fit if fit.size <= self.tame else self._explore(fit.vectors) for fit in starts]
        for fit in sorted(held, key=lambda fit: fit.error):
            # A local minimum that one term fewer can beat is of no use.
            if self._is_settled(free := self._settle(fit)) and free.error <= base.error:
                return free
        logger.info("the terms of rank %d diverge and cancel, so their weights are held back", rank)
        return min(held, key=lambda fit: fit.cost)

    def _empty(self) -> TermFit:
        return TermFit(self.space, self.target, self.ws.zeros(0), self.ws.zeros(self.space.dim, 0))

    def _recovered(self, most: int) -> TermFit | None:
        least = max(1, self.lower_bound)
        for rank in dict.fromkeys((least, self.unfolding.rank_at_gap(least))):
            fit = self._from_unfolding(rank) if rank <= most else None
            if fit and self._succeeds(fit):
                return self._settle(fit)
        return None

    def _from_unfolding(self, rank: int) -> TermFit | None:
        self._reserve(rank, recovery_bytes(self.space, rank))
        vectors = self.unfolding.vectors(rank)
        if vectors is None:
            return None
        fit = self._weighted(vectors)
        return fit if fit.error <= 64 * self.ws.eps else self._minimize(fit, _EXPLORE)

    def _grown(self, most: int) -> TermFit | None:
        for fit in self._growth(most, bounded=True):
            terms = fit.weights.shape[0]
            if terms >= self.lower_bound:
                # Restarts pay where a fit is likely: near the bound, or once the unknowns outnumber N.
                likely = terms <= self.lower_bound + 2 or terms * self.space.dim >= self.space.size
                for attempt in (fit,), self._restarts(terms) if likely else ():
                    if found := next(filter(self._succeeds, map(self._release, attempt)), None):
                        return self._settle(found)
        return None

    def _growth(self, most: int, *, bounded: bool) -> Iterator[TermFit]:
        """Ever longer fits, each one the last plus the terms that best explain its residual."""
        fit = self._empty()
        while (terms := fit.weights.shape[0]) < most and (self.work < _WORK or not bounded):
            stride = max(1, terms // 6) if self.work < _WORK else terms
            added = self._candidates(fit, min(stride, most - terms))
            fit = self._explore(self.ws.xp.concat([fit.vectors, added], axis=1))
            yield fit

    def _restarts(self, terms: int) -> Iterator[TermFit]:
        for number in range(_RESTARTS):
            if self.work < _WORK:
                turn = self.ws.table(rotation, self.space.dim, number)
                yield self._explore(turn @ self.ws.table(spread_vectors, self.space.dim, terms))

    def _one_fewer(self, fit: TermFit) -> Iterator[TermFit]:
        xp, terms = self.ws.xp, fit.weights.shape[0]
        vectors = self.ws.gather(fit.vectors, xp.argsort(xp.abs(fit.weights)))
        for dropped in range(min(2, terms)):
            kept = xp.concat([vectors[:, :dropped], vectors[:, dropped + 1 :]], axis=1)
            yield self._release(self._explore(kept))
        yield from map(self._release, self._restarts(terms - 1))

    def _candidates(self, fit: TermFit, count: int) -> Array:
        """Vectors at which the residual form is largest, climbed from its leaves."""
        space, ws, xp = self.space, self.ws, self.ws.xp
        starts = 4 * count + 12
        self._reserve(
            fit.weights.shape[0] + count,
            tree_bytes(space, starts * space.dim) + sphere_bytes(space, 2 * starts),
        )
        residual = fit.residual / max(fit.error, ws.eps)
        self.work += 10 * self.unfolding.high.size**3

        def strongest(vectors: Array, most: int) -> tuple[Array, Array]:
            values = PowerMatrix(space, vectors).transpose(residual)
            chosen = xp.argsort(-xp.abs(values))[: min(most, vectors.shape[1])]
            return ws.gather(vectors, chosen), xp.sign(ws.gather(values, chosen))

        vectors, signs = strongest(starting_vectors(space, residual, starts * space.dim, starts), starts)
        climbed, _ = strongest(newton_steps(space, residual, vectors, 5, signs), starts)
        apart = distinct_columns(ws, climbed, closeness=0.05)
        return apart[:, : min(count, apart.shape[1])]

    def _weighted(self, vectors: Array, ridge: float = 0.0) -> TermFit:
        """The least-squares weights for these vectors."""
        ws, count = self.ws, vectors.shape[1]
        gram = (vectors.mT @ vectors) ** self.space.order + (ridge + 8 * ws.eps) * ws.eye(count)
        weights = ws.backend.factorize(gram)(PowerMatrix(self.space, vectors).transpose(self.target)[:, None])
        return TermFit(self.space, self.target, weights[:, 0], vectors)

    def _explore(self, vectors: Array) -> TermFit:
        self._reserve(vectors.shape[1], 0)
        return self._minimize(replace(self._weighted(vectors, 1e-4), restraint=8 / self.tame**2), _EXPLORE)

    def _release(self, fit: TermFit) -> TermFit:
        """Near the tolerance, see whether the fit gets there once its weights are free."""
        return self._settle(fit) if self.goal < fit.error < 2 * self.goal else fit

    def _settle(self, fit: TermFit) -> TermFit:
        """The nearest local minimum, to full precision."""
        if fit.error <= 64 * self.ws.eps:
            return fit
        free = self._minimize(replace(fit, restraint=0.0, newton=True), _SETTLE, damping=1e-4)
        return fit if self._succeeds(fit) and not self._succeeds(free) else free

    def _minimize(self, fit: TermFit, effort: Effort, damping: float = 1e-2) -> TermFit:
        fit, steps = minimize(fit, effort, self.ws.eps, damping)
        dim, terms = fit.vectors.shape
        solve = (terms * dim) ** 3 if terms * dim <= DIRECT_UNKNOWNS else 2000 * terms**2 * dim
        self.work += (steps + 1) * (2e7 + 30 * terms * self.space.size + solve)
        self.progress.advance(f"{terms} terms", fit.error, steps)
        return fit

    def _succeeds(self, fit: TermFit) -> bool:
        # At the bound and exact, large weights are the tensor's own: two of its vectors are close.
        certain = fit.weights.shape[0] <= self.lower_bound and fit.error <= 64 * self.ws.eps * fit.size
        return fit.error <= self.goal and fit.size <= self.tame * (
            50 if certain and self.ws.itemsize == 8 else 1
        )

    def _is_settled(self, fit: TermFit) -> bool:
        slope = float(norm(norm(self.space.gradients(fit.residual, fit.vectors))))
        still = slope <= 8 * self.ws.eps**0.5 * fit.error + 64 * self.ws.eps
        return still and fit.size <= self.tame * (1 if fit.error <= self.goal else 5)

    def _reserve(self, terms: int, extra: int) -> None:
        self.budget.require(
            self._fixed_bytes + refine_bytes(self.space, terms) + extra, f"fitting {terms} terms"
        )
