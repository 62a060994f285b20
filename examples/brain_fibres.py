"""From DIPY's packaged diffusion scan to a picture of fibre directions. Needs dipy and matplotlib.

Usage: python examples/brain_fibres.py [picture.png]
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.io import read_bvals_bvecs
from dipy.io.image import load_nifti_data
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

import steroid

BASIS = "descoteaux07_legacy"  # what DIPY's deconvolution writes
warnings.filterwarnings("ignore", message="The legacy descoteaux07")

scan, values_file, vectors_file = map(str, get_fnames(name="small_64D"))
signal = load_nifti_data(scan)
b_values, b_vectors = read_bvals_bvecs(values_file, vectors_file)
gradients = gradient_table(b_values, bvecs=np.nan_to_num(b_vectors))
one_fibre = (np.array([1.7e-3, 3e-4, 3e-4]), signal[..., 0].mean())
harmonics = ConstrainedSphericalDeconvModel(gradients, one_fibre, sh_order_max=8).fit(signal).shm_coeff

field = steroid.SymmetricTensor.from_spherical_harmonics(harmonics, basis=BASIS)
fibres = steroid.low_rank(field, 3, nonnegative=True)
print(fibres)

figure = plt.figure(figsize=(9, 4.4), layout="constrained")
fibres.plot(figure.add_subplot(121, title="Up to three fibres in each voxel"), index=5)

# The voxel of that slice whose second fibre is strongest.
x, y = np.unravel_index(fibres.weights[:, :, 5, 1].argmax(), (10, 10))
moment, form = (
    steroid.SymmetricTensor.from_spherical_harmonics(harmonics[x, y, 5], basis=BASIS, kind=kind)
    for kind in ("moment", "form")
)
axes = figure.add_subplot(122, projection="3d", title=f"Voxel ({x}, {y}) and its terms")
form.plot(steroid.low_rank(moment, 3, nonnegative=True), ax=axes)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "brain_fibres.png", dpi=90)
