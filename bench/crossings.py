"""`mri.peaks` beside DIPY's peak finder: the right fibres, the time for a voxel, and a volume from the shell.

Usage: python crossings.py [FOLDER], where the folder may have simulated_fibres.npz, bundles.npz,
fibercup.npz and fod.mif.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np
import psutil
from dipy.data import default_sphere
from dipy.direction import peak_directions
from dipy.reconst.shm import sh_to_sf
from threadpoolctl import threadpool_limits

import fibres
import scan
import steroid
from steroid._io import volumes

# The rule was tuned on seeds below 20, and on all the files of the folder.
SETS = {
    "b=1000, SNR 30": (1000, 30),
    "b=2000, SNR 20": (2000, 20),
    "b=3000, SNR 30": (3000, 30),
    "b=3000, SNR 15": (3000, 15),
    "b=2000, SNR 30, all fanning": (2000, 30, 1.0),
    "b=2000, SNR 30, no single fibre": (2000, 30, 0.3, (0.1, 0, 0.55, 0.35)),
    "b=1000, SNR 15": (1000, 15),
}
# DIPY gets its best thresholds for each set: relative to a voxel's highest peak, and to the image's.
THRESHOLDS = [(relative, absolute) for relative in (0.25, 0.35, 0.5) for absolute in (0.1, 0.2, 0.3)]


def by_dipy(coefficients, basis, relative=0.35, absolute=0.2):
    options = {"basis_type": basis.removesuffix("_legacy"), "legacy": basis.endswith("_legacy")}
    values = sh_to_sf(coefficients, default_sphere, sh_order_max=8, **options).astype(float)
    found, least = np.zeros((len(values), 3, 3)), absolute * np.percentile(values.max(axis=1), 99)
    for own, voxel in zip(found, values, strict=True):
        directions, heights, _ = peak_directions(voxel, default_sphere, relative_peak_threshold=relative)
        directions = directions[heights > least][:3]
        own[: len(directions)] = directions
    return found


def scored(peaks, truth):
    success, extra, missing = fibres.scores(peaks, truth)
    return f"{success.mean():.0%}, {100 * extra.mean():.0f}, {100 * missing.mean():.0f}"


def compare(name, coefficients, truth, basis):
    ours = steroid.mri.peaks(coefficients, basis=basis)
    tried = (by_dipy(coefficients, basis, *own) for own in THRESHOLDS)
    theirs = max(tried, key=lambda peaks: fibres.scores(peaks, truth)[0].mean())
    empty = np.mean(~ours[~truth.any(axis=(1, 2))].any(axis=(1, 2)))
    print(f"| {name} | {scored(ours, truth)} | {scored(theirs, truth)} | {empty:.0%} |", flush=True)


def report_pipelines(folder):
    """Success within 20 degrees after MRtrix's pipelines, and the peaks that leave the Fibercup's slice."""
    data = np.load(folder / "bundles.npz")
    count = data["count"]
    truth = np.nan_to_num(data["directions"]) * (np.arange(3) < count[:, None])[..., None]
    for pipeline in ("csd_b3000", "csd_b1000", "msmt"):
        success, _, _ = fibres.scores(steroid.mri.peaks(data[pipeline], basis="tournier07"), truth, within=20)
        white, two, empty = (success[some].mean() for some in (count > 0, count == 2, count == 0))
        print(f"{pipeline}: {white:.0%} of white matter, {two:.0%} of two fibres, {empty:.0%} of isotropic")
    peaks = steroid.mri.peaks(np.load(folder / "fibercup.npz")["fod"], basis="tournier07")
    lengths = np.linalg.norm(peaks, axis=-1)
    astray = np.sum(np.abs(peaks[..., 2]) > lengths / 2) / np.count_nonzero(lengths)
    print(f"Fibercup: {np.mean(lengths[:, 0] == 0):.1%} empty, {astray:.0%} of the peaks 30 degrees astray")


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


print("| Set | Ours: success, and extra and missing peaks in 100 voxels | DIPY | Isotropic left empty |")
for seed, (name, (b_value, *others)) in enumerate(SETS.items(), start=2000):
    compare(name, *fibres.simulated(seed, 2000, b_value, *others), scan.BASIS)
for folder in map(Path, sys.argv[1:]):
    data = np.load(folder / "simulated_fibres.npz")
    truths = np.nan_to_num(data["directions"]) * (np.arange(3) < data["count"][..., None])[..., None]
    for at in (1, 2):
        compare(f"MRtrix's deconvolution, set {at + 1}", data["fod"][at], truths[at], "tournier07")
    report_pipelines(folder)
    with volumes.reading(folder / "fod.mif", folder) as image:
        real = image.rows(slice(0, image.voxels))
    is_single = (real[:, 0] > 0.1) & ~by_dipy(real, "tournier07", 0.1, 0)[:, 1].any(axis=1)
    counts = steroid.mri.peaks(real, basis="tournier07").any(axis=2).sum(axis=1)
    print(f"real single lobes kept single: {np.mean(counts[is_single] == 1):.0%} of {is_single.sum()}")

voxels = fibres.simulated(2000, 2000, 2000, 30)[0]
many = np.tile(voxels, (50, 1))
with threadpool_limits(1):
    calls = lambda: steroid.mri.peaks(many, basis=scan.BASIS, workers=1), lambda: by_dipy(voxels, scan.BASIS)
    ours, theirs = np.min([list(map(seconds, calls)) for _ in range(4)], axis=0) / [len(many), len(voxels)]
print(
    f"a voxel on one thread: {1e6 * ours:.1f} us, and DIPY {1e6 * theirs:.1f} us: {theirs / ours:.1f} times"
)

with tempfile.TemporaryDirectory() as folder:
    for depth in (25, 100):
        data = np.resize(voxels.astype(np.float32), (100, 100, depth, 45))
        nibabel.save(nibabel.Nifti1Image(data, np.eye(4)), f"{folder}/fod.nii")
        command = f"-m steroid peaks {folder}/fod.nii --source dipy -o {folder}/peaks.nii"
        start, process, peak = (
            time.perf_counter(),
            psutil.Popen([sys.executable, *command.split()], stdout=subprocess.DEVNULL),
            0,
        )
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        print(f"100 x 100 x {depth}, file to file: {time.perf_counter() - start:.1f} s", f"{peak >> 20} MiB")
