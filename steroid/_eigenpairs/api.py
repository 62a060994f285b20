"""`z_eigenpairs`."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from steroid._core.arguments import flag, one_of, positive_number, whole_number
from steroid._core.arrays import Array, dot, norm
from steroid._core.context import Context
from steroid._core.errors import InputError
from steroid._core.lazy import Output
from steroid._core.progress import warn
from steroid._core.protocol import Backend
from steroid._core.tracing import untraced
from steroid._core.workspace import Workspace
from steroid._dispatch.chunks import Cost, map_chunks
from steroid._dispatch.derivatives import Source, recorded
from steroid._dispatch.implicit import falls_apart, is_implicit, map_forms
from steroid._dispatch.job import Job, Settings
from steroid._dispatch.run import Task, run
from steroid._eigenpairs.bound import bound_bytes
from steroid._eigenpairs.gradients import pair_sensitivity
from steroid._eigenpairs.maxima import maxima_bytes, repeated_bytes
from steroid._eigenpairs.method import Extremes, all_pairs, implicit_extremes, packed_extremes, with_flatness
from steroid._eigenpairs.morse import DEGENERATE, index_of
from steroid._eigenpairs.result import ZEigenpairs
from steroid._tensor.form import Form
from steroid._tensor.hutchinson import hutchinson_estimate
from steroid._tensor.implicit import Implicit
from steroid._tensor.packed import Packed, contraction_bytes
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
    certify: bool = False,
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

    The search makes new starts until they stop finding new pairs, or its effort runs out. `certify` turns
    that into a proof where it can. A continuum of pairs is represented by a few.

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
    certify : bool
        With `count`, also find `bound`, which no unit vector passes. Without, track a path to every complex
        pair on the host, and set `complete`. Both are checks in floating point, not in interval arithmetic.
    tol : float, optional
        The largest residual of a pair, relative to the tensor's norm: by default 1e-12 in float64 and
        1e-5 in float32.
    effort : float
        Scales the bound on the number of starts, and on that of paths: 20,000 with `certify`.
    order, max_memory, symmetrize, backend, workers, progress
        As for `decompose`.

    Returns
    -------
    ZEigenpairs
        With `values` (..., k), `vectors` (..., n, k), `residuals`, `morse_indices` and `saturated`.
        Where fewer than `count` are found, the values are NaN and the vectors zero. At even orders each
        vector's largest entry is positive. At odd orders and without `count`, of x and -x the one is given
        whose value is not negative. It unpacks as ``values, vectors``.

    Raises
    ------
    TooLargeError
        If `certify` without `count` takes more paths than `effort` allows: ((d-1)^n - 1) / (d-2) of them.

    Warns
    -----
    ConvergenceWarning
        If the result is not `saturated`.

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
    task = _Eigenpairs(count, sign, flag(certify, "certify"), positive_number(effort, "effort"))
    return run(task, tensor, Settings(order, tol, symmetrize, backend, max_memory, workers, progress))


class _Pairs(NamedTuple):
    values: Array  # (B, k)
    vectors: Array  # (B, n, k)
    residuals: Array  # (B, k)
    morse_indices: Array  # (B, k)
    saturated: Array  # (B,)
    certificate: Array  # (B,): the bound; or without `count`, one where the pairs are complete


@dataclass(frozen=True)
class _Eigenpairs(Task[ZEigenpairs]):
    count: int | None
    sign: float
    certify: bool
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
        each = (self.count,)
        outputs: dict[str, Output] = {
            "values": (each, float),
            "vectors": ((dim, self.count), float),
            "residuals": (each, float),
            "morse_indices": (each, int),
            "saturated": ((), bool),
        }
        return outputs | ({"bound": ((), float)} if self.certify else {})

    def from_outputs(self, arrays: dict[str, Array], order: int) -> ZEigenpairs:
        return ZEigenpairs(**arrays)

    def solve(self, job: Job, fixed: bool) -> ZEigenpairs:
        ws, home, count = job.ws, job.home, self.count
        if count is None and job.batch:
            raise InputError(f"for a batch, here of shape {job.batch}, z_eigenpairs needs count")
        is_unformed = count and (is_implicit(job) or falls_apart(job))
        parts = map_forms(job, partial(self._implicit, job)) if is_unformed else self._packed(job)
        with ws.scope():
            none, vectors = ws.zeros(0, count or 0), ws.zeros(0, job.space.dim, count or 0)
            empty = _Pairs(none, vectors, none, ws.count(vectors.mT != 0), ws.zeros(0) > 0, ws.zeros(0))
            pairs = join(ws, parts or [empty])
            unsaturated = int(ws.count(~pairs.saturated))
        if unsaturated:
            whose = f" for {unsaturated} of {math.prod(job.batch)} tensors" if job.batch else ""
            warn(f"the search could not rule out further pairs{whose}, so it is not saturated; raise effort")
        with home.scope():
            pairs = _Pairs(
                *(home.xp.reshape(job.to_home(own), (*job.batch, *own.shape[1:])) for own in pairs)
            )
            certificate = pairs.certificate if job.batch else float(pairs.certificate)
            return ZEigenpairs(
                pairs.values,
                job.on_all_variables(pairs.vectors),
                pairs.residuals,
                pairs.saturated if job.batch else bool(pairs.saturated),
                pairs.morse_indices,
                bound=certificate if self.certify and count else None,
                complete=bool(certificate) if self.certify and not count else None,
            )

    def with_derivatives(self, result: ZEigenpairs, source: Source) -> ZEigenpairs:
        found = result.values == result.values
        values, vectors = recorded(source, result.values, result.vectors, found, pair_sensitivity)
        return replace(result, values=values, vectors=vectors)

    def _packed(self, job: Job) -> list[_Pairs]:
        # In float32, a shallow maximum cannot be told from a flat point, nor two near pairs from one.
        space, count, context = job.space.within(job.ws.widest), self.count, job.context(self.effort)
        cost = Cost(contraction_bytes(space, 1) + 48 * space.size, blocks=_BLOCKS, unknowns=3 * space.dim)
        if count and space.order > 2:
            used = maxima_bytes(space, count, self.effort)
            used += repeated_bytes(space, count, self.effort) if job.batch else 0
            job.budget.require(used, f"z_eigenpairs with n={space.dim}, d={space.order}")
            cost = cost._replace(used=max(used, bound_bytes(space) * self.certify))

        def on_chunk(entries: Array, rows: slice) -> _Pairs:
            targets, peaks, lengths = normalized(space, space.ws.cast(entries[:, 0, :]))
            form = Packed.of(space, targets)
            if count:
                pairs = self._extremes(
                    job, form, packed_extremes(form, count, self.sign, self.certify, context)
                )
            else:
                pairs = self._of_every_kind(job, form, context)
            return self._scaled(job.ws, self._scaled(space.ws, pairs, lengths), peaks)

        return map_chunks(job, on_chunk, cost)

    def _implicit(self, job: Job, form: Implicit, row: slice) -> _Pairs:
        assert self.count
        ws, dim, _ = form.space
        job.budget.require(_COLUMN_COPIES * ws.itemsize * dim * (self.count + 1), "z_eigenpairs")
        length = math.sqrt(
            max(form.squared_norm() or hutchinson_estimate(form, form.contracted, _FEW_PROBES)[0], 0.0)
        )
        form, zero = form.over(length or 1.0), ws.zeros(1)
        found = Extremes(ws.zeros(1, dim, self.count), None, zero == 0, zero)
        if length:
            found = implicit_extremes(form, self.count, self.sign, self.certify, job.context(self.effort))
        pairs = self._extremes(job, form, with_flatness(form, found, self.sign))
        return self._scaled(ws, pairs, zero[:, None] + form.scale)

    def _extremes(self, job: Job, form: Form, found: Extremes) -> _Pairs:
        ws, xp = form.space.ws, form.space.ws.xp
        vectors = found.vectors if job.order % 2 else found.vectors * leading_signs(ws, found.vectors)
        is_found = xp.any(vectors != 0, axis=1)
        values, residuals = (xp.where(is_found, own, xp.nan) for own in _measured(form, vectors))
        indices = (
            xp.astype(is_found & ~found.is_flat, xp.int64) * (job.dim if self.sign > 0 else 1) + DEGENERATE
        )
        bound = self.sign * found.bound if self.certify else ws.zeros(vectors.shape[0])
        return _Pairs(values, vectors, residuals, indices, found.saturated, bound)

    def _of_every_kind(self, job: Job, form: Packed, context: Context) -> _Pairs:
        ws, xp, unused = form.space.ws, form.space.ws.xp, job.dim - form.space.dim
        vectors, indices, saturated, complete = all_pairs(form, self.certify, context)
        values, residuals = _measured(form, vectors)
        if vectors.shape[-1]:
            signs = leading_signs(ws, vectors)
            if job.order % 2:  # at -x the form rises wherever it falls at x
                signs = xp.where(values[:, None, :] == 0, signs, ws.sign(values)[:, None, :])
                turned = (signs[:, 0, :] < 0) & (indices >= 0)
                values, indices = xp.abs(values), xp.where(turned, form.space.dim - 1 - indices, indices)
            vectors = vectors * signs
        if unused:  # towards a variable that no entry holds, the form tends to zero
            beyond = index_of(ws, values[..., None])
            indices = xp.where((indices < 0) | (beyond < 0), DEGENERATE, indices + unused * beyond)
        ranked = xp.argsort(-self.sign * values[0, :], stable=True)
        values, vectors, residuals, indices = (
            ws.gather(own, ranked) for own in (values, vectors, residuals, indices)
        )
        is_complete = ws.zeros(1) + float(complete and not unused)
        return _Pairs(values, vectors, residuals, indices, ws.zeros(1) < float(saturated), is_complete)

    def _scaled(self, ws: Workspace, pairs: _Pairs, scales: Array) -> _Pairs:
        """For tensors times `scales` (B, 1), and in the precision of `ws`. A bound is rounded outwards."""
        certificate = pairs.certificate
        if self.count:
            certificate = (certificate + 2 * self.sign * ws.eps * ws.xp.abs(certificate)) * scales[:, 0]
        values, residuals = (ws.cast(own * scales) for own in (pairs.values, pairs.residuals))
        return pairs._replace(
            values=values,
            vectors=ws.cast(pairs.vectors),
            residuals=residuals,
            certificate=ws.cast(certificate),
        )


def _measured(form: Form, vectors: Array) -> tuple[Array, Array]:
    """The values and the residuals (B, k) at unit vectors."""
    contractions = form.ttsv(vectors)
    values = dot(contractions, vectors)
    return values[:, 0, :], norm(contractions - values * vectors, 1)
