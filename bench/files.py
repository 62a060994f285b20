"""Reading long tables, beside NumPy and pandas."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import steroid
from harness import duration, rng, row, side_by_side, table


def compare(title, ours, peer, name):
    seconds, theirs = side_by_side(ours, peer, calls=1)
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    row(title, duration(seconds), f"{seconds / theirs:.1f} times {name}", f"{peak:.0f} MiB")


table("`load` of a CSV file", "rows", "time", "beside", "peak memory")
with tempfile.TemporaryDirectory() as folder:
    path, indices = Path(folder, "a.csv"), np.unique(np.sort(rng.integers(1000, size=(10**6, 3))), axis=0)
    np.savetxt(path, rng.permutation(np.c_[indices, rng.standard_normal(len(indices))]), fmt="%d,%d,%d,%.17g")
    compare(
        "A million entries",
        partial(steroid.load, path),
        partial(np.loadtxt, path, delimiter=","),
        "`np.loadtxt`",
    )
    frame = pd.DataFrame(rng.standard_normal((300_000, 3)), columns=list("abc"))
    extras = {
        "300,000 samples": {},
        "With a column of words": {"site": rng.choice(["north", "south, far", "NA"], len(frame))},
        "With a column of times": {"time": pd.date_range("2024-01-01", periods=len(frame), freq="min")},
    }
    for title, extra in extras.items():
        frame.assign(**extra).to_csv(path, index=False)
        compare(
            title,
            partial(steroid.load, path, layout="samples", order=2),
            partial(pd.read_csv, path),
            "pandas",
        )
