"""The result of a decomposition."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from steroid._core.arrays import Array, chunks, is_lazy, namespace
from steroid._core.errors import InputError
from steroid._core.lazy import map_batches
from steroid._core.status import HasStatus, describe_status
from steroid._core.tracing import untraced
from steroid._core.workspace import Workspace, is_deferred, on_host
from steroid._dispatch.movable import Movable
from steroid._plots.directions import plot_field
from steroid._plots.results import plot_decomposition
from steroid._polynomials.map import accept_points
from steroid._tensor import tables
from steroid._tensor.power_matrix import product_bytes
from steroid._tensor.space import Space
from steroid._tensor.sums import sum_of_terms
from steroid._tensor.symmetric import SymmetricTensor


@untraced
@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(HasStatus, Movable):
    """The terms of ``A = sum_i weights[i] * vectors[:, i]^order``. It unpacks as ``weights, vectors``.

    Attributes
    ----------
    weights : array, shape (..., R)
        By falling magnitude. In a batch, shorter decompositions are padded with zeros.
    vectors : array, shape (..., n, R)
        Unit columns, each with its largest entry positive.
    order : int
    residual : float, or array of shape (...)
        The Frobenius norm of the error over that of the tensor, measured on these terms.
    residual_uncertainty : float, or array of shape (...)
        The standard error of `residual`. It is 0 unless the tensor was never formed.
    converged : bool, or array of shape (...)
        Whether the residual, plus three times its uncertainty, is within `tol`.
    status : Status, array of shape (...), or None
        How the work ended. None if the terms have not converged, and were built by hand or by release 0.1.
    method : {"tree", "elimination", "interpolation", "search"}, or None
        What made the terms; the last is `low_rank`. None if they were built by hand or saved without it.
    passes : int
        The passes made; in a batch, by the batch element that needed most.
    history : tuple of float
        The residual after each pass; in a batch, the largest. A pass with no fit gives its tail's norm.
    rank_lower_bound : int, array of shape (...), or None
        From `low_rank`: no sum of fewer terms comes within `tol`.
    spectrum : array of shape (m,), or None
        For one tensor and ``rank="auto"``, the singular values that chose the rank, over the largest.

    See Also
    --------
    decompose, low_rank : What return it.
    save : Write it to a file.

    Examples
    --------
    >>> import steroid
    >>> weights, vectors = steroid.decompose([[2.0, 0.0], [0.0, -3.0]])
    >>> weights
    array([-3.,  2.])
    """

    weights: Array
    vectors: Array
    order: int
    residual: Any
    converged: Any
    passes: Any
    history: tuple[float, ...] = ()
    rank_lower_bound: Any = None
    method: str | None = None
    residual_uncertainty: Any = 0.0
    spectrum: Array | None = None
    status: Any = None

    # This records the sum's entries for automatic differentiation, where the terms' derivatives would not do.
    _record_sum: ClassVar[Any] = None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.weights, self.vectors))

    def __call__(self, points: Any) -> Array:
        """Evaluate the form A x^d.

        Parameters
        ----------
        points : array_like, shape (m, n) or (n,)

        Returns
        -------
        array, shape (..., m) or (...)

        Examples
        --------
        >>> import steroid
        >>> steroid.decompose([[2.0, 0.0], [0.0, -3.0]])([[1, 1], [2, 0]])
        array([-1.,  8.])
        """
        if is_lazy(self.weights):
            return self._lazily(lambda terms: terms(points), np.shape(points)[:-1])
        if self._record_sum is not None:
            return self.to_packed()(points)
        ws = Workspace.of(self.weights)
        with ws.scope():
            points = accept_points(ws, points, self.vectors.shape[-2])
            rows = points[None, :] if points.ndim == 1 else points
            # A few blocks of memory hold the products of this many points with all the vectors.
            bytes_per_point = ws.itemsize * max(1, math.prod(self.weights.shape))
            step = max(64, 4 * ws.block_bytes // bytes_per_point)
            pieces = []
            for part in chunks(rows.shape[-2], step) or [slice(None)]:
                projections = rows[..., part, :] @ self.vectors
                pieces.append(projections**self.order @ self.weights[..., None])
            values = ws.xp.concat(pieces, axis=-2)[..., 0]
            return values[..., 0] if points.ndim == 1 else values

    def to_packed(self) -> SymmetricTensor:
        """Sum the terms into a `SymmetricTensor`.

        Examples
        --------
        >>> import steroid
        >>> steroid.decompose([[2.0, 0.0], [0.0, -3.0]]).to_packed().values
        array([ 2.,  0., -3.])
        """
        dim, width = self.vectors.shape[-2:]
        if is_lazy(self.weights):
            values = self._lazily(lambda terms: terms.to_packed().values, (tables.count(dim, self.order),))
            return SymmetricTensor(values, dim, self.order)
        ws = Workspace.of(self.weights)
        space = Space(ws, dim, self.order)
        tensor_count = math.prod(self._batch)
        size = tensor_count * product_bytes(space, width) // 2 + tables.table_bytes(dim, self.order)
        ws.budget().require(size, f"a packed tensor with n={dim}, d={self.order}")
        # A joint result has one set of vectors for its whole stack of tensors.
        batch_size = math.prod(self.vectors.shape[:-2])
        stack = tensor_count // max(1, batch_size)
        with ws.scope():
            weights = ws.xp.reshape(self.weights, (batch_size, stack, width))
            vectors = ws.xp.reshape(self.vectors, (batch_size, dim, width))
            sums = sum_of_terms(space, weights, vectors, ws)
            sums = ws.xp.reshape(sums, (*self._batch, space.size))
            if self._record_sum is not None:
                sums = self._record_sum(ws.backend.detach(sums))
            return SymmetricTensor(sums, dim, self.order)

    def to_dense(self) -> Array:
        """Sum the terms into an array of shape (..., n, ..., n).

        Examples
        --------
        >>> import steroid
        >>> steroid.decompose([3.0, 4.0]).to_dense().round(6)
        array([3., 4.])
        """
        return self.to_packed().to_dense()

    def to_cp(self) -> tuple[Array, list[Array]]:
        """The weights (R,) and one factor matrix (n, R) per mode.

        TensorLy takes the pair as it is. For pyttb, use ``pyttb.ktensor(factors, weights)``.

        Examples
        --------
        >>> import steroid
        >>> weights, factors = steroid.decompose([[2.0, 0.0], [0.0, -3.0]]).to_cp()
        >>> [factor.shape for factor in factors]
        [(2, 2), (2, 2)]
        """
        self._require_single("to_cp")
        return self.weights, [self.vectors] * self.order

    def plot(self, ax: Any = None, *, axis: int = 2, index: int | None = None, affine: Any = None) -> Any:
        """Draw the weights, with matplotlib; and the residual by pass, or the spectrum that chose the rank.

        A batch (X, Y) or (X, Y, Z) in 2 or 3 dimensions is a field. One slice of it is drawn, with a line
        for each positive term: red along x, green along y and blue along z.

        Parameters
        ----------
        ax : pair of matplotlib Axes, optional
            By default a new figure's. A single Axes gets the weights alone, or the field.
        axis, index : int, optional
            For a field, the axis across the slice and the slice's place on it: by default the middle.
        affine : array_like of shape (4, 4), optional
            For an image whose vectors are in the scanner's frame, the image's affine.

        Returns
        -------
        The axes drawn on.

        Examples
        --------
        >>> import steroid
        >>> weights_axes, residual_axes = steroid.decompose([[2.0, 0.0], [0.0, -3.0]]).plot()
        """
        weights = on_host(self.weights, "weights")
        if self._batch:
            return plot_field(weights, on_host(self.vectors, "vectors"), ax, axis, index, affine)
        spectrum = None if self.spectrum is None else on_host(self.spectrum, "spectrum")
        return plot_decomposition(weights, self.history, spectrum, ax)

    def _padded(self, width: int) -> "Decomposition":
        """The same with more columns, which have zero weights and the first axis for their vectors."""
        ws = Workspace.of(self.weights)
        dim, used = self.vectors.shape[-2:]
        is_first_axis = (ws.arange(dim)[:, None] == 0) & (ws.arange(width) >= used)
        vectors = ws.xp.where(is_first_axis, 1.0, ws.pad(self.vectors, width))
        return replace(self, weights=ws.pad(self.weights, width), vectors=vectors)

    def _with_own_sum(self, record_sum: Callable[[Array], Array]) -> "Decomposition":
        """The same terms, whose sum gets its derivative from `record_sum` and not from them."""
        result = replace(self)
        vars(result)["_record_sum"] = record_sum
        return result

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_record_sum", None)
        return state

    def _lazily(self, method: Callable[["Decomposition"], Array], shape: tuple[int, ...]) -> Array:
        """The Dask array of `method`, which gives an array of this `shape` for each batch element."""
        # A task that named `self` would carry the whole graph.
        order = self.order

        def on_block(block: Array) -> list[Array]:
            return [method(Decomposition(block[..., 0, :], block[..., 1:, :], order, None, None, 0))]

        stacked = namespace(self.weights).concat([self.weights[..., None, :], self.vectors], axis=-2)
        return map_batches(on_block, stacked, 2, [(shape, float)])[0]

    def _require_single(self, method: str) -> None:
        if self.weights.ndim > 1:
            raise InputError(f"{method} takes one decomposition, not a batch of shape {self._batch}")

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self.weights.shape[:-1])

    def __repr__(self) -> str:
        dim, terms = self.vectors.shape[-2:]
        facts = [f"terms={terms}", f"dim={dim}", f"order={self.order}"]
        if self._batch:
            facts.insert(0, f"batch={self._batch}")
        facts += self._residual_facts()
        if self.status is not None and not is_deferred(self.status):
            status = describe_status(on_host(self.status, "status"))
            is_several = self._batch and not isinstance(self.status, int)
            facts.append(f"status=({status})" if is_several else f"status={status}")
        if isinstance(self.rank_lower_bound, int):
            facts.append(f"rank_lower_bound={self.rank_lower_bound}")
        if self.method is not None:
            facts.append(f"method={self.method!r}")
        return f"Decomposition({', '.join(facts)})"

    def _residual_facts(self) -> list[str]:
        if isinstance(self.residual, float):
            residual = f"residual={self.residual:.1e}"
            if self.residual_uncertainty:
                residual += f" +- {self.residual_uncertainty:.0e} (estimated)"
            return [residual, f"converged={self.converged}"]
        if is_deferred(self.residual):
            return ["lazy"]
        total = math.prod(self.residual.shape)
        if total == 0:
            return []
        residual = f"residual<={on_host(self.residual, 'residual').max():.1e}"
        if np.any(on_host(self.residual_uncertainty, "the uncertainty")):
            residual += " (estimated)"
        return [residual, f"converged={on_host(self.converged, 'converged').sum()}/{total}"]
