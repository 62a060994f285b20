"""`decouple` and `decouple_path`."""

from typing import Any

from steroid._core.arguments import one_of, whole_number
from steroid._core.errors import InputError
from steroid._core.protocol import Backend
from steroid._core.tracing import untraced
from steroid._decouple.call import Call
from steroid._decouple.path import DecouplingPath
from steroid._decouple.result import Decoupling

METHODS = ("compact", "powers")


@untraced
def decouple(
    polynomials: Any,
    branches: int | None = None,
    *,
    method: str = "compact",
    linear: bool = False,
    effort: float = 1.0,
    tol: float | None = None,
    samples: Any = None,
    max_memory: float | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Decoupling:
    """Write multivariate polynomials as a few univariate branches between two linear maps.

    Inputs and outputs are equilibrated first, so the result does not depend on their units.

    Parameters
    ----------
    polynomials : PolynomialMap, text or SymPy expressions
    branches : int, optional
        The most branches to use. The result is then the best approximation found, more branches never
        fit worse, and a miss of `tol` does not warn. By default, the fewest found that meet `tol`.
    method : {"compact", "powers"}
        In "compact", each branch is any polynomial. "powers" is the paper's method: each branch is a pure
        power of an affine form. It is always exact, and never shorter.
    linear : bool
        Give the linear part a matrix of its own, `linear_map`, so that branches go to what is nonlinear.
    effort : float
        Scales the bound on the search's work.
    tol : float, optional
        The largest relative residual, and the largest error of any one output in the equilibrated units: by
        default 1e-12 in float64 and 1e-5 in float32.
    samples : array_like of shape (m, inputs), or data frame, optional
        Operating points. The error is then measured and minimised on the values there, and not on the
        coefficients. Use this for fitted models. Each output's error must then be within `tol` of its
        nonlinear part, however large its mean or linear part. A frame's columns are matched by name.
    max_memory, backend, progress
        As for `decompose`.

    Returns
    -------
    Decoupling
        In the library, precision and device of the coefficients.

    Warns
    -----
    ConvergenceWarning
        If no `branches` is given, and `tol` is missed or the search gave up and an exact, non-minimal form is
        returned.

    See Also
    --------
    decouple_path : The fits of every size, from one search.
    PolynomialMap : The ways to give polynomials.
    steroid.sysid.fit_narx : A decoupled model from measured signals.

    References
    ----------
    .. [1] K. Batselier and N. Wong, "Symmetric tensor decomposition by an iterative eigendecomposition
       algorithm", Journal of Computational and Applied Mathematics 308 (2016), 69-82.
    .. [2] P. Dreesen, M. Ishteva and J. Schoukens, "Decoupling multivariate polynomials using first-order
       information and tensor decompositions", 2015.

    Examples
    --------
    >>> import steroid
    >>> model = steroid.decouple(["(x + y)^3 + (x - 2y)^2", "2(x + y)^3 - 1"])
    >>> len(model.bias), model([[1, 2]]).round(6)
    (2, array([[36., 53.]]))
    """
    one_of(method, "method", METHODS)
    if branches is not None:
        whole_number(branches, "branches")
        if method == "powers":
            raise InputError("method='powers' is always exact, so it takes no branches; use method='compact'")
    call = Call(polynomials, samples, tol, effort, max_memory, backend, linear)
    return call.models(branches, progress, pure_powers=method == "powers")[-1]


@untraced
def decouple_path(
    polynomials: Any,
    branches: int,
    *,
    linear: bool = False,
    effort: float = 1.0,
    tol: float | None = None,
    samples: Any = None,
    max_memory: float | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> DecouplingPath:
    """Find the best fits with 1, 2, ... `branches` branches in one search, to choose a model's size.

    Parameters
    ----------
    polynomials : PolynomialMap, text or SymPy expressions
    branches : int
        The most branches. The path ends sooner if a fit meets `tol`.
    linear, effort, tol, samples, max_memory, backend, progress
        As for `decouple`.

    Returns
    -------
    DecouplingPath
        A tuple of `Decoupling`, which can `plot` their errors against their numbers of parameters.

    See Also
    --------
    decouple : One fit.

    References
    ----------
    .. [1] P. Dreesen, M. Ishteva and J. Schoukens, "Decoupling multivariate polynomials using first-order
       information and tensor decompositions", 2015.

    Examples
    --------
    >>> import steroid
    >>> path = steroid.decouple_path(["(x + y)^3 + (x - 2y)^2", "2(x + y)^3"], 5)
    >>> [model.converged for model in path]
    [False, True]
    """
    most = whole_number(branches, "branches")
    call = Call(polynomials, samples, tol, effort, max_memory, backend, linear)
    return DecouplingPath(call.models(most, progress, whole_path=True))
