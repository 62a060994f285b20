"""What steroid asks of an array library beyond the Array API standard."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol, runtime_checkable

from steroid._core.arrays import Array, HostArray


@runtime_checkable
class Backend(Protocol):
    """The kernels behind every algorithm. Subclass `PortableBackend` to override only a few.

    Leading axes are a batch. No method may write to its arguments. A backend may also have any of the
    further kernels of `PortableBackend`, whose own are used where it has not.
    """

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """Eigenvalues (..., m) and eigenvectors, as columns, of symmetric matrices (..., m, m)."""

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        """The thin singular value decomposition U, s, V^T, with s falling."""

    def qr(self, matrices: Array) -> tuple[Array, Array]:
        """The reduced QR factorisation."""

    def lstsq(self, matrices: Array, targets: Array, rcond: float) -> Array:
        """Minimum-norm least-squares solutions (..., r, k) for matrices (..., m, r) of any rank.

        `targets` is (..., m, k). Singular values below `rcond` times the largest count as zero.
        """

    def factorize(self, matrices: Array) -> Callable[[Array], Array]:
        """A function that solves for targets (..., m, k), given symmetric matrices (..., m, m).

        As a rule they are positive definite. Indefinite ones must be solved too, and for singular ones
        any answer will do, but not an exception.
        """

    def gram(self, matrices: Array) -> Array:
        """``matrices @ matrices.mT``, as a new array."""

    def kron_rows(self, left: Array, right: Array, left_rows: Array, right_rows: Array) -> Array:
        """Chosen rows of a column-wise Kronecker product.

        The result is ``left[..., left_rows, :] * right[..., right_rows, :]``.
        """

    def adopt(self, array: Array, to_host: Callable[[Array], HostArray]) -> Array:
        """`array`, of any library, as an array to compute on. `to_host` converts it to NumPy."""

    def to_host(self, array: Array) -> HostArray:
        """One of this backend's arrays as a NumPy array."""

    def from_host(self, array: HostArray, xp: Any, dtype: Any, device: Any) -> Array:
        """A NumPy array as an array of the namespace `xp`."""

    def scope(self, device: Any) -> AbstractContextManager[object]:
        """A context that is held during all work on `device`."""

    def free_memory(self, device: Any) -> int:
        """The bytes that can still be allocated on `device`."""

    def block_bytes(self, device: Any) -> int:
        """The working set at which `device` runs best. Long loops are cut into blocks of this size."""

    def tracks_gradient(self, array: Array) -> bool:
        """Whether automatic differentiation is recording what happens to `array`."""

    def detach(self, array: Array) -> Array:
        """`array` without its gradient record."""

    def attach(self, result: Array, source: Array, pullback: Callable[[Array], Array]) -> Array:
        """`result`, recorded as a function of `source`: `pullback` maps its gradient to the source's."""
