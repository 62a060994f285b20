"""
More sources than sensors
=========================

Identify six sources from four sensors.

The fourth-order cumulant of a mixture of independent sources is a sum of one rank-1 term per source,
whose vector is that source's column of the mixing matrix.
"""

import matplotlib.pyplot as plt
import numpy as np

from steroid.ica import CumulantICA

SENSORS, SOURCES, SAMPLES = 4, 6, 400_000

rng = np.random.default_rng(0)
mixing = rng.standard_normal((SENSORS, SOURCES))
mixing /= np.linalg.norm(mixing, axis=0)
active = rng.random((SAMPLES, SOURCES)) < 0.1  # bursts, as in speech
sources = active * rng.laplace(size=(SAMPLES, SOURCES))
signals = sources @ mixing.T

found = CumulantICA(SOURCES).fit(signals).mixing_
found /= np.linalg.norm(found, axis=0)

cosines = np.abs(mixing.T @ found)
print(f"largest error in direction: {np.degrees(np.arccos(cosines.max(axis=1).min())):.2f} degrees")

# Four equations cannot give six sources in general. But these are seldom active together, so explain
# each sample by the pair of directions that fits it best, preferring small amplitudes.
pairs = [[i, j] for i in range(SOURCES) for j in range(i)]
separated, lowest = np.zeros((SAMPLES, SOURCES)), np.full(SAMPLES, np.inf)
for pair in pairs:
    amplitudes = signals @ np.linalg.pinv(found[:, pair]).T
    cost = np.linalg.norm(signals - amplitudes @ found[:, pair].T, axis=1)
    cost += 0.1 * np.abs(amplitudes).sum(axis=1)
    better = cost < lowest
    separated[better], lowest[better] = 0, cost[better]
    separated[np.ix_(better, pair)] = amplitudes[better]

matched = separated[:, cosines.argmax(axis=1)]
correlations = [abs(np.corrcoef(true, found)[0, 1]) for true, found in zip(sources.T, matched.T, strict=True)]
print(f"lowest correlation of a separated signal with its source: {min(correlations):.3f}")

figure, panels = plt.subplots(SOURCES, 2, figsize=(8, 5), sharex=True, layout="constrained")
for panel, signal in zip(panels[:, 0], signals.T, strict=False):
    panel.plot(signal[:150], color="0.3", linewidth=0.8)
for panel, true, found in zip(panels[:, 1], sources.T, matched.T, strict=True):
    panel.plot(true[:150], color="0.7", linewidth=3)
    panel.plot(found[:150] * np.sign(true @ found), linewidth=0.8)
for panel in panels.flat:
    panel.set_axis_off()
panels[0, 0].set_title("Four sensors")
panels[0, 1].set_title("Six sources, and the true ones in grey")
plt.show()
