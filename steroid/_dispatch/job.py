"""Taking a caller's tensor in: checked, packed, and with a workspace and memory for working on it."""

import math
from functools import cached_property
from typing import Any, NamedTuple

from steroid._core import compiled
from steroid._core.arguments import flag, positive_number, whole_number
from steroid._core.arrays import Array, HostArray, as_real, divide, library
from steroid._core.checks import require_finite
from steroid._core.context import Context
from steroid._core.errors import InputError
from steroid._core.progress import Progress
from steroid._core.protocol import Backend
from steroid._core.workspace import Workspace
from steroid._tensor import dense, tables
from steroid._tensor.entries import Entries
from steroid._tensor.moments import Sampled
from steroid._tensor.space import Space, normalized
from steroid._tensor.symmetric import SymmetricTensor


class Settings(NamedTuple):
    """The options that the public functions share."""

    order: int | None = None
    tol: float | None = None
    symmetrize: bool = False
    backend: str | Backend | None = None
    max_memory: float | None = None
    workers: int | None = None
    progress: bool = False
    is_recorded: bool = False  # automatic differentiation follows the call

    def checked(self) -> "Settings":
        flag(self.symmetrize, "symmetrize")
        flag(self.progress, "progress")
        if self.workers is not None:
            whole_number(self.workers, "workers")
        return self if self.tol is None else self._replace(tol=positive_number(self.tol, "tol"))


class Job:
    """`home` is the caller's own workspace, and `space` lies in the chosen backend's.

    `stored`, `values` and `space` cover only the variables that sparse input touches.
    """

    def __init__(
        self, tensor: Any, settings: Settings, spare_variable: bool = False, init: Array = None
    ) -> None:
        numbers, self.dim, self.order = describe(tensor, settings.order)
        self.settings, self.home = settings, Workspace.of(numbers)
        self.tol = settings.tol or self.home.default_tol
        self._touched: HostArray | None = None
        self.skew: Array | None = None  # the relative norm (...) of dense input's own asymmetry
        with self.home.scope():
            self.ws = self.home.using(settings.backend)
            if settings.backend is None and self._suits_compiled_kernels(tensor, numbers):
                self.ws = self.home.using(compiled.NAME)
            self.budget = self.ws.budget(settings.max_memory)
            if isinstance(tensor, SymmetricTensor):
                self.stored = tensor._stored
            else:
                space = Space(self.home, self.dim, self.order)
                numbers, self.skew = dense.pack(space, numbers, settings.symmetrize, self.budget)
                self.stored = numbers
        if isinstance(self.stored, Entries):
            self.stored, touched = self.stored.compacted(self.dim, spare_variable)
            self._touched = touched if len(touched) < self.dim else None
        self.space = Space(self.ws, self.dim if self._touched is None else len(self._touched), self.order)
        self.batch = tuple(numbers.shape[:-1])
        self._init, self.progress = init, Progress()
        self.work = f"a tensor with n={self.space.dim}, d={self.order}"

    def _suits_compiled_kernels(self, tensor: Any, numbers: Array) -> bool:
        batch = numbers.shape[: -1 if isinstance(tensor, SymmetricTensor) else -self.order]
        if not compiled.repays_loading(math.prod(batch), self.dim, self.order):
            return False
        return (
            self.ws.is_on_cpu and library(self.ws.zeros(1)) in ("numpy", "torch") and compiled.is_installed()
        )

    @cached_property
    def values(self) -> Array:
        """The unique entries (..., N) at home. Samples and sparse entries are packed only now."""
        self.budget.hold(tables.table_bytes(self.space.dim, self.order), self.work)
        if isinstance(self.stored, Entries):
            return self.stored.packed(self.space.dim, self.budget)
        return self.stored.packed(self.budget) if isinstance(self.stored, Sampled) else self.stored

    def context(self, effort: float = 1.0) -> Context:
        return Context(self.tol, effort, self.budget, self.progress)

    @property
    def sparse(self) -> Entries:
        assert isinstance(self.stored, Entries)
        return self.stored

    def entries(self, stack: int = 1) -> Array:
        """The unique entries (B, K, N) in the chosen backend, with no gradient record."""
        flat = self.home.xp.reshape(self.values, (math.prod(self.batch) // stack, stack, self.space.size))
        return self.ws.receive(self.home.backend.detach(flat), self.home)

    @cached_property
    def init(self) -> Array | None:
        """The caller's starting vectors (B, n, R) in the chosen backend, each with a largest entry of one."""
        if self._init is None or not self._init.shape[-1]:
            return None
        xp = self.home.xp
        with self.home.scope():
            require_finite(self._init, "init")
            vectors = self.on_used_variables(self.home.cast(self._init))
            vectors = divide(vectors, xp.max(xp.abs(vectors), axis=-2, keepdims=True))
            return self.ws.receive(
                xp.reshape(vectors, (math.prod(self.batch), *vectors.shape[-2:])), self.home
            )

    def single(self, function: str) -> tuple[Array, Array]:
        """The coordinates (N,) at unit norm and their scale, for a function that takes no batches."""
        if self.batch:
            raise InputError(f"{function} takes one tensor, not a batch of shape {self.batch}")
        targets, peaks, lengths = normalized(self.space, self.entries())
        return targets[0, 0, :], (peaks * lengths)[0, 0, 0]

    def to_home(self, array: Array) -> Array:
        return self.home.receive(array, self.ws)

    def on_used_variables(self, vectors: Array) -> Array:
        """The inverse of `on_all_variables`."""
        if self._touched is None:
            return vectors
        return self.home.take(vectors, self.home.from_host(self._touched), axis=vectors.ndim - 2)

    def on_all_variables(self, vectors: Array) -> Array:
        """Vectors (..., n, R) at home, with zeros for the variables that sparse input does not touch."""
        if self._touched is None:
            return vectors
        home, used = self.home, len(self._touched)
        size = math.prod(vectors.shape) // used * self.dim * home.itemsize
        home.budget().require(size + 8 * self.dim, "the result")
        return home.scatter(vectors.mT, self._touched, self.dim).mT


def describe(tensor: Any, order: int | None) -> tuple[Array, int, int]:
    """The array that holds a tensor's numbers, the dimension and the order."""
    if not isinstance(tensor, SymmetricTensor):
        array = as_real(tensor, "the tensor")
        return (array, *dense.cube_shape(array, order))
    if order is not None and order != tensor.order:
        raise InputError(f"order={order!r} was given for a SymmetricTensor of order {tensor.order}")
    return tensor._numbers, tensor.dim, tensor.order
