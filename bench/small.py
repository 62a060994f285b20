"""Dense tensors with n=5: beside the baseline and TensorLy, and the paper's table of solvers."""

from functools import partial

import numpy as np
from tensorly.decomposition import symmetric_parafac_power_iteration

import baseline
import steroid
from harness import duration, host, random_tensor, row, side_by_side, table, timed
from steroid._core.cache import CACHE

tensors = {order: random_tensor(5, order).to_dense() for order in range(3, 9)}

table(
    "decompose beside the baseline",
    "d",
    "terms",
    "residual",
    "cold",
    "warm",
    "baseline",
    "speed-up",
)
for order, tensor in tensors.items():
    CACHE.clear()
    cold, result = timed(partial(steroid.decompose, tensor))
    ours, theirs = side_by_side(
        partial(steroid.decompose, tensor),
        partial(baseline.decompose, host(tensor)),
        rounds=30 if order < 5 else 3,
        calls=10 if order < 5 else 4,
    )
    times = map(duration, (cold, ours, theirs))
    row(
        order,
        len(result.weights),
        f"{result.residual:.0e}",
        *times,
        f"{theirs / ours:.2f}",
    )

table("TensorLy's symmetric power iteration, asked for N terms", "d", "terms", "time", "residual")
for order in range(3, 7):
    tensor, terms = host(tensors[order]), len(baseline.unique_indices(5, order))
    seconds, (weights, vectors) = timed(partial(symmetric_parafac_power_iteration, tensor, terms))
    error = steroid.Decomposition(weights, vectors, order, 0.0, True, 0).to_dense() - tensor
    row(order, terms, duration(seconds), f"{np.linalg.norm(error) / np.linalg.norm(tensor):.0e}")

solvers = ("full", "symmetric", "gram", "auto")
table("The solvers on one whole pass: time and residual", "d", "vectors", *solvers)
for order, tensor in tensors.items():
    cells = []
    for solver in solvers:
        call = partial(steroid.decompose, tensor, solver=solver, exhaustive=True, max_memory=4 * 2**30)
        try:
            seconds, result = timed(call)
        except steroid.TooLargeError:
            cells.append("above 4 GiB")
        else:
            seconds = side_by_side(call, rounds=1)[0] if seconds < 1 else seconds
            cells.append(f"{duration(seconds)}, {result.residual:.0e}")
    row(order, len(result.weights), *cells)
