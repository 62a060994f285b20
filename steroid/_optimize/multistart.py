"""What the searches for few terms and for few branches share: several starts, pruning, and a bound on work.

Work is counted in operations, for each batch element by itself. So a search ends alike on any machine and in
any batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from steroid._core.arrays import Array
from steroid._core.workspace import Workspace
from steroid._optimize.batch import B, Batch, in_order, split, take

WORK = 6e11  # operations at effort 1: about half a minute on two cores
PRUNING_SHARE = 2  # times that: a fit that took all the effort to find may still be shortened
NEARLY_EXACT = 1e-3  # an error from which a fit may still become exact
_STEP_OVERHEAD = 2e7  # the operations that the calls of one step are worth, however small its arrays


def work_of(ws: Workspace, steps: Array, batch_size: int, step_work: float) -> Array:
    """The work (B,) of each batch element's starts, which took these steps (S B,)."""
    return ws.xp.sum(ws.xp.reshape(steps + 0.5, (-1, batch_size)), axis=0) * (_STEP_OVERHEAD + step_work)


def best_rows(ws: Workspace, merits: Array, batch_size: int) -> Array:
    """For each batch element, the row (B,) of its start with the lowest of the `merits` (S B,)."""
    merits = ws.xp.reshape(ws.xp.where(ws.xp.isnan(merits), ws.xp.inf, merits), (-1, batch_size))
    return ws.xp.argmin(merits, axis=0) * batch_size + ws.arange(batch_size)


def best_start(ws: Workspace, ends: B, merits: Array, batch_size: int) -> B:
    """Those starts themselves."""
    return ends if merits.shape[0] == batch_size else take(ws, ends, best_rows(ws, merits, batch_size))


def leave_one_out(ws: Workspace, columns: Array, importance: Array, tries: int) -> Array:
    """Starts (S B, m, R - 1): `columns` (B, m, R), without each of the S least important (B, R) in turn."""
    xp, rising = ws.xp, ws.columns(columns, ws.xp.argsort(importance, axis=-1))
    drops = range(min(tries, columns.shape[-1]))
    return xp.concat([xp.concat([rising[..., :at], rising[..., at + 1 :]], axis=-1) for at in drops])


@dataclass(frozen=True, eq=False)
class _Pruning(Batch, Generic[B]):
    rows: Array
    state: B


def prune(
    ws: Workspace,
    state: B,
    shorter: Callable[[B], B],
    is_good: Callable[[B], Array],
    may_go_on: Callable[[B], Array],
) -> B:
    """Backward elimination: replace each fit by a `shorter` one, for as long as that one `is_good` (B,)."""
    finished: list[_Pruning[B] | None] = []
    going: _Pruning[B] | None = _Pruning(ws.arange(is_good(state).shape[0]), state)
    while going:
        going, stopped = split(ws, going, may_go_on(going.state))
        finished.append(stopped)
        if going:
            attempt = _Pruning(going.rows, shorter(going.state))
            good = is_good(attempt.state)
            finished.append(split(ws, going, good)[1])
            going = split(ws, attempt, good)[0]
    return in_order(ws, [(part.rows, part.state) for part in finished if part])


def goal_within(tol: float, eps: float, round_off: float) -> float:
    """Just inside the tolerance, so that `round_off` in measuring the result cannot undo a success."""
    return max(0.999 * tol - round_off, tol / 4, 8 * eps)
