"""Derivatives of numbers and unit vectors that make something stationary: terms, and eigenpairs.

Such a solution sees the tensor only through its contractions G = A x^(d-1). Those are linear in the tensor,
and automatic differentiation follows them to the entries or the samples. From a change of G to a change of
the solution is one more linear map, which each function describes as a `Sensitivity`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from steroid._core.arrays import Array, chunks, namespace
from steroid._core.portable import Derivative
from steroid._dispatch.implicit import is_implicit, map_forms, recorded_contractions
from steroid._dispatch.job import Job, Settings
from steroid._tensor.form import Form
from steroid._tensor.packed import Packed, contraction_bytes
from steroid._tensor.space import normalized
from steroid._tensor.symmetric import SymmetricTensor

_BLOCKS = 16  # in a chunk


class Source(NamedTuple):
    """The tensor of a call, with its gradient record."""

    tensor: SymmetricTensor
    settings: Settings
    spare_variable: bool

    def job(self, *leaves: Array) -> Job:
        """For this tensor, or for one that holds other arrays."""
        return Job(
            self.tensor._with_leaves(*leaves) if leaves else self.tensor, self.settings, self.spare_variable
        )


class Sensitivity(NamedTuple):
    """With z = solve(dG), a number changes by ``factor * x.z`` and the vectors by turn(z).

    Both maps are symmetric, on arrays (B, n, R), and for a tensor of unit norm.
    """

    factor: float
    solve: Callable[[Array], Array]
    turn: Callable[[Array], Array]


# From a form, numbers (B, 1, R) in its units and vectors (B, n, R), which are zero where a place is empty.
Analysis = Callable[[Form, Array, Array], Sensitivity]


def recorded(
    source: Source, numbers: Array, vectors: Array, used: Array, analyse: Analysis
) -> tuple[Array, Array]:
    """Numbers (..., R) and vectors (..., n, R) as functions of the tensor, where they are `used` (..., R)."""
    job = source.job()
    home, xp, used = job.home, job.home.xp, used[..., None, :]
    stacked = xp.concat([numbers[..., None, :], job.on_used_variables(vectors)], axis=-2)
    solution = xp.where(used, stacked, 0.0)  # a copy, which no later edit of the result can reach
    apply = partial(_applied, source, analyse)
    derivative = Derivative(partial(apply, _jvp), partial(apply, _vjp), is_constant=False)
    stacked = home.linearized(
        stacked, _contractions(job, solution[..., 1:, :]), derivative, solution, *source.tensor._leaves
    )
    return stacked[..., 0, :], xp.where(used, job.on_all_variables(stacked[..., 1:, :]), vectors)


def _contractions(job: Job, vectors: Array) -> Array:
    if is_implicit(job) and vectors.shape[-1]:
        return recorded_contractions(job, vectors)
    xp, space, batch_size = job.home.xp, job.space.within(job.home), math.prod(job.batch)
    form = Packed.of(space, xp.reshape(job.values, (batch_size, space.size)) * space.scales)
    return xp.reshape(form.ttsv(xp.reshape(vectors, (batch_size, *vectors.shape[-2:]))), vectors.shape)


def _jvp(sensitivity: Sensitivity, scale: Array, vectors: Array, contractions: Array) -> Array:
    xp, step = namespace(contractions), sensitivity.solve(contractions)
    along = sensitivity.factor * xp.sum(vectors * step, axis=1, keepdims=True)
    return xp.concat([along, sensitivity.turn(step) / scale], axis=1)


def _vjp(sensitivity: Sensitivity, scale: Array, vectors: Array, gradient: Array) -> Array:
    by_numbers, by_vectors = gradient[:, :1, :], gradient[:, 1:, :] / scale
    return sensitivity.solve(sensitivity.factor * by_numbers * vectors + sensitivity.turn(by_vectors))


def _applied(
    source: Source,
    analyse: Analysis,
    product: Callable[..., Array],
    direction: Array,
    solution: Array,
    *leaves: Array,
) -> Array:
    job = source.job(*leaves)
    ws, xp, batch_size, width = job.ws, job.ws.xp, math.prod(job.batch), solution.shape[-1]
    shape = (*job.batch, job.space.dim + (product is _jvp), width)
    if not batch_size * width:
        return job.home.zeros(*shape)

    def on(form: Form, scale: Array, rows: slice) -> Array:
        numbers, vectors = solutions[rows, :1, :], solutions[rows, 1:, :]
        # What arrives for padding may be NaN.
        own = xp.where(xp.any(vectors != 0, axis=1, keepdims=True), directions[rows, ...], 0.0)
        return product(analyse(form, numbers / scale, vectors), scale, vectors, own)

    with ws.scope():
        directions, solutions = (
            xp.reshape(ws.receive(array, job.home), (batch_size, *array.shape[-2:]))
            for array in (direction, solution)
        )
        if is_implicit(job):
            parts = map_forms(job, lambda form, row: on(form, form.scale, row))
        else:
            entries, parts = job.entries()[:, 0, :], []
            each = contraction_bytes(job.space, width) + 5 * ws.itemsize * (width * job.space.dim) ** 2
            for rows in chunks(batch_size, max(1, _BLOCKS * ws.block_bytes // each)):
                targets, peaks, lengths = normalized(job.space, entries[rows, :])
                parts.append(on(Packed.of(job.space, targets), (peaks * lengths)[..., None], rows))
        return job.home.xp.reshape(job.to_home(xp.concat(parts)), shape)
