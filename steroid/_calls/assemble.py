"""From a job's flat terms to the `Decomposition` that the caller sees, eagerly or lazily."""

from collections.abc import Callable
from typing import Any

import numpy as np

from steroid._base.arrays import Array
from steroid._base.lazy import map_batches
from steroid._calls.job import Job, describe
from steroid._kernels.workspace import Workspace
from steroid._objects.decomposition import Decomposition
from steroid._objects.tensor import SymmetricTensor
from steroid._tensors.terms import Terms


def assemble(
    job: Job,
    terms: Terms,
    residuals: Array,
    history: list[float],
    *,
    joint: bool = False,
    bounds: Array = None,
) -> tuple[Decomposition, float]:
    """The result, and its largest residual."""
    xp, width = job.home.xp, terms.vectors.shape[-1]
    batch = job.batch[:-1] if joint else job.batch
    worst = float(xp.max(residuals)) if residuals.shape[0] else 0.0
    with job.home.scope():
        result = Decomposition(
            weights=xp.reshape(terms.weights, (*job.batch, width)),
            vectors=job.widen(xp.reshape(terms.vectors, (*batch, job.space.dim, width))),
            order=job.order,
            residual=xp.reshape(residuals, batch) if batch else worst,
            converged=xp.reshape(residuals <= job.tol, batch) if batch else worst <= job.tol,
            passes=len(history),
            history=(*history[:-1], worst) if history else (),
            rank_lower_bound=None
            if bounds is None
            else xp.reshape(bounds, batch)
            if batch
            else int(bounds[0]),
        )
    return result, worst


def assemble_lazily(
    eager: Callable[[Any], Decomposition], tensor: Any, order: int | None, width: int, *, bounds: bool = False
) -> Decomposition:
    """A result of Dask arrays. Shapes must be known in advance, so members are padded to `width` terms."""
    numbers, dim, modes = describe(tensor, order)
    packed = isinstance(tensor, SymmetricTensor)

    def on_block(block: Array) -> list[Array]:
        result = eager(SymmetricTensor(block, dim, modes) if packed else block)
        ws, batch = Workspace.of(result.weights), result.weights.shape[:-1]
        vectors = ws.pad(result.vectors, width)
        vectors[..., 0, result.vectors.shape[-1] :] = 1
        facts = [np.asarray(result.residual, dtype=ws.dtype), result.converged, result.passes]
        facts.append(result.rank_lower_bound if bounds else 0)
        return [ws.pad(result.weights, width), vectors, *(np.broadcast_to(fact, batch) for fact in facts)]

    outputs = [((width,), float), ((dim, width), float), ((), float), ((), bool), ((), int), ((), int)]
    weights, vectors, residual, converged, passes, lower = map_batches(
        on_block, numbers, 1 if packed else modes, outputs
    )
    most_passes = passes.max() if passes.size else 0
    return Decomposition(
        weights, vectors, modes, residual, converged, most_passes, (), lower if bounds else None
    )
