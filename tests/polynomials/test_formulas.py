"""Formulas as other tools print them."""

import contextlib
import io
import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from steroid import AmbiguityWarning, InputError, PolynomialMap

POINT = [2, 3, 5]


@pytest.mark.parametrize(
    ("text", "variables", "values"),
    [
        ("f = [x^2 + y; x*y]", "x y", [7, 6]),
        ("[x, y - 1]'", "x y", [2, 2]),
        ("f = [x^2 + ...\n 1\n y];", "x y", [5, 3]),
        ("[x^2 +\n y]", "x y", [7]),
        ("{2 x y, -y}", "x y", [12, -3]),
        ("(x, y)", "x y", [2, 3]),
        ("[x + y]^2", "x y", [25]),
        ("f[x_, y_] := x^2 y", "x y", [12]),
        ("f := x", "x", [2]),
        ("g = @(x, u) [x(1).^2; x(2).*u];", "u x(1) x(2)", [9, 10]),
        ("@(in1) in1(1,:) - in1(2,:)", "in1(1,:) in1(2,:)", [-1]),
        ("syms x y\nf = (sym) x**2 + y", "x y", [7]),
        ("dx/dt = y  % the velocity\ndy/dt = -x", "x y", [3, -2]),
        ("x'[t] == x[t]^2", "x[t]", [4]),
        ("xdot(1) = x(2)\nxdot(2) = -x(1)", "x(1) x(2)", [3, -2]),
        ("y(k) = 0.5 y(k - 1) + u(k)y(k-2)^2", "u(k) y(k-1) y(k-2)", [51.5]),
        ("y(q) = y(q-1)^2", "y(q-1)", [4]),
        ("(x0)[k+1] = 1.000 1 + -2.000 x0[k] x1[k]", "x0[k] x1[k]", [-11]),
        ("x[[1]]^2 + 2 x[[1]] x[[2]]", "x[[1]] x[[2]]", [16]),
        ("x_{1}^{2} + x_1 + Subscript[x, 2]", "x_1 x_2", [9]),
        ("x(x-1); x(y+1); t(t-1)", "t x y", [6, 18, 2]),
        ("t + x + x(t-1)", "t x", [8]),
        ("speed + speed(x + 1)", "speed x", [10]),
        (
            "%pi*x; ½x; 10^-3 x; 10⁻³; 1.5*^-3 x; 1.5`20 x; 2^(1/2)",
            "x",
            [2 * math.pi, 1, 2e-3, 1e-3, 3e-3, 3, 2**0.5],
        ),
        ("2c + 4d-3", "c d", [13]),
        ("1.5d-3 + d", "d", [2]),
        ("2d0 + 3d1", "d0 d1", [13]),
        ("x = x + y\ny = x*y", "x y", [5, 6]),
        ("f =\n\n x^2\n + y", "x y", [7]),
        ("f1 =\n x^2\n - y", "x y", [1]),
        ("x1 = x2\nx2 = -x1 + x2^3", "x1 x2", [3, 25]),
        ("f := (x, y) -> x^2 + y;", "x y", [7]),
        ("(%o3) 3*x^2*y+y^3", "x y", [63]),
        ("x^2 + 2*%pi*y\ny^2", "x y", [4 + 6 * math.pi, 9]),
        ("2sqrt(1/4)x^2 + Sqrt[9]", "x", [7]),
        (r"\frac{1}{2} x^{2} + y", "x y", [5]),
        (r"$f(x,y) = 2xy^2 - \tfrac12\left(x+y\right)^{2}$", "x y", [23.5]),
        (r"\[ \frac{\frac{x_1}{2} + x_{2}}{4} \cdot \sqrt{4}\,\alpha x_1 \]", "alpha x_1 x_2", [19.5]),
        (r"\begin{align} \dot{x}_1 &= x_2, \\ \dot{x}_2 &= -x_1^3. \end{align}", "x_1 x_2", [3, -8]),
        (r"\frac{dx}{dt} = \pi \mathrm{speed} \times y_{k-1}", "speed y_{k-1}", [6 * math.pi]),
    ],
)
def test_read(text, variables, values):
    polynomial = PolynomialMap.parse(text)
    assert polynomial.variables == tuple(variables.split())
    np.testing.assert_allclose(polynomial(POINT[: len(polynomial.variables)]), values)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.1*sgn(v)", "function 'sgn'"),
        ("ArcTan[x]", "function 'ArcTan'"),
        ("[x y; y x]", "new output"),
        ("sqrt(x)", "'sqrt' has a place only"),
        (r"\sin(x)", "function 'sin'"),
        ("x % 2", "unexpected '%'"),
        ("x(x-1) = 0", "unexpected '='"),
        ("x + y == 1", "unexpected '='"),
        ("function f = model(x)", "'function'"),
        ("[x,, y]", "ends too early"),
        (str(np.poly1d([1, 2, 3])), "poly1d"),
        (sympy.pretty(sympy.sympify("x**2 + y**3"), use_unicode=False), "pprint"),
    ],
)
def test_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        PolynomialMap.parse(text)


@pytest.mark.parametrize(
    ("text", "message", "variables", "values"),
    [
        ("x^2 + 2xy + y^2", "xy was taken for one variable.*variables='x,y'", "x xy y", [35]),
        ("1.5D-3*x**2 + 2.d0", "taken for Fortran's", "x", [2.006]),
        ("1.5a+2.5b+0.5d-1", "taken for products", "a b d", [12]),
        ("2d0*x", "taken for products", "d0 x", [12]),
        ("1.5f0*x^2 + y", "Julia", "f0 x y", [32]),
        ("pi*x", "taken for the number", "x", [2 * math.pi]),
        ("Pi*Pj + Pj^2", "taken for a variable", "Pi Pj", [15]),
        ("3x(t-2)^2 + 1", "taken for one variable", "x(t-2)", [13]),
        ("t + x(t-1)", "taken for a product", "t x", [5]),
        ("x + friction(x + 1)", "'friction' was taken for a factor", "friction x", [11]),
        ("x + g(x)", "'g' was taken for a factor", "g x", [9]),
        ("[x y]", "new output", "x y", [6]),
        ("[x\n-y]", "new output", "x y", [-1]),
        ("f =\n\nx^3\n  -x*y", "new output", "x y", [2]),
        ("t2 = x^2; f = t2*y", "'t2' is defined above", "t2 x y", [9, 10]),
    ],
)
def test_doubt_names_the_reading_taken(text, message, variables, values):
    with pytest.warns(AmbiguityWarning, match=message):
        polynomial = PolynomialMap.parse(text)
    assert polynomial.variables == tuple(variables.split())
    np.testing.assert_allclose(polynomial(POINT[: len(polynomial.variables)]), values)


def test_variables_settle_what_is_open():
    assert PolynomialMap.parse("t + x(t-1)", "t,x(t-1)")([2, 3]) == [5]
    assert PolynomialMap.parse("t + x(t-1)", "t,x")([4, 3]) == [13]
    assert PolynomialMap.parse("x^2 + 2xy^2", "x,y")([2, 3]) == [40]
    assert PolynomialMap.parse("0.5d-1 + x", "x")([2]) == [2.05]
    assert PolynomialMap.parse("pi*x(1,2)", "pi,x(1,2)")([2, 3]) == [6]
    assert PolynomialMap.parse("x = y; y = x^2", "x,y")([2, 3]).tolist() == [3, 4]


@pytest.mark.parametrize(
    "printer", [str, sympy.octave_code, sympy.mathematica_code, sympy.latex, lambda matrix: str(list(matrix))]
)
def test_sympys_printers(printer):
    symbols = x, y = sympy.symbols("x_1 x_2")
    matrix = sympy.Matrix([x**2 * y / 3 - 1.5e-7 * y, -sympy.pi * (x - y) ** 3, 2.5e20 * x])
    found = PolynomialMap.parse(printer(matrix), ["x_1", "x_2"])([2, 3])
    np.testing.assert_allclose(found, sympy.lambdify(symbols, matrix)(2, 3).ravel(), rtol=1e-14)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("discrete", [False, True])
def test_pysindys_printer(rng, discrete):
    import pysindy

    points = rng.standard_normal((100, 2))
    values = np.column_stack([3 - 10 * points[:, 0] + points[:, 1] ** 2, -points.prod(axis=1)])
    model = pysindy.DiscreteSINDy() if discrete else pysindy.SINDy()
    model.fit(points, 1.0, **{"x_next" if discrete else "x_dot": values})
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        model.print()
    np.testing.assert_allclose(PolynomialMap.parse(printed.getvalue())(points), values, atol=1e-12)


PIECES = [
    *"xk1d.+-*^()[]{}=;,'%@_ \n½⁻²",
    "1.5",
    "pi",
    "sin",
    "Matrix",
    ":=",
    "*^",
    "\n  2\n",
    r"\frac",
    "sqrt",
]


@pytest.mark.filterwarnings("ignore::steroid.AmbiguityWarning")
@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_formula_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(PolynomialMap.parse(text).coefficients).all()
