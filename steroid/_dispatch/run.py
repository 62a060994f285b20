"""The one road from a public function to its result.

As a rule a task is simply solved. For a Dask array that waits until each chunk is computed. For an array that
automatic differentiation follows, or that must go to the host, it happens behind the backend's boundary:
`isolated` solves on bare arrays, and `linearized` then says how the result depends on them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from steroid._core.arrays import Array, is_lazy, namespace
from steroid._core.errors import InputError
from steroid._core.lazy import Output, map_batches
from steroid._core.progress import Progress
from steroid._core.workspace import Workspace, on_host
from steroid._dispatch.derivatives import Source
from steroid._dispatch.job import Job, Settings, describe
from steroid._tensor.foreign import as_tensor
from steroid._tensor.symmetric import SymmetricTensor

R = TypeVar("R")


class Task(ABC, Generic[R]):
    """A public function's own part of the work, with its own options."""

    @property
    def needs_spare_variable(self) -> bool:
        """Whether the result depends on there being variables that sparse input does not touch."""
        return False

    @abstractmethod
    def solve(self, job: Job, fixed: bool) -> R:
        """The result. If `fixed`, its arrays have the shapes that `outputs` announces."""

    @abstractmethod
    def with_derivatives(self, result: R, source: Source) -> R:
        """The result, recorded as a function of the tensor."""

    @abstractmethod
    def outputs(self, dim: int, order: int) -> dict[str, Output]:
        """The attributes that a result has as arrays when it is made before the values are known."""

    @abstractmethod
    def from_outputs(self, arrays: dict[str, Array], order: int) -> R:
        """That result."""


def run(task: Task[R], tensor: Any, settings: Settings, init: Array = None) -> R:
    """The task's result for a caller's tensor. `init` is vectors (..., n, R) to start from."""
    settings, tensor = settings.checked(), as_tensor(tensor, settings.symmetrize)
    numbers, dim, order = describe(tensor, settings.order)
    is_packed, settings = isinstance(tensor, SymmetricTensor), settings._replace(order=order)
    tensor, arrays = (tensor, [*tensor._leaves]) if is_packed else (numbers, [numbers])
    if init is not None:
        arrays.append(_broadcast(init, numbers, tuple(numbers.shape[: -1 if is_packed else -order]), dim))
    call = _Call(task, tensor, settings, init is not None)
    if is_lazy(numbers):
        return _lazily(call, arrays)
    home = Workspace.of(numbers)
    if any(home.needs_isolation(array) for array in arrays if not is_lazy(array)):
        return _across_the_boundary(call, arrays, home)
    return call.solve(*arrays)


class _Call(Generic[R]):
    """A task as a function of bare arrays: those that the tensor holds, and then any `init`."""

    def __init__(self, task: Task[R], tensor: Any, settings: Settings, has_init: bool) -> None:
        self.task, self.settings, self.has_init = task, settings, has_init
        self.packed = tensor if isinstance(tensor, SymmetricTensor) else None
        _, self.dim, self.order = describe(tensor, settings.order)

    def leaves(self, arrays: Sequence[Array]) -> Sequence[Array]:
        return arrays[:-1] if self.has_init else arrays

    def solve(self, *arrays: Array, fixed: bool = False) -> R:
        tensor = self.packed._with_leaves(*self.leaves(arrays)) if self.packed else arrays[0]
        job = Job(
            tensor, self.settings, self.task.needs_spare_variable, arrays[-1] if self.has_init else None
        )
        at_home = nullcontext() if job.ws is job.home else job.home.scope()  # otherwise each step enters it
        with at_home, Progress(self.settings.progress, math.prod(job.batch)) as job.progress:
            if job.ws.compiled:
                with job.progress.stage("compiling or loading the kernels"):
                    job.ws.compiled.prepare()
            return self.task.solve(job, fixed)

    def fixed_outputs(self, *arrays: Array) -> tuple[Array, ...]:
        """The arrays that the task's `outputs` announces."""
        # With one more axis, even a lone tensor is a batch, whose result holds only arrays.
        result: Any = self.solve(*(array[None, ...] for array in arrays), fixed=True)
        parts = [getattr(result, name) for name in self.task.outputs(self.dim, self.order)]
        full = partial(namespace(parts[0]).full, parts[0].shape[:-1])
        return tuple((full(part) if isinstance(part, int) else part)[0, ...] for part in parts)

    def from_outputs(self, arrays: Sequence[Array]) -> R:
        names = self.task.outputs(self.dim, self.order)
        return self.task.from_outputs(dict(zip(names, arrays, strict=True)), self.order)


def _across_the_boundary(call: _Call[R], arrays: list[Array], home: Workspace) -> R:
    result: R
    call.settings = call.settings._replace(
        is_recorded=any(map(home.backend.tracks_gradient, call.leaves(arrays)))
    )
    if all(map(home.has_values, arrays)):
        results: list[Any] = []

        def solve(*arrays: Array) -> tuple[Array, ...]:
            results.append(call.solve(*arrays))
            return tuple(_arrays_of(results[0]).values())

        solved = home.isolated(solve, *arrays)
        result = replace(results[0], **dict(zip(_arrays_of(results[0]), solved, strict=True)))
    else:
        call.task.outputs(call.dim, call.order)  # refuses at once what has no fixed shape
        result = call.from_outputs(home.isolated(call.fixed_outputs, *arrays))
    if not call.settings.is_recorded:
        return result
    source = call.packed or SymmetricTensor.from_dense(arrays[0], order=call.order, symmetrize=True)
    with home.scope():
        return call.task.with_derivatives(
            result, Source(source, call.settings, call.task.needs_spare_variable)
        )


def _arrays_of(result: Any) -> dict[str, Array]:
    return {name: value for name, value in vars(result).items() if hasattr(value, "shape")}


def _lazily(call: _Call[R], arrays: list[Array]) -> R:
    call.settings = call.settings._replace(workers=call.settings.workers or 1, progress=False)
    if call.packed:  # each task needs the tensor's layout, but not its whole graph
        call.packed = call.packed._with_leaves(arrays[0]._meta)
    core_axes, outputs = 1 if call.packed else call.order, call.task.outputs(call.dim, call.order)
    return call.from_outputs(
        map_batches(call.fixed_outputs, arrays[0], core_axes, list(outputs.values()), *arrays[1:])
    )


def _broadcast(init: Array, numbers: Array, batch: tuple[int, ...], dim: int) -> Array:
    """The caller's vectors (..., n, R), for every batch element and in the tensor's own library."""
    shape = tuple(init.shape)
    pairs = zip(reversed(shape[:-2]), reversed(batch), strict=False)
    if (
        not 2 <= len(shape) <= len(batch) + 2
        or shape[-2] != dim
        or any(own not in (1, size) for own, size in pairs)
    ):
        raise InputError(
            f"init must have shape ({', '.join(map(str, (*batch, dim)))}, R) or broadcast to it, not {shape}"
        )
    if is_lazy(numbers):
        return np.broadcast_to(init if is_lazy(init) else on_host(init, "init"), (*batch, *shape[-2:]))
    home = Workspace.of(numbers)
    with home.scope():
        vectors = home.accept(init.compute() if is_lazy(init) else init, "init")
        return home.xp.broadcast_to(vectors, (*batch, *shape[-2:]))
