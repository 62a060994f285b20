"""What the two CUDA backends share."""

import math
from collections.abc import Callable
from typing import Any

EIGH_BATCH = 4096  # cuSOLVER is reported to fail on batches from about 32,000 matrices
BLOCK_BYTES = 256 * 2**20  # large enough to keep a GPU busy; not tuned on a device


def is_on_cuda(array: Any) -> bool:
    return hasattr(array, "__cuda_array_interface__")


def eigh_in_chunks(
    eigh: Callable[[Any], Any], concatenate: Callable[[Any], Any], matrices: Any, limit: int
) -> tuple[Any, Any]:
    """`eigh` on at most `limit` matrices at a time."""
    total, size = math.prod(matrices.shape[:-2]), matrices.shape[-1]
    stack = matrices.reshape(total, size, size)
    if total <= limit:
        # Any stack goes to a Jacobi solver meant for small matrices, so a single one goes as 2-D.
        values, vectors = eigh(stack[0] if total == 1 else stack)
    else:
        parts = [eigh(stack[start : start + limit]) for start in range(0, total, limit)]
        values, vectors = map(concatenate, zip(*parts, strict=True))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)
