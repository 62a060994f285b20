"""
Identifying a circuit
=====================

Identify the Silverbox, and simulate it on a signal that grows louder than any it was fitted on.

The measurements are Wigren and Schoukens's benchmark, a .mat file with the input V1 and the output V2.

Usage: ``python silverbox.py silverbox.mat``

.. image:: /silverbox.png
"""

# sphinx_gallery_thumbnail_path = "silverbox.png"
import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.io import loadmat

from steroid.sysid import fit_narx

if len(sys.argv) < 2:
    sys.exit("usage: python silverbox.py silverbox.mat")
u, y = (signal.ravel() for signal in map(loadmat(sys.argv[1]).get, ("V1", "V2")))
model = fit_narx(u[40_700:57_000], y[40_700:57_000], input_lags=4, output_lags=3, branches=2, effort=0.05)
error = model.simulate(u[:40_000], y[:3]) - y[:40_000]
print(model, f"\nRMS error on the test signal: {1e3 * np.sqrt(np.mean(error[1000:] ** 2)):.2f} mV", sep="\n")
model.plot()
plt.show()
