"""The result of a search for Z-eigenpairs."""

from dataclasses import dataclass

from steroid._base.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class ZEigenpairs:
    """Solutions of ``A x^(d-1) = value * x`` with unit x, by falling value.

    Attributes
    ----------
    values : array, shape (k,)
    vectors : array, shape (n, k)
    residuals : array, shape (k,)
        The norm of ``A x^(d-1) - value * x``, in the tensor's own units.

    Examples
    --------
    >>> import steroid
    >>> steroid.z_eigenpairs([[2.0, 0.0], [0.0, -3.0]]).values
    array([ 2., -3.])
    """

    values: Array
    vectors: Array
    residuals: Array

    def __repr__(self) -> str:
        dim, pairs = self.vectors.shape
        span = f", values from {float(self.values[0]):.6g} to {float(self.values[-1]):.6g}" if pairs else ""
        return f"ZEigenpairs(pairs={pairs}, dim={dim}{span})"
