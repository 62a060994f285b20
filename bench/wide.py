"""Noisy tensors, samples and sparse entries, each beside the cheapest thing that must be done with them."""

import tracemalloc
import warnings
from functools import partial
from math import comb

import numpy as np
from sklearn.mixture import GaussianMixture

import steroid
from harness import duration, host, place, planted, rng, row, side_by_side, table, timed


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def worst_angle(true, found):
    true, found = (own / np.linalg.norm(own, axis=0) for own in (true, host(found)))
    return f"{np.degrees(np.arccos(min(1, np.abs(true.T @ found).max(axis=1).min()))):.1f}°"


table("Noise at d=4, rank given", "n, terms, noise", "residual", "time", "times eigh")
for dim, rank, level in ((30, 20, 0.1), (50, 10, 0.05)):
    clean = planted(dim, rank, 4)[0]
    noise = steroid.SymmetricTensor(place(rng.standard_normal(comb(dim + 3, 4))), dim, 4)
    tensor = steroid.SymmetricTensor(
        clean.values + level * clean.norm() / noise.norm() * noise.values, dim, 4
    )
    matrix, call = rng.standard_normal((comb(dim + 1, 2),) * 2), partial(steroid.low_rank, tensor, rank)
    ours, unit = side_by_side(call, partial(np.linalg.eigh, matrix + matrix.T), calls=1)
    row(
        f"{dim}, {rank}, {level:.0%}",
        f"{call().residual:.4f}",
        duration(ours),
        f"{ours / unit:.2f}",
    )


def from_samples(samples, rank):
    return steroid.low_rank(steroid.SymmetricTensor.from_samples(samples, 3, implicit=True), rank)


columns = ("time", "times X.T @ X", "memory over the samples'", "worst direction", "GaussianMixture")
table("The means of a mixture in 500 variables", "samples, rank", *columns)
warnings.filterwarnings("ignore", module="sklearn")
for count, rank in ((10_000, 10), (50_000, 20)):
    true = rng.standard_normal((500, rank)) / 500**0.5
    samples = true.T[rng.integers(rank, size=count)] + 0.05 * rng.standard_normal((count, 500))
    call = partial(from_samples, place(samples), rank)
    ours, unit = side_by_side(call, partial(np.matmul, samples.T, samples), rounds=2, calls=1)
    peer = GaussianMixture(rank, covariance_type="spherical", random_state=0)
    theirs, _ = timed(partial(peer.fit, samples))
    cells = duration(ours), f"{ours / unit:.1f}", f"{peak_bytes(call) / samples.nbytes:.1f}"
    other = f"{duration(theirs)}, {worst_angle(true, peer.means_.T)}"
    row(f"{count:,}, {rank}", *cells, worst_angle(true, call().vectors), other)


def power_iteration(edges, nodes):
    """Shifted, from the uniform vector, until it has settled as far as `z_eigenpairs` does."""
    x = np.full(nodes, nodes**-0.5)
    for _ in range(2000):
        a, b, c = x[edges.T]
        image = 2 * sum(
            np.bincount(slot, rest, nodes) for slot, rest in zip(edges.T, (b * c, a * c, a * b), strict=True)
        )
        if np.linalg.norm(image - (value := x @ image) * x) < 1e-12 * (6 * len(edges)) ** 0.5:
            break
        x = image + value * x / 2
        x /= np.linalg.norm(x)
    return value


table(
    "The dominant eigenpair of a 3-uniform hypergraph",
    "nodes, edges",
    "time",
    "memory",
    "value",
    "power iteration",
)
for nodes, count in ((10_000, 100_000), (100_000, 1_000_000)):
    edges = np.sort(rng.integers(nodes, size=(count, 3)), axis=1)
    edges = np.unique(edges[np.diff(edges).all(axis=1)], axis=0)
    call = partial(
        steroid.z_eigenpairs,
        steroid.SymmetricTensor.from_entries(edges, place(np.ones(len(edges))), nodes),
        1,
    )
    ours, theirs = side_by_side(call, partial(power_iteration, edges, nodes), rounds=2, calls=1)
    other = f"{duration(theirs)}, {power_iteration(edges, nodes):.3f}"
    row(
        f"{nodes:,}, {count:,}",
        duration(ours),
        f"{peak_bytes(call) / 2**20:.0f} MiB",
        f"{float(call().values[0]):.3f}",
        other,
    )
