"""Write each element's fourth-order orientation tensor as a few fibres with positive weights."""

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
