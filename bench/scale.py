"""Large random tensors, by interpolation and by the tree. A fresh process shows the peak memory."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from math import comb

import numpy as np

import steroid
from harness import duration, host, options, planted, random_tensor, rng, row, side_by_side, table, timed
from release import release, released


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def by_interpolation(dim, order):
    tensor = random_tensor(dim, order)
    call = partial(steroid.decompose, tensor, method="interpolation")
    cold, result = timed(call)
    peak, vectors, residual = peak_bytes(), host(result.vectors), result.residual
    warm, copy = side_by_side(lambda: call().residual, lambda: vectors.copy().size, rounds=1, calls=2)
    memory = (
        f"{peak / vectors.nbytes:.1f}" if vectors.nbytes > 2**27 else "-"
    )  # beside less, Python's own counts
    return [f"{residual:.0e}", duration(cold), duration(warm), f"{warm / copy:.0f}", memory]


def by_tree(dim, order, compared):
    tensor = random_tensor(dim, order)
    seconds, result = timed(partial(steroid.decompose, tensor, method="tree"))
    cells = [f"{result.residual:.0e}", duration(seconds), f"{peak_bytes() / 2**30:.2f} GiB"]
    return [
        *cells,
        f"{timed(partial(release.decompose, released(tensor)))[0] / seconds:.2f}" if compared else "-",
    ]


def plot():
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for method, dims in (
        ("tree", (5, 7, 9, 12, 15, 18, 22)),
        ("interpolation", (5, 7, 9, 12, 18, 28, 42, 60)),
    ):
        calls = (partial(steroid.decompose, random_tensor(dim, 4), method=method) for dim in dims)
        times = [side_by_side(call, rounds=1, calls=1)[0] for call in calls]
        axes.loglog([comb(dim + 3, 4) for dim in dims], times, "o-", label=f'method="{method}"')
    axes.set(xlabel="unique entries N", ylabel="seconds", title="Random tensors of order 4")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        columns = ("residual", "cold", "warm", "copies of the vectors", "peak memory over theirs")
        table("Interpolation", "n, d", "N", *columns)
        for dim, order in ((12, 6), (30, 4), (60, 3), (60, 4), (200, 3)):
            row(
                f"{dim}, {order}",
                f"{comb(dim + order - 1, order):,}",
                *fresh.submit(by_interpolation, dim, order).result(),
            )
        table("The tree", "n, d", "N", "residual", "time", "peak memory", "times the release")
        for dim, order, compared in ((20, 4, True), (30, 4, True), (60, 3, True), (38, 4, False)):
            row(
                f"{dim}, {order}",
                f"{comb(dim + order - 1, order):,}",
                *fresh.submit(by_tree, dim, order, compared).result(),
            )

    table("Two more comparisons", "case", "decompose", "beside", "ratio")
    tensor = random_tensor(12, 6)
    [ours] = side_by_side(partial(steroid.decompose, tensor))
    theirs, _ = timed(partial(release.decompose, released(tensor)))
    row("n=12, d=6; the release", duration(ours), duration(theirs), f"1/{theirs / ours:.0f}")
    tensor, unfolding = (
        planted(60, 8, 4)[0],
        rng.standard_normal((comb(62, 3), 60)),
    )  # tall: LAPACK's faster way
    ours, theirs = side_by_side(
        partial(steroid.decompose, tensor), partial(np.linalg.svd, unfolding, full_matrices=False)
    )
    row("n=60, d=4, 8 terms; a thin SVD", duration(ours), duration(theirs), f"{ours / theirs:.2f}")
    if options.plot:
        plot()
