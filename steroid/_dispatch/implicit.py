"""Samples and sparse entries that are too large to pack, as the forms that the searches take."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from steroid._core.arrays import Array, is_lazy
from steroid._core.errors import InputError
from steroid._dispatch.job import Job
from steroid._tensor.components import is_disconnected
from steroid._tensor.entries import Entries
from steroid._tensor.implicit import Implicit
from steroid._tensor.moments import Sampled
from steroid._tensor.samples import Samples
from steroid._tensor.sparse import Sparse

_CHEAP_PACKING = 20_000  # unique entries; the cores in which wide tensors are solved are as large
_DENSE_ENOUGH = 4  # unique entries for each one that is listed

T = TypeVar("T")


def is_implicit(job: Job) -> bool:
    """Whether a search with a given number of terms should do without packing."""
    if job.order == 1 or job.space.size <= _CHEAP_PACKING or not math.prod(job.batch):
        return False
    if isinstance(job.stored, Entries):
        return job.space.size > _DENSE_ENOUGH * len(job.stored.indices)
    return isinstance(job.stored, Sampled)


def falls_apart(job: Job) -> bool:
    """Whether it is one sparse tensor whose connected components a search for maxima should take apart."""
    if not isinstance(job.stored, Entries) or job.batch or job.order <= 2 or job.space.dim <= 3:
        return False
    return is_disconnected(job.stored.indices, job.space.dim)


def map_forms(job: Job, work: Callable[[Implicit, slice], T]) -> list[T]:
    """``work(form, its row)`` for each batch element in turn. Each is large enough to use the machine."""
    ws = job.ws
    results: list[T] = []

    def move(array: Array) -> Array:
        if is_lazy(array) and ws is not job.home:
            raise InputError("samples in a Dask array are reduced in their own library; omit backend=")
        return array if is_lazy(array) else ws.receive(job.home.backend.detach(array), job.home)

    for place in np.ndindex(job.batch):
        with ws.scope():
            stored = _member(job, place, move)
            form = (
                Sparse.of(job.space, stored) if isinstance(stored, Entries) else Samples.of(job.space, stored)
            )
            if not 0 < form.scale <= float(ws.xp.finfo(ws.dtype).max):
                raise InputError("the tensor overflows, so rescale the samples")
            results.append(work(form, slice(len(results), len(results) + 1)))
        job.progress.finish_elements(1)
    return results


def recorded_contractions(job: Job, vectors: Array) -> Array:
    """A x^(d-1) for vectors (..., n, R) at home, by operations that automatic differentiation can follow."""
    space, contractions = job.space.within(job.home), []
    for place in np.ndindex(job.batch):
        stored = _member(job, place, lambda array: array)
        form = (
            Sparse.of(space, stored, 1.0)
            if isinstance(stored, Entries)
            else Samples(space, True, 1.0, stored, 1.0)
        )
        contractions.append(form.contractions(vectors[(*place, ...)]))
    return job.home.xp.reshape(job.home.xp.stack(contractions), vectors.shape)


def _member(job: Job, place: tuple[int, ...], move: Callable[[Array], Array]) -> Entries | Sampled:
    def own(array: Array) -> Array:
        return move(array[(*place, ...)] if place else array)

    stored = job.stored
    if isinstance(stored, Entries):
        return stored._replace(values=own(stored.values))
    assert isinstance(stored, Sampled)
    return stored._replace(
        samples=own(stored.samples), weights=None if stored.weights is None else own(stored.weights)
    )
