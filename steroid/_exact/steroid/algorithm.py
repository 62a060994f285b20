"""The STEROID algorithm.

This is Algorithm 1 of K. Batselier and N. Wong, "Symmetric Tensor Decomposition by an Iterative
Eigendecomposition Algorithm" (2016, arXiv:1409.4926). Repeated eigendecompositions of a tensor form a tree,
whose leaves are candidates for its vectors. Least squares gives their weights. If that leaves a residual, the
part that the leaves explain by themselves, the head, is taken away, and the tail gives further candidates.

`tree.py` has the tree, `candidates.py` and `weights.py` have the other steps, and docs/algorithm.md has the
reason for each departure from the paper.
"""

from dataclasses import dataclass
from functools import partial

from steroid._core.arrays import Array
from steroid._core.context import Context
from steroid._exact.steroid.candidates import eigen_tree, merge, next_tail, with_spread_vectors
from steroid._exact.steroid.plan import Plan
from steroid._exact.steroid.weights import is_accepted, last_fit, least_squares, recorded
from steroid._optimize.batch import Batch, by_group, iterate, update
from steroid._tensor.terms import Solution, exact_solution


@dataclass(frozen=True, eq=False)
class State(Batch):
    """What is known after some passes. Tensors are in coordinates, and a zero candidate is padding."""

    tensors: Array  # (B, K, N)
    tail: Array  # (B, K, N): the tensors without the heads so far
    candidates: Array  # (B, n, R)
    weights: Array  # (B, K, R), or None before the first pass
    history: Array  # (B, P): the residual after each pass
    passes: Array  # (B,)
    is_done: Array  # (B,)
    is_leaving: Array  # (B,): it is done, or it has stalled


def steroid(plan: Plan, tensors: Array, context: Context) -> Solution:
    """Return terms whose sums are the `tensors` (B, K, N), with the weights of least norm.

    The tensors have unit norm and fill their space. The K tensors of a batch element share their vectors.
    """
    ws, dim, _ = plan.space
    batch_size = tensors.shape[0]
    nobody = ws.full(batch_size, False)
    state = State(
        tensors,
        tail=tensors,
        candidates=ws.zeros(batch_size, dim, 0),
        weights=None,
        history=ws.widest.zeros(batch_size, 0),
        passes=ws.full(batch_size, 0),
        is_done=nobody,
        is_leaving=nobody,
    )
    advance = partial(one_pass, plan, context)
    state = iterate(ws, state, advance, lambda state: state.is_leaving, plan.tree_passes, leave_at_once=True)

    # Departure: the paper's loop can go on for ever. A tensor on which it stalls gets one other pass.
    def rescue(stalled: State) -> State:
        return by_group(ws, stalled, stalled.passes, partial(spread_pass, plan, context))

    state = update(ws, state, ~state.is_done, rescue)
    return exact_solution(ws, state.weights, state.candidates, state.history)


def one_pass(plan: Plan, context: Context, state: State) -> State:
    """The body of the paper's loop."""
    number = state.history.shape[1] + 1
    head_weights, leaves = eigen_tree(plan, state.tail, state.candidates, number)
    candidates, counts = merge(plan, state.candidates, leaves)
    weights, residual = least_squares(plan, state.tensors, candidates, counts, number, context)
    is_done = is_accepted(plan, weights, residual, number, context)
    tail = next_tail(plan, state.tail, head_weights, leaves, is_done)

    history = recorded(plan, state.history, residual, tail, context)
    is_leaving = is_done | plan.has_stalled(counts)
    return State(state.tensors, tail, candidates, weights, history, state.passes + 1, is_done, is_leaving)


def spread_pass(plan: Plan, context: Context, state: State, passes: int) -> State:
    """One more pass after so many, with fixed vectors that cover the sphere in place of leaves."""
    candidates = with_spread_vectors(plan, state.candidates)
    weights, residual = last_fit(plan, state.tensors, candidates, context)
    history = recorded(plan, state.history[:, :passes], residual, state.tail, context)
    everybody = ~state.is_done
    return State(
        state.tensors, state.tail, candidates, weights, history, state.passes + 1, everybody, everybody
    )
