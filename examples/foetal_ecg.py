"""
A foetus's heartbeat
====================

Find a foetus's heartbeat among its mother's, in eight electrodes on her skin.

The recording is De Lathauwer's, from the DaISy database: time, then the eight channels.

Usage: ``python foetal_ecg.py foetal_ecg.dat``

.. image:: /foetal_ecg.png
"""

# sphinx_gallery_thumbnail_path = "foetal_ecg.png"
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np

from steroid import AmbiguityWarning
from steroid.ica import CumulantICA

if len(sys.argv) < 2:
    sys.exit("usage: python foetal_ecg.py foetal_ecg.dat")
table = np.loadtxt(sys.argv[1])
seconds, signals = table[:, 0], table[:, 1:]
with warnings.catch_warnings(action="ignore", category=AmbiguityWarning):  # some components are noise
    sources = CumulantICA().fit_transform(signals).T


def beats_a_minute(source):
    """From the delay, of 0.3 to 1 s, at which the source's energy repeats best. None if it hardly does."""
    energy = source**2 - 1
    likeness = np.correlate(energy, energy, "full")[len(energy) - 1 :] / (energy @ energy)
    delays = seconds - seconds[0]
    best = np.argmax(likeness * (delays > 0.3) * (delays < 1))
    return 60 / delays[best] if likeness[best] > 0.3 else None


figure, panels = plt.subplots(8, 2, figsize=(10, 6), sharex=True, layout="constrained")
for (left, right), signal, source in zip(panels, signals.T, sources, strict=True):
    rate = beats_a_minute(source)
    left.plot(seconds, signal, color="0.3", linewidth=0.6)
    right.plot(seconds, source, color="0.6" if not rate else "C3" if rate > 110 else "C0", linewidth=0.6)
    if rate:
        print(f"a source with beats a minute: {rate:.0f}")
plt.setp(panels, yticks=[], xlim=(0, 6))
plt.setp(panels[-1], xlabel="seconds")
panels[0, 0].set_title("Electrodes")
panels[0, 1].set_title("Sources: the mother in blue, and the foetus in red")
plt.show()
