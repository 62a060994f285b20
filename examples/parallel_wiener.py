"""
From Volterra kernels to a Wiener model
=======================================

Turn estimated Volterra kernels into a parallel Wiener model: filters, each followed by a polynomial.

This is the application of the STEROID paper.
"""

from itertools import combinations_with_replacement

import matplotlib.pyplot as plt
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import steroid

MEMORY = 8
rng = np.random.default_rng(0)
lags = np.arange(MEMORY)
filters = np.stack([0.6**lags, 0.8**lags * np.sin(1.1 * lags)])


def experiment(length):
    """The lagged inputs u(t), u(t-1) and so on, and the system's output."""
    lagged = sliding_window_view(rng.standard_normal(length + MEMORY - 1), MEMORY)[:, ::-1]
    first, second = filters @ lagged.T
    return lagged, first + 0.3 * first**2 - 0.1 * first**3 + 0.5 * second - 0.4 * second**2 + 0.2 * second**3


# Least squares on a noisy record gives triangular kernels, with one entry for each monomial.
lagged, output = experiment(3000)
monomials = [entry for order in range(4) for entry in combinations_with_replacement(lags, order)]
design = np.stack([lagged[:, entry].prod(axis=1) for entry in monomials], axis=1)
estimates = np.linalg.lstsq(design, output + 0.1 * rng.standard_normal(3000))[0]
kernels = [np.zeros((MEMORY,) * order) for order in range(4)]
for entry, estimate in zip(monomials, estimates, strict=True):
    kernels[len(entry)][entry] = estimate

# With samples, the fit is to the output on such inputs, and not to the noisy coefficients.
series = steroid.PolynomialMap.from_kernels(kernels)
wiener = steroid.decouple(series, 2, samples=lagged)

lagged, output = experiment(3000)
for name, model in ((f"Volterra, {len(monomials)} coefficients", series), ("Wiener, 2 branches", wiener)):
    print(f"{name}: error {100 * np.std(model(lagged)[:, 0] - output) / np.std(output):.2f} %")
found, true = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (wiener.input_map, filters))
print(f"the filters are within {np.degrees(np.arccos(np.abs(found @ true.T).max(axis=0).min())):.2f} degrees")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(lags, found.T * np.sign(np.sum(found @ true.T, axis=1)), "o")
left.plot(lags, true.T, color="0.7", zorder=0)
left.set(xlabel="lag", title="The filters as found, and the true ones in grey")
wiener.plot(right)
plt.show()
