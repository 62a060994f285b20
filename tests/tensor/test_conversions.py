"""Other fields' notations, against DIPY and mechkit."""

import warnings

import dask.array as da
import numpy as np
import pytest
import torch
from dipy.reconst import dki, dti, shm
from mechkit.notation import Converter, VoigtConverter
from scipy.integrate import lebedev_rule

import oracle
import steroid
from libraries import host
from steroid import InputError, SymmetricTensor

BASES = ["tournier07", "tournier07_legacy", "descoteaux07", "descoteaux07_legacy"]
KURTOSIS = "xxxx yyyy zzzz xxxy xxxz xyyy yyyz xzzz yzzz xxyy xxzz yyzz xxyz xyyz xyzz"


def dipy_basis(basis, degree, points):
    function = shm.real_sh_tournier if basis.startswith("tournier") else shm.real_sh_descoteaux
    polar, azimuth = np.arccos(points[2]), np.arctan2(points[1], points[0])
    with warnings.catch_warnings(action="ignore"):  # about the legacy bases
        return function(degree, polar, azimuth, legacy=basis.endswith("legacy"))[0]


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_harmonics_agree_with_dipy(rng, basis, order):
    coefficients, (points, weights) = rng.standard_normal(45), lebedev_rule(23)
    table, size = dipy_basis(basis, 8, points), oracle.size(3, order)
    moment, form = (
        SymmetricTensor.from_spherical_harmonics(coefficients, basis=basis, order=order, kind=kind)
        for kind in ("moment", "form")
    )
    integral = oracle.outer_sum(weights * (table @ coefficients), points, order)
    np.testing.assert_allclose(moment.to_dense(), integral, atol=1e-13)
    values = [np.sum(form.to_dense() * oracle.outer_sum([1.0], u[:, None], order)) for u in points.T[::20]]
    np.testing.assert_allclose(values, table[::20, :size] @ coefficients[:size], atol=1e-11)
    for tensor, kind in ((moment, "moment"), (form, "form")):
        np.testing.assert_allclose(
            tensor.to_spherical_harmonics(basis=basis, kind=kind), coefficients[:size], atol=1e-11
        )


def test_one_fibre_is_one_term():
    fibre = np.array([[2.0], [-3], [6]]) / 7
    spike = 0.7 * dipy_basis("tournier07", 8, fibre)[0]
    weights, vectors = steroid.low_rank(SymmetricTensor.from_spherical_harmonics(spike, basis="tournier07"))
    np.testing.assert_allclose(weights, [0.7])
    np.testing.assert_allclose(vectors, fibre)


def test_matrices_agree_with_mechkit(rng):
    tensor = oracle.random_tensor(rng, 3, 4)
    packed, mandel = SymmetricTensor.from_dense(tensor), Converter().to_mandel6(tensor)
    voigt = VoigtConverter(silent=True).mandel6_to_voigt(mandel, voigt_type="stiffness")
    np.testing.assert_allclose(packed.to_mandel(), mandel)
    np.testing.assert_allclose(packed.to_voigt(), voigt)
    np.testing.assert_allclose(SymmetricTensor.from_mandel(mandel).to_dense(), tensor)
    np.testing.assert_allclose(SymmetricTensor.from_voigt(voigt).to_dense(), tensor)
    with pytest.raises(InputError, match="Voigt matrix.*not symmetric.*symmetrize=True"):
        SymmetricTensor.from_voigt(mandel)


def test_an_elastic_tensor_can_be_symmetrised():
    stiffness = 2 * np.pad(np.ones((3, 3)), (0, 3)) + 2 * 5 * np.eye(6)  # Lame's constants 2 and 5
    values = SymmetricTensor.from_mandel(stiffness, symmetrize=True).to_voigt()
    np.testing.assert_allclose([values[0, 0], values[0, 1], values[5, 5]], [12, 4, 4])


def test_components_agree_with_dipy(rng):
    kurtosis, diffusion = rng.standard_normal(15), rng.standard_normal((4, 6))
    found = SymmetricTensor.from_components(kurtosis, KURTOSIS.split())
    np.testing.assert_array_equal(found.to_dense(), dki.Wcons(kurtosis))
    for names in ("Dxx Dxy Dyy Dxz Dyz Dzz", "11 21 22 31 32 33", "A_00 A_01 A_11 A_02 A_12 A_22"):
        found = SymmetricTensor.from_components(diffusion, names.split())
        np.testing.assert_array_equal(found.to_dense(), dti.from_lower_triangular(diffusion))


def round_trip(coefficients):
    tensor = SymmetricTensor.from_spherical_harmonics(coefficients, basis="descoteaux07")
    tensor = SymmetricTensor.from_voigt(SymmetricTensor.from_mandel(tensor.to_mandel()).to_voigt())
    names = ["".join("xyz"[i] for i in row[::-1]) for row in oracle.entries(3, 4)]
    return SymmetricTensor.from_components(tensor.values, names).to_spherical_harmonics(basis="descoteaux07")


def test_batches_of_every_library(lib, rng):
    coefficients = rng.standard_normal((2, 3, 15))
    again = round_trip(lib.array(coefficients))
    lib.assert_owns(again)
    np.testing.assert_allclose(host(again), coefficients, atol=10 * lib.tol)


def test_lazy_and_differentiable(rng):
    coefficients = rng.standard_normal((5, 15))
    np.testing.assert_allclose(round_trip(da.from_array(coefficients, chunks=(2, 4))).compute(), coefficients)
    jacobian = torch.autograd.functional.jacobian(round_trip, torch.tensor(coefficients[0]))
    np.testing.assert_allclose(jacobian, np.eye(15), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda T: T.from_spherical_harmonics(np.ones(44), basis="tournier07"), "not 44"),
        (lambda T: T.from_spherical_harmonics(np.ones(10), basis="tournier07"), "not 10"),
        (lambda T: T.from_spherical_harmonics(np.ones(15), basis="tournier07", order=6), "from 2 to 4"),
        (lambda T: T.from_spherical_harmonics(np.ones(15), basis="tournier07", order=3), "even"),
        (lambda T: T.from_spherical_harmonics(np.ones(15), basis="mrtrix"), r"tournier07 \(MRtrix"),
        (lambda T: T.from_spherical_harmonics([np.nan] * 6, basis="tournier07"), "NaN"),
        (lambda T: T([1, 2, 3], 2, 2).to_spherical_harmonics(basis="tournier07"), "dim=3"),
        (lambda T: T([1, 2, 3], 2, 2).to_mandel(), "order 4"),
        (lambda T: T.from_mandel(np.eye(5)), "6, 6"),
        (lambda T: T.from_components([1, 2], ["xx", "yy"]), "lack xy"),
        (lambda T: T.from_components([1, 2], ["xx", "yy", "xy"]), "3 names"),
        (lambda T: T.from_components([1, 2, 3, 4], ["xx", "yy", "xy", "yx"]), "conflicting"),
        (lambda T: T.from_components([1, 2], ["xx", "xxy"]), "one length"),
        (lambda T: T.from_components([1], ["FA"]), "not the name"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(InputError, match=cause):
        call(SymmetricTensor)
