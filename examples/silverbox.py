"""Decouple a polynomial model of the Silverbox, and simulate with it.

The measurements are Wigren and Schoukens's benchmark, a .mat file with the input V1 and the output V2.
Usage: python silverbox.py silverbox.mat [branches.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.io import loadmat
from sklearn.preprocessing import PolynomialFeatures

import steroid

NAMES = ["y1", "y2", "y3", "u0", "u1", "u2", "u3"]  # the output and the input, by delay
TRAINING, SIMULATED, SCORED_FROM = np.arange(40_700, 127_000), 40_000, 1000


def read(path):
    data = loadmat(path)
    return [data[name].ravel() - data[name].mean() for name in ("V1", "V2")]


def regressors(u, y, t):
    return np.stack([y[t - 1], y[t - 2], y[t - 3], u[t], u[t - 1], u[t - 2], u[t - 3]], axis=-1)


def fit_cubic(u, y):
    """The full cubic, and every 20th of the points that it was fitted on."""
    points, features = regressors(u, y, TRAINING), PolynomialFeatures(3)
    coefficients = np.linalg.lstsq(features.fit_transform(points), y[TRAINING])[0]
    return steroid.PolynomialMap(features.powers_, coefficients, NAMES), points[::20]


def simulation_error(model, u, y):
    """The RMS error in mV when the model runs on its own outputs."""
    simulated = y[:SIMULATED].copy()
    for t in range(3, SIMULATED):
        [simulated[t]] = model(regressors(u, simulated, t))
        if not abs(simulated[t]) < 1e3:
            return np.inf
    return 1e3 * np.sqrt(np.mean((simulated - y[:SIMULATED])[SCORED_FROM:] ** 2))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    u, y = read(sys.argv[1])
    cubic, points = fit_cubic(u, y)
    print(f"full cubic, {len(cubic.powers)} terms: {simulation_error(cubic, u, y):.2f} mV")
    path = steroid.decouple_path(cubic, 4, samples=points)
    for model, parameters in zip(path[1:3], path.parameters[1:3], strict=True):
        print(f"{parameters} parameters, {len(model.bias)} branches: {simulation_error(model, u, y):.2f} mV")
    print(path[1])
    figure, (errors, branches) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    path.plot(errors)
    path[1].plot(branches)
    figure.savefig(sys.argv[2] if len(sys.argv) > 2 else "branches.png")
