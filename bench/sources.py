"""`CumulantICA` beside FastICA and Picard: the worst angle in the mixing, as a median over 20 seeds."""

import sys
import time
import warnings

import numpy as np
from picard import Picard
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import FastICA

from steroid.ica import CumulantICA

SEEDS = range(2000, 2020)  # the method was tuned on seeds below 10
warnings.simplefilter("ignore")


def mixing_matrix(rng, sensors, count, condition=100):
    left, _, right = np.linalg.svd(rng.standard_normal((sensors, count)), full_matrices=False)
    return left * np.geomspace(1, 1 / condition, len(right)) @ right


def laplace(rng, samples=10_000, count=6, sensors=None):
    mixing = mixing_matrix(rng, sensors or count, count)
    return rng.laplace(size=(samples, count)) @ mixing.T, mixing


def both_kinds(rng, samples=10_000, count=6):
    mixing, half = mixing_matrix(rng, count, count), (samples, count // 2)
    return np.hstack([rng.laplace(size=half), rng.uniform(-2, 2, half)]) @ mixing.T, mixing


def peaked(rng):
    mixing = mixing_matrix(rng, 6, 6)
    return rng.uniform(-1, 1, (10_000, 6)) ** [1, 1, 3, 3, 5, 5] @ mixing.T, mixing


def outliers(rng):
    signals, mixing = laplace(rng)
    signals[::1000] = 30 * signals.std() * rng.standard_normal((10, 6))
    return signals, mixing


def noisy(rng, condition):
    """At 5 dB. The noise has a random covariance of its own."""
    mixing = mixing_matrix(rng, 6, 6, condition)
    signals, noise = rng.laplace(size=(100_000, 6)) @ mixing.T, rng.standard_normal((100_000, 6))
    noise = noise @ rng.standard_normal((6, 6))
    return signals + noise * signals.std() / noise.std() / 10**0.25, mixing


def little_kurtosis(rng):
    """Seven sources that swell and fade, four of them hardly. Each sensor has 30% noise."""
    loudness = np.exp(rng.standard_normal((36, 7)) * [0.9, 0.45, 0.35, 0.15, 0.1, 0.05, 0])
    sources = rng.standard_normal((36_000, 7)) * np.repeat(loudness, 1000, axis=0)
    mixing = mixing_matrix(rng, 7, 7, 3)
    signals = sources / sources.std(axis=0) @ mixing.T
    return signals + 0.3 * signals.std(axis=0) * rng.standard_normal(signals.shape), mixing


def bursts(rng):
    mixing = mixing_matrix(rng, 4, 6, 10)
    return (rng.random((100_000, 6)) < 0.1) * rng.laplace(size=(100_000, 6)) @ mixing.T, mixing


CASES = {
    "Six Laplace sources": laplace,
    "Sub- and super-Gaussian": both_kinds,
    "Flat and sharply peaked": peaked,
    "1,000 samples": lambda rng: laplace(rng, 1000),
    "0.1% outliers": outliers,
    "30 sources": lambda rng: laplace(rng, 20_000, 30),
    "100 of both kinds, 6,000 samples": lambda rng: both_kinds(rng, 6000, 100),
    "Ten sources, 500 sensors": lambda rng: laplace(rng, 10_000, 10, 500),
    "Noise, condition 3": lambda rng: noisy(rng, 3),
    "Noise, condition 10": lambda rng: noisy(rng, 10),
    "Noise, condition 100": lambda rng: noisy(rng, 100),
    "Noise, little kurtosis": little_kurtosis,
    "Six bursty sources, four sensors": bursts,
}


def scored(estimator, signals, mixing):
    """The worst angle once the columns are matched one to one, and the seconds."""
    start = time.perf_counter()
    found = estimator.fit(signals).mixing_
    seconds = time.perf_counter() - start
    cosines = np.abs((mixing / np.linalg.norm(mixing, axis=0)).T @ (found / np.linalg.norm(found, axis=0)))
    return np.degrees(np.arccos(min(1, cosines[linear_sum_assignment(-cosines)].min()))), seconds


print("| Case | `CumulantICA` | FastICA | Picard |")
for name, case in CASES.items():
    if not all(word in name for word in sys.argv[1:]):
        continue
    results = []
    for seed in SEEDS:
        signals, mixing = case(np.random.default_rng(seed))
        sensors, count = mixing.shape
        peers = (
            FastICA(count, random_state=seed),
            Picard(count, ortho=False, extended=True, random_state=seed),
        )
        estimators = CumulantICA(count, noisy=name.startswith("Noise")), *peers[: 2 * (count <= sensors)]
        results.append([scored(estimator, signals, mixing) for estimator in estimators])
    cells = (f"{angle:.2f}°, {1e3 * seconds:.0f} ms" for angle, seconds in np.median(results, axis=0))
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
