"""`mri.peaks` and `steroid peaks`, on voxels built from DIPY's harmonics."""

import gzip
import json
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel
import numpy as np
import pytest
import torch
from dipy.reconst.shm import real_sh_descoteaux, real_sh_tournier
from scipy.spatial.transform import Rotation

import steroid
from oracle import shared_data
from steroid import InputError
from steroid._cli import images
from steroid._cli.main import main
from steroid._mri import api

X, Y, Z = np.eye(3)
TURN = Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix()
GRID = (4, 3, 5)
AFFINE = np.block([[TURN * [2, 2.5, 3], np.c_[[10, -20, 5]]], [0, 0, 0, 1]])


def harmonics(directions, basis=real_sh_tournier, legacy=False):
    """Those of slightly blurred fibres."""
    x, y, z = np.reshape(directions, (-1, 3)).T
    values, _, degrees = basis(8, np.arccos(z.clip(-1, 1)), np.arctan2(y, x), legacy=legacy)
    return (values * np.exp(-0.005 * degrees * (degrees + 1))).reshape(*np.shape(directions)[:-1], 45)


def turned(degrees):
    return np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0 * np.array(degrees)], -1)


def peaks(coefficients, **options):
    return steroid.mri.peaks(coefficients, basis="tournier07", **options)


def counts(found):
    return np.asarray(found).any(axis=-1).sum(axis=-1).tolist()


def assert_along(found, expected, degrees=1):
    cosines = np.abs(np.vecdot(found, expected)) / np.linalg.norm(found, axis=-1)
    assert cosines.min() > np.cos(np.radians(degrees))


ISOTROPIC = np.eye(45)[0] * harmonics(X)[0]
FAN = harmonics(turned(np.linspace(-18, 18, 13))).mean(axis=0)
VOXELS = [
    ISOTROPIC,
    harmonics(Z),
    FAN,
    [0.6, 0.4] @ harmonics(turned([0, 50])),
    [0.4, 0.33, 0.27] @ harmonics(TURN),
]


@pytest.mark.parametrize(("scale", "dtype"), [(1, "f8"), (1e-20, "f4"), (1e200, "f8")])
def test_each_voxel_gets_its_own_number(scale, dtype):
    found = peaks((scale * np.array([*VOXELS, 0 * FAN, np.nan * FAN])).astype(dtype))
    assert counts(found) == [0, 1, 1, 2, 3, 0, 0] and found.dtype == dtype
    found = found.astype(float) / scale
    assert_along(found[3, :2], turned([0, 50]), 3)
    assert_along(found[4], TURN)
    np.testing.assert_allclose(np.linalg.norm(found[4], axis=1), [0.4, 0.33, 0.27], atol=0.02)


def test_a_voxel_by_itself_and_an_image_without_single_fibres():
    assert [counts(peaks(voxel)) for voxel in VOXELS] == [0, 1, 1, 2, 3]
    assert counts(peaks(harmonics(turned([[0, 45], [0, 60], [0, 90]])).mean(axis=1))) == [2, 2, 2]
    assert peaks(np.zeros((0, 45))).shape == (0, 3, 3)


def test_background_and_outliers_change_nothing(rng):
    image = np.vstack([np.tile(VOXELS, (40, 1)), 50 * harmonics([X]), 2e-3 * rng.standard_normal((3000, 45))])
    assert counts(peaks(image)) == [0, 1, 1, 2, 3] * 40 + [1] + [0] * 3000


def test_options():
    assert counts(peaks(VOXELS, separation=55)) == [0, 1, 1, 1, 3]
    assert counts(peaks(VOXELS, threshold=0.8)) == [0, 1, 1, 0, 0]
    assert counts(peaks(VOXELS, sensitivity=4, separation=10))[2] == 2
    assert counts(peaks(VOXELS, mask=[1, 0, 1, 1, 0])) == [0, 0, 1, 2, 0]
    np.testing.assert_array_equal(peaks(VOXELS, count=1), peaks(VOXELS)[:, :1])
    assert isinstance(peaks(torch.tensor(np.array(VOXELS))), torch.Tensor)


@pytest.mark.parametrize(
    ("width", "options", "message"),
    [
        (6, {}, "diffusion tensor"),
        (81, {}, "full basis"),
        (45, {"count": 4}, "count must be"),
        (45, {"separation": 91}, "separation must be"),
        (45, {"mask": [1]}, "mask must have"),
    ],
)
def test_bad_input(width, options, message):
    with pytest.raises(InputError, match=message):
        peaks(np.ones((2, width)), **options)


def test_simulated_sets_in_any_order_and_chunks(rng, monkeypatch):
    data = np.load(shared_data("simulated_fibres.npz"))
    fod, count, truth = (data[name][0] for name in ("fod", "count", "directions"))
    found = peaks(fod.astype(float))
    units = found / np.linalg.norm(found, axis=-1, keepdims=True).clip(1e-30)
    matched = np.sum(np.abs(truth @ units.mT).max(axis=2) > np.cos(np.radians(15)), axis=1)
    assert np.mean((counts(found) == count) & (matched >= count)) > 0.85
    assert np.mean(np.array(counts(found))[count == 0] == 0) > 0.9
    monkeypatch.setattr(api, "RUN", 700)
    order = rng.permutation(len(fod))
    np.testing.assert_allclose(peaks(fod[order].astype(float)), found[order], atol=1e-6)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(images, "RUN", 25)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.fixture
def fibres(rng):
    directions = rng.standard_normal((*GRID, 3))
    return directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def write_mif(name, data, layout, datatype="Float32LE", dtype="<f4", extra=""):
    """By the format's definition: each axis has a signed rank in memory."""
    ranks = layout.split(",")
    stored = np.flip(data, [axis for axis, rank in enumerate(ranks) if rank[0] == "-"])
    numbers = stored.transpose(np.argsort([-int(rank[1:]) for rank in ranks])).ravel()
    rows = "".join(f"transform: {', '.join(map(str, row))}\n" for row in np.c_[TURN, AFFINE[:3, 3]])
    dim = ",".join(map(str, data.shape))
    header = (
        f"mrtrix image\ndim: {dim}\nvox: 2,2.5,3,nan\nlayout: {layout}\ndatatype: {datatype}\n{rows}{extra}"
    )
    body = np.packbits(numbers) if datatype == "Bit" else numbers.astype(dtype)
    whole = f"{header}file: . 600\nEND\n".encode().ljust(600, b"\0") + body.tobytes()
    Path(name).write_bytes(gzip.compress(whole) if name.endswith(".gz") else whole)


def on_grid(name):
    """An output's values at the places of the grid's voxels, however it is stored."""
    image = nibabel.load(name)
    places = nibabel.affines.apply_affine(
        np.linalg.inv(image.affine) @ AFFINE, np.moveaxis(np.indices(GRID), 0, -1)
    )
    np.testing.assert_allclose(places, places.round(), atol=1e-4)
    return image.get_fdata()[tuple(np.moveaxis(places.round().astype(int), -1, 0))]


@pytest.mark.parametrize(
    ("name", "layout", "encoding"),
    [
        ("a.mif", "+1,+2,+3,+0", ()),
        ("a.mif.gz", "-0,-1,+2,+3", ("Float64BE", ">f8")),
        ("a.mif", "-2,+0,-3,-1", ("Int16LE", "<i2", "scaling: -1,0.0001\n")),
        ("a.mif", "+1,-3,+0,+2", ("UInt32BE", ">u4", "scaling: -1,0.0001\n")),
    ],
)
def test_mrtrix_images_in_any_layout(run, fibres, rng, name, layout, encoding):
    data, inside = harmonics(fibres), rng.random(GRID) < 0.7
    write_mif(name, np.round((data + 1) * 1e4) if len(encoding) == 3 else data, layout, *encoding)
    write_mif("mask.mif", inside, "+2,-0,+1", "Bit")
    code, out, _ = run(f"peaks {name} --mask mask.mif -o peaks.nii --counts counts.mif.gz")
    assert code == 0 and f"one in {inside.sum()}," in out and "tournier07 in the scanner's frame" in out
    assert_along(on_grid("peaks.nii")[inside, :3], fibres[inside])
    assert not on_grid("peaks.nii")[~inside].any()
    # The count map is an MRtrix image that serves as the same mask.
    assert run(f"peaks {name} --mask counts.mif.gz -o again.nii")[0] == 0
    np.testing.assert_array_equal(on_grid("again.nii"), on_grid("peaks.nii"))


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
@pytest.mark.parametrize("is_flipped", [False, True])
def test_dipy_images_come_out_in_the_scanners_frame(run, fibres, is_flipped):
    """FSL's b-vectors are the same whichever way round x is stored."""
    in_fsl = fibres @ TURN * [-1, 1, 1]
    image = nibabel.Nifti1Image(harmonics(in_fsl, real_sh_descoteaux, legacy=True), AFFINE)
    nibabel.save(image.slicer[::-1] if is_flipped else image, "fod.nii")
    code, out, _ = run("peaks fod.nii --source dipy --count 1 -o peaks.nii --json --plot peaks.png")
    assert (code, json.loads(out)["frame"]) == (0, "fsl") and Path("peaks.png").read_bytes()[1:4] == b"PNG"
    assert_along(on_grid("peaks.nii"), fibres)
    assert "steroid peaks" in run("low-rank fod.nii --source dipy --rank 1 -o terms.nii")[1]
    assert_along(on_grid("terms.nii"), fibres)
    run("low-rank fod.nii --basis descoteaux07_legacy --rank 1 -o terms.nii")
    assert_along(on_grid("terms.nii"), in_fsl)


@pytest.mark.parametrize("degree", [4, 8])
def test_bonndit_fibres_are_powers(run, rng, degree):
    points = rng.standard_normal((200, 3))
    x, y, z = (points := points / np.linalg.norm(points, axis=1, keepdims=True)).T
    basis = real_sh_tournier(degree, np.arccos(z), np.arctan2(y, x), legacy=False)[0]
    coefficients = np.linalg.lstsq(basis, (points @ turned([0, 60]).T) ** degree @ [2, 1])[0]
    image = nibabel.Nifti2Image(coefficients[None, None, None], np.eye(4))
    image.header["xyzt_units"] = 134349314  # as MRtrix packs them
    nibabel.save(image, "fod.nii")
    assert run("peaks fod.nii --source bonndit -o peaks.nii")[0] == 0
    found = np.abs(nibabel.load("peaks.nii").get_fdata().reshape(3, 3))
    np.testing.assert_allclose(found, [2 * X, turned(60), 0 * X], atol=1e-5)


def test_what_is_no_image_of_harmonics_is_refused(run):
    tensors = nibabel.Nifti1Image(np.ones((1, 1, 1, 1, 6)), np.eye(4))
    tensors.header.set_intent("symmetric matrix", (3,))
    nibabel.save(tensors, "tensors.nii")
    nibabel.save(nibabel.Nifti1Image(np.ones((1, 1, 1, 15, 3)), np.eye(4)), "five.nii")
    write_mif("complex.mif", np.ones((*GRID, 15)), "+0,+1,+2,+3", "CFloat32LE", "<c8")
    write_mif("short.mif", np.ones((*GRID, 15)), "+0,+1,+2,+3", "Float64LE")
    Path("open.mif").write_text("mrtrix image\ndim: 1,1,1\n")
    causes = {
        "tensors.nii": "tensors",
        "five.nii": "one axis",
        "complex.mif": "real",
        "short.mif": "cut short",
    }
    for name, cause in (causes | {"open.mif": "no END", "table.csv": "takes an image"}).items():
        code, _, err = run(f"peaks {name} --source mrtrix -o peaks.nii")
        assert code == 2 and cause in err
    assert "--source" in run("peaks five.nii -o peaks.nii")[2] and not Path("peaks.nii").exists()


def test_pictures_follow_the_affine():
    found, affine = np.zeros((2, 2, 1, 1, 3)), np.diag([-2.0, 4, 2, 1])
    found[0, 0, 0, 0] = [-1, 2, 0]  # towards the voxel (1, 1)
    field = steroid.low_rank(steroid.SymmetricTensor.from_samples(found, 4), 1)
    for axes in (steroid.mri.plot(found, affine), field.plot(affine=affine)):
        [[start, end]] = axes.collections[0].get_segments()
        assert (end - start)[0] == pytest.approx((end - start)[1])
        assert axes.xaxis_inverted() and axes.get_aspect() == 2
    plt.close("all")


def test_a_broad_fan_without_a_valley_is_one_fibre():
    fan = harmonics(turned(np.linspace(-30, 30, 13))).mean(axis=0)
    assert counts(peaks(np.array([fan, harmonics(Z)]) + 0.5 * ISOTROPIC)) == [1, 1]


def test_a_weak_and_diffuse_voxel_is_grey_matter():
    grey = 0.6 * (0.25 * harmonics(X) + 0.75 * ISOTROPIC)
    assert counts(peaks(np.array([grey, harmonics(Z)]))) == [0, 1]
    assert counts(peaks(np.array([grey, harmonics(Z)]), tissue_rules=False)) == [1, 1]


def blurred(coefficients, degrees):
    orders = np.repeat([0, 2, 4, 6, 8], [1, 5, 9, 13, 17])
    return coefficients * np.exp((0.005 - np.radians(degrees) ** 2 / 2) * orders * (orders + 1))


@pytest.mark.parametrize("width", [4, 10, 15])
@pytest.mark.parametrize("density", [0.95, 0.75])
def test_crossings_are_found_beside_stronger_single_fibres_at_any_width(width, density):
    crossings = density * harmonics(TURN).mean(axis=0), density * harmonics(turned([0, 35])).mean(axis=0)
    image = blurred(np.vstack([*crossings, harmonics(turned(np.arange(20)))]), width)
    assert steroid.mri.response(image, basis="tournier07")["width"] == pytest.approx(width, abs=0.01)
    found = peaks(image)
    assert counts(found[:3]) == [3, 2, 1]
    np.testing.assert_allclose(np.linalg.norm(found[0], axis=1), density / 3, rtol=0.01)
    np.testing.assert_allclose(np.sort(np.abs(found[1, :2, 1])), [0, density / 2 * turned(35)[1]], atol=0.01)


def test_narrow_crossings_do_not_set_the_fanning_in_an_image_without_single_fibres(rng):
    angles = np.linspace(30, 90, 200)
    image = harmonics(turned(np.column_stack([0 * angles, angles]))).mean(axis=1)
    found = peaks(blurred(image, 12) + 0.004 * rng.standard_normal(image.shape))
    assert np.mean(np.array(counts(found)) == 2) > 0.95


def test_the_fibercup_has_few_empty_voxels_and_its_peaks_lie_in_the_slice():
    found = peaks(np.load(shared_data("fibercup.npz"))["fod"])
    lengths = np.linalg.norm(found, axis=-1)
    is_astray = np.abs(found[..., 2]) > lengths / 2
    assert np.mean(lengths[:, 0] == 0) <= 0.03
    assert is_astray[:, 0].mean() < 0.06 and is_astray.sum() < 0.2 * np.sum(lengths > 0)


@pytest.mark.parametrize(
    ("pipeline", "by_fod2fixel"),
    [("csd_b3000", (0.89, 0.64)), ("csd_b1000", (0.80, 0.49)), ("msmt", (0.91, 0.69))],
)
def test_bundles_after_each_pipeline(pipeline, by_fod2fixel):
    data = np.load(shared_data("bundles.npz"))
    count = data["count"]
    found = peaks(data[pipeline])
    units = found / np.linalg.norm(found, axis=-1, keepdims=True).clip(1e-30)
    matched = np.sum(np.abs(data["directions"] @ units.mT).max(axis=2) > np.cos(np.radians(20)), axis=1)
    is_right = (counts(found) == count) & (matched >= count)
    assert is_right[count > 0].mean() > by_fod2fixel[0] and is_right[count == 2].mean() > by_fod2fixel[1]
    assert is_right[count == 0].mean() > 0.98


def test_with_a_response_a_crop_gets_the_peaks_of_the_whole(rng):
    image = np.tile(VOXELS, (40, 1)) * rng.uniform(0.05, 1, (200, 1)) + 0.01 * rng.standard_normal((200, 45))
    learnt = json.loads(json.dumps(steroid.mri.response(image, basis="tournier07")))
    faint = image[:, 0] < 0.1
    np.testing.assert_allclose(peaks(image[faint], response=learnt), peaks(image)[faint], atol=1e-6)
    assert counts(peaks(image[faint])) != counts(peaks(image)[faint])
    with pytest.raises(InputError, match="width must be a number from 0 to 18"):
        peaks(image, response=learnt | {"width": 90})


def test_the_command_writes_a_response_and_then_reads_it(run, fibres):
    write_mif("whole.mif", harmonics(fibres), "+0,+1,+2,+3")
    write_mif("faint.mif", 0.2 * harmonics(fibres), "+0,+1,+2,+3")
    assert "learnt" in run("peaks whole.mif -o a.nii --response study.json")[1]
    written = Path("study.json").read_text()
    out = run("peaks faint.mif -o b.nii --response study.json")[1]
    assert "none in 60" in out and "learnt" not in out and Path("study.json").read_text() == written
    assert "one in 60" in run("peaks faint.mif -o b.nii --response study.json --no-tissue-rules")[1]
    Path("other.json").write_text("[1, 2]")
    assert "is no response" in run("peaks faint.mif -o b.nii --response other.json")[2]


def test_an_mrtrix_image_without_a_transform_is_centred(run, fibres):
    """So does `Transform::get_default` in MRtrix."""
    write_mif("a.mif", harmonics(fibres), "+0,+1,+2,+3")
    Path("a.mif").write_bytes(Path("a.mif").read_bytes().replace(b"transform:", b"something:"))
    assert run("peaks a.mif -o peaks.nii")[0] == 0
    np.testing.assert_allclose(nibabel.load("peaks.nii").affine[:3, 3], [-3, -2.5, -6])
