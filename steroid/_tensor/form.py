"""How the searches see a tensor: as a form A x^d that they can differentiate, restrict and measure.

Packed entries, samples and sparse entries each implement this, so only `decompose` needs all N entries.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from steroid._core.arrays import Array
from steroid._core.workspace import Workspace
from steroid._optimize.batch import Batch
from steroid._tensor.space import Space


@dataclass(frozen=True, eq=False)
class Form(Batch):
    """One tensor for each batch element, or one that is `shared` by all. Vectors are columns (B, n, R)."""

    space: Space
    shared: bool

    def norms(self) -> Array:
        """The Frobenius norms (B,)."""
        raise NotImplementedError

    def ttsv(self, vectors: Array) -> Array:
        """A x^(d-1) for each column x, (B, n, R)."""
        raise NotImplementedError

    def hessian_products(self, vectors: Array, directions: Array) -> Array:
        """A x^(d-2) y for each pair of columns x and y, (B, n, R)."""
        raise NotImplementedError

    def restricted(self, basis: Array) -> Array:
        """The coordinates (B, N') of the tensors with every mode multiplied by `basis` (B, n, k)."""
        raise NotImplementedError

    def minus(self, weights: Array, vectors: Array) -> "Form":
        """What is left without these terms."""
        raise NotImplementedError

    def for_starts(self) -> Self:
        """The form, ready to be repeated: a lone tensor is shared, not copied."""
        raise NotImplementedError

    def values(self, vectors: Array) -> Array:
        """A x^d for each column x, (B, R)."""
        return self.space.ws.xp.sum(self.ttsv(vectors) * vectors, axis=1)

    def expansion(self, vectors: Array) -> "Expansion":
        return _MatrixFree(self.ttsv(vectors), self, vectors)

    def combine(self, function: Callable[..., Array], *others: Self) -> Self:
        return self if self.shared else super().combine(function, *others)


@dataclass(frozen=True, eq=False)
class Expansion(Batch):
    """A form to second order around some vectors (B, n, R)."""

    ttsv: Array

    def hessian_product(self, directions: Array) -> Array:
        """A x^(d-2) y for each vector x and its own direction y."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _MatrixFree(Expansion):
    form: Form
    vectors: Array

    def hessian_product(self, directions: Array) -> Array:
        return self.form.hessian_products(self.vectors, directions)


def as_columns(ws: Workspace, vectors: Array) -> Array:
    """The vectors (B, n, R) of all batch elements side by side, (n, B R), for a form that they share."""
    return ws.xp.reshape(ws.xp.permute_dims(vectors, (1, 0, 2)), (vectors.shape[1], -1))


def as_batch(ws: Workspace, columns: Array, batch_size: int) -> Array:
    """The inverse of `as_columns`."""
    return ws.xp.permute_dims(ws.xp.reshape(columns, (columns.shape[0], batch_size, -1)), (1, 0, 2))
