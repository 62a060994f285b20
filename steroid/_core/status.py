"""Why a result is what it is."""

from enum import IntEnum
from typing import Any

import numpy as np

from steroid._core.arrays import Array, HostArray, namespace


class Status(IntEnum):
    """How the work on a result ended. A batch has an integer array of these.

    Attributes
    ----------
    WITHIN_TOL
        The residual is within `tol`.
    LOCAL_OPTIMUM
        It is not, but no small change of the result fits better. With noise or a fixed size, this is success.
    REGULARIZED
        The best terms would grow without bound while they cancel, so a penalty keeps their weights small.
    EFFORT_SPENT
        A limit on the work ended it. Raise `effort`, or for `decompose`, `max_passes`. If the result has
        `converged` all the same, it is an exact sum that stands in for the short one that was not found.
    ROUND_OFF
        An exact method has ended, and its round-off is above `tol`. Raise `tol`, or use float64.

    See Also
    --------
    Decomposition, ZEigenpairs, Decoupling : The results that have one.

    Examples
    --------
    >>> import steroid
    >>> steroid.low_rank([[2.0, 0.0], [0.0, -3.0]], 1).status
    <Status.LOCAL_OPTIMUM: 1>
    """

    WITHIN_TOL = 0
    LOCAL_OPTIMUM = 1
    REGULARIZED = 2
    EFFORT_SPENT = 3
    ROUND_OFF = 4


class HasStatus:
    """For frozen results with `converged` and `status`, also those that were saved before they had the
    second.
    """

    converged: Any
    status: Any

    def __post_init__(self) -> None:
        status = self.status
        if status is None and isinstance(self.converged, bool | np.ndarray) and np.all(self.converged):
            status = np.zeros(np.shape(self.converged), np.int64) if np.ndim(self.converged) else 0
        object.__setattr__(self, "status", Status(status) if isinstance(status, int) else status)

    def __getstate__(self) -> dict[str, Any]:
        """A plain number, so that `torch.load` needs no further class on its list of safe ones."""
        return vars(self) | {"status": int(self.status) if isinstance(self.status, Status) else self.status}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


def measured_status(status: Array, converged: Array) -> Array:
    """A method's own status, or an array of them, now that the residual is known.

    Having given up is told either way.
    """
    is_met = converged & (status != int(Status.EFFORT_SPENT))
    if isinstance(status, int):
        return Status.WITHIN_TOL if is_met else status
    return namespace(status).where(is_met, int(Status.WITHIN_TOL), status)


def describe_status(status: HostArray) -> str:
    """Its name, or for a batch how many have each."""
    if not status.ndim:
        return Status(int(status)).name
    return ", ".join(f"{count} {kind.name}" for kind in Status if (count := np.count_nonzero(status == kind)))
