"""Calls on measured fibre tensors, in units of a batched `eigh` of 6 x 6 matrices."""

import tracemalloc
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import scan
import steroid
from harness import duration, host, options, place, rng, row, side_by_side, table, timed
from release import release, released

VOXELS, FEW = 100_000, 10_000
CALLS = [
    *((f"`low_rank`, rank {rank}", 4, "low_rank", {"rank": rank}) for rank in (1, 2, 3)),
    ("`low_rank`, rank 3", 8, "low_rank", {"rank": 3}),
    ("`low_rank`, rank 3, non-negative", 4, "low_rank", {"rank": 3, "nonnegative": True}),
    ("`z_eigenpairs(count=3)`", 4, "z_eigenpairs", {"count": 3}),
    ("`decompose`", 4, "decompose", {}),
]


def field(order, count):
    """The scan's voxels, repeated."""
    voxels = scan.coefficients(order).reshape(1000, -1)
    tiled = np.resize(voxels, (count, voxels.shape[1]))
    return steroid.SymmetricTensor.from_spherical_harmonics(place(tiled), basis=scan.BASIS)


with threadpool_limits(1):
    matrices = rng.standard_normal((FEW, 6, 6))
    unit = partial(np.linalg.eigh, matrices + matrices.mT)
    table("On one thread", "call", "d", "each", "units", "without Numba", "release", "voxels 1e-3 worse")
    for title, order, name, own in CALLS:
        many, few = field(order, VOXELS), field(order, FEW)
        calls = [
            partial(getattr(steroid, name), many, **own),
            partial(getattr(steroid, name), few, backend=options.backend, **own),
            partial(getattr(release, name), released(few), **own),
        ]
        ours, plain, old, eigh = side_by_side(*calls, unit, calls=1)
        worse = "-"
        if name == "low_rank":
            worse = f"{np.mean(host(calls[0]().residual)[:FEW] > host(calls[2]().residual) + 1e-3):.1%}"
        units = (f"{seconds / eigh:.2g}" for seconds in (ours * FEW / VOXELS, plain, old))
        row(title, order, duration(ours / VOXELS), *units, worse)

table("Three terms at d=4", "tensors", "one worker", "two", "speed-up", "working memory")
for count in (100_000, 1_000_000):
    call = partial(steroid.low_rank, field(4, count), 3)
    one, two = (timed(partial(call, workers=workers))[0] for workers in (1, 2))
    tracemalloc.start()
    result = call(workers=1)
    peak = tracemalloc.get_traced_memory()[1] - 2 * sum(host(array).nbytes for array in result)
    tracemalloc.stop()
    row(f"{count:,}", duration(one), duration(two), f"{one / two:.2f}", f"{peak / 2**20:.0f} MiB")
