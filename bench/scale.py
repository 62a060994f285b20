"""Large tensors, by each of `decompose`'s methods. A fresh process shows the peak memory."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from math import ceil, comb

import numpy as np
from sklearn.datasets import load_wine

import steroid
from harness import (
    duration,
    host,
    options,
    place,
    planted,
    random_tensor,
    rng,
    row,
    side_by_side,
    table,
    timed,
)


def in_a_fresh_process(dim, order, method):
    """The first call's seconds, and the process's peak memory."""
    seconds, _ = timed(partial(steroid.decompose, random_tensor(dim, order), method=method))
    return duration(seconds), f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"


def compare(name, tensor, methods):
    """`methods` holds each one's cells from a fresh process."""

    def call(method):
        result = steroid.decompose(tensor, method=method)
        weights = np.abs(host(result.weights))
        return f"{len(weights):,}", f"{result.residual:.0e}", f"{weights.sum() / float(tensor.norm()):,.0f}"

    times = side_by_side(*(partial(call, method) for method in methods), rounds=2, calls=1)
    for method, seconds in zip(methods, times, strict=True):
        row(name, method, *call(method), duration(seconds), *methods[method])


def plot():
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    terms, times = figure.subplots(1, 2)
    dims = (4, 5, 6, 7, 9, 12, 15, 20, 28, 42, 60)
    calls = {
        method: partial(steroid.decompose, method=method)
        for method in ("tree", "interpolation", "elimination")
    }
    for name, call in (calls | {"low_rank": steroid.low_rank}).items():
        own = [dim for dim in dims if dim <= {"tree": 20, "low_rank": 7}.get(name, dim)]
        runs = [[timed(partial(call, random_tensor(dim, 4))) for _ in range(2)][-1] for dim in own]
        terms.loglog(own, [result.weights.shape[0] for _, result in runs], "o-", label=name)
        times.loglog(own, [seconds for seconds, _ in runs], "o-")
    # By Alexander and Hirschowitz, that is N / n rounded up; and one more for quartics in 3 to 5 variables.
    terms.loglog(
        dims, [ceil(comb(dim + 3, 4) / dim) + (dim <= 5) for dim in dims], "k:", label="generic rank"
    )
    terms.legend()
    for axes, label in ((terms, "terms"), (times, "seconds")):
        axes.set(xlabel="dimension n", ylabel=label)
        axes.set_xticks((4, 6, 10, 20, 40, 60), (4, 6, 10, 20, 40, 60))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    figure.suptitle("Exact sums for random tensors of order 4")
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    cases = {(20, 4): ("tree",), (16, 5): (), (60, 4): (), (200, 3): ()}
    cases = {shape: ("elimination", "interpolation", *more) for shape, more in cases.items()}
    # These come first, since a new process inherits its parent's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        cold = {
            (shape, method): fresh.submit(in_a_fresh_process, *shape, method).result()
            for shape in cases
            for method in cases[shape]
        }
    table("Exact sums", "n, d", "method", "terms", "residual", "weights", "warm", "cold", "peak memory")
    wine = load_wine().data
    moment = steroid.SymmetricTensor.from_samples(place((wine - wine.mean(axis=0)) / wine.std(axis=0)), 4)
    compare("wine: 13, 4", moment, dict.fromkeys(("elimination", "tree"), "--"))
    for shape, methods in cases.items():
        compare(
            "{}, {}".format(*shape),
            random_tensor(*shape),
            {method: cold[shape, method] for method in methods},
        )

    table("Eight terms in n=60, d=4", "decompose", "a thin SVD of the unfolding", "ratio")
    unfolding = rng.standard_normal((comb(62, 3), 60))  # tall: LAPACK's faster way
    ours, theirs = side_by_side(
        partial(steroid.decompose, planted(60, 8, 4)[0]),
        partial(np.linalg.svd, unfolding, full_matrices=False),
    )
    row(duration(ours), duration(theirs), f"{ours / theirs:.2f}")
    if options.plot:
        plot()
