"""Simulated fibre crossings at SNR 30 beside DIPY's peak finder, and a whole volume from the shell."""

import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peak_directions
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel
from dipy.reconst.shm import sh_to_sf

import scan
import steroid
from harness import duration, host, place, rng, row, table, timed
from steroid._io import volumes

VOXELS, SNR, WITHIN, B_VALUE = 1000, 30, 10, 3000
WEAKEST = 0.25  # of the largest peak, for both methods


def simulated(angle):
    """Coefficients of order 8 for two equal fibres, on the scan's 64 directions; and the fibres."""
    scheme = scan.gradients()
    scheme = gradient_table(np.where(scheme.b0s_mask, 0, B_VALUE), bvecs=scheme.bvecs)
    frames = np.linalg.qr(rng.standard_normal((VOXELS, 3, 2)))[0]
    fibres = frames @ [[1, np.cos(np.radians(angle))], [0, np.sin(np.radians(angle))]]
    along, across, _ = scan.FIBRE
    decay = across + (along - across) * (scheme.bvecs @ fibres) ** 2
    signal = np.exp(-scheme.bvals[:, None] * decay).mean(axis=-1)
    noise = rng.standard_normal((2, *signal.shape)) / SNR
    model = ConstrainedSphericalDeconvModel(scheme, (scan.FIBRE, 1.0), sh_order_max=8)
    return model.fit(np.hypot(signal + noise[0], noise[1])).shm_coeff, fibres


def by_terms(rank, coefficients):
    field = steroid.SymmetricTensor.from_spherical_harmonics(place(coefficients), basis=scan.BASIS)
    weights, vectors = map(host, steroid.low_rank(field, rank, nonnegative=True))
    return (vectors * (weights > WEAKEST * weights[:, :1])[:, None, :]).mT


def by_peaks(coefficients):
    values = sh_to_sf(coefficients, default_sphere, sh_order_max=8)
    find = partial(peak_directions, relative_peak_threshold=WEAKEST, min_separation_angle=15)
    return [find(voxel, default_sphere)[0] for voxel in values]


def resolved(found, fibres):
    near = [np.abs(peaks @ true).max(axis=0, initial=0) for peaks, true in zip(found, fibres, strict=True)]
    return np.mean(np.min(near, axis=1) > np.cos(np.radians(WITHIN)))


def copied(source, target):
    """The command's reading and writing alone."""
    with volumes.reading(source, target.parent) as image, volumes.writing(target, image, 9) as draft:
        for start in range(0, image.voxels, 2**16):
            run = slice(start, min(start + 2**16, image.voxels))
            draft.write(run, image.rows(run)[:, :9])


table("A volume of order 8, from file to peaks", "voxels", "time", "reading and writing", "peak memory")
with tempfile.TemporaryDirectory() as folder:
    source, target = Path(folder, "fod.nii.gz"), Path(folder, "peaks.nii.gz")
    for tiles in ((5, 5, 5), (10, 10, 5)):
        data = np.tile(scan.coefficients(8).astype(np.float32), (*tiles, 1))
        data *= 1 + 1e-3 * rng.random(data.shape, np.float32)  # or gzip would see the tiles
        nibabel.save(nibabel.Nifti1Image(data, np.eye(4)), source)
        grid, data = " x ".join(map(str, data.shape[:3])), None
        command = f"-m steroid low-rank {source} --basis {scan.BASIS} --rank 3 --nonnegative -o {target}"
        seconds, _ = timed(partial(subprocess.check_output, [sys.executable, *command.split()]))
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        row(grid, duration(seconds), duration(timed(partial(copied, source, target))[0]), f"{peak:.2f} GiB")

methods = {"rank 2": partial(by_terms, 2), "rank 3": partial(by_terms, 3), "peak_directions": by_peaks}
table(f"Both fibres found within {WITHIN} degrees, and the time for a voxel", "angle", *methods)
for angle in (30, 40, 60):
    coefficients, fibres = simulated(angle)
    runs = (
        min((timed(partial(find, coefficients)) for _ in range(2)), key=lambda run: run[0])
        for find in methods.values()
    )
    row(angle, *(f"{resolved(found, fibres):.0%}, {duration(seconds / VOXELS)}" for seconds, found in runs))
