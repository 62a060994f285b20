"""The tissue rules, on images whose tissues are known."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere
from dipy.data import get_sphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

import steroid
from steroid._mri.histogram import Histogram
from steroid._mri.response import Response
from steroid._mri.tissue import grey_level


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("b_value", "snr", "unevenness"), [(1000, 15, 0), (3000, 10, 0), (2000, 12, 0.1)])
def test_noisy_grey_matter_stays_empty_and_white_matter_does_not(rng, b_value, snr, unevenness):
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
    image *= np.exp(unevenness * rng.standard_normal((len(image), 1)))

    has_peak = steroid.mri.peaks(image, basis="descoteaux07_legacy").any(axis=(1, 2))
    assert has_peak[:200].mean() < 0.05
    assert has_peak[200:].mean() > 0.99


DEGREES = np.repeat([0, 2, 4], [1, 5, 9])
RESPONSE = {
    "strongest": 1,
    "typical": 1,
    "width": 14,
    "fanning": 0.1,
    "grey": 0.25,
    "lightest": 0.9,
    "heaviest": 1.1,
}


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


def level(*tissues, **response):
    """Each tissue is a count of voxels, and the range of their contrasts."""
    histogram = Histogram()
    for count, low, high in tissues:
        histogram.add(np.geomspace(low, high, count))
    return grey_level(histogram, Response(**RESPONSE | response))


def test_the_level_rises_into_the_valley_above_grey_matter():
    assert 0.3 < level((500, 0.15, 0.3), (2000, 0.4, 1)) < 0.4


def test_the_level_stays_low_without_a_clear_valley():
    assert level((5000, 0.1, 0.3), (2000, 0.3, 0.5)) == pytest.approx(0.25)


def test_a_few_voxels_do_not_move_the_level():
    assert level((1, 0.26, 0.26), (100, 0.5, 1)) == pytest.approx(0.25)


def test_crossings_in_an_image_with_little_noise_are_not_taken_for_grey_matter():
    assert level((200, 0.24, 0.33), (2000, 0.5, 1), fanning=0.02) == pytest.approx(0.25)


def test_sharp_lobes_start_the_search_higher():
    """Their crossings have more contrast, and so has their noise. Below it, too, few voxels are in doubt."""
    assert 0.45 < level((500, 0.28, 0.45), (2000, 0.6, 1), width=5, fanning=0.2) < 0.6
