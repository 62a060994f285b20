"""A batch is worked through in chunks, whose size depends on the memory but never on the threads."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from steroid._core.arrays import Array, chunks
from steroid._core.threads import default_workers, in_threads
from steroid._dispatch.job import Job

_SIDE_BY_SIDE = 4  # chunks that fit the budget together, however many workers there are
_MANY = 8  # batch elements in a chunk; fewer are so large that BLAS makes better use of the cores

T = TypeVar("T")


class Cost(NamedTuple):
    """What a method needs, in bytes."""

    held: int  # for each batch element, throughout
    used: int = 0  # for each batch element, at times; the method asks the budget for it
    scratch: int = 0  # likewise, for a chunk of any size
    blocks: int = 8  # the size of a chunk, in the device's blocks
    unknowns: int | None = None  # of one batch element's nonlinear fit


def map_chunks(job: Job, work: Callable[[Array, slice], T], cost: Cost, stack: int = 1) -> list[T]:
    """``work(entries (B, K, N), their rows)`` for each chunk."""
    ws, budget, batch_size = job.ws, job.budget, math.prod(job.batch) // stack
    if batch_size == 1:
        budget.hold(cost.held, job.work)
        with ws.scope():
            return [work(job.entries(stack), slice(0, 1))]
    with ws.scope():
        entries = job.entries(stack)
    each = cost.held + cost.used
    longest = min(batch_size, cost.blocks * ws.block_bytes // each)
    step = max(
        budget.how_many(_SIDE_BY_SIDE * each + cost.held, longest),
        min(_MANY, budget.how_many(_SIDE_BY_SIDE * cost.held + cost.used, longest)),
    )
    # No short chunk at the end.
    step = math.ceil(batch_size / math.ceil(batch_size / step)) if batch_size else step
    budget.hold(step * cost.held, job.work)

    def on_chunk(rows: slice) -> T:
        with ws.scope():
            own = entries[rows, ...]
            result = work(ws.arranged(own, cost.unknowns) if cost.unknowns else own, rows)
        job.progress.finish_elements(rows.stop - rows.start)
        return result

    slices, workers = chunks(batch_size, step), 1
    if len(slices) > 1:
        wanted = job.settings.workers or (default_workers() if step >= _MANY and ws.is_on_cpu else 1)
        workers = min(wanted, len(slices))
        while workers > 1 and not budget.allows(workers * (step * each + cost.scratch)):
            workers -= 1
    if workers == 1:
        return [on_chunk(rows) for rows in slices]
    return in_threads(on_chunk, slices, workers, job.progress, alone=step >= _MANY)
