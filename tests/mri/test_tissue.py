"""The tissue rules, on images whose tissues are known."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere
from dipy.data import get_sphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

import steroid


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("b_value", "snr"), [(1000, 15), (3000, 10)])
def test_noisy_grey_matter_stays_empty_and_white_matter_does_not(rng, b_value, snr):
    gradients = HemiSphere.from_sphere(get_sphere(name="repulsion100")).vertices[:64]
    fibres = rng.standard_normal((300, 3))
    cosines = fibres @ gradients.T / np.linalg.norm(fibres, axis=1, keepdims=True)
    singles = np.exp(-b_value * (3e-4 + 1.4e-3 * cosines**2))
    crossings = (singles[:100] + singles[100:200]) / 2
    grey = np.full((200, len(gradients)), np.exp(-b_value * 8e-4))
    signals = np.vstack([grey, singles, crossings])
    noise = rng.standard_normal((2, *signals.shape)) / snr
    scheme = gradient_table(np.full(len(gradients), b_value), bvecs=gradients)
    model = ConstrainedSphericalDeconvModel(scheme, (np.array([1.7e-3, 3e-4, 3e-4]), 1.0), sh_order_max=8)
    image = model.fit(np.hypot(signals + noise[0], noise[1])).shm_coeff

    has_peak = steroid.mri.peaks(image, basis="descoteaux07_legacy").any(axis=(1, 2))
    assert has_peak[:200].mean() < 0.05
    assert has_peak[200:].mean() > 0.99


DEGREES = np.repeat([0, 2, 4], [1, 5, 9])
RESPONSE = {"strongest": 1, "typical": 1, "width": 14, "fanning": 0.1, "lightest": 0.9, "heaviest": 1.1}


def is_kept(second_degree, mass, **response):
    """For a voxel with a fibre's harmonics of degree 2 at this strength, and none of degree 4."""
    fibre = steroid.SymmetricTensor.from_samples([[0, 0, 1]], 4).to_spherical_harmonics(basis="tournier07")
    voxel = fibre * np.select([DEGREES == 0, DEGREES == 2], [mass, second_degree])
    return steroid.mri.peaks(voxel, basis="tournier07", response=RESPONSE | response).any()


def test_a_faint_voxel_needs_the_mass_of_white_matter():
    assert [is_kept(0.35, mass) for mass in (0.85, 1, 1.15)] == [False, True, False]
    assert not is_kept(0.2, 1)


def test_mass_does_not_count_where_noise_cannot_have_made_the_contrast():
    assert is_kept(0.35, 0.85, fanning=0.02)
    assert is_kept(0.5, 0.85, fanning=0.3)


def test_sharp_lobes_raise_the_level():
    assert is_kept(0.3, 1, width=14)
    assert not is_kept(0.3, 1, width=5)
