"""
A mixture in 500 variables
==========================

Recover the means of a mixture in 500 variables from its third moment, which is never formed.
"""

import matplotlib.pyplot as plt
import numpy as np

import steroid

rng = np.random.default_rng(0)
means = rng.standard_normal((500, 10))
means /= np.linalg.norm(means, axis=0)
samples = means.T[rng.integers(10, size=10_000)] + 0.05 * rng.standard_normal((10_000, 500))

# The moment is the sum of share * mean^3, plus what the noise adds.
moment = steroid.SymmetricTensor.from_samples(samples, 3)
result = steroid.low_rank(moment, "auto", nonnegative=True)
print(moment, result, sep="\n")

# A term fixes a mean's direction. The samples that lie nearest to that direction give its length.
along = samples @ result.vectors
nearest = along.argmax(axis=1)
lengths = [along[nearest == term, term].mean() for term in range(along.shape[1])]
errors = np.linalg.norm((result.vectors * lengths)[:, :, None] - means[:, None, :], axis=0).min(axis=0)
print(f"found {len(lengths)} means; the worst is {errors.max():.1%} from the true one")
assert len(lengths) == 10 and errors.max() < 0.1

result.plot()
plt.show()
