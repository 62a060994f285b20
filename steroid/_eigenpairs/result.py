"""The result of a search for Z-eigenpairs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from steroid._core.arrays import Array, namespace
from steroid._core.status import Status
from steroid._core.workspace import Workspace, is_deferred, on_host
from steroid._dispatch.movable import Movable
from steroid._plots.directions import plot_field


@dataclass(frozen=True, eq=False, repr=False)
class ZEigenpairs(Movable):
    """Solutions of ``A x^(d-1) = value * x`` with unit x, the most extreme first.

    It unpacks as ``values, vectors``.

    Attributes
    ----------
    values : array, shape (..., k)
        NaN where fewer were found than were asked for.
    vectors : array, shape (..., n, k)
    residuals : array, shape (..., k)
        The norm of ``A x^(d-1) - value * x``, in the tensor's own units.
    saturated : bool, or array of shape (...)
        Whether further starts had stopped finding new pairs, and no check says that some are missing. If
        not, raise `effort`.
    morse_indices : integer array of shape (..., k), or None
        The number of directions along the sphere in which the form falls: n - 1 at a maximum, and 0 at a
        minimum. It is -1 where the pair is degenerate or missing. None if saved by release 0.1.
    bound : float, array of shape (...), or None
        With `certify` and `count`: no unit vector's value passes it, in the direction of `which`. Where it
        meets the first value, that is the global extreme.
    complete : bool or None
        With `certify` and no `count`: whether every real pair is here.

    See Also
    --------
    z_eigenpairs : What returns it.

    Examples
    --------
    >>> import steroid
    >>> steroid.z_eigenpairs([[2.0, 0.0], [0.0, -3.0]])
    ZEigenpairs(pairs=2, dim=2, values from 2 to -3, saturated=True)
    """

    values: Array
    vectors: Array
    residuals: Array
    saturated: Any = False
    morse_indices: Array | None = None
    bound: Any = None
    complete: bool | None = None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.values, self.vectors))

    @property
    def status(self) -> Any:
        """`Status.WITHIN_TOL` where the search is `saturated`, and otherwise `Status.EFFORT_SPENT`."""
        if isinstance(self.saturated, bool):
            return Status.WITHIN_TOL if self.saturated else Status.EFFORT_SPENT
        xp = namespace(self.saturated)
        gave_up = xp.full_like(self.saturated, int(Status.EFFORT_SPENT), dtype=xp.int32)
        return xp.where(self.saturated, int(Status.WITHIN_TOL), gave_up)

    def plot(self, ax: Any = None, *, axis: int = 2, index: int | None = None, affine: Any = None) -> Any:
        """Draw a slice of a field (X, Y) or (X, Y, Z) of pairs, as `Decomposition.plot` does.

        Examples
        --------
        >>> import steroid
        >>> field = steroid.SymmetricTensor([[[2, 0, 1], [1, 0, 2]]], dim=2, order=2)
        >>> axes = steroid.z_eigenpairs(field, 1).plot()
        """
        return plot_field(
            on_host(self.values, "values"), on_host(self.vectors, "vectors"), ax, axis, index, affine
        )

    def _padded(self, width: int) -> "ZEigenpairs":
        """The same with more columns, which are marked as missing."""
        ws = Workspace.of(self.values)
        is_missing = ws.arange(width) >= self.values.shape[-1]

        def filled(array: Array, value: float) -> Array:
            return ws.xp.where(is_missing, value, ws.pad(ws.cast(array), width))

        indices = self.morse_indices
        return replace(
            self,
            values=filled(self.values, math.nan),
            vectors=ws.pad(self.vectors, width),
            residuals=filled(self.residuals, math.nan),
            morse_indices=None if indices is None else ws.xp.astype(filled(indices, -1.0), indices.dtype),
        )

    def __repr__(self) -> str:
        *batch, dim, pair_count = self.vectors.shape
        facts = [f"pairs={pair_count}", f"dim={dim}"]
        if batch:
            facts.insert(0, f"batch={tuple(batch)}")
        if is_deferred(self.values):
            facts.append("lazy")
        elif batch:
            saturated = on_host(self.saturated, "saturated")
            facts.append(f"saturated={saturated.sum()}/{saturated.size}")
        else:
            facts += self._facts_of_one_tensor()
        return f"ZEigenpairs({', '.join(facts)})"

    def _facts_of_one_tensor(self) -> list[str]:
        facts = []
        found = [value for value in on_host(self.values, "values").tolist() if not math.isnan(value)]
        if found:
            facts.append(f"values from {found[0]:.6g} to {found[-1]:.6g}")
        facts.append(f"saturated={self.saturated}")
        if self.bound is not None:
            facts.append(f"bound={float(self.bound):.9g}")
        if self.complete is not None:
            facts.append(f"complete={self.complete}")
        return facts
