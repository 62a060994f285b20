"""Polynomial maps from tables, SymPy and text."""

import contextlib

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import PolynomialFeatures

from libraries import host
from steroid import InputError, PolynomialMap

x, y, u1, u2 = sympy.symbols("x y u1 u2")


def assert_equals(polynomial, expressions):
    symbols = sympy.symbols(polynomial.variables)
    for row, expected in zip(polynomial.coefficients, expressions, strict=True):
        found = sum(
            c * sympy.prod(map(pow, symbols, p.tolist())) for c, p in zip(row, polynomial.powers, strict=True)
        )
        difference = sympy.expand(found - expected).as_coefficients_dict().values()
        assert max(map(abs, difference)) <= 1e-13 * max(1, np.abs(row).max())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("54*u1^3 - 2u2**2 + 1", [54 * u1**3 - 2 * u2**2 + 1]),
        ("f1 = 1e-3x\nf2(x, y) = .5 x y", [x / 1000, x * y / 2]),
        ("-x^2; (x + 1)(y - 1);", [-(x**2), (x + 1) * (y - 1)]),
        ("2[x - {y + 1}]^(2)/4  # half of it", [(x - y - 1) ** 2 / 2]),
        ("x - -y + +2 * -x", [y - x]),
        ("3x² \u2212 x\u00b7y", [3 * x**2 - x * y]),
        ("x.^2 .* y + ...\n 1", [x**2 * y + 1]),
        ("f = x +\n y\n - 1\ng = (x\n + y)", [x + y - 1, x + y]),
        ("x\n-y", [x, -y]),
        ("x - x; 7; x^0", [0, 7, 1]),
    ],
)
def test_parse(text, expected):
    assert_equals(PolynomialMap.parse(text), expected)


def test_variables_sort_naturally_unless_listed():
    assert PolynomialMap.parse("u10 + u2 + a").variables == ("a", "u2", "u10")
    assert PolynomialMap.from_sympy(sum(sympy.symbols("u10 u2"))).variables == ("u2", "u10")
    assert PolynomialMap.parse("a - b", ["b", "unused", "a"])([1, 100, 3]) == [2]
    with pytest.raises(InputError, match="'b'"):
        PolynomialMap.parse("a - b", ["a"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x + * y", r"line 1, column 5: unexpected '\*'"),
        ("x\n(y + 1", "line 2, column 1: this bracket is never closed"),
        ("x +", "ends too early"),
        ("f =", "ends too early"),
        ("x^-1", "whole number"),
        ("x^0.5", "whole number"),
        ("x^y", "whole number"),
        ("x^2^3", "unexpected"),
        ("1/x", "divided"),
        ("x/0", "divided"),
        ("1/2x", "unclear"),
        ("2 3", "unexpected '3'"),
        ("sin(x)", "'sin' has no place"),
        ("1,5*x", "decimals with a point"),
        ("1e999*x", "too large"),
        ("", "no polynomial"),
        ("__import__('os').getcwd()", "column 12: unexpected"),
        ("x^999999999", "limit of 64"),
        ("(x^40)^2", "limit of 64"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "nested", id="deep"),
        pytest.param("x+" * 1_000_001, "characters", id="long"),
        ("(a+b+c+d+e+f+g+h+i+j)^30", "products"),
    ],
)
def test_errors_point_at_the_place(text, cause):
    with pytest.raises(InputError, match=cause):
        PolynomialMap.parse(text)


@pytest.mark.filterwarnings("ignore::steroid.AmbiguityWarning")
@settings(max_examples=500)
@given(st.text("xy12e.+-*/^()[]=;,# \n²\\", max_size=25) | st.text(max_size=10))
def test_any_text_parses_or_is_refused(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(PolynomialMap.parse(text).coefficients).all()


def combined(parts):
    return st.one_of(
        st.builds(lambda a, b: (f"({a[0]} - {b[0]})", a[1] - b[1]), parts, parts),
        st.builds(
            lambda a, b, sign: (f"({a[0]}){sign}({b[0]})", a[1] * b[1]),
            parts,
            parts,
            st.sampled_from(["*", " "]),
        ),
        st.builds(lambda a, sign: (f"({a[0]}){sign}2", a[1] ** 2), parts, st.sampled_from(["^", " ** "])),
    )


@given(
    st.recursive(st.sampled_from([("x", x), ("3y", 3 * y), ("2.5", sympy.S(5) / 2)]), combined, max_leaves=5)
)
def test_parsing_agrees_with_sympy(pair):
    assert_equals(PolynomialMap.parse(pair[0]), [pair[1]])


def test_scikit_learn_tables(lib, rng):
    points, features = rng.standard_normal((40, 3)), PolynomialFeatures(2)
    model = LinearRegression(fit_intercept=False).fit(features.fit_transform(points), rng.standard_normal(40))
    values = PolynomialMap(features.powers_.astype("uint8"), lib.array(model.coef_))(lib.array(points))
    lib.assert_owns(values)
    np.testing.assert_allclose(host(values)[:, 0], model.predict(features.transform(points)), atol=lib.tol)


def test_repeated_monomials_are_summed():
    polynomial = PolynomialMap([[2], [1], [2], [2]], [[1, 5, 2, 4]])
    assert (polynomial.powers.tolist(), polynomial.coefficients.tolist()) == ([[2], [1]], [[7, 5]])


def test_sympy():
    expressions = [(x + sympy.sqrt(2) * y) ** 3, sympy.S.Zero, 4]
    assert_equals(PolynomialMap.from_sympy(expressions, [y, x]), [expressions[0].n(20), 0, 4])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: PolynomialMap([[-1]], [1]), "whole numbers"),
        (lambda: PolynomialMap([[0.5]], [1]), "whole numbers"),
        (lambda: PolynomialMap([[65]], [1]), "limit"),
        (lambda: PolynomialMap([[1]], [1, 2]), "shape"),
        (lambda: PolynomialMap([[1]], [np.nan]), "NaN"),
        (lambda: PolynomialMap([[1]], [1])([[1, 2]]), "shape"),
        (lambda: PolynomialMap.from_sympy("x + 1"), "parse"),
        (lambda: PolynomialMap.from_sympy(sympy.sin(x)), "not a polynomial"),
        (lambda: PolynomialMap.from_sympy(x * y, [x]), "not a polynomial"),
        (lambda: PolynomialMap.from_sympy(sympy.I * x), "real"),
    ],
)
def test_bad_input(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_volterra_kernels_of_any_symmetry_and_memory(rng):
    linear, square, cube = rng.standard_normal(4), rng.standard_normal((3, 3)), rng.standard_normal((2, 2, 2))
    u = rng.standard_normal((20, 4))
    expected = 2 + u @ linear + np.einsum("ij,ti,tj->t", square, u[:, :3], u[:, :3])
    expected += np.einsum("ijk,ti,tj,tk->t", cube, *[u[:, :2]] * 3)
    np.testing.assert_allclose(PolynomialMap.from_kernels([2, linear, square, cube])(u)[:, 0], expected)


@pytest.mark.parametrize(
    ("kernels", "cause"),
    [([[1, 2], np.eye(2)], "begins at order 0"), ([1.0], "order 1 or more"), (np.eye(2), "must be a list")],
)
def test_bad_kernels(kernels, cause):
    with pytest.raises(InputError, match=cause):
        PolynomialMap.from_kernels(kernels)
