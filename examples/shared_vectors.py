"""
Joint diagonalisation
=====================

Separate signals whose loudness changes, by diagonalising the covariances of short windows together.
"""

import matplotlib.pyplot as plt
import numpy as np

import steroid

rng = np.random.default_rng(0)
mixing = rng.standard_normal((4, 6))  # six speakers, and only four microphones
loudness = rng.exponential(size=(60, 6, 1))
windows = mixing @ (loudness * rng.standard_normal((60, 6, 4000)))

# A window's covariance is the sum of each speaker's power times the square of that speaker's direction.
covariances = windows @ windows.mT / 4000
powers, directions = steroid.low_rank_joint(covariances, 6, nonnegative=True)

cosines = np.abs(directions.T @ (mixing / np.linalg.norm(mixing, axis=0))).max(axis=0)
worst = np.degrees(np.arccos(cosines.min()))
print(f"powers of shape {powers.shape}; the worst direction is off by {worst:.1f} degrees")

figure, panels = plt.subplots(3, 2, figsize=(8, 4.5), sharex=True, layout="constrained")
true_powers = (loudness[..., 0] * np.linalg.norm(mixing, axis=0)) ** 2
terms = np.abs(directions.T @ mixing).argmax(axis=0)
for panel, true, found in zip(panels.flat, true_powers.T, powers.T[terms], strict=True):
    panel.plot(true, color="0.7", linewidth=3)
    panel.plot(found, linewidth=1)
figure.suptitle("Each speaker's power as found, and the true one in grey")
figure.supxlabel("window")
plt.show()
