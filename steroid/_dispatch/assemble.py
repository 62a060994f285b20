"""From a method's terms for targets at unit norm to the `Decomposition` that the caller sees."""

import math
from collections.abc import Callable
from typing import NamedTuple

from steroid._core.arrays import Array
from steroid._core.lazy import Output
from steroid._core.status import measured_status
from steroid._core.workspace import Workspace
from steroid._dispatch.chunks import Cost, map_chunks
from steroid._dispatch.decomposition import Decomposition
from steroid._dispatch.job import Job
from steroid._dispatch.run import Task
from steroid._tensor.compression import subspace_bytes
from steroid._tensor.power_matrix import product_bytes
from steroid._tensor.space import normalized
from steroid._tensor.terms import Terms, canonical, errors_of, join, significant

_LIKELY_TERMS = 64
_SURE = 3  # standard errors by which an estimated residual must lie within the tolerance


class Found(NamedTuple):
    """What a method makes of targets (B, K, N), each of unit norm or zero."""

    weights: Array  # (B, K, R)
    vectors: Array  # (B, n, R)
    status: Array  # (B,): a `Status`, which a residual within the tolerance may yet replace
    lower_bounds: Array  # (B,): on the rank, from a search


Method = Callable[[Array, slice], Found]  # from targets, and their rows in the whole batch


class Solved(NamedTuple):
    """Canonical terms in the caller's workspace, with their true residuals."""

    weights: Array  # (B, K, R)
    vectors: Array  # (B, n, R)
    residuals: Array  # (B,)
    standard_errors: Array  # (B,): of the residuals
    status: Array  # (B,)
    lower_bounds: Array  # (B,)


class TermsTask(Task[Decomposition]):
    """A task whose result is a `Decomposition`."""

    def method(self, dim: int, order: int) -> str:
        """What makes a lazy result."""
        raise NotImplementedError

    def most_terms(self, dim: int, order: int) -> int:
        raise NotImplementedError

    def outputs(self, dim: int, order: int) -> dict[str, Output]:
        width = self.most_terms(dim, order)
        terms: dict[str, Output] = {"weights": ((width,), float), "vectors": ((dim, width), float)}
        return terms | {
            "residual": ((), float),
            "converged": ((), bool),
            "passes": ((), int),
            "status": ((), int),
        }

    def from_outputs(self, arrays: dict[str, Array], order: int) -> Decomposition:
        passes, method = arrays.pop("passes"), self.method(arrays["vectors"].shape[-2], order)
        return Decomposition(**arrays, order=order, passes=passes.max() if passes.size else 0, method=method)


def solve_terms(
    job: Job, method: Method, cost: Cost, *, stack: int = 1, positive: bool = False, width: int | None = None
) -> Solved:
    """Run the method on every chunk. A batch is padded to its longest batch element, or to `width`."""
    ws, space, batch_size = job.ws, job.space, math.prod(job.batch) // stack
    # The result is the caller's and stands outside max_memory, but it must fit the machine.
    likely = width or min(space.size, _LIKELY_TERMS)
    ws.budget().require(2 * batch_size * ws.itemsize * (job.dim + stack) * likely, "the result")
    eigh_bytes = (6 * ws.itemsize + 40) * space.dim**2 if job.order == 2 else ws.itemsize * space.dim
    shared, each = (0, eigh_bytes) if job.order <= 2 and stack == 1 else subspace_bytes(space)
    job.budget.hold(shared, job.work)
    held = stack * (each + product_bytes(space, 2 * space.dim) + 48 * space.size)

    def on_chunk(entries: Array, rows: slice) -> Solved:
        targets, peaks, lengths = normalized(space, entries)
        weights, vectors, status, bounds = method(targets, rows)
        weights = ws.xp.where(significant(ws, weights, job.tol), weights * lengths * peaks, 0.0)
        terms = canonical(space, Terms(weights, vectors), positive)
        as_returned = Terms(ws.widest.cast(terms.weights) / peaks / lengths, terms.vectors)
        errors = ws.cast(errors_of(space, targets, as_returned))
        return Solved(*terms, errors, ws.xp.zeros_like(errors), status, bounds)

    return joined(job, map_chunks(job, on_chunk, cost._replace(held=held), stack), width, stack)


def joined(job: Job, parts: list[Solved], width: int | None, stack: int = 1) -> Solved:
    """The parts as one batch at home, padded to its longest batch element or to `width`."""
    ws, lone = job.ws, math.prod(job.batch) == stack and not width
    if lone and ws is job.home and job.skew is None:
        return parts[0]
    with ws.scope():
        none = ws.zeros(0)
        parts = parts or [
            Solved(
                ws.zeros(0, stack, 0), ws.zeros(0, job.space.dim, 0), none, none, ws.arange(0), ws.arange(0)
            )
        ]
        if not lone:
            longest = width or max(part.vectors.shape[-1] for part in parts)
            for at, part in enumerate(parts):  # in place, or the batch would be held three times
                parts[at] = _padded(ws, part, longest)
        solved = Solved(*map(job.to_home, join(ws, parts)))
    if job.skew is None:
        return solved
    # No symmetric sum can fit the input's own asymmetry, so it is part of the residual.
    xp = job.home.xp
    with job.home.scope():
        skew = xp.max(xp.reshape(job.skew, (-1, stack)), axis=-1)
        return solved._replace(residuals=xp.hypot(solved.residuals, skew))


def _padded(ws: Workspace, part: Solved, width: int) -> Solved:
    """Even the vectors that only pad a batch element have unit norm."""
    weights, vectors = ws.pad(part.weights, width), ws.pad(part.vectors, width)
    used, first = ws.xp.any(weights != 0, axis=1, keepdims=True), ws.cast(ws.arange(vectors.shape[1]) == 0)
    return part._replace(weights=weights, vectors=ws.xp.where(used, vectors, first[:, None]))


def assemble(
    job: Job, solved: Solved, history: list[float], method: str, joint: bool = False
) -> tuple[Decomposition, float]:
    """The result, and its largest residual."""
    xp, width, residuals = job.home.xp, solved.vectors.shape[-1], solved.residuals
    batch = job.batch[:-1] if joint else job.batch
    with job.home.scope():
        worst = float(xp.max(residuals)) if residuals.shape[0] else 0.0
        met = residuals + _SURE * solved.standard_errors <= job.tol
        status = measured_status(solved.status, met)
        lower = (
            (xp.reshape(solved.lower_bounds, batch) if batch else int(solved.lower_bounds[0]))
            if method == "search"
            else None
        )
        result = Decomposition(
            weights=xp.reshape(solved.weights, (*job.batch, width)),
            vectors=job.on_all_variables(xp.reshape(solved.vectors, (*batch, job.space.dim, width))),
            order=job.order,
            residual=xp.reshape(residuals, batch) if batch else worst,
            converged=xp.reshape(met, batch) if batch else bool(met[0]),
            passes=len(history),
            history=(*history[:-1], worst) if history else (),
            rank_lower_bound=lower,
            method=method,
            status=xp.reshape(status, batch) if batch else int(status[0]),
            residual_uncertainty=xp.reshape(solved.standard_errors, batch)
            if batch
            else float(solved.standard_errors[0]),
        )
    return result, worst
