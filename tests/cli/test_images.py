"""From a NIfTI image of spherical harmonics to an image of peaks, and the pictures of fields."""

import gzip
import json
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from dipy.reconst.shm import real_sh_tournier
from scipy.spatial.transform import Rotation

import steroid
from steroid._cli import images
from steroid._cli.main import main

GRID = (4, 3, 5)
AFFINE = np.eye(4)
AFFINE[:3] = np.column_stack([Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix() * [2, 2, -3], [10, -20, 5]])
FIT = "low-rank fod.nii.gz --basis tournier07 --rank 3 --nonnegative"


def harmonics(directions):
    """A sharp fibre's coefficients are the harmonics' values along it."""
    x, y, z = np.moveaxis(directions, -1, 0)
    values = real_sh_tournier(8, np.arccos(z).ravel(), np.arctan2(y, x).ravel(), legacy=False)[0]
    return values.reshape(*z.shape, 45)


@pytest.fixture
def fibres(rng):
    """Two for each voxel, at right angles, with the weights 2 and 1."""
    return np.linalg.qr(rng.standard_normal((*GRID, 3, 2)))[0].mT


@pytest.fixture
def run(fibres, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(images, "RUN", 16)
    data = (harmonics(fibres) * [[2], [1]]).sum(axis=-2)
    data[0, 0, 0], data[1, 0, 0, 7] = 0, np.nan
    mask = np.ones(GRID, np.uint8)
    mask[..., 4] = 0
    nibabel.save(nibabel.Nifti1Image(data, AFFINE), "fod.nii.gz")
    nibabel.save(nibabel.Nifti1Image(mask, AFFINE), "mask.nii.gz")
    nibabel.save(nibabel.Nifti1Image(mask[1:], AFFINE), "small.nii")
    nibabel.save(nibabel.Nifti1Image(mask, np.eye(4)), "moved.nii")
    Path("cut.nii").write_bytes(gzip.decompress(Path("fod.nii.gz").read_bytes())[:-8])
    Path("cut.nii.gz").write_bytes(Path("fod.nii.gz").read_bytes()[:-100])
    Path("text.nii").write_text("no image")
    return lambda line: (main(line.split()), *capsys.readouterr())


def read(name):
    return nibabel.load(name).get_fdata().reshape(*GRID, -1, 3)


def test_terms_become_peaks(run, fibres):
    code, out, err = run(f"{FIT} --mask mask.nii.gz -o peaks.nii.gz")
    assert (code, err) == (0, "")
    assert "46 of 60 solved, 12 outside the mask, 1 empty, 1 skipped for NaN" in out
    image, found = nibabel.load("peaks.nii.gz"), read("peaks.nii.gz")
    assert (image.shape, image.get_data_dtype()) == ((*GRID, 9), np.float32)
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-6)
    assert not found[..., 4, :, :].any() and not found[:2, 0, 0].any() and not found[..., 2, :].any()
    along = np.abs(np.vecdot(found[..., :2, :], fibres))[2:, :, :4]
    np.testing.assert_allclose(along, np.broadcast_to([2, 1], along.shape), atol=1e-5)


def test_maxima_become_peaks(run, fibres):
    code, out, _ = run("eigenpairs fod.nii.gz --basis tournier07 --count 2 --json -o peaks.nii")
    assert (code, json.loads(out)["not_finite"]) == (0, 1)
    found, own = read("peaks.nii")[2:], harmonics(fibres[2:])
    heights = np.vecdot(own, (own * [[2], [1]]).sum(axis=-2, keepdims=True))
    np.testing.assert_allclose(np.abs(np.vecdot(found, fibres[2:])), heights, rtol=1e-5)


def test_a_negative_term_is_not_shown_as_a_fibre(run, fibres):
    nibabel.save(nibabel.Nifti2Image((harmonics(fibres) * [[-2], [1]]).sum(axis=-2), AFFINE), "signed.nii")
    assert "60 negative" in run("low-rank signed.nii --basis tournier07 --rank 2 -o peaks.nii")[1]
    np.testing.assert_allclose(
        np.abs(np.vecdot(read("peaks.nii")[..., 0, :], fibres[..., 1, :])), 1, atol=1e-5
    )


def test_scaled_integers_in_the_other_byte_order(run, fibres):
    header = nibabel.Nifti1Header(endianness=">")
    nibabel.save(nibabel.Nifti1Image(harmonics(fibres[..., 0, :]), AFFINE, header, dtype=">i2"), "old.nii")
    assert run("low-rank old.nii --basis tournier07 --rank 1 --order 4 -o peaks.nii")[0] == 0
    np.testing.assert_allclose(np.abs(np.vecdot(read("peaks.nii"), fibres[..., :1, :])), 1, atol=1e-3)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("low-rank fod.nii.gz --rank 3", "MRtrix"),
        (f"{FIT} --mask small.nii", "shape (3, 3, 5)"),
        (f"{FIT} --mask moved.nii", "affine"),
        (f"{FIT} --mask absent.nii", "absent.nii"),
        (f"{FIT} --order 10", "order"),
        (f"{FIT} --rank auto", "--rank 3"),
        ("eigenpairs fod.nii.gz --basis tournier07", "--count 3"),
        ("decompose fod.nii.gz", "low-rank"),
        (FIT.replace("fod.nii.gz", "mask.nii.gz"), "not 1"),
        (FIT.replace("fod.nii.gz", "cut.nii"), "cut short"),
        (FIT.replace("fod.nii.gz", "cut.nii.gz"), "not a readable"),
        (FIT.replace("fod.nii.gz", "text.nii"), "not a readable"),
    ],
)
def test_an_error_leaves_the_old_output(run, line, cause):
    Path("peaks.nii.gz").write_text("old")
    before = sorted(Path().iterdir())
    code, _, err = run(f"{line} -o peaks.nii.gz")
    assert (code, err.count("\n")) == (2, 1)
    assert cause in err
    assert (Path("peaks.nii.gz").read_text(), sorted(Path().iterdir())) == ("old", before)


def test_the_output_is_checked_first(run):
    assert "-o peaks.nii.gz" in run(FIT)[2]
    assert ".nii.gz" in run(f"{FIT} -o peaks.npz")[2]
    assert "is an input file" in run(f"{FIT} --mask mask.nii.gz -o mask.nii.gz")[2]


def test_a_terminal_gets_a_progress_bar(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "60/60" in run(f"{FIT} -o peaks.nii")[2]


def test_a_glyph_shows_the_terms():
    tensor = steroid.SymmetricTensor.from_polynomial("2x^4 - (0.6y + 0.8z)^4")
    lines = tensor.plot(steroid.low_rank(tensor)).lines
    tips = np.array([line.get_data_3d() for line in lines])[::2, :, 1]
    np.testing.assert_allclose(
        tips / np.linalg.norm(tips, axis=1)[:, None], [[1, 0, 0], [0, 0.6, 0.8]], atol=1e-9
    )
    assert [line.get_linestyle() for line in lines[::2]] == ["-", ":"]
    with pytest.raises(steroid.InputError, match="dim=3"):
        steroid.SymmetricTensor([1, 2, 3], 2, 2).plot()


def test_a_slice_shows_each_voxel_in_its_colour(fibres, lib64):
    field = steroid.SymmetricTensor.from_samples(lib64.array(fibres[..., :1, :]), 4)
    for result in (steroid.low_rank(field, 1), steroid.z_eigenpairs(field, 1)):
        [lines] = result.plot(axis=1, index=2).collections
        shown = fibres[:, 2, :, 0].reshape(-1, 3)
        np.testing.assert_allclose(lines.get_colors()[:, :3], np.abs(shown), atol=1e-7)
        starts, ends = np.moveaxis(np.array(lines.get_segments()), 1, 0)
        np.testing.assert_allclose((starts + ends) / 2, list(np.ndindex(4, 5)), atol=1e-12)
        np.testing.assert_allclose(np.prod(ends - starts, axis=1), shown[:, 0] * shown[:, 2], atol=1e-7)
