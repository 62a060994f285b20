"""The result of a decoupling."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from steroid._core.arrays import Array, HostArray
from steroid._core.extras import import_extra
from steroid._core.registry import resolve
from steroid._core.status import HasStatus
from steroid._core.tracing import untraced
from steroid._core.workspace import Workspace
from steroid._decouple.branches import Branches
from steroid._decouple.code import source
from steroid._decouple.formulas import formulas, stages
from steroid._decouple.measure import expanded
from steroid._decouple.monomials import Monomials
from steroid._decouple.terms import TermList
from steroid._plots.results import plot_branches
from steroid._polynomials.map import PolynomialMap, accept_points, by_name, power_ladder
from steroid._tensor import tables

_LARGEST_TABLE = 100_000


@untraced
@dataclass(frozen=True, eq=False, repr=False)
class Decoupling(HasStatus):
    """``f(u) = offset + linear_map @ u + output_map @ g(input_map @ u + bias)``, with one g per branch.

    Each g is a univariate polynomial. Call the model on points (..., inputs), or on a data frame, for values
    (..., outputs). `print` shows its formulas, with all the digits that count.

    Attributes
    ----------
    input_map : array, shape (r, inputs)
    bias : array, shape (r,)
    branch_coefficients : array, shape (r, degree + 1)
        In ascending powers.
    output_map : array, shape (outputs, r)
    offset : array, shape (outputs,)
    residual : float
        The relative 2-norm error of the coefficients, or of the values if samples were given.
    converged : bool
        Whether the residual is within `tol`, and so is the error of every output in equilibrated units.
    variables : tuple of str
    operating_range : array, shape (r, 2)
        The least and greatest argument of each branch: on the samples, or else for inputs in [-1, 1].
    status : Status or None
        How the search ended. None if the model has not converged, and was built by hand or by release 0.1.
    linear_map : array, shape (outputs, inputs)
        Zero unless ``linear=True``.

    See Also
    --------
    decouple : What returns it.

    Examples
    --------
    >>> import steroid
    >>> print(steroid.decouple("(3x + 4y)^2 + 1"))
    z1 = 0.6*x + 0.8*y
    g1 = 25*z1^2
    f1 = 1 + g1
    """

    input_map: Array
    bias: Array
    branch_coefficients: Array
    output_map: Array
    offset: Array
    residual: float
    converged: bool
    variables: tuple[str, ...]
    operating_range: Array
    status: Any = None
    linear_map: Array = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.linear_map is None and hasattr(self.offset, "dtype"):
            with self._ws.scope():
                zeros = self._ws.zeros(self.offset.shape[0], len(self.variables))
            object.__setattr__(self, "linear_map", zeros)

    def __call__(self, points: Any) -> Array:
        with self._ws.scope():
            points = self._accepted(points)
            branches = self._branches(points @ self.input_map.mT + self.bias, self.branch_coefficients)
            return branches @ self.output_map.mT + (points @ self.linear_map.mT + self.offset)

    def jacobian(self, points: Any) -> Array:
        """The derivatives (..., outputs, inputs) at points (..., inputs).

        Examples
        --------
        >>> import steroid
        >>> steroid.decouple("(x + 2y)^2").jacobian([[1, 1]]).round(6)
        array([[[ 6., 12.]]])
        """
        ws = self._ws
        series = self.branch_coefficients
        with ws.scope():
            derivative = ws.pad((series * ws.cast(ws.arange(series.shape[1])))[:, 1:], series.shape[1])
            slopes = self._branches(self._accepted(points) @ self.input_map.mT + self.bias, derivative)
            return (self.output_map * slopes[..., None, :]) @ self.input_map + self.linear_map

    def to_polynomials(self) -> PolynomialMap:
        """Multiply the branches out, over every monomial of the inputs in use.

        Where those are more than 100,000, only over the monomials of each branch's own inputs.

        Examples
        --------
        >>> import steroid
        >>> steroid.decouple("(x + 2y)^2").to_polynomials()
        PolynomialMap(inputs=2, outputs=1, terms=6, degree=2)
        """
        ws = self._ws
        branches = self._expanded_branches()
        with ws.scope():
            [used] = ws.backend.to_host(ws.xp.any(self.linear_map != 0, axis=0)).nonzero()
            if not len(used):
                return branches
            powers = np.vstack([branches.powers, np.eye(len(self.variables), dtype=int)[used]])
            slopes = ws.gather(self.linear_map, ws.from_host(used))
            return PolynomialMap(
                powers, ws.xp.concat([branches.coefficients, slopes], axis=1), self.variables
            )

    def to_sympy(self, symbols: Any = None) -> list[Any]:
        """One SymPy expression per output, not multiplied out.

        Parameters
        ----------
        symbols : sequence of Symbol, optional
            The inputs. By default, plain symbols named after `variables`.

        Examples
        --------
        >>> import steroid
        >>> steroid.decouple("2x^3").to_sympy()[0].n(3)
        2.0*x**3
        """
        sympy = import_extra("sympy", "sympy")
        inputs = [sympy.Symbol(name) for name in self.variables] if symbols is None else list(symbols)

        def combine(factors: HostArray, terms: list[Any]) -> Any:
            return sympy.Add(
                *(float(factor) * term for factor, term in zip(factors, terms, strict=True) if factor)
            )

        arguments, series, outputs = stages(self._on_host(), self._linear_on_host())
        zs = [combine(row, [1, *inputs]) for row in arguments]
        gs = [combine(row, [z**k for k in range(len(row))]) for row, z in zip(series, zs, strict=True)]
        return [combine(row, [1, *inputs, *gs]) for row in outputs]

    def to_torch(self) -> Any:
        """A trainable `torch.nn.Module` that starts as a copy of this model.

        Examples
        --------
        >>> import steroid
        >>> sum(p.numel() for p in steroid.decouple("(x + 2y)^2").to_torch().parameters())
        8
        """
        backend: Any = resolve("torch")
        arrays = (self.input_map, self.bias, self.branch_coefficients, self.output_map, self.offset)
        linear = (self.linear_map,) if self._linear_on_host().any() else ()
        return backend.module(arrays + linear, self._ws.backend.to_host)

    def to_code(self, language: str) -> str:
        """The source of one self-contained function, `decoupled`, with every digit of the model.

        Parameters
        ----------
        language : {"c", "matlab", "python"}
            In C it is ``void decoupled(const double *u, double *f)``. In MATLAB it takes points as rows, and
            in Python one point as a sequence. A comment lists the inputs in order.

        Examples
        --------
        >>> import steroid
        >>> names = {}
        >>> exec(steroid.decouple("2x^3").to_code("python"), names)
        >>> round(names["decoupled"]([2])[0], 9)
        16.0
        """
        return source(language, self._on_host(), self._linear_on_host(), self.variables)

    def plot(self, ax: Any = None) -> Any:
        """Draw each branch over its operating range, with matplotlib.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each branch, optional
            By default, a new figure with one panel per branch.

        Returns
        -------
        The axes drawn on.

        Examples
        --------
        >>> import steroid
        >>> len(steroid.decouple("x^3 + y^2").plot())
        2
        """
        ws = self._ws
        low = self.operating_range[:, 0]
        high = self.operating_range[:, 1]
        with ws.scope():
            arguments = low + (high - low) * ws.from_host(np.linspace(0, 1, 200))[:, None]
            values = self._branches(arguments, self.branch_coefficients)
        return plot_branches(ws.backend.to_host(arguments), ws.backend.to_host(values), ax)

    def __repr__(self) -> str:
        outputs, branches = self.output_map.shape
        degree = self.branch_coefficients.shape[1] - 1
        status = "" if self.status is None else f", status={self.status.name}"
        return (
            f"Decoupling(branches={branches}, inputs={len(self.variables)}, outputs={outputs}, "
            f"degree={degree}, residual={self.residual:.1e}, converged={self.converged}{status})"
        )

    def __str__(self) -> str:
        return formulas(self._on_host(), self._linear_on_host(), self.variables, self._ws.eps)

    @property
    def _ws(self) -> Workspace:
        return Workspace.of(self.offset)

    def _on_host(self) -> Branches:
        return Branches(
            *(self._ws.backend.to_host(getattr(self, name)).astype(float) for name in Branches._fields)
        )

    def _linear_on_host(self) -> HostArray:
        return self._ws.backend.to_host(self.linear_map).astype(float)

    def _accepted(self, points: Any) -> Array:
        return accept_points(self._ws, by_name(points, self.variables), len(self.variables))

    def _branches(self, arguments: Array, series: Array) -> Array:
        values = self._ws.xp.zeros_like(arguments)
        for power in reversed(range(series.shape[1])):
            values = values * arguments + series[:, power]
        return values

    def _expanded_branches(self) -> PolynomialMap:
        ws = self._ws
        xp = self._ws.xp
        degree = self.branch_coefficients.shape[1] - 1
        with ws.scope():
            [used] = ws.backend.to_host(xp.any(self.input_map != 0, axis=0)).nonzero()
            if not len(used) or not degree:
                constants = self(ws.zeros(1, len(self.variables))).mT
                return PolynomialMap(np.zeros((1, len(self.variables))), constants, self.variables)
            if tables.count(len(used) + 1, degree) > _LARGEST_TABLE:
                nothing = TermList(
                    np.zeros((0, len(self.variables)), dtype=int), np.zeros((self.offset.shape[0], 0))
                )
                powers, coefficients = expanded(self._on_host(), nothing)
                return PolynomialMap(powers, ws.from_host(coefficients), self.variables)
            monomials = Monomials(ws, len(used), degree)
            series = self._around_zero()
            values = monomials.at(ws.gather(self.input_map, ws.from_host(used)).mT)
            varying = self.output_map @ (monomials.factors(series[:, 1:]) * values).mT
            constants = self.offset + self.output_map @ series[:, 0]
            powers = np.zeros((monomials.space.size, len(self.variables)), dtype=int)
            powers[:, used] = monomials.powers
            return PolynomialMap(
                powers, xp.concat([constants[:, None], varying[:, 1:]], axis=1), self.variables
            )

    def _around_zero(self) -> Array:
        """The coefficients (r, degree + 1) of g(t + bias) in t."""
        from scipy.special import comb

        ws = self._ws
        exponents = np.arange(self.branch_coefficients.shape[1])
        ladder = power_ladder(ws, self.bias, len(exponents) - 1)
        shifts = ws.gather(ladder, ws.from_host(np.maximum(exponents[:, None] - exponents, 0)))
        binomials = ws.from_host(comb(exponents[:, None], exponents))
        return ws.xp.sum(self.branch_coefficients[..., None] * binomials * shifts, axis=1)


def parameter_count(model: Decoupling) -> int:
    """Each branch has two directions and a polynomial, whose linear term a linear map makes redundant."""
    outputs, branches = model.output_map.shape
    inputs = len(model.variables)
    degree = model.branch_coefficients.shape[1] - 1
    of_a_branch = (inputs - 1) + degree + (outputs - 1)
    count = outputs + branches * of_a_branch
    if model._linear_on_host().any():
        count += outputs * inputs - branches
    return int(count)
