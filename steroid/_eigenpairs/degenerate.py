"""Points at which the form is flat in some direction.

Such a point is located only to a root of the precision, so its copies lie far apart, and it may be one
of a whole curve of them.
"""

from steroid._core.arrays import Array, unit_columns
from steroid._tensor.form import Form

SAME_VALUE = 10  # times the tolerance
_BETWEEN = 0.382  # not a half, where symmetry likes to put a third stationary point


def flatness(eps: float) -> float:
    """Curvatures below this are taken for zero. At a double root they come out near the root of `eps`."""
    return float(eps**0.3)


def are_joined(form: Form, vector: Array, others: Array, value: Array, tol: float) -> Array:
    """Whether (B, S) the form stays level, at `value` (B, 1), between `vector` (B, n, 1) and the others."""
    ws, xp = form.space.ws, form.space.ws.xp
    cosines = xp.sum(vector * others, axis=1, keepdims=True)
    between = unit_columns(vector + _BETWEEN * (xp.where(cosines < 0, -others, others) - vector))
    contractions = form.ttsv(between)
    values = xp.sum(contractions * between, axis=1)
    gradients = xp.sum((contractions - values[:, None, :] * between) ** 2, axis=1)
    return (xp.abs(values - value) <= SAME_VALUE * tol) & (gradients <= max(tol, ws.eps))
