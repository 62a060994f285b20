"""Sparse tensors: a list of unique entries, packed only over the variables that are needed."""

import math
from typing import NamedTuple

import numpy as np

from steroid._base.arguments import valid_order
from steroid._base.arrays import Array, HostArray, as_float, require_finite
from steroid._base.errors import InputError
from steroid._base.memory import Budget
from steroid._kernels.workspace import Workspace, on_host
from steroid._tensors import tables


class Entries(NamedTuple):
    indices: HostArray  # (nnz, d): sorted tuples, each once
    values: Array  # (..., nnz)

    def packed(self, dim: int, budget: Budget) -> Array:
        """All unique entries (..., N)."""
        ws, order = Workspace.of(self.values), self.indices.shape[1]
        size = tables.count(dim, order)
        members = math.prod(self.values.shape[:-1])
        budget.require(size * (16 + members * ws.itemsize), f"a packed tensor with n={dim}, d={order}")
        with ws.scope():
            return ws.scatter(self.values, tables.positions(self.indices, dim), size)

    def compacted(self) -> tuple["Entries", HostArray]:
        """The same entries over just the variables they touch, and those variables."""
        touched = np.unique(self.indices) if self.indices.size else np.zeros(1, dtype=np.int64)
        return Entries(np.searchsorted(touched, self.indices), self.values), touched


def unique_entries(indices: object, values: object, dim: int) -> Entries:
    """Check a user's entries, and keep one of each set of permutations."""
    table, numbers = on_host(indices, "indices"), as_float(values, "values")
    if table.ndim != 2 or numbers.ndim < 1 or numbers.shape[-1] != len(table):
        raise InputError(
            f"indices must have shape (nnz, order) and values (..., nnz), not {table.shape} and "
            f"{tuple(numbers.shape)}"
        )
    valid_order(table.shape[1])
    invalid = (table < 0) | (table >= dim) | (table != np.floor(table))
    if invalid.any():
        raise InputError(
            f"indices must be integers from 0 to {dim - 1}, but one row is "
            f"{table[invalid.any(axis=1)][0].tolist()}"
        )
    require_finite(numbers, "values")
    table = table.astype(np.int64)
    unique, first, owner = np.unique(np.sort(table, axis=1), axis=0, return_index=True, return_inverse=True)
    ws = Workspace.of(numbers)
    with ws.scope():
        if len(unique) < len(table):
            _require_agreement(ws, table, ws.backend.detach(numbers), first[owner.ravel()])
        return Entries(unique, ws.gather(numbers, ws.from_host(first)))


class Conflict(InputError):
    """Two rows name the same entry with different values."""

    rows: tuple[int, int]


def _require_agreement(ws: Workspace, table: HostArray, numbers: Array, twins: HostArray) -> None:
    xp = ws.xp
    gaps = xp.abs(numbers - ws.gather(numbers, ws.from_host(twins)))
    excess = gaps - ws.eps**0.8 * xp.max(xp.abs(numbers), axis=-1, keepdims=True)
    if bool(xp.any(excess > 0)):
        member, row = divmod(int(xp.argmax(xp.reshape(excess, (-1,)))), len(table))
        values = ws.backend.to_host(xp.reshape(numbers, (-1, len(table)))[member, :])
        twin = int(twins[row])
        error = Conflict(
            f"conflicting duplicates: entry {tuple(table[twin].tolist())} is {values[twin]}, but entry "
            f"{tuple(table[row].tolist())} is {values[row]}; give each entry one value"
        )
        error.rows = (twin, row)
        raise error
