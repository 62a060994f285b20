"""Searches on lists of entries that are far too wide to pack."""

from itertools import combinations, permutations

import numpy as np
import pytest
import pyttb
import scipy.sparse

import oracle
import steroid
from libraries import host
from oracle import vector_error
from steroid import InputError, SymmetricTensor


def blocks(rng, dim, order, sizes):
    """The entries of terms whose vectors have few nonzeros each, and those terms."""
    supports = np.split(rng.permutation(dim)[: sum(sizes)], np.cumsum(sizes)[:-1])
    weights, vectors = (
        np.arange(len(sizes), 0, -1.0) * (-1) ** np.arange(len(sizes)),
        np.zeros((dim, len(sizes))),
    )
    for column, support in enumerate(supports):
        vectors[support, column] = oracle.planted(rng, len(support), 1, 1)[2][:, 0]
    indices = np.concatenate([support[oracle.entries(len(support), order)] for support in supports])
    return indices, vectors[indices].prod(axis=1) @ weights, weights, vectors


def hypergraph(rng, nodes, edges):
    rows = np.unique(np.sort(rng.integers(nodes, size=(edges, 3))), axis=0)
    return rows[(np.diff(rows) > 0).all(axis=1)]


@pytest.mark.parametrize(
    ("order", "sizes"), [(3, [20, 25, 15, 12]), (4, [10, 8, 12]), (2, [90, 80, 70]), (6, [5, 5, 4])]
)
def test_planted_sparse_terms(lib, rng, order, sizes):
    indices, values, weights, vectors = blocks(rng, 5000, order, sizes)
    tensor = SymmetricTensor.from_entries(indices, lib.array(values), 5000)
    result = steroid.low_rank(tensor, len(sizes) + 1, backend=lib.backend)
    lib.assert_owns(*result)
    assert result.converged
    assert result.rank_lower_bound == len(sizes)
    np.testing.assert_allclose(np.abs(host(result.weights)), np.abs(weights), rtol=100 * lib.tol)
    assert vector_error(vectors, result.vectors) < 100 * lib.tol
    lowest = steroid.z_eigenpairs(tensor, 1, which="smallest", effort=0.1, backend=lib.backend)
    assert host(lowest.values)[0] == pytest.approx(
        -weights[0] if order % 2 else weights[1], rel=100 * lib.tol
    )
    np.testing.assert_allclose(host(tensor(vectors.T)), weights, rtol=100 * lib.tol)


def test_with_noise_the_residual_is_exact_and_the_fit_is_the_packed_one(rng):
    indices, values, _, _ = blocks(rng, 70, 3, [8, 9, 7])
    noise = hypergraph(rng, 70, 900)
    indices, first = np.unique(np.sort(np.concatenate([indices, noise])), axis=0, return_index=True)
    tensor = SymmetricTensor.from_entries(
        indices, np.append(values, 0.01 * rng.standard_normal(len(noise)))[first], 70
    )
    for rank in (3, "auto"):
        result = steroid.low_rank(tensor, rank)
        assert result.residual_uncertainty == 0
        assert result.residual == pytest.approx(oracle.residual(tensor.to_dense(), result), rel=1e-10)
        assert result.residual == pytest.approx(steroid.low_rank(tensor.to_dense(), 3).residual, rel=1e-10)


def test_a_hypergraph_has_its_peaks_where_edges_crowd(rng):
    """All edges among k nodes have the value (k-1)(k-2) / sqrt(k); p edges on one pair, 2 sqrt(p / 3)."""
    book = [[20_000, 20_001, 20_002 + page] for page in range(9)]
    edges = np.concatenate(
        [hypergraph(rng, 20_000, 40_000), list(combinations(range(30_000, 30_006), 3)), book]
    )
    tensor = SymmetricTensor.from_entries(edges, np.ones(len(edges)), 10**6)
    expected = [20 / 6**0.5, 2 * 3**0.5]
    pairs = steroid.z_eigenpairs(tensor, 2)
    np.testing.assert_allclose(pairs.values, expected)
    assert pairs.saturated
    np.testing.assert_allclose(steroid.low_rank(tensor, 1, nonnegative=True).weights, expected[:1])


def test_a_dense_hypergraph_has_its_peak_near_the_ones(rng):
    edges = hypergraph(rng, 100, 30_000)
    tensor = SymmetricTensor.from_entries(edges, np.ones(len(edges)), 100)
    dense, vector = tensor.to_dense(), np.full(100, 0.1)
    for _ in range(60):
        vector = dense @ vector @ vector
        value, vector = np.linalg.norm(vector), vector / np.linalg.norm(vector)
    assert steroid.z_eigenpairs(tensor, 1, effort=0.05).values[0] == pytest.approx(value)
    assert steroid.low_rank(tensor, 1).weights[0] == pytest.approx(value)


def test_an_untouched_variable_can_be_the_maximum():
    pairs = steroid.z_eigenpairs(SymmetricTensor.from_entries([[0, 0], [2, 2]], [-1.0, -2.0], 3), 1)
    assert (pairs.values[0], pairs.vectors[:, 0].tolist()) == (0, [0, 1, 0])


def test_scipy_matrices():
    """The path's Laplacian has the eigenvalues 2 - 2 cos(k pi / (n + 1))."""
    matrix = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(300, 300))
    expected = 2 - 2 * np.cos(np.arange(300, 0, -1) * np.pi / 301)
    result = steroid.low_rank(matrix.tocsr(), 3)
    np.testing.assert_allclose(result.weights, expected[:3], rtol=1e-12)
    assert result.residual == pytest.approx(np.linalg.norm(expected[3:]) / np.linalg.norm(expected))
    assert steroid.z_eigenpairs(scipy.sparse.coo_matrix(matrix), 1, which="smallest").values == pytest.approx(
        expected[-1]
    )


@pytest.mark.parametrize("kind", ["scipy", "sptensor", "tensor"])
def test_other_libraries_list_every_permutation(kind):
    def convert(dense):
        if kind == "scipy":
            return scipy.sparse.coo_array(dense)
        return pyttb.tensor(dense).to_sptensor() if kind == "sptensor" else pyttb.tensor(dense)

    dense = np.zeros((3, 3, 3))
    dense[tuple(np.array(list(permutations(range(3)))).T)], dense[1, 1, 1] = 2, -1
    assert oracle.residual(dense, steroid.low_rank(convert(dense))) < 1e-12
    dense[0, 0, 1] = 6
    with pytest.raises(InputError, match="not symmetric.*symmetrize"):
        steroid.decompose(convert(dense))
    assert steroid.decompose(convert(dense), symmetrize=True).to_dense()[1, 0, 0] == pytest.approx(2)
