"""The public packed tensor."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from steroid._core.arguments import flag, valid_order, whole_number
from steroid._core.arrays import Array, as_real, is_lazy, namespace
from steroid._core.checks import refuse_if, require_finite
from steroid._core.errors import InputError
from steroid._core.lazy import map_batches
from steroid._core.memory import Budget
from steroid._core.tracing import untraced
from steroid._core.workspace import Workspace, floats, is_deferred, on_host
from steroid._plots.directions import plot_glyph
from steroid._polynomials.map import accept_points, as_polynomial_map
from steroid._tensor import dense, moments, tables
from steroid._tensor.conversions import Conversions
from steroid._tensor.entries import Entries, unique_entries
from steroid._tensor.evaluate import evaluate, frobenius_norm
from steroid._tensor.moments import Sampled
from steroid._tensor.space import Space


@untraced
class SymmetricTensor(Conversions):
    """A real symmetric tensor, or a batch of them, stored as its N = C(n+d-1, d) unique entries.

    Parameters
    ----------
    values : array_like, shape (..., N)
        Tensor entries, in the order of ``itertools.combinations_with_replacement(range(dim), order)``.
        Leading axes are a batch. A floating-point array is kept as it is, not copied.
    dim : int
        The size n of each mode.
    order : int
        The number d of modes, from 1 to 64.
    allow_nan : bool
        Let NaN stand for unknown entries. Only a function that is given a `mask` then takes the tensor.

    See Also
    --------
    decompose, low_rank, z_eigenpairs : What take it.
    load : Read one from a file.

    Examples
    --------
    >>> import steroid
    >>> steroid.SymmetricTensor([1, 2, 3], dim=2, order=2).to_dense()
    array([[1., 2.],
           [2., 3.]])
    """

    _was_sampled = False  # it was packed from samples; ask `_is_from_samples`
    _is_whitened = False  # whoever made it has conditioned its samples as well as they can be

    def __init__(self, values: Any, dim: int, order: int, *, allow_nan: bool = False) -> None:
        self._dim = whole_number(dim, "dim")
        self._order = valid_order(order)
        allow_nan = flag(allow_nan, "allow_nan")
        array = as_real(values, "values")
        size = tables.count(self._dim, self._order)
        if array.ndim == 0 or array.shape[-1] != size:
            raise InputError(
                f"a tensor with dim={dim} and order={order} has {size} unique entries, but values has "
                f"shape {tuple(array.shape)}"
            )
        self._stored: Array | Entries | Sampled = floats(array, "values")
        # A broadcast view can be too large even to scan. Whatever would use it refuses it.
        if not is_deferred(array) and Budget().allows(math.prod(array.shape)):
            with self._workspace().device_scope():
                if allow_nan:
                    refuse_if(namespace(array).isinf(self._stored), "values contains infinite values")
                else:
                    require_finite(self._stored, "values")

    @classmethod
    def from_dense(
        cls, array: Any, *, order: int | None = None, symmetrize: bool = False
    ) -> "SymmetricTensor":
        """Pack a dense tensor.

        Parameters
        ----------
        array : array_like, shape (..., n, ..., n)
        order : int, optional
            The number of trailing axes that form a tensor; the others are a batch. By default, all.
        symmetrize : bool
            Average over all permutations of the modes, where asymmetry would otherwise be an error.

        Examples
        --------
        >>> import steroid
        >>> steroid.SymmetricTensor.from_dense([[1, 4], [0, 3]], symmetrize=True).values
        array([1., 2., 3.])
        """
        array = as_real(array, "the tensor")
        dim, modes = dense.cube_shape(array, order)
        if is_lazy(array):
            [values] = map_batches(
                lambda block: [cls.from_dense(block, order=modes, symmetrize=symmetrize).values],
                array,
                modes,
                [((tables.count(dim, modes),), float)],
            )
            return cls(values, dim, modes)
        ws = Workspace.of(array)
        with ws.scope():
            values, _ = dense.pack(Space(ws, dim, modes), array, symmetrize, ws.budget())
        return cls(values, dim, modes)

    @classmethod
    def from_samples(
        cls,
        samples: Any,
        order: int,
        *,
        kind: str = "moment",
        weights: Any = None,
        implicit: bool | None = None,
    ) -> "SymmetricTensor":
        """Build a moment or cumulant tensor, a block of the samples at a time.

        Parameters
        ----------
        samples : array_like, shape (..., m, n)
            One observation per row. Means divide by m, with no bias correction. A Dask array (m, n) is
            reduced chunk by chunk; a batch of such arrays gives a lazy batch of packed tensors.
        order : int
            Any order for moments; up to 12 for cumulants, and up to 4 for implicit ones.
        kind : {"moment", "central", "cumulant"}
        weights : array_like, shape (..., m) or (m,), optional
            Not negative. Only their ratios count.
        implicit : bool, optional
            Keep the samples, not copied, and form the tensor only if `values`, `to_dense` or `decompose`
            asks. By default a copy of them is kept where packing would be slow or refused.

        Examples
        --------
        >>> import steroid
        >>> steroid.SymmetricTensor.from_samples([[-1], [1]], 4, kind="cumulant").values
        array([-2.])
        """
        data = floats(samples, "samples")
        order = valid_order(order)
        implicit = None if implicit is None else flag(implicit, "implicit")
        if is_lazy(data) and data.ndim > 2:
            if implicit or np.ndim(weights) > 1:
                raise InputError("a Dask batch of samples is always packed, and takes weights of shape (m,)")
            [values] = map_batches(
                lambda block: [cls.from_samples(block, order, kind=kind, weights=weights).values],
                data,
                2,
                [((tables.count(data.shape[-1], order),), float)],
            )
            return cls(values, data.shape[-1], order)
        stored = moments.sampled(data, order, kind, weights, implicit)
        ws = Workspace.of(stored.rows.like)
        if not (stored.is_better_kept() if implicit is None else implicit):
            tensor = cls(stored.packed(ws.budget()), data.shape[-1], order)
            tensor._was_sampled = True
            return tensor
        if not implicit and stored.samples is data and not is_lazy(data):
            with ws.scope():
                stored = stored._replace(samples=ws.xp.astype(data, data.dtype, copy=True))
        return cls._holding(stored, data.shape[-1], order)

    @classmethod
    def from_entries(cls, indices: Any, values: Any, dim: int) -> "SymmetricTensor":
        """Build a tensor from some of its entries; the rest are zero.

        The list is kept as it is until `values` or `to_dense` is asked for, and `decompose` packs only
        the variables that it touches.

        Parameters
        ----------
        indices : array_like of int, shape (nnz, d)
            Zero-based, each row in any permutation. Rows that name the same entry must agree.
        values : array_like, shape (..., nnz)
        dim : int

        Examples
        --------
        >>> import steroid
        >>> steroid.SymmetricTensor.from_entries([[1, 0]], [5], dim=2).to_dense()
        array([[0., 5.],
               [5., 0.]])
        """
        dim = whole_number(dim, "dim")
        entries = unique_entries(indices, values, dim)
        return cls._holding(entries, dim, entries.indices.shape[1])

    @classmethod
    def from_polynomial(cls, polynomial: Any) -> "SymmetricTensor":
        """Build the tensor A for which A x^d is a homogeneous polynomial.

        Parameters
        ----------
        polynomial : PolynomialMap, str or SymPy expression
            Several outputs give a batch, shape (outputs, N).

        Examples
        --------
        >>> import steroid
        >>> steroid.SymmetricTensor.from_polynomial("x^2 + 6*x*y").values
        array([1., 3., 0.])
        """
        polynomial = as_polynomial_map(polynomial)
        powers, coefficients = polynomial._nonzero_terms()
        degrees = np.unique((powers if len(powers) else polynomial.powers).sum(axis=1)).tolist()
        if len(degrees) != 1 or degrees == [0]:
            raise InputError(f"the polynomial must be homogeneous and not constant; it has degrees {degrees}")
        indices = tables.entries_of(powers, degrees[0])
        ws = Workspace.of(coefficients)
        with ws.scope():
            values = coefficients / ws.from_host(tables.multiplicities_of(indices))
        return cls.from_entries(indices, values[0, :] if values.shape[0] == 1 else values, powers.shape[1])

    @property
    def values(self) -> Array:
        """The unique entries, shape (..., N)."""
        stored = self._stored
        if isinstance(stored, Sampled):
            return stored.packed(self._workspace().budget())
        return stored.packed(self._dim, self._workspace().budget()) if isinstance(stored, Entries) else stored

    @property
    def dim(self) -> int:
        """The size n of each mode."""
        return self._dim

    @property
    def order(self) -> int:
        """The number d of modes."""
        return self._order

    def __call__(self, points: Any) -> Array:
        """Evaluate the form A x^d. Samples and sparse entries are not packed for it.

        Parameters
        ----------
        points : array_like, shape (m, n) or (n,)

        Returns
        -------
        array, shape (..., m) or (...)

        Examples
        --------
        >>> import steroid
        >>> steroid.SymmetricTensor.from_polynomial("x^2 + 6*x*y")([[1, 1], [2, 0]])
        array([7., 4.])
        """
        if is_lazy(self._numbers):
            return self._lazily(lambda tensor: tensor(points), np.shape(points)[:-1])
        ws = self._workspace()
        with ws.scope():
            points = accept_points(ws, points, self._dim)
            columns = points[:, None] if points.ndim == 1 else points.mT
            values = evaluate(Space(ws, self._dim, self._order), self._stored, columns)
            return values[..., 0] if points.ndim == 1 else values

    def to_dense(self) -> Array:
        """Expand to shape (..., n, ..., n).

        Examples
        --------
        >>> import steroid
        >>> steroid.SymmetricTensor([1, 2, 3, 4], dim=2, order=3).to_dense().shape
        (2, 2, 2)
        """
        if is_lazy(self._numbers):
            return self._lazily(SymmetricTensor.to_dense, (self._dim,) * self._order)
        ws = self._workspace()
        with ws.scope():
            return dense.unpack(ws, self.values, self._dim, self._order)

    def norm(self) -> Array:
        """The Frobenius norm of the dense tensor, shape (...). For m kept samples it costs m^2 n.

        Examples
        --------
        >>> import steroid
        >>> float(steroid.SymmetricTensor([1, 2, 0], dim=2, order=2).norm())
        3.0
        """
        if is_lazy(self._numbers):
            return self._lazily(SymmetricTensor.norm, ())
        ws = self._workspace()
        with ws.scope():
            return frobenius_norm(Space(ws, self._dim, self._order), self._stored)

    def plot(self, result: Any = None, *, ax: Any = None) -> Any:
        """Draw a tensor with n=3 as a glyph, whose radius along u is ``|A u^d|``. Negative lobes are grey.

        Parameters
        ----------
        result : Decomposition or ZEigenpairs, optional
            Its directions are drawn as lines, dotted where the weight or value is negative.
        ax : matplotlib Axes with ``projection="3d"``, optional
            By default a new figure's.

        Returns
        -------
        The axes drawn on.

        Examples
        --------
        >>> import steroid
        >>> crossing = steroid.SymmetricTensor.from_polynomial("x^4 + (0.6*y + 0.8*z)^4")
        >>> axes = crossing.plot(steroid.low_rank(crossing))
        """
        if self._dim != 3 or self._numbers.ndim > 1:
            raise InputError(f"plot draws one tensor with dim=3, not {self!r}")
        terms = None
        if result is not None:
            if not hasattr(result, "vectors") or result.vectors.shape[:-1] != (3,):
                raise InputError("result must be the Decomposition or ZEigenpairs of one tensor with dim=3")
            sizes = result.weights if hasattr(result, "weights") else result.values
            terms = on_host(sizes, "result"), on_host(result.vectors, "result")
        return plot_glyph(SymmetricTensor(on_host(self.values, "values"), 3, self._order), terms, ax)

    def __repr__(self) -> str:
        facts = [f"dim={self._dim}", f"order={self._order}"]
        if batch := tuple(self._numbers.shape[:-1]):
            facts.append(f"batch={batch}")
        if isinstance(self._stored, Sampled):
            facts.append(f"implicit from {self._stored.samples.shape[-2]} samples")
        return f"SymmetricTensor({', '.join(facts)}, dtype={self._numbers.dtype})"

    def __getstate__(self) -> dict[str, Any]:
        """Plain containers, so that a pickle names no private class."""
        stored = self._stored
        return vars(self) | {"_stored": stored._asdict() if isinstance(stored, Entries | Sampled) else stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state["_stored"]
        if isinstance(stored, dict):
            stored = Entries(**stored) if "indices" in stored else Sampled(**stored)
        vars(self).update(state, _stored=stored)

    @classmethod
    def _holding(cls, stored: Array | Entries | Sampled, dim: int, order: int) -> "SymmetricTensor":
        """For what has been checked already."""
        tensor = cls.__new__(cls)
        tensor._stored = stored
        tensor._dim = dim
        tensor._order = order
        return tensor

    @property
    def _is_from_samples(self) -> bool:
        """Whether it is a statistic of samples, packed or not, so that its errors are theirs."""
        return (self._was_sampled or isinstance(self._stored, Sampled)) and not self._is_whitened

    @property
    def _leaves(self) -> tuple[Array, ...]:
        """The arrays that derivatives flow to. Each has the batch axes."""
        stored = self._stored
        if isinstance(stored, Sampled):
            return (stored.samples,) if stored.weights is None else (stored.samples, stored.weights)
        return (self._numbers,)

    def _with_leaves(self, first: Array, second: Array | None = None) -> "SymmetricTensor":
        stored = self._stored
        if isinstance(stored, Sampled):
            first = stored._replace(samples=first, weights=second)
        elif isinstance(stored, Entries):
            first = stored._replace(values=first)
        return self._holding(first, self._dim, self._order)

    def _with_values(self, values: Array) -> "SymmetricTensor":
        """A packed tensor with other values, which came from samples if these did."""
        tensor = self._holding(values, self._dim, self._order)
        tensor._was_sampled = self._is_from_samples
        return tensor

    @property
    def _numbers(self) -> Array:
        """An array (..., k) with the tensor's batch axes, library, dtype and device."""
        if isinstance(self._stored, Sampled):
            return self._stored.rows.like
        return self._stored.values if isinstance(self._stored, Entries) else self._stored

    def _lazily(self, method: Callable[["SymmetricTensor"], Array], shape: tuple[int, ...]) -> Array:
        dim = self._dim
        order = self._order
        return map_batches(
            lambda block: [method(SymmetricTensor(block, dim, order))], self.values, 1, [(shape, float)]
        )[0]

    def _workspace(self) -> Workspace:
        return Workspace.of(self._numbers)
