"""
A mixture in strong noise
=========================

Find the means of a mixture under noise that is larger than they are, from entries with distinct indices.
"""

import matplotlib.pyplot as plt
import numpy as np

import steroid

rng = np.random.default_rng(0)
means = rng.standard_normal((15, 4))
means /= np.linalg.norm(means, axis=0)
noise = rng.uniform(0.3, 0.7, 15) * rng.standard_normal((200_000, 15))
moment = steroid.SymmetricTensor.from_samples(means.T[rng.integers(4, size=200_000)] + noise, 3)

# Noise that is independent between the variables adds only to the entries that repeat an index.
figure, panels = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
for mask, panel in zip((None, "distinct"), panels, strict=True):
    directions = steroid.low_rank(moment, 4, mask=mask).vectors
    cosines = np.abs(directions.T @ means).max(axis=0)
    print(f"mask={mask!r}: the worst mean is off by {np.degrees(np.arccos(cosines.min())):.1f} degrees")
    matched = directions[:, np.abs(directions.T @ means).argmax(axis=0)]
    panel.plot(means, matched * np.sign(np.vecdot(matched, means, axis=0)), ".")
    panel.axline((0, 0), slope=1, color="0.8", zorder=0)
    panel.set(title=f"mask={mask!r}", xlabel="entry of a true mean")
panels[0].set(ylabel="the same entry, as found")
plt.show()
