"""`low_rank` beside one `eigh`, and beside TensorLy's solvers, which are told the rank."""

from functools import partial

import numpy as np
import tensorly
from tensorly.decomposition import parafac, symmetric_parafac_power_iteration

import steroid
from harness import duration, host, place, planted, random_tensor, rng, row, side_by_side, table, timed

table("Planted terms at d=4", "n, r", "terms", "residual", "low_rank", "eigh", "ratio")
for dim, rank in ((30, 200), (40, 400)):
    tensor, matrix = planted(dim, rank, 4)[0], rng.standard_normal((dim * (dim + 1) // 2,) * 2)
    ours, theirs = side_by_side(partial(steroid.low_rank, tensor), partial(np.linalg.eigh, matrix + matrix.T))
    result = steroid.low_rank(tensor)
    row(
        f"{dim}, {rank}",
        len(result.weights),
        f"{result.residual:.0e}",
        duration(ours),
        duration(theirs),
        f"{ours / theirs:.1f}",
    )

table("Generic tensors with n=5, five of each", "d", "terms", "median time")
for order in range(3, 7):
    times, results = zip(
        *(timed(partial(steroid.low_rank, random_tensor(5, order))) for _ in range(5)), strict=True
    )
    row(order, ", ".join(str(len(result.weights)) for result in results), duration(np.median(times)))


def by_steroid(tensor, rank, seed):
    return tuple(map(host, steroid.low_rank(place(tensor))))


def by_power_iteration(tensor, rank, seed):
    np.random.seed(seed)  # noqa: NPY002, TensorLy draws from the global state
    return symmetric_parafac_power_iteration(tensor, rank)


def by_parafac(tensor, rank, seed):
    return parafac(tensor, rank, init="random", n_iter_max=500, tol=1e-14, random_state=seed)


methods = {"low_rank": by_steroid, "power iteration": by_power_iteration, "parafac": by_parafac}
table("Medians over 20 seeds; recovered is to 1e-4", "n, r, d", "method", "time", "residual", "recovered")
for dim, rank, order in ((10, 5, 3), (10, 10, 3), (10, 20, 4)):
    cases = [
        (host(tensor.to_dense()), vectors)
        for tensor, vectors in (planted(dim, rank, order) for _ in range(20))
    ]
    for name, method in methods.items():
        records = []
        for seed, (tensor, vectors) in enumerate(cases):
            seconds, (weights, factors) = timed(partial(method, tensor, rank, seed))
            factors = factors if isinstance(factors, list) else [factors] * order
            error = np.linalg.norm(tensorly.cp_to_tensor((weights, factors)) - tensor) / np.linalg.norm(
                tensor
            )
            cosines = np.abs(vectors.T @ factors[0]) / np.linalg.norm(factors[0], axis=0)
            records.append(
                (seconds, error, len(weights) == rank and cosines.max(axis=1).min() > np.cos(1e-4))
            )
        times, errors, recovered = zip(*records, strict=True)
        row(
            f"{dim}, {rank}, {order}",
            name,
            duration(np.median(times)),
            f"{np.median(errors):.0e}",
            f"{sum(recovered)} of 20",
        )
