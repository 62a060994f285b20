"""The public packed tensor."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from steroid._base.arguments import one_of, valid_order, whole_number
from steroid._base.arrays import Array, HostArray, as_float, as_real, divide, is_lazy, norm, require_finite
from steroid._base.errors import InputError
from steroid._base.lazy import map_batches
from steroid._base.memory import Budget
from steroid._kernels.workspace import Workspace
from steroid._objects.conversions import Conversions
from steroid._polynomials.map import as_polynomial_map
from steroid._tensors import dense, moments, tables
from steroid._tensors.entries import Entries, unique_entries
from steroid._tensors.space import Space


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

    Examples
    --------
    >>> import steroid
    >>> steroid.SymmetricTensor([1, 2, 3], dim=2, order=2).to_dense()
    array([[1., 2.],
           [2., 3.]])
    """

    def __init__(self, values: Any, dim: int, order: int) -> None:
        self._dim, self._order = whole_number(dim, "dim"), valid_order(order)
        array, size = as_real(values, "values"), tables.count(self._dim, self._order)
        if array.ndim == 0 or array.shape[-1] != size:
            raise InputError(
                f"a tensor with dim={dim} and order={order} has {size} unique entries, but values has "
                f"shape {tuple(array.shape)}"
            )
        self._stored: Array | Entries = as_float(array, "values")
        # A broadcast view can be too large even to scan. Whatever would use it refuses it.
        if not is_lazy(array) and Budget().allows(math.prod(array.shape)):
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
    def from_samples(cls, samples: Any, order: int, *, kind: str = "moment") -> "SymmetricTensor":
        """Accumulate a moment or cumulant tensor, a slice of the samples at a time.

        Parameters
        ----------
        samples : array_like, shape (..., m, n)
            One observation per row. Means divide by m, with no bias correction.
        order : int
            Any order for moments; up to 12 for cumulants.
        kind : {"moment", "central", "cumulant"}

        Examples
        --------
        >>> import steroid
        >>> steroid.SymmetricTensor.from_samples([[-1], [1]], 4, kind="cumulant").values
        array([-2.])
        """
        data, order = as_float(samples, "samples"), valid_order(order)
        if one_of(kind, "kind", moments.KINDS) == "cumulant":
            whole_number(order, "the order of a cumulant", most=moments.MAX_CUMULANT_ORDER)
        if data.ndim < 2 or 0 in data.shape[-2:]:
            raise InputError(f"samples must have shape (m, n) with m, n >= 1, not {tuple(data.shape)}")
        require_finite(data, "samples")
        ws, dim = Workspace.of(data), data.shape[-1]
        with ws.scope():
            values = moments.sample_statistic(Space(ws, dim, order), data, kind)
            require_finite(values, f"the {kind} tensor overflows, so rescale the samples: it")
        return cls(values, dim, order)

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
        tensor = cls.__new__(cls)
        tensor._dim = whole_number(dim, "dim")
        tensor._stored = unique_entries(indices, values, tensor._dim)
        tensor._order = tensor._stored.indices.shape[1]
        return tensor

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
        values = coefficients / Workspace.of(coefficients).from_host(tables.multiplicities_of(indices))
        return cls.from_entries(indices, values[0, :] if values.shape[0] == 1 else values, powers.shape[1])

    @property
    def values(self) -> Array:
        """The unique entries, shape (..., N)."""
        stored = self._stored
        return stored.packed(self._dim, self._workspace().budget()) if isinstance(stored, Entries) else stored

    @property
    def dim(self) -> int:
        """The size n of each mode."""
        return self._dim

    @property
    def order(self) -> int:
        """The number d of modes."""
        return self._order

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
        """The Frobenius norm of the dense tensor, shape (...).

        Examples
        --------
        >>> import steroid
        >>> float(steroid.SymmetricTensor([1, 2, 0], dim=2, order=2).norm())
        3.0
        """
        if is_lazy(self._numbers):
            return self._lazily(SymmetricTensor.norm, ())
        ws, stored = self._workspace(), self._stored
        with ws.scope():
            if isinstance(stored, Entries):
                scales = ws.from_host(np.sqrt(tables.multiplicities_of(stored.indices)))
            else:
                ws.budget().require(tables.table_bytes(self._dim, self._order), "the norm of this tensor")
                scales = Space(ws, self._dim, self._order).scales
            entries = ws.pad(self._numbers * scales, max(1, scales.shape[0]))
            peak = ws.xp.max(ws.xp.abs(ws.backend.detach(entries)), axis=-1, keepdims=True)
            # At zero the square root has no derivative, so a zero tensor takes the norm of ones.
            return peak[..., 0] * norm(ws.xp.where(peak == 0, 1.0, divide(entries, peak)))

    def __repr__(self) -> str:
        batch = tuple(self._numbers.shape[:-1])
        shown = f", batch={batch}" if batch else ""
        return f"SymmetricTensor(dim={self._dim}, order={self._order}{shown}, dtype={self._numbers.dtype})"

    def __getstate__(self) -> dict[str, Any]:
        """Plain containers, so that a pickle names no private class."""
        stored = self._stored
        return vars(self) | {"_stored": stored._asdict() if isinstance(stored, Entries) else stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state["_stored"]
        vars(self).update(state, _stored=Entries(**stored) if isinstance(stored, dict) else stored)

    @property
    def _numbers(self) -> Array:
        return self._stored.values if isinstance(self._stored, Entries) else self._stored

    def _lazily(self, method: Callable[["SymmetricTensor"], Array], shape: tuple[int, ...]) -> Array:
        dim, order = self._dim, self._order
        return map_batches(
            lambda block: [method(SymmetricTensor(block, dim, order))], self.values, 1, [(shape, float)]
        )[0]

    def _workspace(self) -> Workspace:
        return Workspace.of(self._numbers)

    def _compact(self, budget: Budget) -> tuple[Array, HostArray | None]:
        """The unique entries over the variables in use, and those variables unless they are all."""
        if not isinstance(self._stored, Entries):
            return self._stored, None
        entries, touched = self._stored.compacted()
        return entries.packed(len(touched), budget), (touched if len(touched) < self._dim else None)
