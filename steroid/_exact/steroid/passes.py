"""The paper's algorithm: gather candidates from the tree until their powers fit the tensor.

`Passes.run` is its loop. Where that departs from the paper, a comment says so, and docs/algorithm.md why.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from steroid._core.arrays import Array, norm
from steroid._core.memory import Budget
from steroid._core.progress import Progress
from steroid._core.seeded import rotation, spread_vectors
from steroid._exact.fits import direct, iterative
from steroid._exact.fits.preconditioner import natural_weight
from steroid._exact.steroid.plan import Plan
from steroid._exact.steroid.tree import grow_tree
from steroid._optimize.batch import Batch, split
from steroid._tensor.power_matrix import PowerMatrix
from steroid._tensor.terms import Terms, by_case, errors_of, in_order
from steroid._tensor.vectors import distinct

_DIRECT = {
    "full": direct.fit_full,
    "symmetric": direct.fit_symmetric,
    "gram": direct.fit_gram,
}
_TOO_FEW, _SHORT, _SPANNING = range(3)
_MAX_WEIGHT = 8  # times the weights that evenly spread vectors would need
_PRUNED = 0.8  # times the leaves of a generic tree: fewer show structure, and then they may be exact
_CHEAP = 10  # times the root of N: a fit of so few vectors costs next to nothing


@dataclass(frozen=True, eq=False)
class _Unfinished(Batch):
    """Those that need another pass."""

    row: Array
    targets: Array  # (B, K, N)
    tails: Array  # (B, K, N)
    pool: Array  # (B, n, R)
    weights: Array  # (B, K, R)
    spans: Array


class _Fit(NamedTuple):
    weights: Array  # (B, K, R)
    errors: Array  # (B,); infinite where no fit was made


class Passes:
    """Minimum-norm terms for targets (B, K, N) of unit norm.

    Batch elements leave as soon as they are done.
    """

    def __init__(self, plan: Plan, budget: Budget, progress: Progress) -> None:
        self.plan, self.budget, self.progress = plan, budget, progress
        self.space, self.ws, self.options = plan.space, plan.space.ws, plan.options
        self.goal = self.options.tol / 2

    def run(self, targets: Array) -> Terms:
        ws, xp, plan, exhaustive = self.ws, self.ws.xp, self.plan, self.options.exhaustive
        row, tails, pool = ws.arange(targets.shape[0]), targets, ws.zeros(targets.shape[0], self.space.dim, 0)
        parts: list[Terms] = []
        rows: list[Array] = []
        for number in range(1, plan.tree_passes + 1):
            # The leaves of the tail's tree join the candidates. Departure: only as many as are wanted.
            head_weights, leaves = self._leaves(number, tails, plan.wanted - pool.shape[-1])
            pool, counts = self._pooled(pool, leaves)

            # Fit their powers to the tensor. Departure: not while they are too few to span it.
            cases, last = self._cases(number, counts), number == self.options.max_passes
            too_few = (
                pool.shape[-1] < plan.enough and number < plan.tree_passes and bool(xp.all(cases == _TOO_FEW))
            )
            if not too_few:
                weights, errors = by_case(ws, cases, partial(self._fit, last), targets, pool)
                done = self._are_done(weights, errors) | last
                if bool(xp.all(done)):
                    self.progress.finish_pass(number, float(xp.max(errors)))
                    return in_order(ws, [*parts, Terms(weights, pool)], [*rows, row])

            # What the heads leave is the next tail.
            tails = tails - PowerMatrix(self.space, leaves).apply(head_weights)
            reached = ws.widest.cast(xp.max(norm(tails), axis=1))
            self.progress.finish_pass(
                number, float(xp.max(reached if too_few else xp.where(cases == _TOO_FEW, reached, errors)))
            )
            if too_few:
                continue
            finished, rest = split(
                ws, _Unfinished(row, targets, tails, pool, weights, cases == _SPANNING), done
            )
            if finished:
                parts, rows = [*parts, Terms(finished.weights, finished.pool)], [*rows, finished.row]

            # Departure: the paper's loop can go on for ever. A batch element that stalls gets one last pass.
            assert rest is not None
            stalled, rest = split(ws, rest, (rest.spans & (not exhaustive)) | (number == plan.tree_passes))
            if stalled:
                parts.append(self._spread_pass(number + 1, stalled.targets, stalled.pool))
                rows.append(stalled.row)
            if rest is None:
                break
            row, targets, tails, pool = rest.row, rest.targets, rest.tails, rest.pool
        return in_order(ws, parts, rows)

    def _leaves(self, number: int, tails: Array, missing: int) -> tuple[Array, Array]:
        """Head weights (B, K, R) and leaves (B, K, n, R) of each tail's own tree."""
        space, xp, (batch_size, stack, size) = self.space, self.ws.xp, tails.shape
        exhaustive, turn = self.options.exhaustive, None
        if space.order % 2 and number > 1 and not exhaustive:  # the embedding favours axis 0, so move it
            turn = self.ws.table(rotation, space.dim, number)
            tails = space.transform(tails, turn[None, ...])
        limit = None if exhaustive else -(-max(missing, size // 4 + 1) // stack)
        vectors, weights, _ = grow_tree(space, xp.reshape(tails, (batch_size * stack, size)), limit)
        vectors = xp.reshape(vectors if turn is None else turn @ vectors, (batch_size, stack, space.dim, -1))
        return xp.reshape(weights, (batch_size, stack, -1)), vectors

    def _pooled(self, pool: Array, leaves: Array) -> tuple[Array, Array]:
        """The pool with the leaves that it lacks, and each batch element's number (B,) of candidates."""
        ws, xp = self.ws, self.ws.xp
        added = xp.reshape(xp.permute_dims(leaves, (0, 2, 3, 1)), (*pool.shape[:2], -1))
        pool, counts = distinct(ws, xp.concat([pool, added], axis=-1) if pool.shape[-1] else added)
        return pool[..., : min(pool.shape[-1], self.plan.most_terms)], counts

    def _cases(self, number: int, counts: Array) -> Array:
        xp, plan = self.ws.xp, self.plan
        short = int(min(_PRUNED * number * plan.leaves_per_pass, _CHEAP * self.space.size**0.5))
        if self.options.exhaustive or number == self.options.max_passes:
            short = plan.enough
        return xp.where(counts >= plan.enough, _SPANNING, xp.astype(counts <= short, xp.int64))

    def _are_done(self, weights: Array, errors: Array) -> Array:
        """Departure: a fit whose weights have blown up does not count."""
        xp = self.ws.xp
        if self.options.exhaustive:
            return errors <= self.goal
        lengths = xp.max(xp.sum(xp.abs(weights), axis=-1), axis=-1)
        return (errors <= self.goal) & (lengths <= _MAX_WEIGHT * natural_weight(self.space))

    def _spread_pass(self, number: int, targets: Array, pool: Array) -> Terms:
        """Add fixed vectors that cover the sphere: their powers span every tensor, well conditioned."""
        ws, xp, plan = self.ws, self.ws.xp, self.plan
        spread = ws.table(spread_vectors, self.space.dim, plan.wanted)
        kept = pool[..., : min(pool.shape[-1], plan.most_terms - plan.wanted)]
        pool, _ = distinct(
            ws, xp.concat([kept, xp.broadcast_to(spread, (pool.shape[0], *spread.shape))], axis=-1)
        )
        weights, errors = self._fit(True, _SPANNING, targets, pool)
        self.progress.finish_pass(number, float(xp.max(errors)))
        return Terms(weights, pool)

    def _fit(self, last: bool, case: int, targets: Array, pool: Array) -> _Fit:
        xp, plan, powers = self.ws.xp, self.plan, None
        if case == _TOO_FEW:
            nothing = self.ws.zeros(*targets.shape[:2], pool.shape[-1])
            return _Fit(nothing, self.ws.widest.zeros(targets.shape[0]) + xp.inf)
        if case == _SHORT or plan.solver in _DIRECT:
            weights = self._careful_fit(targets, pool)
            return _Fit(weights, errors_of(self.space, targets, Terms(weights, pool)))
        if plan.solver == "iterative":
            weights = iterative.fit_spanning(
                self.space,
                targets,
                pool,
                goal=self.goal,
                keep=plan.keep_powers,
                patient=last,
                progress=self.progress,
            )
        else:
            powers = self.space.powers(pool)
            weights = direct.fit_cholesky(self.space, targets, powers)
        errors = errors_of(self.space, targets, Terms(weights, pool), powers)
        del powers
        if not last:
            return _Fit(weights, errors)

        # These two solvers rely on a well-conditioned pool that spans, and no further pass will bring one.
        def refit(missed: int, weights: Array, targets: Array, pool: Array) -> Terms:
            return Terms(self._careful_fit(targets, pool) if missed else weights, pool)

        missed = errors > max(self.goal, 20 * self.ws.eps)
        if bool(xp.any(missed)):
            second = by_case(self.ws, missed, refit, weights, targets, pool)
            second_errors = errors_of(self.space, targets, second)
            weights = xp.where((second_errors < errors)[:, None, None], second.weights, weights)
            errors = xp.minimum(errors, second_errors)
        return _Fit(weights, errors)

    def _careful_fit(self, targets: Array, pool: Array) -> Array:
        solver = self.plan.careful_solver(targets.shape[0], pool.shape[-1], self.budget)
        if solver == "iterative":
            keep = self.plan.keep_powers and self.options.solver == "iterative"
            return iterative.fit_any(self.space, targets, pool, keep=keep, progress=self.progress)
        return _DIRECT[solver](self.space, targets, pool)
