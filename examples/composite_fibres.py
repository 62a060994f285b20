"""
Fibres in a moulded plate
=========================

Write each element's fourth-order orientation tensor as a few fibres with positive weights.
"""

import matplotlib.pyplot as plt
import numpy as np

import steroid

# A moulded plate: near its faces the fibres follow the flow, and in its core they lie across it.
rng = np.random.default_rng(0)
depth = np.linspace(-1, 1, 20)[None, :, None]
spread = np.stack([0.3 + depth**2, 1.3 - depth**2, 0.15 + 0 * depth], axis=-1)
fibres = rng.standard_normal((50, 20, 200, 3)) * spread
fibres /= np.linalg.norm(fibres, axis=-1, keepdims=True)

# This is what a moulding simulation exports: one 6 x 6 Mandel matrix for each element.
matrices = steroid.SymmetricTensor.from_samples(fibres, 4).to_mandel()

result = steroid.low_rank(steroid.SymmetricTensor.from_mandel(matrices), nonnegative=True)
print(result)
print("fibres of the first element:", result.weights[0, 0].round(3))

# The full trace of an orientation tensor is one, and so is that of each unit fibre.
worst = np.abs(result.weights.sum(axis=-1) - 1).max()
print(f"the weights sum to one within {worst:.0e}")
assert worst < 1e-10 and result.weights.min() >= 0

# Each line is a term, seen from above, and is as long as its weight.
figure, axes = plt.subplots(figsize=(7, 5), layout="constrained")
lines = (result.weights[:20, :, None] * result.vectors[:20])[:, :, :2]
places = np.broadcast_to(np.moveaxis(np.indices((20, 20)), 0, -1)[..., None], lines.shape)
style = {"pivot": "middle", "headaxislength": 0, "headlength": 0, "width": 0.002, "scale": 9, "color": "C0"}
x, y, across, up = np.moveaxis(np.concatenate([places, lines], axis=2), 2, 0).reshape(4, -1)
axes.quiver(x, y, across, up, **style)
axes.set(xlabel="element, along the flow", ylabel="layer, through the plate", xticks=[], yticks=[])
plt.show()
