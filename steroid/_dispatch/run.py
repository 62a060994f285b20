"""The one road from a public function to its result: eagerly, or over the chunks of a Dask array."""

import math
from abc import ABC, abstractmethod
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Generic, TypeVar

from steroid._core.arrays import Array, is_lazy, namespace
from steroid._core.lazy import Output, map_batches
from steroid._core.progress import Progress
from steroid._core.registry import native_backend
from steroid._core.workspace import Workspace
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
        """The attributes that a lazy result has as arrays."""

    @abstractmethod
    def lazy_result(self, arrays: dict[str, Array], order: int) -> R: ...


def run(task: Task[R], tensor: Any, settings: Settings) -> R:
    settings, tensor = settings.checked(), as_tensor(tensor, settings.symmetrize)
    numbers, _, order = describe(tensor, settings.order)
    if is_lazy(numbers):
        return _lazily(task, tensor, settings)
    tensor, leaves = (tensor, tensor._leaves) if isinstance(tensor, SymmetricTensor) else (numbers, [numbers])
    if any(map(native_backend(numbers).tracks_gradient, leaves)):
        return _recorded(task, tensor, settings._replace(order=order), Workspace.of(numbers))
    return _eagerly(task, tensor, settings, fixed=False)


def _recorded(task: Task[R], tensor: Any, settings: Settings, home: Workspace) -> R:
    """Solve out of sight of automatic differentiation, then tell it how the result depends on the input."""
    packed = isinstance(tensor, SymmetricTensor)
    results: list[Any] = []

    def arrays_of(result: Any) -> dict[str, Array]:
        return {name: value for name, value in vars(result).items() if hasattr(value, "shape")}

    def solve(*leaves: Array) -> tuple[Array, ...]:
        results.append(_eagerly(task, tensor._with_leaves(*leaves) if packed else leaves[0], settings, False))
        return tuple(arrays_of(results[0]).values())

    arrays = home.isolated(solve, *(tensor._leaves if packed else [tensor]))
    result = replace(results[0], **dict(zip(arrays_of(results[0]), arrays, strict=True)))
    source = tensor if packed else SymmetricTensor.from_dense(tensor, order=settings.order, symmetrize=True)
    with home.scope():
        return task.with_derivatives(result, Source(source, settings, task.needs_spare_variable))


def _lazily(task: Task[R], tensor: Any, settings: Settings) -> R:
    numbers, dim, order = describe(tensor, settings.order)
    packed, outputs = isinstance(tensor, SymmetricTensor), task.outputs(dim, order)
    settings = settings._replace(order=order, workers=settings.workers or 1, progress=False)

    def on_block(block: Array) -> list[Array]:
        # With one more axis, even a lone tensor is a batch, whose result holds only arrays.
        batch = block[None, ...]
        result = _eagerly(task, SymmetricTensor(batch, dim, order) if packed else batch, settings, fixed=True)
        batch_size = batch.shape[: batch.ndim - (1 if packed else order)]
        parts = (getattr(result, name) for name in outputs)
        return [
            (namespace(block).full(batch_size, part) if isinstance(part, int) else part)[0, ...]
            for part in parts
        ]

    arrays = map_batches(on_block, numbers, 1 if packed else order, list(outputs.values()))
    return task.lazy_result(dict(zip(outputs, arrays, strict=True)), order)


def _eagerly(task: Task[R], tensor: Any, settings: Settings, fixed: bool) -> R:
    job = Job(tensor, settings, task.needs_spare_variable)
    at_home = nullcontext() if job.ws is job.home else job.home.scope()  # otherwise each step enters it
    with at_home, Progress(settings.progress, math.prod(job.batch)) as job.progress:
        return task.solve(job, fixed)
