"""Every kernel in the bare Array API standard."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from steroid._core.arrays import Array, HostArray, device_of, divide, namespace
from steroid._core.memory import free_host_memory


class PortableBackend:
    """The backend for any library that follows the Array API, and the base class of the others.

    It computes in the input's own library. See `Backend` for what each method must do.

    See Also
    --------
    Backend : What each method must do.
    register_backend : Give a backend a name.

    Examples
    --------
    >>> import steroid
    >>> class Verbose(steroid.PortableBackend):
    ...     def eigh(self, matrices):
    ...         print("eigh")
    ...         return super().eigh(matrices)
    >>> steroid.pure_powers([[2.0, 1.0], [1.0, 2.0]], backend=Verbose()).eigendecompositions
    eigh
    1
    """

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        values, vectors = namespace(matrices).linalg.eigh(matrices)
        return values, vectors

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        left, values, right = namespace(matrices).linalg.svd(matrices, full_matrices=False)
        return left, values, right

    def qr(self, matrices: Array) -> tuple[Array, Array]:
        basis, triangle = namespace(matrices).linalg.qr(matrices)
        return basis, triangle

    def lstsq(self, matrices: Array, targets: Array, rcond: float) -> Array:
        left, values, right = self.svd(matrices)
        kept = values > rcond * values[..., :1]
        inverse = divide(namespace(values).astype(kept, values.dtype), values)
        return right.mT @ (inverse[..., None] * (left.mT @ targets))

    def factorize(self, matrices: Array) -> Callable[[Array], Array]:
        xp = namespace(matrices)

        def solve(targets: Array) -> Array:
            # The standard has no triangular solve, so a Cholesky factor would be of no use.
            try:
                return xp.linalg.solve(matrices, targets)
            except (ValueError, RuntimeError):  # a zero pivot; each library has its own exception
                return self.lstsq(matrices, targets, float(xp.finfo(matrices.dtype).eps))

        return solve

    def gram(self, matrices: Array) -> Array:
        return matrices @ matrices.mT

    def kron_rows(self, left: Array, right: Array, left_rows: Array, right_rows: Array) -> Array:
        xp = namespace(left)
        axis = left.ndim - 2
        return xp.take(left, left_rows, axis=axis) * xp.take(right, right_rows, axis=axis)

    def adopt(self, array: Array, to_host: Callable[[Array], HostArray]) -> Array:
        return array

    def to_host(self, array: Array) -> HostArray:
        try:
            return np.asarray(array)
        except (TypeError, ValueError, RuntimeError):  # it lives on another device
            return np.from_dlpack(array, device="cpu")

    def from_host(self, array: HostArray, xp: Any, dtype: Any, device: Any) -> Array:
        return xp.asarray(array, dtype=dtype, device=device)

    def scope(self, device: Any) -> AbstractContextManager[object]:
        return np.errstate(all="ignore")  # rejected trial steps may overflow; results are checked

    def free_memory(self, device: Any) -> int:
        return free_host_memory()

    def block_bytes(self, device: Any) -> int:
        return 4 * 2**20

    def tracks_gradient(self, array: Array) -> bool:
        return False

    def detach(self, array: Array) -> Array:
        return array

    def attach(self, result: Array, source: Array, pullback: Callable[[Array], Array]) -> Array:
        return result

    # The kernels below are optional. They use `self` only through the protocol, so they serve any backend.

    def namespace(self, xp: Any, crowded: bool) -> Any:
        """The functions to compute with, given the library's namespace `xp`. `crowded` is always false."""
        return xp

    def batch_last(self, array: Array) -> Array:
        """`array` in the memory layout that suits a long first axis, while the others are tiny."""
        return array

    def take(self, array: Array, indices: Array, axis: int) -> Array:
        """The standard's `take`, for indices of any shape. Neither they nor `axis` are negative."""
        xp = namespace(array)
        if indices.ndim == 1:
            return xp.take(array, indices, axis=axis)
        flat = xp.take(array, xp.reshape(indices, (-1,)), axis=axis)
        return xp.reshape(flat, (*array.shape[:axis], *indices.shape, *array.shape[axis + 1 :]))

    def take_along(self, array: Array, indices: Array) -> Array:
        """The standard's `take_along_axis` on the last axis, for indices that are not negative."""
        return namespace(array).take_along_axis(array, indices, axis=-1)

    def count(self, mask: Array) -> Array:
        """The number of true entries along the last axis."""
        return namespace(mask).count_nonzero(mask, axis=-1)

    def matmul(self, left: Array, right: Array) -> Array:
        """``left @ right``, where the matrices may be tiny and the batch long."""
        return left @ right

    def outer(self, left: Array, right: Array) -> Array:
        """``left * right``, where each is broadcast along axes of the other. `left` has the batch axis."""
        return left * right

    def sign(self, array: Array) -> Array:
        """The standard's `sign`, for any value at NaN."""
        return namespace(array).sign(array)

    def eigvalsh(self, matrices: Array) -> Array:
        """The eigenvalues (..., m) alone."""
        return self.eigh(matrices)[0]

    def solve(self, matrices: Array, targets: Array) -> Array:
        """What `factorize` solves, for matrices that are used once."""
        return self.factorize(matrices)(targets)

    def add_rows(self, rows: Array, positions: Array, size: int) -> Array:
        """Sums (size, k) of `rows` (m, k), each added at its position (m,). The standard cannot scatter."""
        values = self.to_host(rows)
        sums = np.zeros((size, rows.shape[1]), values.dtype)
        np.add.at(sums, self.to_host(positions), values)
        return self.from_host(sums, namespace(rows), rows.dtype, device_of(rows))

    def program_runner(self, device: Any) -> Any:
        """What compiles and runs steroid's own kernels on this device, or None. Its interface is private."""
        return None

    def examples(self) -> Iterator[tuple[str, Callable[[HostArray], Array]]]:
        """For a self-test, each device's name and a function that puts a NumPy array there."""
        yield "cpu", np.asarray

    def needs_isolation(self, array: Array) -> bool:
        """Whether work on `array` must go through `isolated`."""
        return self.tracks_gradient(array)

    def has_values(self, array: Array) -> bool:
        """Whether `isolated` would see its values now.

        If not, the shapes of results must not depend on them.
        """
        return True

    def isolated(self, function: Callable[..., tuple[Array, ...]], *arrays: Array) -> tuple[Array, ...]:
        """`function` of the bare arrays, unseen by automatic differentiation.

        It takes any further leading axes, which all arrays share, as a batch, and its results have them too.
        """
        return function(*map(self.detach, arrays))

    def linearized(self, result: Array, source: Array, derivative: "Derivative", *constants: Array) -> Array:
        """`result`, recorded as a function of `source` with this derivative."""
        return self.attach(result, source, lambda gradient: derivative.vjp(gradient, *constants))


class Derivative(NamedTuple):
    """A Jacobian-vector product and a vector-Jacobian product.

    Each takes a direction and then some constants, on the terms of `isolated`.
    """

    jvp: Callable[..., Array]
    vjp: Callable[..., Array]
    is_constant: bool  # so that higher derivatives follow from it; otherwise asking for them must raise

    @property
    def push(self) -> Callable[..., Array]:
        """The name of `jvp` in release 0.1."""
        return self.jvp

    @property
    def pull(self) -> Callable[..., Array]:
        """The name of `vjp` in release 0.1."""
        return self.vjp
