"""Simulated voxels with zero to three fibres, which are unequal, dispersed and in part fanning."""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

import scan

SHARES = (0.1, 0.35, 0.35, 0.2)  # of the voxels with 0, 1, 2 and 3 fibres
STRANDS = 100  # in a fibre
WITHIN = 15  # degrees


def _directions(rng, count):
    """Unit rows, 30 to 90 degrees apart."""
    while True:
        rows = rng.standard_normal((count, 3))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        if np.all(np.abs(np.triu(rows @ rows.T, 1)) < np.cos(np.radians(30))):
            return rows


def _strands(rng, direction, fanning):
    """Spread by 4 to 10 degrees, and for a share of the fibres by up to 18 in one plane."""
    across = np.linalg.qr(np.column_stack([direction, rng.standard_normal((3, 2))]))[0][:, 1:]
    spreads = np.full(2, rng.uniform(4, 10))
    spreads[0] = rng.uniform(10, 18) if rng.random() < fanning else spreads[0]
    offsets = rng.standard_normal((STRANDS // 2, 2)) * np.radians(spreads) @ across.T
    strands = direction + np.vstack([offsets, -offsets])
    return strands / np.linalg.norm(strands, axis=1, keepdims=True)


def right_angles(rng, count):
    return np.linalg.qr(rng.standard_normal((3, 3)))[0][:count]


def measured(rng, voxels, scheme, snr, fanning=0.3, shares=SHARES, directions=_directions):
    """The signals with Rician noise, and the true directions (voxels, 3, 3), or zeros."""
    (along, across, _), truth = scan.FIBRE, np.zeros((voxels, 3, 3))
    signals = np.tile(np.exp(-scheme.bvals * 8e-4), (voxels, 1))  # grey matter
    for signal, fibres, count in zip(signals, truth, rng.choice(4, voxels, p=shares), strict=True):
        fibres[:count], sizes = directions(rng, count), rng.uniform(0.5, 1, count)
        white = rng.uniform(0.7, 1) * (count > 0)
        signal *= 1 - white
        for direction, size in zip(fibres, white * sizes / sizes.sum(), strict=False):
            cosines = _strands(rng, direction, fanning) @ scheme.bvecs.T
            signal += size * np.exp(-scheme.bvals * (across + (along - across) * cosines**2)).mean(axis=0)
    noise = rng.standard_normal((2, *signals.shape)) / snr
    return np.hypot(signals + noise[0], noise[1]), truth


def simulated(seed, voxels, b_value, snr, fanning=0.3, shares=SHARES):
    """Coefficients of degree 8 by DIPY's deconvolution of one shell, and the true directions."""
    scheme = scan.gradients()
    scheme = gradient_table(np.where(scheme.b0s_mask, 0, b_value), bvecs=scheme.bvecs)
    signals, truth = measured(np.random.default_rng(seed), voxels, scheme, snr, fanning, shares)
    model = ConstrainedSphericalDeconvModel(scheme, (scan.FIBRE, 1.0), sh_order_max=8)
    return model.fit(signals).shm_coeff, truth


def scores(peaks, truth, within=WITHIN):
    """For each voxel: success, which is the right count with every fibre found; extra peaks; missing ones."""
    lengths = np.linalg.norm(peaks, axis=-1, keepdims=True)
    is_near = np.abs(truth @ (peaks / np.where(lengths > 0, lengths, 1)).mT) > np.cos(np.radians(within))
    matched = np.minimum(is_near.any(axis=2).sum(axis=1), is_near.any(axis=1).sum(axis=1))
    extra, missing = (lengths[..., 0] > 0).sum(axis=1) - matched, truth.any(axis=2).sum(axis=1) - matched
    return (extra == 0) & (missing == 0), extra, missing
