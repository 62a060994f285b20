"""Kernel launches and host reads, counted on the tests' simulated device; and PyTorch on a small batch."""

import sys
from functools import partial
from math import comb
from pathlib import Path

import torch

import steroid
from harness import duration, rng, row, side_by_side, table
from release import release, released
from steroid_backends._gpu import BLOCK_BYTES

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from simulated_device import DEVICE, Counts


def tensor(dim, order, *batch, device=DEVICE):
    values = torch.tensor(rng.standard_normal((*batch, comb(dim + order - 1, order))))
    return steroid.SymmetricTensor(values.to(device), dim, order)


def count(name, call, *released):
    cells = []
    for own in (call, *released):
        own()  # the tables
        with Counts() as counts:
            own()
        cells.append(f"{counts.launches.total():,}; {counts.reads}; {counts.factorisations}")
    row(name, *cells, *["-"] * (not released))


class Staying(type(release._kernels.registry.resolve("torch"))):
    """The release's backend, on the device and with the same blocks."""

    def adopt(self, array, to_host):
        return array

    def block_bytes(self, device):
        return BLOCK_BYTES


def beside_release(name, function, ours, theirs):
    count(
        name,
        partial(getattr(steroid, function), ours),
        partial(getattr(release, function), theirs, backend=Staying()),
    )


def with_backward(function, field):
    values = field.values.detach().requires_grad_()
    function(steroid.SymmetricTensor(values, field.dim, field.order)).vectors.sum().backward()


table("Launches; host reads; eigh and svd, on a simulated device", "call", "now", "release")
for function, dim, order, *batch in (
    ("decompose", 3, 4, 10_000),
    ("decompose", 20, 4),
    ("z_eigenpairs", 5, 4),
):
    own = tensor(dim, order, *batch)
    beside_release(
        f"`{function}`, {'10,000 of ' * len(batch)}n={dim}, d={order}", function, own, released(own)
    )
arrays = (rng.standard_normal(shape) for shape in ((4, 3), 4, (4, 4), (2, 4), 2))
cubic = steroid.Decoupling(*arrays, 0.0, True, ("x", "y", "z"), None).to_polynomials()
maps = (
    package.PolynomialMap(cubic.powers, torch.tensor(cubic.coefficients).to(DEVICE))
    for package in (steroid, release)
)
beside_release("`decouple`, a cubic, 4 branches", "decouple", *maps)
for name, function in (
    ("low_rank", partial(steroid.low_rank, rank=2)),
    ("z_eigenpairs", partial(steroid.z_eigenpairs, count=2)),
):
    for members in (100, 10_000):
        count(
            f"`{name}` and its backward pass, {members:,} of n=3, d=4",
            partial(with_backward, function, tensor(3, 4, members)),
        )

table("low_rank of 1,000 tensors with n=3, d=4", "rank", "NumPy", "PyTorch on the CPU", "ratio")
field = tensor(3, 4, 1000, device="cpu")
for rank in (1, 2, 3):
    plain = steroid.SymmetricTensor(field.values.numpy(), 3, 4)
    times = side_by_side(*(partial(steroid.low_rank, own, rank) for own in (plain, field)))
    row(rank, *map(duration, times), f"{times[1] / times[0]:.2f}")
