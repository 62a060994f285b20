"""Samples and sparse entries that are too wide to pack, as the forms that the searches take."""

import math
from collections.abc import Callable
from typing import TypeVar

from steroid._base.arrays import Array, is_lazy
from steroid._base.errors import InputError
from steroid._calls.job import Job
from steroid._kernels.workspace import Workspace
from steroid._tensors.entries import Entries
from steroid._tensors.implicit import Implicit
from steroid._tensors.moments import Sampled
from steroid._tensors.samples import Samples
from steroid._tensors.sparse import Sparse

_CHEAP_PACKING = 20_000  # unique entries; the cores in which wide tensors are solved are as large
_DENSE_ENOUGH = 4  # unique entries for each one that is listed

T = TypeVar("T")


def is_wide(job: Job) -> bool:
    """Whether a search with a given number of terms should do without packing."""
    if job.order == 1 or job.space.size <= _CHEAP_PACKING or not math.prod(job.batch):
        return False
    if isinstance(job.stored, Entries):
        return job.space.size > _DENSE_ENOUGH * len(job.stored.indices)
    return isinstance(job.stored, Sampled)


def map_forms(job: Job, work: Callable[[Implicit], T]) -> list[T]:
    """`work` on each member, in the chosen backend. Each is large enough to use the machine alone."""
    results = []
    for member in range(math.prod(job.batch)):
        with job.ws.scope():
            form = _form(
                job, member, job.ws, lambda array: job.ws.receive(job.home.backend.detach(array), job.home)
            )
            if not 0 < form.scale <= float(job.ws.xp.finfo(job.ws.dtype).max):
                raise InputError("the tensor overflows, so rescale the samples")
            results.append(work(form))
        job.progress.finish_members(1)
    return results


def _form(job: Job, member: int, ws: Workspace, move: Callable[[Array], Array]) -> Implicit:
    stored, space = job.stored, job.space.within(ws)

    def own(array: Array, axes: int) -> Array:
        if is_lazy(array):
            if ws is not job.home:
                raise InputError("samples in a Dask array are reduced in their own library; omit backend=")
            return array
        if array.ndim > axes:
            array = job.home.xp.reshape(array, (-1, *array.shape[-axes:]))[member, ...]
        return move(array)

    if isinstance(stored, Entries):
        return Sparse.of(space, stored._replace(values=own(stored.values, 1)))
    weights = None if stored.weights is None else own(stored.weights, 1)
    return Samples.of(space, stored._replace(samples=own(stored.samples, 2), weights=weights))
