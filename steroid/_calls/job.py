"""What every decomposition does around its method: take the input in, and hand canonical terms back."""

import math
from collections.abc import Callable
from typing import Any

from steroid._base.arguments import positive_number
from steroid._base.arrays import Array, HostArray, as_real, chunks
from steroid._base.errors import InputError
from steroid._kernels.protocol import Backend
from steroid._kernels.workspace import Workspace
from steroid._objects.tensor import SymmetricTensor
from steroid._paper.tree import tree_bytes
from steroid._tensors import dense, tables
from steroid._tensors.power_matrix import product_bytes
from steroid._tensors.space import Space, normalized
from steroid._tensors.subspace import subspace_bytes
from steroid._tensors.terms import Terms, canonical, errors_of, join, significant

Method = Callable[[Space, Array], Terms]  # terms for targets (B, K, N), each of unit norm or zero


class Job:
    """A caller's tensor, checked and packed, with the workspace and the memory for working on it.

    `home` is the caller's own workspace, and `space` lies in the chosen backend's. Both `values` and
    `space` cover only the variables that sparse input touches.
    """

    def __init__(
        self,
        tensor: Any,
        *,
        order: int | None = None,
        tol: float | None = None,
        symmetrize: bool = False,
        backend: str | Backend | None = None,
        max_memory: float | None = None,
    ) -> None:
        numbers, self.dim, self.order = describe(tensor, order)
        self.home = Workspace.of(numbers)
        self.tol = self.home.default_tol if tol is None else positive_number(tol, "tol")
        self._touched: HostArray | None = None
        self._skew: Array | None = None
        with self.home.scope():
            self.ws = self.home.using(backend)
            self.budget = self.ws.budget(max_memory)
            if isinstance(tensor, SymmetricTensor):
                self.values, self._touched = tensor._compact(self.budget)
            else:
                space = Space(self.home, self.dim, self.order)
                self.values, self._skew = dense.pack(space, numbers, symmetrize, self.budget)
        self.space = Space(self.ws, self.dim if self._touched is None else len(self._touched), self.order)
        self.batch = tuple(self.values.shape[:-1])
        self._work = f"a tensor with n={self.space.dim}, d={self.order}"
        self.budget.hold(tables.table_bytes(self.space.dim, self.order), self._work)

    def entries(self, stack: int = 1) -> Array:
        """The unique entries (B, K, N) in the chosen backend, with no gradient record."""
        flat = self.home.xp.reshape(self.values, (math.prod(self.batch) // stack, stack, self.space.size))
        return self.ws.receive(self.home.backend.detach(flat), self.home)

    def single(self, function: str) -> tuple[Array, Array]:
        """The coordinates (N,) at unit norm and their scale, for a function that takes no batches."""
        if self.batch:
            raise InputError(f"{function} takes one tensor, not a batch of shape {self.batch}")
        targets, peaks, lengths = normalized(self.space, self.entries())
        return targets[0, 0, :], (peaks * lengths)[0, 0, 0]

    def solve(self, method: Method, stack: int = 1, *, positive: bool = False) -> tuple[Terms, Array]:
        """Canonical terms and their true residuals (B,), in the caller's workspace."""
        ws, members = self.ws, math.prod(self.batch) // stack
        step = self._reserve(members, stack)
        parts, residuals = [], []
        with ws.scope():
            entries = self.entries(stack)
            for rows in chunks(members, step):
                terms, errors = self._solve_chunk(method, entries[rows, ...], positive)
                parts.append(terms)
                residuals.append(errors)
            if not parts:
                parts, residuals = (
                    [Terms(ws.zeros(0, stack, 0), ws.zeros(0, self.space.dim, 0))],
                    [ws.zeros(0)],
                )
            if members > 1:
                width = max(part.vectors.shape[-1] for part in parts)
                for at, part in enumerate(parts):  # in place, or the batch would be held three times
                    parts[at] = _padded(ws, part, width)
            residual = self._with_skew(self.to_home(ws.xp.concat(residuals)), stack)
            return Terms(*map(self.to_home, join(ws, parts))), residual

    def _reserve(self, members: int, stack: int) -> int:
        """Set aside the memory to prepare and to measure one chunk, and give the members in it."""
        ws, space, budget = self.ws, self.space, self.budget
        # The result is the caller's and stands outside max_memory, but it must fit the machine.
        least = 2 * members * ws.itemsize * (self.dim + stack) * min(space.size, 64)
        ws.budget().require(least, "the result")
        shared, each = (0, tree_bytes(space)) if self.order <= 2 and stack == 1 else subspace_bytes(space)
        each = stack * (each + product_bytes(space, 2 * space.dim) + 48 * space.size)
        budget.hold(shared, self._work)
        # At most a quarter of the budget, which leaves the rest to the method.
        step = budget.how_many(4 * each, min(members, 8 * ws.block_bytes // each))
        budget.hold(step * each, self._work)
        return step

    def _solve_chunk(self, method: Method, entries: Array, positive: bool) -> tuple[Terms, Array]:
        ws, space = self.ws, self.space
        targets, peaks, lengths = normalized(space, entries)
        weights, vectors = method(space, targets)
        weights = ws.xp.where(significant(ws, weights, self.tol), weights * lengths * peaks, 0.0)
        terms = canonical(space, Terms(weights, vectors), positive)
        as_returned = Terms(ws.widest.cast(terms.weights) / peaks / lengths, terms.vectors)
        return terms, ws.cast(errors_of(space, targets, as_returned))

    def _with_skew(self, residuals: Array, stack: int) -> Array:
        """No symmetric sum can fit the input's own asymmetry, so it is part of the residual."""
        if self._skew is None:
            return residuals
        xp = self.home.xp
        return xp.hypot(residuals, xp.max(xp.reshape(self._skew, (-1, stack)), axis=-1))

    def to_home(self, array: Array) -> Array:
        return self.home.receive(array, self.ws)

    def widen(self, vectors: Array) -> Array:
        """Vectors (..., n, R) at home, with zeros for the variables that sparse input does not touch."""
        if self._touched is None:
            return vectors
        home, used = self.home, len(self._touched)
        size = math.prod(vectors.shape) // used * self.dim * home.itemsize
        home.budget().require(size + 8 * self.dim, "the result")
        return home.scatter(vectors.mT, self._touched, self.dim).mT


def _padded(ws: Workspace, terms: Terms, width: int) -> Terms:
    """Even the vectors that only pad a member have unit norm."""
    weights, vectors = (ws.pad(array, width) for array in terms)
    used = ws.xp.any(weights != 0, axis=1, keepdims=True)
    return Terms(weights, ws.xp.where(used, vectors, ws.cast(ws.arange(vectors.shape[1]) == 0)[:, None]))


def describe(tensor: Any, order: int | None) -> tuple[Array, int, int]:
    """The array that holds a tensor's numbers, the dimension and the order."""
    if not isinstance(tensor, SymmetricTensor):
        array = as_real(tensor, "the tensor")
        return (array, *dense.cube_shape(array, order))
    if order is not None and order != tensor.order:
        raise InputError(f"order={order!r} was given for a SymmetricTensor of order {tensor.order}")
    return tensor._numbers, tensor.dim, tensor.order
