"""`z_eigenpairs`."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from steroid._core.arguments import one_of, positive_number, whole_number
from steroid._core.arrays import Array, norm
from steroid._core.errors import InputError
from steroid._core.lazy import Output
from steroid._core.protocol import Backend
from steroid._core.tracing import untraced
from steroid._dispatch.chunks import Cost, map_chunks
from steroid._dispatch.derivatives import Source, recorded
from steroid._dispatch.implicit import is_implicit, map_forms
from steroid._dispatch.job import Job, Settings
from steroid._dispatch.run import Task, run
from steroid._eigenpairs.gradients import pair_sensitivity
from steroid._eigenpairs.implicit import ImplicitMaxima
from steroid._eigenpairs.maxima import Maxima, maxima_bytes, repeated_bytes
from steroid._eigenpairs.result import ZEigenpairs
from steroid._eigenpairs.stationary import Stationary
from steroid._tensor.form import Form
from steroid._tensor.hutchinson import hutchinson_estimate
from steroid._tensor.implicit import Implicit
from steroid._tensor.packed import Packed, contraction_bytes
from steroid._tensor.range_finder import leading_subspace
from steroid._tensor.space import normalized
from steroid._tensor.terms import join, leading_signs

WHICH = ("largest", "smallest")
_BLOCKS = 32  # in a chunk
_COLUMN_COPIES = 60  # of each ascent's vector, for a tensor that is not formed
_FEW_PROBES = 32  # its norm only scales the tolerance


@untraced
def z_eigenpairs(
    tensor: Any,
    count: int | None = None,
    *,
    which: str = "largest",
    order: int | None = None,
    tol: float | None = None,
    effort: float = 1.0,
    max_memory: float | None = None,
    symmetrize: bool = False,
    backend: str | Backend | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> ZEigenpairs:
    """Find real Z-eigenpairs: the stationary points of A x^d on the unit sphere.

    The search makes new starts until they stop finding new pairs, or its effort runs out. Even the
    first is no proof that no other pair exists. A continuum of pairs is represented by a few.

    Parameters
    ----------
    tensor : array_like of shape (..., n, ..., n), or SymmetricTensor
        A batch or a Dask array needs `count`. With it, high-dimensional samples and sparse entries are never
        packed.
    count : int, optional
        Find this many local maxima, the highest first. By default pairs of every kind, saddle points
        included, by falling value.
    which : {"largest", "smallest"}
        With `count`, "smallest" asks for local minima, the lowest first. Without, it reverses the order.
    tol : float, optional
        The largest residual of a pair, relative to the tensor's norm: by default 1e-12 in float64 and
        1e-5 in float32.
    effort : float
        Scales the bound on the number of starts.
    order, max_memory, symmetrize, backend, workers, progress
        As for `decompose`.

    Returns
    -------
    ZEigenpairs
        With `values` (..., k), `vectors` (..., n, k), `residuals` (..., k) and `saturated`. Where fewer
        than `count` exist, the values are NaN and the vectors zero. At even orders each vector's largest
        entry is positive. At odd orders and without `count`, of x and -x the one is given whose value is
        not negative.

    Examples
    --------
    >>> import steroid
    >>> quartic = steroid.SymmetricTensor.from_polynomial("x^4 + y^4")
    >>> steroid.z_eigenpairs(quartic).values.round(6)
    array([1. , 1. , 0.5, 0.5])
    >>> steroid.z_eigenpairs(quartic, 3, which="smallest").values.round(6)
    array([0.5, 0.5, nan])
    """
    sign = 1.0 if one_of(which, "which", WHICH) == "largest" else -1.0
    count = None if count is None else whole_number(count, "count")
    task = _Eigenpairs(count, sign, positive_number(effort, "effort"))
    return run(task, tensor, Settings(order, tol, symmetrize, backend, max_memory, workers, progress))


class _Pairs(NamedTuple):
    values: Array  # (B, k)
    vectors: Array  # (B, n, k)
    residuals: Array  # (B, k)
    saturated: Array  # (B,)


@dataclass(frozen=True)
class _Eigenpairs(Task[ZEigenpairs]):
    count: int | None
    sign: float
    effort: float

    @property
    def needs_spare_variable(self) -> bool:
        """Along a variable that no entry holds the form is zero, which may be its largest value."""
        return self.count is not None

    def outputs(self, dim: int, order: int) -> dict[str, Output]:
        if self.count is None:
            raise InputError(
                "for a Dask array, z_eigenpairs needs count, as under jax.jit; or call .compute() first"
            )
        each: Output = ((self.count,), float)
        return {
            "values": each,
            "vectors": ((dim, self.count), float),
            "residuals": each,
            "saturated": ((), bool),
        }

    def from_outputs(self, arrays: dict[str, Array], order: int) -> ZEigenpairs:
        return ZEigenpairs(**arrays)

    def solve(self, job: Job, fixed: bool) -> ZEigenpairs:
        ws, space, home, count = job.ws, job.space, job.home, self.count
        if count is None and job.batch:
            raise InputError(f"for a batch, here of shape {job.batch}, z_eigenpairs needs count")
        parts = (
            map_forms(job, partial(self._implicit, job)) if count and is_implicit(job) else self._packed(job)
        )
        with ws.scope():
            empty = ws.zeros(0, count or 0)
            pairs = join(
                ws, parts or [_Pairs(empty, ws.zeros(0, space.dim, count or 0), empty, ws.zeros(0) > 0)]
            )
        with home.scope():
            values, vectors, residuals, saturated = (
                home.xp.reshape(job.to_home(array), (*job.batch, *array.shape[1:])) for array in pairs
            )
            return ZEigenpairs(
                values, job.on_all_variables(vectors), residuals, saturated if job.batch else bool(saturated)
            )

    def with_derivatives(self, result: ZEigenpairs, source: Source) -> ZEigenpairs:
        found = result.values == result.values
        values, vectors = recorded(source, result.values, result.vectors, found, pair_sensitivity)
        return replace(result, values=values, vectors=vectors)

    def _packed(self, job: Job) -> list[_Pairs]:
        space, count = job.space, self.count
        cost = Cost(contraction_bytes(space, 1) + 48 * space.size, blocks=_BLOCKS, unknowns=3 * space.dim)
        if count and space.order > 2:
            used = maxima_bytes(space, count, self.effort)
            used += repeated_bytes(space, count, self.effort) if job.batch else 0
            job.budget.require(used, f"z_eigenpairs with n={space.dim}, d={space.order}")
            cost = cost._replace(used=used)

        def on_chunk(entries: Array, rows: slice) -> _Pairs:
            targets, peaks, lengths = normalized(space, entries[:, 0, :])
            form = Packed.of(space, targets)
            vectors, saturated = self._extremes(job, form) if count else self._every_kind(job, form)
            values, vectors, residuals = self._measured(form, vectors)
            return _Pairs(values * lengths * peaks, vectors, residuals * lengths * peaks, saturated)

        return map_chunks(job, on_chunk, cost)

    def _implicit(self, job: Job, form: Implicit, row: slice) -> _Pairs:
        assert self.count
        ws, dim, order = form.space
        job.budget.require(_COLUMN_COPIES * ws.itemsize * dim * (self.count + 1), "z_eigenpairs")
        length = math.sqrt(
            max(form.squared_norm() or hutchinson_estimate(form, form.contracted, _FEW_PROBES)[0], 0.0)
        )
        form, saturated = form.over(length or 1.0), ws.zeros(1) == 0
        if not length:
            vectors = ws.zeros(1, dim, self.count)
        elif order == 2:
            vectors = ws.pad(leading_subspace(form, 1, job.progress, self.sign)[None, ...], self.count)
        else:
            peaks, saturated = ImplicitMaxima(form, self.count, self.sign, job.context(self.effort))(form)
            vectors = peaks.vectors
        values, vectors, residuals = self._measured(form, vectors)
        return _Pairs(values * form.scale, vectors, residuals * form.scale, saturated)

    def _measured(self, form: Form, vectors: Array) -> tuple[Array, Array, Array]:
        """The values, the vectors in their final sign and order, and the residuals."""
        space, ws, xp = form.space, form.space.ws, form.space.ws.xp
        if vectors.shape[-1] and (space.order % 2 == 0 or not self.count):
            vectors = vectors * leading_signs(ws, vectors)
        contractions = form.ttsv(vectors)
        values = xp.sum(contractions * vectors, axis=1)
        residuals = norm(contractions - values[:, None, :] * vectors, 1)
        if self.count:
            values, residuals = (
                xp.where(xp.any(vectors != 0, axis=1), array, xp.nan) for array in (values, residuals)
            )
        else:
            if space.order % 2:
                vectors, values = xp.where(values < 0, -vectors, vectors), xp.abs(values)
            ranked = xp.argsort(-self.sign * values[0, :], stable=True)
            values, vectors, residuals = (ws.gather(array, ranked) for array in (values, vectors, residuals))
        return values, vectors, residuals

    def _extremes(self, job: Job, form: Form) -> tuple[Array, Array]:
        assert self.count
        ws, dim, order = form.space
        if order > 2 and dim > 1:
            peaks, saturated = Maxima(self.count, self.sign, job.context(self.effort))(form)
            return peaks.vectors, saturated
        # A linear or a quadratic form has just one local maximum, and so has a form in one variable.
        assert isinstance(form, Packed)
        xp, lengths = ws.xp, form.norms()
        if order == 2:
            values, axes = ws.backend.eigh(form.space.unfold(form.coordinates, 1))
            top = ws.columns(axes, xp.argmax(self.sign * values, axis=1, keepdims=True))
        else:
            top = self.sign * form.coordinates[..., None]
        return ws.pad(top * ws.cast(lengths > 0)[:, None, None], self.count), lengths >= 0

    def _every_kind(self, job: Job, form: Packed) -> tuple[Array, Array]:
        ws, dim, order = form.space
        saturated = True
        if order == 2:
            vectors = ws.backend.eigh(form.space.unfold(form.coordinates[0, :], 1))[1]
        elif dim == 1 or not bool(ws.xp.any(form.coordinates != 0)):
            vectors = ws.eye(dim)
        elif order == 1:
            vectors = form.coordinates.mT
        else:
            vectors, saturated = Stationary(form, job.context(self.effort)).run()
        return vectors[None, ...], ws.zeros(1) < float(saturated)
