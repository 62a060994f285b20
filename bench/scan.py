"""Fibre orientation distributions of DIPY's packaged scan, `small_64D`."""

import warnings
from functools import cache

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.io import read_bvals_bvecs
from dipy.io.image import load_nifti_data
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

BASIS = "descoteaux07_legacy"
FIBRE = np.array([1.7e-3, 3e-4, 3e-4])  # diffusivities

warnings.filterwarnings("ignore", module="dipy")


def gradients():
    values, vectors = read_bvals_bvecs(*map(str, get_fnames(name="small_64D")[1:]))
    return gradient_table(values, bvecs=np.nan_to_num(vectors))


@cache
def coefficients(order):
    """Shape (10, 10, 10, N), by constrained deconvolution."""
    signal = load_nifti_data(get_fnames(name="small_64D")[0])
    model = ConstrainedSphericalDeconvModel(gradients(), (FIBRE, signal[..., 0].mean()), sh_order_max=order)
    return model.fit(signal).shm_coeff
