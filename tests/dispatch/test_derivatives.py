"""Derivatives are right, or they raise: in both modes, and under every transform of `torch.func`."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian, jacobian
from torch.func import grad, jacfwd, jacrev, jvp, vmap

import oracle
import steroid
from steroid import InputError, SymmetricTensor

# PyTorch's forward mode warns about its own use of TorchScript.

CUBIC = torch.tensor([2.0, 1.0, 1.5, 1.2], dtype=torch.float64)
POINT = torch.tensor([0.7, -1.3], dtype=torch.float64)
BOTH_MODES = {"check_forward_ad": True, "check_batched_grad": True}


def leaf(array):
    return torch.tensor(array, requires_grad=True)


def weights(values):
    return steroid.low_rank(SymmetricTensor(values, 2, 3), 2).weights


def form(values):
    return steroid.decompose(SymmetricTensor(values, 2, 3))(POINT)


def peak(values):
    return steroid.z_eigenpairs(SymmetricTensor(values, 2, 3), 1).values


def from_dense(values):
    dense = values[oracle.dense(np.arange(4), 2, 3).astype(int)]
    return steroid.low_rank(dense, 1).vectors * SymmetricTensor.from_dense(dense).norm()


def from_samples(values):
    samples = torch.stack([values, values.flip(0) ** 2], dim=-1)
    tensor = SymmetricTensor.from_samples(samples, 4, kind="cumulant", weights=values)
    return steroid.low_rank(tensor, 1).weights


def from_entries(values):
    indices = torch.tensor([[0, 0, 0], [0, 0, 3], [3, 0, 3], [3, 3, 3], [3, 0, 0]])
    tensor = SymmetricTensor.from_entries(indices, values[[0, 1, 2, 3, 1]], 5)
    return steroid.low_rank(tensor, 2).vectors


def from_harmonics(values):
    coefficients = torch.cat([values, values[:2] ** 2])
    return steroid.low_rank(
        SymmetricTensor.from_spherical_harmonics(coefficients, basis="tournier07"), 2
    ).weights


FUNCTIONS = [weights, form, peak, from_dense, from_samples, from_entries, from_harmonics]


def differences(function, values, step=1e-6):
    columns = [
        (function(values + step * unit) - function(values - step * unit)) / 2 / step
        for unit in torch.eye(4).double()
    ]
    return torch.stack(columns, dim=-1)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_transform_agrees_with_differences(function):
    expected, ones = differences(function, CUBIC), torch.ones_like(CUBIC)
    assert expected.abs().max() > 0.01
    for found in (
        jacrev(function)(CUBIC),
        jacfwd(function)(CUBIC),
        jacobian(function, CUBIC, vectorize=True),
    ):
        torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-6)
    torch.testing.assert_close(jvp(function, (CUBIC,), (ones,))[1], expected @ ones, atol=1e-6, rtol=1e-6)
    summed = grad(lambda values: function(values).sum())(CUBIC)
    torch.testing.assert_close(summed, expected.reshape(-1, 4).sum(dim=0), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_vmap_is_a_batch(function):
    batch = CUBIC + 0.1 * torch.eye(4)[:3]
    torch.testing.assert_close(vmap(function)(batch), torch.stack([function(values) for values in batch]))
    each = torch.stack([differences(function, values) for values in batch])
    torch.testing.assert_close(vmap(jacrev(function), in_dims=1)(batch.T), each, atol=1e-6, rtol=1e-6)


def test_vmap_solves_once_and_still_checks_its_input(monkeypatch):
    calls, solve = [], steroid._low_rank.api._LowRank.solve
    monkeypatch.setattr(
        steroid._low_rank.api._LowRank, "solve", lambda *args: calls.append(1) or solve(*args)
    )
    assert vmap(vmap(weights))(CUBIC.expand(5, 3, 4)).shape == (5, 3, 2)
    assert len(calls) == 1
    with pytest.raises(InputError, match="NaN"):
        vmap(weights)(torch.stack([CUBIC, CUBIC * torch.nan]))
    with pytest.raises(InputError, match="not symmetric"):
        vmap(lambda matrix: SymmetricTensor.from_dense(matrix).values)(CUBIC.reshape(1, 2, 2))


SECOND = {
    "hessian": lambda function: lambda values: hessian(function, values),
    "forward over reverse": torch.func.hessian,
    "reverse over reverse": lambda function: jacrev(jacrev(function)),
    "reverse over forward": lambda function: jacrev(jacfwd(function)),
    "forward over forward": lambda function: jacfwd(jacfwd(function)),
}


@pytest.mark.parametrize("way", SECOND)
def test_second_derivatives_of_decompose_are_right(way):
    x, y = POINT
    monomials = torch.stack([x**3, 3 * x * x * y, 3 * x * y * y, y**3])
    expected = torch.autograd.functional.hessian(lambda values: (monomials @ values**2) ** 2, CUBIC)
    torch.testing.assert_close(SECOND[way](lambda values: form(values**2) ** 2)(CUBIC), expected)


@pytest.mark.parametrize("way", SECOND)
@pytest.mark.parametrize("function", [weights, peak])
def test_second_derivatives_of_searches_raise(function, way):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        SECOND[way](lambda values: function(values).sum())(CUBIC)


def test_decompose_passes_gradcheck_twice(rng):
    def dense(values):
        return steroid.decompose(SymmetricTensor(values, 2, 4)).to_dense() ** 2

    assert gradcheck(dense, leaf(rng.standard_normal((2, 5))), **BOTH_MODES)
    assert gradgradcheck(dense, leaf(rng.standard_normal(5)), check_fwd_over_rev=True)


@pytest.mark.parametrize(
    ("dim", "order", "count"), [(3, 4, 3), (4, 3, 2), (3, 2, 1), (3, 1, 1), (2, 4, None)]
)
def test_eigenpairs_pass_gradcheck(rng, dim, order, count):
    def pairs(values):
        found = steroid.z_eigenpairs(SymmetricTensor(values, dim, order), count, which="smallest")
        return found.values.nan_to_num(), found.vectors

    assert gradcheck(pairs, leaf(rng.standard_normal(oracle.size(dim, order))), fast_mode=True, **BOTH_MODES)


def test_a_missing_pair_does_not_spoil_the_gradient():
    values = leaf([1.0, 0, 0, 0, 0]).double()
    loss = (steroid.z_eigenpairs(SymmetricTensor(values, 2, 4), 3).values ** 2).nansum()
    torch.testing.assert_close(torch.autograd.grad(loss, values)[0], 2 * values.detach())


@pytest.mark.parametrize("solve", [steroid.decompose, lambda tensor: steroid.low_rank(tensor, 2)])
def test_editing_a_result_leaves_the_gradient(solve):
    gradients = []
    for factor in (1, 2):
        values = CUBIC.clone().requires_grad_()
        found, vectors = solve(SymmetricTensor(values, 2, 3))
        loss = found.sum()
        with torch.no_grad():
            vectors.data *= factor
        gradients += torch.autograd.grad(loss, values)
    torch.testing.assert_close(*gradients)


def check_one_direction(rng, function, *inputs):
    """Both modes against differences. When `gradcheck` fails, it takes minutes on inputs this large."""
    moves = tuple(torch.tensor(rng.standard_normal(array.shape)) for array in inputs)
    ahead, behind = (
        function(*(a + step * move for a, move in zip(inputs, moves, strict=True))) for step in (1e-6, -1e-6)
    )
    outputs, tangents = function(*inputs), jvp(function, inputs, moves)[1]
    for output, tangent, after, before in zip(outputs, tangents, ahead, behind, strict=True):
        torch.testing.assert_close(tangent, (after - before) / 2e-6, atol=1e-5, rtol=1e-4)
        pull = torch.tensor(rng.standard_normal(output.shape))
        gradients = torch.autograd.grad(output, inputs, pull, retain_graph=True)
        found = sum((gradient * move).sum() for gradient, move in zip(gradients, moves, strict=True))
        torch.testing.assert_close(found, (pull * tangent).sum())


def test_editing_the_input_raises():
    values = CUBIC.clone().requires_grad_() * 1
    loss = weights(values).sum()
    values += 1
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


@pytest.mark.parametrize(
    ("order", "kind", "dim"), [(3, "moment", 50), (4, "cumulant", 26), (2, "central", 210)]
)
def test_gradients_reach_samples_that_are_never_packed(rng, order, kind, dim):
    sources = rng.exponential(size=(40, 2)) ** 2 * [1, 0.6]
    samples = sources @ rng.standard_normal((2, dim)) + 0.1 * rng.standard_normal((40, dim))

    def solve(samples, shares):
        tensor = SymmetricTensor.from_samples(samples, order, kind=kind, weights=shares, implicit=True)
        terms, pairs = steroid.low_rank(tensor, 2), steroid.z_eigenpairs(tensor, 1, effort=0.1)
        return (
            terms.weights.abs().log(),
            terms.vectors,
            pairs.values.log(),
            pairs.vectors,
            tensor(terms.vectors.mT).abs().log(),
        )

    check_one_direction(rng, solve, leaf(samples), leaf(rng.uniform(1, 2, 40)))


def test_gradients_reach_sparse_entries(rng):
    indices = np.unique(np.sort(rng.integers(300, size=(200, 3))), axis=0)
    values = rng.uniform(0.1, 0.3, len(indices))
    values[[3, 90]] = 2, 1

    def solve(values):
        tensor = SymmetricTensor.from_entries(indices, values, 400)
        return steroid.low_rank(tensor, 1).weights, steroid.z_eigenpairs(tensor, 1, effort=0.1).values

    check_one_direction(rng, solve, leaf(values))
