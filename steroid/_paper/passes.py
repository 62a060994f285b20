"""The passes: gather candidates from the tree until their powers fit the tensor.

A pass on the tail adds leaves, as in the paper. When that stalls, or gives weights that blow up, one
last pass adds fixed vectors that cover the sphere: their powers span every tensor, well conditioned.
"""

from functools import partial

from steroid._base.arrays import Array, norm
from steroid._base.memory import Budget
from steroid._base.progress import Progress
from steroid._linear import direct, iterative
from steroid._linear.preconditioner import natural_weight
from steroid._numerics.generic import rotation, spread_vectors
from steroid._numerics.pool import distinct
from steroid._paper.plan import Plan
from steroid._paper.tree import grow_tree
from steroid._tensors.power_matrix import PowerMatrix
from steroid._tensors.terms import Terms, by_case, errors_of

_DIRECT = {
    "full": direct.fit_full,
    "symmetric": direct.fit_symmetric,
    "gram": direct.fit_gram,
}
_TOO_FEW, _SHORT, _SPANNING = range(3)
_TAME = 8  # times the weights that evenly spread vectors would need


class Passes:
    """Minimum-norm terms for targets (B, K, N) of unit norm. Members leave as soon as they are done."""

    def __init__(self, plan: Plan, budget: Budget, progress: Progress) -> None:
        self.plan, self.budget, self.progress = plan, budget, progress
        self.space, self.ws, self.options = plan.space, plan.space.ws, plan.options
        self.goal = self.options.tol / 2

    def run(self, targets: Array) -> Terms:
        empty = self.ws.zeros(targets.shape[0], self.space.dim, 0)
        return self._tree_pass(1, targets, targets, empty)

    def _tree_pass(self, number: int, targets: Array, tails: Array, pool: Array) -> Terms:
        ws, xp, plan = self.ws, self.ws.xp, self.plan
        head_weights, leaves = self._leaves(number, tails, plan.wanted - pool.shape[-1])
        pooled = xp.reshape(xp.permute_dims(leaves, (0, 2, 3, 1)), (*pool.shape[:2], -1))
        pool, counts = distinct(ws, xp.concat([pool, pooled], axis=-1) if number > 1 else pooled)
        pool = pool[..., : min(pool.shape[-1], plan.most_terms)]
        # A pruned tree shows structure, and then a few vectors may be exact. Try, if that is cheap.
        short = int(min(0.8 * number * plan.leaves_per_pass, 10 * self.space.size**0.5))
        if self.options.exhaustive or number == self.options.max_passes:
            short = plan.enough
        cases = xp.where(counts >= plan.enough, _SPANNING, xp.astype(counts <= short, xp.int64))
        return by_case(ws, cases, partial(self._try, number), targets, pool, tails, head_weights, leaves)

    def _leaves(self, number: int, tails: Array, missing: int) -> tuple[Array, Array]:
        """Head weights (B, K, R) and leaves (B, K, n, R) of each tail's own tree."""
        space, xp, (members, stack, size) = self.space, self.ws.xp, tails.shape
        exhaustive, turn = self.options.exhaustive, None
        if space.order % 2 and number > 1 and not exhaustive:  # the embedding favours axis 0, so move it
            turn = self.ws.table(rotation, space.dim, number)
            tails = space.transform(tails, turn[None, ...])
        limit = None if exhaustive else -(-max(missing, size // 4 + 1) // stack)
        vectors, weights, _ = grow_tree(space, xp.reshape(tails, (members * stack, size)), limit)
        vectors = xp.reshape(vectors if turn is None else turn @ vectors, (members, stack, space.dim, -1))
        return xp.reshape(weights, (members, stack, -1)), vectors

    def _try(self, number: int, case: int, targets: Array, pool: Array, *tree: Array) -> Terms:
        if case == _TOO_FEW:
            return self._next_pass(number, targets, pool, *tree)
        xp, last = self.ws.xp, number == self.options.max_passes
        weights, errors = self._fit(targets, pool, spanning=case == _SPANNING, last=last)
        self.progress.finish_pass(number, float(xp.max(errors)))
        if last:
            return Terms(weights, pool)
        done = errors <= self.goal
        if not self.options.exhaustive:
            lengths = xp.max(xp.sum(xp.abs(weights), axis=-1), axis=-1)
            done = done & (lengths <= _TAME * natural_weight(self.space))

        def finish(done: int, weights: Array, targets: Array, pool: Array, *tree: Array) -> Terms:
            if done:
                return Terms(weights, pool)
            if case == _SPANNING and not self.options.exhaustive:
                return self._spread_pass(number + 1, targets, pool)
            return self._next_pass(number, targets, pool, *tree, fitted=True)

        return by_case(self.ws, done, finish, weights, targets, pool, *tree)

    def _next_pass(
        self, number: int, targets: Array, pool: Array, *tree: Array, fitted: bool = False
    ) -> Terms:
        tails, head_weights, leaves = tree
        tails = tails - PowerMatrix(self.space, leaves).apply(head_weights)
        if not fitted:  # the tail is the residual of the heads alone
            self.progress.finish_pass(number, float(self.ws.xp.max(norm(tails))))
        if number < self.plan.tree_passes:
            return self._tree_pass(number + 1, targets, tails, pool)
        return self._spread_pass(number + 1, targets, pool)

    def _spread_pass(self, number: int, targets: Array, pool: Array) -> Terms:
        ws, xp, plan = self.ws, self.ws.xp, self.plan
        spread = ws.table(spread_vectors, self.space.dim, plan.wanted)
        kept = pool[..., : min(pool.shape[-1], plan.most_terms - plan.wanted)]
        pool, _ = distinct(
            ws, xp.concat([kept, xp.broadcast_to(spread, (pool.shape[0], *spread.shape))], axis=-1)
        )
        weights, errors = self._fit(targets, pool, spanning=True, last=True)
        self.progress.finish_pass(number, float(xp.max(errors)))
        return Terms(weights, pool)

    def _fit(self, targets: Array, pool: Array, *, spanning: bool, last: bool) -> tuple[Array, Array]:
        """Weights (B, K, R), and each member's largest residual (B,)."""
        xp, plan, powers = self.ws.xp, self.plan, None
        if not spanning or plan.solver in _DIRECT:
            weights = self._careful_fit(targets, pool)
            return weights, errors_of(self.space, targets, Terms(weights, pool))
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
            return weights, errors

        # These two solvers rely on a well-conditioned pool that spans, and no further pass will bring one.
        def refit(missed: int, weights: Array, targets: Array, pool: Array) -> Terms:
            return Terms(self._careful_fit(targets, pool) if missed else weights, pool)

        missed = errors > max(self.goal, 20 * self.ws.eps)
        if bool(xp.any(missed)):
            second = by_case(self.ws, missed, refit, weights, targets, pool)
            second_errors = errors_of(self.space, targets, second)
            weights = xp.where((second_errors < errors)[:, None, None], second.weights, weights)
            errors = xp.minimum(errors, second_errors)
        return weights, errors

    def _careful_fit(self, targets: Array, pool: Array) -> Array:
        solver = self.plan.careful_solver(targets.shape[0], pool.shape[-1], self.budget)
        if solver == "iterative":
            keep = self.plan.keep_powers and self.options.solver == "iterative"
            return iterative.fit_any(self.space, targets, pool, keep=keep, progress=self.progress)
        return _DIRECT[solver](self.space, targets, pool)
