"""The level between grey and white matter, on images and histograms whose tissues are known."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere
from dipy.data import get_sphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

import steroid
from steroid._mri.grey import grey_level
from steroid._mri.histogram import Histogram

BROAD = np.radians(14)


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


def level(*tissues, width=BROAD, fanning=0.1):
    """Each tissue is a count of voxels, and the range of their contrasts. A typical fibre has weight 1."""
    histogram = Histogram()
    for count, low, high in tissues:
        histogram.add(np.geomspace(low, high, count))
    return grey_level(histogram, 1.0, width, fanning)


def test_the_level_rises_into_the_valley_above_grey_matter():
    assert 0.3 < level((500, 0.15, 0.3), (2000, 0.4, 1)) < 0.4


def test_the_level_stays_low_without_a_clear_valley():
    assert level((5000, 0.1, 0.3), (2000, 0.3, 0.5)) == pytest.approx(0.25)


def test_a_few_voxels_do_not_move_the_level():
    assert level((1, 0.26, 0.26), (100, 0.5, 1)) == pytest.approx(0.25)


def test_crossings_in_an_image_with_little_noise_are_not_taken_for_grey_matter():
    assert level((200, 0.24, 0.33), (2000, 0.5, 1), fanning=0.02) == pytest.approx(0.25)


def test_no_valley_raises_the_level_into_the_white_matter():
    assert level((5000, 0.2, 0.5), (2000, 0.7, 1), fanning=0.25) == pytest.approx(0.25)


def test_sharp_lobes_start_the_search_higher():
    """Their crossings have more contrast, and so has their noise. Below it, too, few voxels are in doubt."""
    assert 0.45 < level((500, 0.28, 0.45), (2000, 0.6, 1), width=np.radians(5), fanning=0.2) < 0.6
