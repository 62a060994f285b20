"""Reading a million rows of entries, beside `np.loadtxt` and the release."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import steroid
from harness import duration, rng, row, side_by_side, table, timed
from release import release

table("A million entries in a CSV file", "reader", "time", "times loadtxt", "peak memory")
with tempfile.TemporaryDirectory() as folder:
    path, indices = (
        Path(folder, "entries.csv"),
        np.unique(np.sort(rng.integers(1000, size=(10**6, 3))), axis=0),
    )
    rows = rng.permutation(np.column_stack([indices, rng.standard_normal(len(indices))]))
    np.savetxt(path, rows, fmt="%d,%d,%d,%.17g")
    ours, plain = side_by_side(partial(steroid.load, path), partial(np.loadtxt, path, delimiter=","), calls=1)
    tracemalloc.start()
    steroid.load(path)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    row("`load`", duration(ours), f"{ours / plain:.1f}", f"{peak:.0f} MiB")
    seconds, _ = timed(partial(release.load, path))
    row("the release", duration(seconds), f"{seconds / plain:.0f}", "-")
