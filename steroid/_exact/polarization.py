"""Exact sums for sparse entries, one monomial at a time.

By the polarisation identity, ``d! x_1 ... x_d`` is the mean of ``s_1 ... s_d (s_1 x_1 + ... + s_d x_d)^d``
over all signs s. Opposite signs give the same term, so a monomial takes at most 2^(d-1). Parallel vectors
are merged, also between monomials.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from steroid._core.arrays import Array, HostArray, norm
from steroid._core.workspace import Workspace
from steroid._tensor import tables
from steroid._tensor.entries import distinct_rows
from steroid._tensor.space import Space
from steroid._tensor.sparse_vectors import SparseVectors, entries_on


class Polarization(NamedTuple):
    """Vectors, and a sparse matrix from the entries to their weights."""

    vectors: SparseVectors
    entries: HostArray  # (m,): the matrix's columns
    terms: HostArray  # (m,): its rows
    factors: HostArray  # (m,)

    def weights(self, ws: Workspace, values: Array) -> Array:
        """The weights (M, R) for values (M, nnz)."""
        shares = ws.gather(values, ws.from_host(self.entries)) * ws.from_host(self.factors)
        return ws.add_rows(shares.mT, ws.from_host(self.terms), len(self.vectors.places)).mT

    def transposed(self, ws: Workspace, weights: Array, count: int) -> Array:
        shares = ws.gather(weights, ws.from_host(self.terms)) * ws.from_host(self.factors)
        return ws.add_rows(shares.mT, ws.from_host(self.entries), count).mT


def polarization_bytes(indices: HostArray) -> int:
    count, order = indices.shape
    return int(8 * 12 * order * count * 2 ** (order - 1))


def polarize(indices: HostArray) -> Polarization:
    """For sorted index tuples (nnz, d)."""
    order = indices.shape[1]
    signs = np.array([(1, *others) for others in itertools.product((1, -1), repeat=order - 1)])
    # The signs of a repeated variable add up in its first slot.
    same = indices[:, :, None] == indices[:, None, :]
    firsts = np.diff(indices, prepend=-1) != 0
    whole = signs @ (same & firsts[:, None, :])
    entries, choices = np.nonzero(whole.any(axis=2))
    whole, places = whole[entries, choices], indices[entries]

    zeros_last = np.argsort(whole == 0, axis=1, kind="stable")
    whole, places = (np.take_along_axis(part, zeros_last, axis=1) for part in (whole, places * (whole != 0)))
    turns = np.sign(np.take_along_axis(whole, np.abs(whole).argmax(axis=1)[:, None], axis=1))
    reduced = whole * turns // np.gcd.reduce(whole, axis=1, keepdims=True)
    first, terms = distinct_rows(np.hstack([places, reduced + order]))

    lengths = norm(whole.astype(float), keepdims=True)
    shares = tables.multiplicities_of(indices) / math.factorial(order) / len(signs)
    factors = shares[entries] * signs.prod(axis=1)[choices] * (lengths * turns)[:, 0] ** order
    return Polarization(
        SparseVectors(places[first], (whole * turns / lengths)[first]), entries, terms, factors
    )


def sparse_errors(
    space: Space, indices: HostArray, values: Array, weights: Array, vectors: SparseVectors
) -> Array:
    """The norms (M,) of what terms with weights (M, R) leave of sparse values (M, nnz). Nothing is packed."""
    ws, order = space.ws, space.order
    touched, amounts = [indices], [-values.mT]
    for supports, entries in vectors.expansion(space, weights, ws.block_bytes // ws.itemsize):
        touched.append(entries_on(supports, order))
        amounts.append(entries)
    rows = np.concatenate(touched)
    first, owners = distinct_rows(rows)
    errors = ws.add_rows(ws.xp.concat(amounts), ws.from_host(owners), len(first)).mT
    return norm(errors * ws.from_host(np.sqrt(tables.multiplicities_of(rows[first]))))
