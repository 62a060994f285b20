"""Training and test signals of the system identification benchmarks. The files belong to others."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.io import loadmat

RATE, FINER, LENGTH = 750, 20, 8192  # of Bouc-Wen: Hz, integration steps in a sample, and samples


class Case(NamedTuple):
    training: tuple  # u and y
    tests: list  # of u, y, and the samples that are not scored
    options: dict
    unit: float = 1.0


@njit
def _hysteretic(force, step):
    """Noël and Schoukens's Bouc-Wen oscillator, by Runge-Kutta. The force is given at half steps."""

    def rates(state, u):
        y, v, z = state
        return np.array(
            [v, (u - 10 * v - 5e4 * y - z) / 2, 5e4 * v - 1e3 * (0.8 * abs(v) * z - 1.1 * v * abs(z))]
        )

    state, found = np.zeros(3), np.zeros(len(force) // 2)
    for k in range(len(found) - 1):
        a = rates(state, force[2 * k])
        b = rates(state + step / 2 * a, force[2 * k + 1])
        c = rates(state + step / 2 * b, force[2 * k + 1])
        state = state + step / 6 * (a + 2 * b + 2 * c + rates(state + step * c, force[2 * k + 2]))
        found[k + 1] = state[0]
    return found


def bouc_wen(folder, seed):
    """The steady state under a multisine of 5 to 150 Hz and 55 N, with noise of 8e-6 m."""
    rng, hertz = np.random.default_rng(seed), np.arange(LENGTH // 2 + 1) * RATE / LENGTH
    spectrum = ((hertz >= 5) & (hertz <= 150)) * np.exp(2j * np.pi * rng.random(len(hertz)))
    force = np.fft.irfft(spectrum, 2 * FINER * LENGTH)
    force *= 55 / force.std()
    y = _hysteretic(np.tile(force, 3), 1 / (RATE * FINER))[::FINER][-LENGTH:]
    data = np.load(Path(folder, "bouc_wen_test.npz"))
    tests = [
        (data[f"u_{name}"].astype(float), data[f"y_{name}"].astype(float), 0)
        for name in ("multisine", "sinesweep")
    ]
    training = force[:: 2 * FINER], y + 8e-6 * rng.standard_normal(LENGTH)
    return Case(training, tests, {"input_lags": 4, "output_lags": 4, "degree": 5}, 1e-5)


def tanks(folder):
    u, test_u, y, test_y = np.loadtxt(
        Path(folder, "tanks.csv"), delimiter=",", skiprows=1, usecols=range(4)
    ).T
    return Case((u, y), [(test_u, test_y, 0)], {"input_lags": 3, "output_lags": 3})


def f16(folder):
    """Trained on the first 8,192 samples, and tested on the second half."""
    u, y = (own.astype(float) for own in map(np.load(Path(folder, "f16.npz")).get, "uy"))
    return Case((u[:8192], y[:8192]), [(u[16384:], y[16384:], 0)], {"input_lags": 5, "output_lags": 5})


def silverbox(folder):
    """Trained on the multisines, and tested on the arrow, whose end is louder than they are."""
    u, y = (own.ravel() for own in map(loadmat(Path(folder, "silverbox.mat")).get, ("V1", "V2")))
    training, test = slice(40_700, 127_000), slice(40_000)
    return Case(
        (u[training], y[training]), [(u[test], y[test], 1000)], {"input_lags": 4, "output_lags": 3}, 1e-3
    )
