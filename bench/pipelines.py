"""`mri.peaks` beside `fod2fixel`, after three of MRtrix's pipelines and in rising noise.

It needs MRtrix3 on the PATH. The rule was tuned on other voxels than these.
"""

import contextlib
import shutil
import subprocess
import sys
import tempfile

import nibabel
import numpy as np
from dipy.core.gradients import gradient_table

import fibres
import steroid
from steroid._eigenpairs import grid

VOXELS = 2000
SHELLS = {1000: 32, 2000: 48, 3000: 64}  # directions at each b-value
SHARES = (0.2, 0.4, 0.3, 0.1)
SETS = {
    "SNR 20": {"snr": 20},
    "SNR 12": {"snr": 12},
    "SNR 20, right angles": {"snr": 20, "directions": fibres.right_angles},
    "SNR 15, uneven gain": {"snr": 15, "unevenness": 0.1},
}
THRESHOLDS = np.arange(0.05, 0.8, 0.05)  # on a lobe's height; `fod2fixel` gets the best for each row


def run(command):
    subprocess.run([*command.split(), "-quiet", "-force", "-nthreads", "1"], check=True)


def write(name, values):
    nibabel.save(nibabel.Nifti1Image(values[:, None, None].astype(np.float32), np.eye(4)), name)


def read(name):
    return np.nan_to_num(nibabel.load(name).get_fdata()[:, 0, 0])


def scanned(rng, scheme, unevenness=0.0, **options):
    """The signals and the truth. Each voxel's gain varies by this share, as under a bias field."""
    signals, truth = fibres.measured(rng, VOXELS, scheme, shares=SHARES, **options)
    gains = np.exp(unevenness * rng.standard_normal((VOXELS, 1)))
    return gains * signals, truth


def deconvolve(signals, truth, scheme):
    """Yield each pipeline's name, once it has written fod.nii. The responses come from the true tissues."""
    count = truth.any(axis=2).sum(axis=1)
    write("dwi.nii", signals)
    write("single.nii", count == 1)
    write("grey.nii", count == 0)
    write("axes.nii", np.where(count[:, None] > 0, truth[:, 0], [0, 0, 1]))
    np.savetxt("scheme.b", np.column_stack([scheme.bvecs, scheme.bvals]))
    run("mrconvert dwi.nii -grad scheme.b dwi.mif")
    for b_value, degree in ((3000, 8), (1000, 6)):
        run(f"dwiextract dwi.mif -shells {b_value} shell.mif")
        run(f"amp2response shell.mif single.nii axes.nii white.txt -lmax {degree}")
        run(f"dwi2fod csd shell.mif white.txt fod.nii -lmax {degree}")
        yield f"Single shell, b={b_value}"
    run("amp2response dwi.mif single.nii axes.nii white.txt")
    run("amp2response dwi.mif grey.nii axes.nii grey.txt -isotropic")
    run("dwi2fod msmt_csd dwi.mif white.txt fod.nii grey.txt rest.nii")
    yield "Multi-tissue"


def by_fod2fixel():
    """The peaks of fod.nii at each threshold."""
    shutil.rmtree("fixels", ignore_errors=True)
    run(f"fod2fixel fod.nii fixels -peak_amp heights.mif -fmls_peak_value {THRESHOLDS[0]}")
    run("fixel2peaks fixels/heights.mif peaks.nii -number 3")
    peaks = read("peaks.nii").reshape(-1, 3, 3)
    heights = np.linalg.norm(peaks, axis=2, keepdims=True)
    return (peaks * (heights > threshold) for threshold in THRESHOLDS)


def successes(peaks, truth):
    return fibres.scores(peaks, truth, within=20)[0]


def scored(peaks, truth):
    count = truth.any(axis=2).sum(axis=1)
    success = successes(peaks, truth)
    return ", ".join(
        f"{100 * success[some].mean():.0f}" for some in (count > 0, count == 2, count == 3, count == 0)
    )


if not shutil.which("fod2fixel"):
    print("MRtrix3 is not on the PATH, so nothing was measured")
    sys.exit()

scheme = gradient_table(
    np.repeat([0, *SHELLS], [6, *SHELLS.values()]),
    bvecs=np.vstack([grid.directions(3, count).T for count in (6, *SHELLS.values())]),
)
print("| Pipeline | Set | Ours: % right of white matter, of two fibres, of three, of isotropic | fod2fixel |")
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    for seed, (name, options) in enumerate(SETS.items(), start=4000):
        signals, truth = scanned(np.random.default_rng(seed), scheme, **options)
        for pipeline in deconvolve(signals, truth, scheme):
            ours = steroid.mri.peaks(read("fod.nii"), basis="tournier07")
            theirs = max(by_fod2fixel(), key=lambda peaks: successes(peaks, truth).mean())
            print(f"| {pipeline} | {name} | {scored(ours, truth)} | {scored(theirs, truth)} |", flush=True)
