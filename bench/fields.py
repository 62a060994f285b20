"""`low_rank` and `z_eigenpairs` on measured fibre tensors, in units of a batched `eigh` of 6 x 6 matrices."""

import tracemalloc
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import scan
import steroid
from harness import duration, host, place, rng, row, side_by_side, table, timed
from release import release, released

MEMBERS, COMPARED = 20_000, 300


def field(order, members):
    """The scan's voxels, repeated."""
    voxels = scan.coefficients(order).reshape(1000, -1)
    tiled = np.resize(voxels, (members, voxels.shape[1]))
    return steroid.SymmetricTensor.from_spherical_harmonics(place(tiled), basis=scan.BASIS)


def in_units(call):
    matrices = rng.standard_normal((MEMBERS, 6, 6))
    ours, unit = side_by_side(call, partial(np.linalg.eigh, matrices + matrices.mT), calls=1)
    return ours / MEMBERS, f"{ours / unit:.1f}"


with threadpool_limits(1):
    table("low_rank on one thread", "d", "rank", "each", "units", "release", "voxels 1e-3 worse", "better")
    for order, rank in ((4, 1), (4, 2), (4, 3), (6, 3), (8, 3)):
        each, units = in_units(partial(steroid.low_rank, field(order, MEMBERS), rank))
        some = field(order, COMPARED)
        seconds, old = timed(partial(release.low_rank, released(some), rank))
        excess = host(steroid.low_rank(some, rank).residual) - host(old.residual)
        shares = (f"{np.mean(sign * excess > 1e-3):.1%}" for sign in (1, -1))
        row(order, rank, duration(each), units, duration(seconds / COMPARED), *shares)

    table("Other searches at d=4, on one thread", "call", "each", "units", "release")
    each, units = in_units(partial(steroid.z_eigenpairs, field(4, MEMBERS), 3))
    row("`z_eigenpairs(count=3)`", duration(each), units, "-")
    fibres = rng.standard_normal((MEMBERS, 50, 3)) * [3, 2, 1]
    fibres = place(fibres / np.linalg.norm(fibres, axis=-1, keepdims=True))
    each, units = in_units(partial(steroid.low_rank, steroid.SymmetricTensor.from_samples(fibres, 4)))
    seconds, _ = timed(partial(release.low_rank, release.SymmetricTensor.from_samples(fibres[:50], 4)))
    row("exact moments of unit vectors", duration(each), units, duration(seconds / 50))

table("Three non-negative terms at d=4", "tensors", "one worker", "two", "speed-up", "working memory")
for members in (100_000, 1_000_000):
    call = partial(steroid.low_rank, field(4, members), 3, nonnegative=True)
    one, two = (timed(partial(call, workers=workers))[0] / members for workers in (1, 2))
    tracemalloc.start()
    result = call(workers=1)
    peak = tracemalloc.get_traced_memory()[1] - 2 * sum(host(array).nbytes for array in result)
    tracemalloc.stop()
    row(f"{members:,}", duration(one), duration(two), f"{one / two:.2f}", f"{peak / 2**20:.0f} MiB")
