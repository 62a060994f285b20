"""Fields of small tensors beside the baseline in a loop, and PyTorch beside NumPy."""

from functools import partial

import torch

import baseline
import steroid
from harness import duration, host, random_tensor, row, side_by_side, table, timed

table("Batches with n=3, d=4", "tensors", "largest residual", "each", "baseline", "speed-up")
for members in (100_000, 1_000_000):
    field = random_tensor(3, 4, members).to_dense()
    sample = host(field[:2000])
    [loop] = side_by_side(lambda sample=sample: [baseline.decompose(tensor) for tensor in sample], rounds=1)
    seconds, result = timed(partial(steroid.decompose, field, order=4))
    ours, theirs = seconds / members, loop / len(sample)
    row(
        f"{members:,}",
        f"{float(result.residual.max()):.0e}",
        duration(ours),
        duration(theirs),
        f"{theirs / ours:.1f}",
    )

table("PyTorch on the CPU beside NumPy", "n, d", "NumPy", "PyTorch", "ratio")
for dim, order in ((13, 4), (8, 6)):
    values = host(random_tensor(dim, order).values)
    tensors = (steroid.SymmetricTensor(array, dim, order) for array in (values, torch.from_numpy(values)))
    plain, torched = side_by_side(*(partial(steroid.decompose, tensor) for tensor in tensors))
    row(f"{dim}, {order}", duration(plain), duration(torched), f"{torched / plain:.2f}")
