"""Why a result is what it is."""

from enum import IntEnum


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
    """

    WITHIN_TOL = 0
    LOCAL_OPTIMUM = 1
    REGULARIZED = 2
    EFFORT_SPENT = 3
