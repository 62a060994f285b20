"""`decouple` on the paper's example, and on planted and dense maps."""

from functools import partial

import numpy as np

import steroid
from harness import duration, place, rng, row, side_by_side, table, timed

PAPER = """
f1 = 54u1^3 - 54u1^2 u2 + 8u1^2 + 18u1 u2^2 + 16u1 u2 - 2u2^3 + 8u2^2 + 8u2 + 1
f2 = -27u1^3 + 27u1^2 u2 - 24u1^2 - 9u1 u2^2 - 48u1 u2 - 15u1 + u2^3 - 24u2^2 - 19u2 - 3
"""
SEEDS = 20


def placed(polynomial):
    return steroid.PolynomialMap(polynomial.powers, place(polynomial.coefficients))


def planted_map(inputs, outputs, degrees):
    count, draw = len(degrees), rng.standard_normal
    series = draw((count, max(degrees) + 1)) * (np.arange(max(degrees) + 1) <= np.c_[degrees])
    arrays = (draw((count, inputs)), draw(count) / 2, series, draw((outputs, count)), draw(outputs))
    return steroid.Decoupling(
        *arrays, 0.0, True, tuple(f"u{i}" for i in range(inputs)), None
    ).to_polynomials()


table("The paper's example", "method", "branches", "residual", "time")
for method in ("powers", "compact"):
    call = partial(steroid.decouple, placed(steroid.PolynomialMap.parse(PAPER)), method=method)
    call()
    seconds, model = timed(call)
    row(method, len(model.bias), f"{model.residual:.0e}", duration(seconds))

table(
    "Planted maps",
    "inputs",
    "outputs",
    "branch degrees",
    "no more branches",
    "largest residual",
    "median time",
)
for inputs, outputs, degrees in (
    (3, 1, [5] * 5),
    (3, 3, [3] * 6),
    (4, 2, [5, 4, 3, 2, 1]),
    (6, 1, [3] * 6),
    (6, 4, [5] * 6),
    (2, 3, [5] * 6),
    (2, 3, [4, 4, 4, 3, 2, 2]),
):
    calls = [partial(steroid.decouple, placed(planted_map(inputs, outputs, degrees))) for _ in range(SEEDS)]
    times, models = zip(*map(timed, calls), strict=True)
    found, worst = (
        sum(len(model.bias) <= len(degrees) for model in models),
        max(model.residual for model in models),
    )
    row(
        inputs,
        outputs,
        " ".join(map(str, degrees)),
        f"{found} of {SEEDS}",
        f"{worst:.0e}",
        duration(np.median(times)),
    )

table("Planted cubic branches", "inputs", "outputs", "planted", "found", "time", "low_rank", "ratio")
for inputs, outputs, count in ((20, 4, 20), (40, 4, 40), (10, 4, 40)):
    polynomial = planted_map(inputs, outputs, [3] * count)
    top = polynomial.powers.sum(axis=1) == 3
    form = steroid.PolynomialMap(polynomial.powers[top], polynomial.coefficients[0, top])
    cubic = steroid.SymmetricTensor(steroid.SymmetricTensor.from_polynomial(form).values, inputs, 3)
    call = partial(steroid.decouple, placed(polynomial))
    if count <= inputs:
        ours, theirs = side_by_side(call, partial(steroid.low_rank, cubic), rounds=2, calls=2)
        cells = duration(ours), duration(theirs), f"{ours / theirs:.1f}"
    else:
        cells = duration(timed(call)[0]), "-", "-"
    row(inputs, outputs, count, len(call().bias), *cells)

table("Dense cubics, 4 inputs and 3 outputs", "coefficients", "branches", "time")
powers = np.array([own for own in np.ndindex(4, 4, 4, 4) if sum(own) <= 3])
for name, spread in (("alike", 1), ("over 8 decades", 10.0 ** (powers @ [1, 0, -1, 0.5]))):
    coefficients = rng.standard_normal((3, len(powers))) * spread
    ours, model = timed(partial(steroid.decouple, steroid.PolynomialMap(powers, place(coefficients))))
    row(name, len(model.bias), duration(ours))
