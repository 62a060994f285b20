"""
Fibres in a diffusion scan
==========================

Find the fibres of a phantom, from its noisy diffusion signal to a picture. Needs dipy and matplotlib.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_sphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

import steroid

BASIS = "descoteaux07_legacy"  # what DIPY's deconvolution writes
ALONG, ACROSS, GREY, B_VALUE, SNR = 1.7e-3, 3e-4, 8e-4, 3000, 30
warnings.filterwarnings("ignore", message="The legacy descoteaux07")

# Like a coronal slice: an arch between the hemispheres, two rising tracts, and one that crosses the slice.
x, y = np.meshgrid(np.arange(-23.5, 24), np.arange(26.0), indexing="ij")
side, zero = np.sign(x), 0 * x
bundles = [
    (np.abs(np.hypot(x, y - 38) - 27) < 3, [38 - y, x, zero]),
    (np.abs(np.abs(x) - 7 - y**2 / 90) < 2.5 + y / 25, [side * y / 45, zero + 1, zero]),
    (np.hypot(np.abs(x) - 17, y - 12) < 4.2, [zero, zero + 0.35, zero + 1]),
]
inside, truth = (
    np.stack([own for own, _ in bundles], -1),
    np.transpose([own for _, own in bundles], (2, 3, 0, 1)),
)
truth /= np.linalg.norm(truth, axis=-1, keepdims=True)

directions, counts = get_sphere(name="repulsion100").vertices, inside.sum(axis=-1, keepdims=True)
each = np.exp(-B_VALUE * (ACROSS + (ALONG - ACROSS) * (truth @ directions.T) ** 2))
signal = np.where(counts, np.sum(each * inside[..., None], axis=2) / counts.clip(1), np.exp(-B_VALUE * GREY))
real, imaginary = np.random.default_rng(0).standard_normal((2, *signal.shape)) / SNR
gradients = gradient_table(np.r_[0, np.full(100, B_VALUE)], bvecs=np.r_[[[0, 0, 0]], directions])
model = ConstrainedSphericalDeconvModel(gradients, (np.array([ALONG, ACROSS, ACROSS]), 1.0), sh_order_max=8)
harmonics = model.fit(np.dstack([zero + 1, np.hypot(signal + real, imaginary)])).shm_coeff

peaks = steroid.mri.peaks(harmonics, basis=BASIS)
print(
    f"the number of fibres is right in {np.mean(peaks.any(-1).sum(-1) == counts[..., 0]):.0%} of the voxels"
)

figure, axes = plt.subplots(figsize=(9, 4.9), layout="constrained")
steroid.mri.plot(peaks[:, :, None], ax=axes).set(xticks=[], yticks=[], xlabel="", ylabel="")
plt.show()
