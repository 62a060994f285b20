"""The public polynomial map."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from steroid._core.arguments import MAX_ORDER
from steroid._core.arrays import Array, HostArray, chunks
from steroid._core.checks import require_finite
from steroid._core.errors import InputError
from steroid._core.extras import import_extra
from steroid._core.memory import Budget
from steroid._core.progress import doubt
from steroid._core.tracing import untraced
from steroid._core.workspace import Workspace, floats, on_host
from steroid._polynomials.kernels import volterra_terms
from steroid._polynomials.parser import MAX_VARIABLES, Polynomial, names_in, natural_order, parse_polynomials

_LISTED_NAME = re.compile(r"(?:[^\s,(]|\([^)]*\))+")  # the comma in x(1,2) separates nothing


@untraced
class PolynomialMap:
    """Several polynomials in the same inputs. Call it on points (..., inputs) for values (..., outputs).

    Parameters
    ----------
    powers : array_like of int, shape (terms, inputs)
        One row of exponents per monomial, as scikit-learn, PySINDy and PNLSS give them. Repeated rows
        are summed. The degree is at most 64.
    coefficients : array_like, shape (outputs, terms), or (terms,) for one output
        Results have its library, precision and device.
    variables : sequence of str, optional
        The inputs' names: by default u1, u2 and so on.

    Attributes
    ----------
    powers : ndarray, shape (terms, inputs)
    coefficients : array, shape (outputs, terms)
    variables : tuple of str

    See Also
    --------
    decouple : Write it as a few branches.
    load : Read one from a file.

    Examples
    --------
    >>> import steroid
    >>> f = steroid.PolynomialMap([[2, 0], [0, 1]], [[1, -3]])
    >>> f([[2, 1]])
    array([[1.]])
    """

    def __init__(self, powers: Any, coefficients: Any, variables: Sequence[str] | None = None) -> None:
        table = _exponents(powers)
        numbers = floats(coefficients, "coefficients")
        if numbers.ndim == 1:
            numbers = numbers[None, :]
        if numbers.ndim != 2 or numbers.shape[1] != len(table) or numbers.shape[0] == 0:
            raise InputError(
                f"coefficients must have shape (outputs, {len(table)}), one column for each row of powers, "
                f"not {tuple(numbers.shape)}"
            )
        self.powers, self.coefficients = _summed(table, numbers)
        with Workspace.of(numbers).scope():
            require_finite(self.coefficients, "coefficients")
        default = [f"u{i + 1}" for i in range(table.shape[1])]
        self.variables = _names(default if variables is None else variables)
        if len(self.variables) != table.shape[1]:
            raise InputError(f"{len(self.variables)} variables were named for {table.shape[1]} inputs")

    @classmethod
    def parse(cls, texts: str | Sequence[str], variables: Sequence[str] | None = None) -> "PolynomialMap":
        """Read polynomials from text, which is parsed and never evaluated.

        Parameters
        ----------
        texts : str or sequence of str
            One output per string, line, semicolon or element of a vector, with or without a label such as
            ``f1 =``. ``y(k-1)``, ``x[1]`` and their like are single variables. LaTeX is read too.
        variables : sequence of str, optional
            The inputs, in order. By default, the names found, sorted naturally (u2 before u10).
            Listing them settles what is in doubt: with x and y listed, ``xy`` is their product.

        Examples
        --------
        >>> import steroid
        >>> f = steroid.PolynomialMap.parse("f1 = 2u10^2 - (u2 + 1)**2")
        >>> f.variables, f([1, 3])
        (('u2', 'u10'), array([14.]))
        """
        texts = [texts] if isinstance(texts, str) else texts
        if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
            raise InputError("texts must be a string or a list of strings")
        names = None if variables is None else _names(variables)
        return cls._from_terms(parse_polynomials(texts, names), names)

    @classmethod
    def from_sympy(cls, expressions: Any, symbols: Sequence[Any] | None = None) -> "PolynomialMap":
        """Convert SymPy polynomials with real numerical coefficients.

        Parameters
        ----------
        expressions : SymPy expression, or a sequence or Matrix of them
        symbols : sequence of Symbol, optional
            The inputs, in order. By default, the free symbols, sorted naturally.

        Examples
        --------
        >>> import steroid, sympy
        >>> x, y = sympy.symbols("x y")
        >>> steroid.PolynomialMap.from_sympy([x * y, (x + y) ** 2], [x, y])([2, 3])
        array([ 6., 25.])
        """
        sympy = import_extra("sympy", "sympy")
        listed = (
            list(expressions) if isinstance(expressions, list | tuple | sympy.MatrixBase) else [expressions]
        )
        try:  # strict, because SymPy would evaluate a string
            listed = [sympy.sympify(item, strict=True).as_expr() for item in listed]
        except (sympy.SympifyError, AttributeError) as error:
            raise InputError(
                "from_sympy takes SymPy expressions; for text, use PolynomialMap.parse"
            ) from error
        if symbols is None:
            symbols = sorted(
                set().union(*(e.free_symbols for e in listed)), key=lambda s: natural_order(str(s))
            )
        symbols = [symbols] if isinstance(symbols, sympy.Symbol) else list(symbols)
        if not all(isinstance(symbol, sympy.Symbol) for symbol in symbols):
            raise InputError("symbols must be SymPy symbols")
        names = _names([str(symbol) for symbol in symbols])
        try:
            terms = [sympy.Poly(item, *(symbols or [sympy.Dummy()])).terms() for item in listed]
            powers = sorted({row[: len(names)] for output in terms for row, _ in output})
            outputs = [{row[: len(names)]: float(value) for row, value in output} for output in terms]
        except (sympy.PolynomialError, TypeError) as error:
            raise InputError(f"not a polynomial in {list(names)} with real coefficients: {error}") from error
        table = np.array(powers, dtype=float).reshape(len(powers), len(names))
        return cls(table, [[output.get(row, 0.0) for row in powers] for output in outputs], names)

    @classmethod
    def from_kernels(cls, kernels: Sequence[Any]) -> "PolynomialMap":
        """Build the polynomial of a Volterra series, in the inputs u(t), u(t-1) and so on.

        Parameters
        ----------
        kernels : sequence of array_like, SymmetricTensor or None
            Those of orders 0, 1, 2 and so on, where None skips one. The one of order k has k axes, each as
            long as its memory. It may be symmetric, triangular or neither, since all its entries are summed.

        Examples
        --------
        >>> import steroid
        >>> series = steroid.PolynomialMap.from_kernels([None, [1, 2], [[0, 3], [0, 0]]])
        >>> series.variables, series([1, 10])
        (('u(t)', 'u(t-1)'), array([51.]))
        """
        powers, coefficients = volterra_terms(kernels)
        return cls(powers, coefficients, [f"u(t-{lag})" if lag else "u(t)" for lag in range(powers.shape[1])])

    @classmethod
    def _from_terms(cls, outputs: list[Polynomial], variables: Sequence[str] | None) -> "PolynomialMap":
        found = names_in(outputs)
        names = _names(sorted(found, key=natural_order) if variables is None else variables)
        if unknown := found - set(names):
            raise InputError(f"the text uses {sorted(unknown)}, which variables={list(names)} does not list")
        if len(names) > MAX_VARIABLES:
            raise InputError(f"the text has {len(names)} variables, above the limit of {MAX_VARIABLES}")
        columns = {name: column for column, name in enumerate(names)}
        rows = {monomial: row for row, monomial in enumerate(dict.fromkeys(m for o in outputs for m in o))}
        Budget().require(40 * len(rows) * (len(names) + len(outputs)), "this polynomial's tables")
        powers = np.zeros((len(rows), len(names)), dtype=int)
        coefficients = np.zeros((len(outputs), len(rows)))
        for monomial, row in rows.items():
            for name, exponent in Counter(monomial).items():
                powers[row, columns[name]] = exponent
        for output, polynomial in zip(coefficients, outputs, strict=True):
            output[[rows[monomial] for monomial in polynomial]] = list(polynomial.values())
        return cls(powers, coefficients, names)

    def __call__(self, points: Any) -> Array:
        ws = Workspace.of(self.coefficients)
        with ws.scope():
            points = accept_points(ws, by_name(points, self.variables), len(self.variables))
            rows = ws.xp.reshape(points, (math.prod(points.shape[:-1]), len(self.variables)))
            values = values_at(ws, self.powers, self.coefficients, rows)
            return ws.xp.reshape(values, (*points.shape[:-1], values.shape[-1]))

    def __repr__(self) -> str:
        terms, inputs = self.powers.shape
        degree = self.powers.sum(axis=1).max(initial=0)
        outputs = self.coefficients.shape[0]
        return f"PolynomialMap(inputs={inputs}, outputs={outputs}, terms={terms}, degree={degree})"

    def _nonzero_terms(self) -> tuple[HostArray, Array]:
        """The powers and coefficients of the monomials that some output uses."""
        ws = Workspace.of(self.coefficients)
        with ws.scope():
            [used] = ws.backend.to_host(ws.xp.any(self.coefficients != 0, axis=0)).nonzero()
            return self.powers[used], ws.gather(self.coefficients, ws.from_host(used))


def as_polynomial_map(polynomials: Any) -> PolynomialMap:
    if isinstance(polynomials, PolynomialMap):
        return polynomials
    items = polynomials if isinstance(polynomials, list | tuple) else [polynomials]
    if all(isinstance(item, str) for item in items):
        return PolynomialMap.parse(items)
    if any(hasattr(item, "free_symbols") for item in items):
        return PolynomialMap.from_sympy(polynomials)
    raise InputError(
        f"polynomials must be a PolynomialMap, text or SymPy expressions, not {type(polynomials).__name__}"
    )


def values_at(ws: Workspace, powers: HostArray, coefficients: Array, points: Array) -> Array:
    """The values (m, o) at points (m, n). Each monomial costs as many products as it has variables."""
    terms, inputs = powers.shape
    xp = ws.xp
    degree = int(powers.max(initial=0))
    used = np.argsort(powers == 0, axis=1, kind="stable")[
        :, : np.count_nonzero(powers, axis=1).max(initial=0)
    ]
    places = [ws.from_host(row) for row in (used * (degree + 1) + np.take_along_axis(powers, used, axis=1)).T]
    step = max(1, ws.block_bytes // (ws.itemsize * (terms + inputs * (degree + 1) + 1)))
    parts = []
    for some in chunks(points.shape[0], step) or [slice(0, 0)]:
        count = some.stop - some.start
        ladder = xp.reshape(power_ladder(ws, points[some, :], degree), (count, inputs * (degree + 1)))
        monomials = math.prod(
            (ws.gather(ladder, rungs) for rungs in places), start=ws.zeros(count, terms) + 1
        )
        parts.append(monomials @ coefficients.mT)
    return xp.concat(parts)


def by_name(data: Any, variables: Sequence[str], name: str = "points") -> Any:
    """A data frame's or a series's entries in the order of `variables`, if it uses those names at all."""
    is_series = type(data).__name__ == "Series" and hasattr(data, "index")
    labels = list(data.index if is_series else getattr(data, "columns", ()))
    places = named_columns([str(label) for label in labels], variables, name)
    if places is None:
        return data
    chosen = [labels[place] for place in places]
    return data.loc[chosen].infer_objects() if is_series else data[chosen]


def named_columns(header: Sequence[str], variables: Sequence[str], name: str) -> list[int] | None:
    """Where each variable stands: by name, or else without case and units. None if their order must do."""
    for spelled in (str, _without_units):
        labels = list(map(spelled, header))
        wanted = list(map(spelled, variables))
        if len(set(wanted)) == len(wanted) and all(labels.count(label) == 1 for label in wanted):
            return [labels.index(label) for label in wanted]
    known = {label: header.index(label) for label in variables if header.count(label) == 1}
    if len(header) != len(variables):
        if not set(header) & set(variables):
            return None
        unclear = [label for label in variables if label not in known]
        raise InputError(
            f"{name} must have one column for each of {unclear}, but its columns are {list(header)}"
        )
    rest = iter(at for at in range(len(header)) if at not in known.values())
    places = [known[label] if label in known else next(rest) for label in variables]
    are_unnamed = all(re.fullmatch("[0-9]*", label) for label in header)
    have_default_names = all(re.fullmatch("[uy][0-9]*", label) for label in variables)
    if known or not (are_unnamed or have_default_names):
        pairs = ", ".join(
            f"{header[at]} for {label}"
            for at, label in zip(places, variables, strict=True)
            if label not in known
        )
        doubt(
            f"the columns of {name} do not match the variables, so it took {pairs}; rename them, or for a "
            "file pass columns="
        )
    return places if known else None


def _without_units(label: str) -> str:
    return re.sub(r"\s+[(\[].*|\[[^\d\]]*\]$", "", label).casefold()


def accept_points(ws: Workspace, data: Any, inputs: int, name: str = "points") -> Array:
    points = ws.accept(data, name)
    if points.ndim == 0 or points.shape[-1] != inputs:
        raise InputError(f"{name} must have shape (m, {inputs}), not {tuple(points.shape)}")
    return points


def power_ladder(ws: Workspace, values: Array, degree: int) -> Array:
    """The powers 0 .. degree of each value, along a new last axis."""
    rungs = [ws.xp.ones_like(values)]
    for _ in range(degree):
        rungs.append(rungs[-1] * values)
    return ws.xp.stack(rungs, axis=-1)


def _exponents(powers: Any) -> HostArray:
    table = on_host(powers, "powers").astype(float)
    if table.ndim != 2:
        raise InputError(f"powers must have shape (terms, inputs), not {table.shape}")
    if not np.all((table >= 0) & (table == np.floor(table))):
        raise InputError("powers must be whole numbers, zero or more")
    if table.sum(axis=1).max(initial=0) > MAX_ORDER:
        raise InputError(f"the degree is {table.sum(axis=1).max():.0f}, above the limit of {MAX_ORDER}")
    return table.astype(np.int64)


def _summed(powers: HostArray, coefficients: Array) -> tuple[HostArray, Array]:
    """Each monomial once, where it first stands, with the sum of its coefficients."""
    columns: dict[bytes, list[int]] = {}
    for column, row in enumerate(powers):
        columns.setdefault(row.tobytes(), []).append(column)
    if len(columns) == len(powers):
        return powers, coefficients
    ws = Workspace.of(coefficients)
    sources = np.full((len(columns), max(map(len, columns.values()))), len(powers))
    for row, repeats in zip(sources, columns.values(), strict=True):
        row[: len(repeats)] = repeats
    with ws.scope():
        repeated = ws.gather(ws.pad(coefficients, len(powers) + 1), ws.from_host(sources))
        return powers[sources[:, 0]], ws.xp.sum(repeated, axis=-1)


def _names(variables: Sequence[str]) -> tuple[str, ...]:
    names = tuple(_LISTED_NAME.findall(variables) if isinstance(variables, str) else map(str, variables))
    if len(set(names)) < len(names):
        raise InputError(f"variables must have distinct names, not {list(names)}")
    return names
