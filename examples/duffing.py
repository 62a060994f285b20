"""
Decoupling a state-space model
==============================

Decouple the state equation of a PNLSS model of a Duffing oscillator, and compare free runs.

Usage: ``python duffing.py model.mat``

.. image:: /duffing.png
"""

# sphinx_gallery_thumbnail_path = "duffing.png"
import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.io import loadmat

import steroid

if len(sys.argv) < 2:
    sys.exit("usage: python duffing.py model.mat")

stored = loadmat(sys.argv[1], simplify_cells=True)["model"]
polynomial = steroid.load(sys.argv[1], variable="model.E")
linear_part = np.column_stack([stored["A"], stored["B"]])


def simulate(nonlinear_part, inputs):
    """The points (x1, x2, u) that a run passes through, and its output."""
    points = np.column_stack([np.zeros((len(inputs), 2)), inputs])
    for t in range(len(inputs) - 1):
        points[t + 1, :2] = linear_part @ points[t] + nonlinear_part(points[t])
    return points, points @ np.append(stored["C"], stored["D"])


training, test = np.split(0.2 * np.random.default_rng(0).standard_normal(12_000), [10_000])
samples, _ = simulate(polynomial, training)
_, expected = simulate(polynomial, test)

# The states that the model really visits say where the branches must be right. Its coefficients do not.
models = {"linear": lambda point: 0}
for count in (2, 3, 4):
    models[f"{count} branches, by coefficients"] = steroid.decouple(polynomial, count)
    models[f"{count} branches, by samples"] = steroid.decouple(polynomial, count, samples=samples)

for name, model in models.items():
    errors = simulate(model, test)[1] - expected
    print(f"{name}: free-run error {100 * np.std(errors) / np.std(expected):.3g} %")
    plt.semilogy(np.sqrt(np.mean(errors.reshape(-1, 100) ** 2, axis=1)), label=name)
plt.gca().set(xlabel="hundreds of steps", ylabel="RMS error of the output")
plt.legend()
plt.show()
