"""Kernel launches and host reads, counted on the tests' simulated device; and PyTorch on a small batch."""

import sys
from functools import partial
from math import comb
from pathlib import Path

import torch

import steroid
from harness import duration, rng, row, side_by_side, table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from simulated_device import DEVICE, Counts


def tensor(dim, order, *batch, device=DEVICE):
    values = torch.tensor(rng.standard_normal((*batch, comb(dim + order - 1, order))))
    return steroid.SymmetricTensor(values.to(device), dim, order)


def count(name, call):
    call()  # the tables
    with Counts() as counts:
        call()
    row(name, f"{counts.launches.total():,}", counts.reads, counts.factorisations)


table("On a simulated device", "call", "launches", "host reads", "eigh and svd")
count("`decompose`, 10,000 of n=3, d=4", partial(steroid.decompose, tensor(3, 4, 10_000)))
count("`decompose`, n=20, d=4", partial(steroid.decompose, tensor(20, 4)))
count("`z_eigenpairs`, n=5, d=4", partial(steroid.z_eigenpairs, tensor(5, 4)))
arrays = (rng.standard_normal(shape) for shape in ((4, 3), 4, (4, 4), (2, 4), 2))
cubic = steroid.Decoupling(*arrays, 0.0, True, ("x", "y", "z"), None).to_polynomials()
cubic = steroid.PolynomialMap(cubic.powers, torch.tensor(cubic.coefficients).to(DEVICE))
count("`decouple`, a cubic, 4 branches", partial(steroid.decouple, cubic))
for members in (100, 10_000):
    count(f"`low_rank`, rank 2, {members:,} of n=3, d=4", partial(steroid.low_rank, tensor(3, 4, members), 2))

table("low_rank of 1,000 tensors with n=3, d=4", "rank", "NumPy", "PyTorch on the CPU", "ratio")
field = tensor(3, 4, 1000, device="cpu")
for rank in (1, 2, 3):
    plain = steroid.SymmetricTensor(field.values.numpy(), 3, 4)
    times = side_by_side(*(partial(steroid.low_rank, own, rank) for own in (plain, field)))
    row(rank, *map(duration, times), f"{times[1] / times[0]:.2f}")
