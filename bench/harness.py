"""What the benchmarks share: the choice of backend and device, side-by-side timing, and tables."""

import argparse
import os
import platform
import time
from math import comb

import numpy as np

import steroid

parser = argparse.ArgumentParser()
parser.add_argument("--backend", choices=("numpy", "torch", "cupy"), default="numpy")
parser.add_argument("--device", help="for torch, such as cuda:0; for cupy, the device's number")
parser.add_argument("--plot", help="where scale.py saves its plot")
options = parser.parse_args()

rng = np.random.default_rng(0)


def place(array):
    """A NumPy array in the chosen library, on the chosen device."""
    if options.backend == "torch":
        import torch

        return torch.from_numpy(np.ascontiguousarray(array)).to(options.device or "cpu")
    if options.backend == "cupy":
        import cupy

        cupy.cuda.Device(int(options.device or 0)).use()
        return cupy.asarray(array)
    return array


def host(array):
    return (
        array.get() if hasattr(array, "get") else np.asarray(array.cpu() if hasattr(array, "cpu") else array)
    )


def timed(function):
    """Seconds and result. A read from the device waits for its queue to empty."""
    start = time.perf_counter()
    result = function()
    if options.backend != "numpy":
        host(place(np.zeros(1)) + 1)
    return time.perf_counter() - start, result


def side_by_side(*functions, rounds=3, calls=3):
    """Each function's median warm time. They take turns, so a drifting machine slows them alike."""
    times = [[] for _ in functions]
    for _ in range(rounds):
        for function, own in zip(functions, times, strict=True):
            own += [timed(function)[0] for _ in range(calls + 1)][1:]
    return [float(np.median(own)) for own in times]


def random_tensor(dim, order, *batch):
    return steroid.SymmetricTensor(
        place(rng.standard_normal((*batch, comb(dim + order - 1, order)))), dim, order
    )


def planted(dim, rank, order):
    """A sum of random terms with weights of either sign, and its vectors."""
    vectors = rng.standard_normal((dim, rank))
    vectors /= np.linalg.norm(vectors, axis=0)
    weights = rng.uniform(0.5, 2, rank) * rng.choice([-1, 1], rank)
    return steroid.Decomposition(place(weights), place(vectors), order, 0.0, True, 0).to_packed(), vectors


def table(title, *columns):
    place = f"{options.backend} on {options.device}" if options.device else options.backend
    print(f"\n{title} ({place}; {os.cpu_count()} {platform.machine()} cores)\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def duration(seconds):
    scale, unit = (1, "s") if seconds >= 0.9995 else (1e3, "ms") if seconds >= 0.9995e-3 else (1e6, "us")
    return f"{seconds * scale:.3g} {unit}"
