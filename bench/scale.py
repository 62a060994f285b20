"""Large random tensors: time, peak memory, and how much of the work is matrix products."""

import multiprocessing
import resource
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from math import comb

import numpy as np

import steroid
from harness import duration, options, planted, random_tensor, rng, row, side_by_side, table, timed
from steroid_backends.numpy import NumPyBackend

seconds_in, operations_in = Counter(), Counter()  # of the matrix products, by dtype


class Watched(np.ndarray):
    """An array that times the matrix products it takes part in."""

    def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
        inputs = [np.asarray(item) if isinstance(item, Watched) else item for item in inputs]
        start = time.perf_counter()
        result = getattr(ufunc, method)(*inputs, **keywords)
        if ufunc is np.matmul:
            seconds_in[result.dtype.name] += time.perf_counter() - start
            operations_in[result.dtype.name] += 2 * result.size * inputs[0].shape[-1]
        return result


class WatchingBackend(NumPyBackend):
    def kron_rows(self, left, right, *rows):
        return super().kron_rows(np.asarray(left), np.asarray(right), *rows).view(Watched)


def machine_rate(dtype):
    matrix = rng.standard_normal((2000, 2000)).astype(dtype)
    return 2 * 2000**3 / side_by_side(lambda: matrix @ matrix, rounds=1)[0]


def measure(dim, order):
    """One row. It runs in a process of its own, so that the peak memory is its own too."""
    tensor, backend = random_tensor(dim, order), WatchingBackend() if options.backend == "numpy" else None
    seconds, result = timed(partial(steroid.decompose, tensor, backend=backend))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cells = [
        f"{dim}, {order}",
        f"{len(tensor.values):,}",
        duration(seconds),
        f"{result.residual:.0e}",
        f"{peak:.2f} GiB",
    ]
    if not seconds_in:
        return seconds, [*cells, "-", "-", "-"]
    ideal = sum(count / machine_rate(dtype) for dtype, count in operations_in.items())
    shares = (seconds_in.total() / seconds, ideal / seconds_in.total(), ideal / seconds)
    return seconds, [*cells, *(f"{share:.0%}" for share in shares)]


def direct_solve(dim, order):
    size = comb(dim + order - 1, order)
    matrix = rng.standard_normal((size, int(1.4 * size)))
    return timed(lambda: np.linalg.cholesky(matrix @ matrix.T))[0]


def sweep(large):
    """Time against N at d=4, for the plot."""
    table("Time against N at d=4", "N", "auto", "iterative")
    curves = {"auto": {}, "iterative": {}}
    for dim in (5, 7, 9, 11, 12, 13, 14, 15, 17):
        tensor = random_tensor(dim, 4)
        times = side_by_side(
            *(partial(steroid.decompose, tensor, solver=solver) for solver in curves), rounds=1
        )
        for curve, seconds in zip(curves.values(), times, strict=True):
            curve[len(tensor.values)] = seconds
        row(len(tensor.values), *map(duration, times))
    curves["auto"] |= {comb(dim + 3, 4): seconds for (dim, order), seconds in large.items() if order == 4}
    return curves


def plot(curves, direct):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(*zip(*curves["auto"].items(), strict=True), "o-", label='decompose, solver="auto"')
    axes.loglog(*zip(*curves["iterative"].items(), strict=True), ".:", label='solver="iterative"')
    axes.loglog(*zip(*direct.items(), strict=True), "s--", color="gray", label="$XX^T$ and Cholesky alone")
    axes.set(xlabel="unique entries N", ylabel="seconds", title="Random tensors of order 4")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(options.plot, dpi=110)


if __name__ == "__main__":
    columns = ("time in products", "their rate", "overall rate")
    table("Large random tensors", "n, d", "N", "time", "residual", "peak memory", *columns)
    large = {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        for case in ((20, 4), (12, 6), (30, 4), (60, 3)):
            large[case], cells = fresh.submit(measure, *case).result()
            row(*cells)

    table("Beside one dense factorisation", "case", "decompose", "factorisation", "ratio")
    direct = {comb(dim + 3, 4): direct_solve(dim, 4) for dim in (9, 13, 17, 20)}
    row(
        "n=20, d=4; X X^T and Cholesky",
        duration(large[20, 4]),
        duration(direct[8855]),
        f"{large[20, 4] / direct[8855]:.2f}",
    )
    tensor, unfolding = (
        planted(60, 8, 4)[0],
        rng.standard_normal((comb(62, 3), 60)),
    )  # tall: LAPACK's faster way
    ours, theirs = side_by_side(
        partial(steroid.decompose, tensor), partial(np.linalg.svd, unfolding, full_matrices=False)
    )
    row("n=60, d=4, 8 terms; thin SVD", duration(ours), duration(theirs), f"{ours / theirs:.2f}")

    curves = sweep(large)
    if options.plot:
        plot(curves, direct)
