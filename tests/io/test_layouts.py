"""Files that could be read in more than one way, and files as MATLAB writes them."""

import json

import hdf5storage
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.io import savemat

import oracle
import steroid
from steroid import InputError, load
from steroid._cli.main import main

INPUTS = oracle.ROOT / "tests/data/inputs"
PAPER = oracle.dense([24, 18, 12, 6], 2, 3)
INTEGERS = [[2, 1, 0], [1, 3, 1], [0, 1, 4]]
FACTOR = np.arange(1.0, 7).reshape(3, 2)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("integer_matrix.csv", {"layout": "matrix"}, INTEGERS),
        ("ascii.mat", {"layout": "matrix"}, INTEGERS),
        ("covariance.csv", {}, [[2.5, 0.3], [0.3, 1.5]]),
        ("row_numbers.csv", {}, [[2.5, 1.5], [1.5, 3.5]]),
        ("thousands.csv", {"decimal": ","}, [[1250, 0], [0, 750]]),
        ("thousands.csv", {"decimal": "."}, [[1.25, 0], [0, 750]]),
        ("cell.mat", {}, PAPER),
        ("cell.mat", {"variable": "c{1}"}, PAPER),
        ("ktensor.mat", {}, oracle.outer_sum([2, 1], FACTOR, 3)),
        ("symktensor.mat", {}, oracle.outer_sum([2, 1], [[2, 1], [1, 3]], 3)),
        ("resaved_workspace.mat", {"variable": "A"}, np.ones((2, 2, 2))),
        ("tensor_object.mat", {"variable": "T"}, PAPER),
        ("tensor_object.mat", {"variable": "T.data"}, PAPER),
        ("beside_string.mat", {}, PAPER),
        ("beside_sparse.mat", {"variable": "A"}, PAPER),
        ("one_sided_sptensor.tns", {"symmetrize": True}, oracle.dense([0, 2, 0, 0], 2, 3)),
        ("pyttb_default.tns", {}, oracle.outer_sum([6, 2], np.eye(3, 2), 3)),
        ("frostt_with_sizes.tns", {}, oracle.dense([1.5, 0, 2.5, 0], 2, 3)),
        ("samples_pandas_header.csv", {"layout": "samples", "order": 1, "header": True}, [5.2, 5.05]),
    ],
)
def test_tensors(name, options, expected):
    np.testing.assert_allclose(load(INPUTS / name, **options).to_dense(), expected, strict=False, rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("one_sided_sptensor.tns", oracle.dense([0, 6, 0, 0], 2, 3)), ("coo.npz", [[1.5, 2.5], [2.5, 0]])],
)
def test_one_side_is_mirrored_with_a_warning(name, expected):
    with pytest.warns(UserWarning, match="symmetrize=True"):
        np.testing.assert_array_equal(load(INPUTS / name).to_dense(), expected)


@pytest.mark.parametrize(
    ("name", "variables", "values"),
    [
        ("matlab_column.txt", ("x1", "x2"), [7, 6]),
        ("narx.txt", ("u(k-1)", "y(k-1)"), [5.5]),
        ("mathematica_part.txt", ("x[[1]]", "x[[2]]"), [16]),
        ("sindy_print.txt", ("x0", "x1"), [12.999]),
    ],
)
def test_formulas(name, variables, values):
    assert load(INPUTS / name).variables == variables
    np.testing.assert_allclose(load(INPUTS / name)([2, 3]), values)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("functions.txt", {}, "'sgn'"),
        ("voigt.csv", {}, "layout='mandel'.*layout='voigt'"),
        ("voigt.csv", {"layout": "voigt"}, "symmetrize=True"),
        ("empty_values.csv", {}, "line 2: a value is missing"),
        ("samples_yx.csv", {}, "layout="),
        ("samples_yx.csv", {"layout": "samples"}, "order="),
        ("samples_nan_first.csv", {"layout": "samples", "order": 2}, "line 2: 'NaN'"),
        ("beside_sparse.mat", {}, "several.*A, K"),
        ("beside_string.mat", {"variable": "note"}, "only MATLAB"),
        ("cell.mat", {"variable": "c{2}"}, r"c\{1\}, n"),
    ],
)
def test_questions(name, options, cause):
    with pytest.raises(InputError, match=cause):
        load(INPUTS / name, **options)


def test_edges_and_notations():
    assert load(INPUTS / "hyperedges.txt").order == 2
    edges = load(INPUTS / "hyperedges.txt", layout="edges").to_dense()
    assert (edges.shape, edges.sum(), edges[4, 0, 3]) == ((5, 5, 5), 18, 1)
    stiffness = load(INPUTS / "voigt.csv", layout="voigt", symmetrize=True).to_dense()
    np.testing.assert_allclose([stiffness[0, 0, 0, 0], stiffness[0, 0, 1, 1]], [168, (121 + 2 * 75) / 3])


def test_a_frames_covariance(tmp_path, rng):
    matrix = pd.DataFrame(rng.standard_normal((9, 3)), columns=list("abc")).cov()
    matrix.to_csv(tmp_path / "a.csv")
    np.testing.assert_allclose(load(tmp_path / "a.csv").to_dense(), matrix)


def test_from_measurements_to_terms_in_one_command(tmp_path, rng, capsys):
    sources = rng.exponential(size=(20_000, 2))
    pd.DataFrame(sources @ [[0.6, 0.8], [1, 0]], columns=["p", "q"]).assign(site="A").to_csv(
        tmp_path / "a.csv"
    )
    options = "--layout samples --order 3 --kind cumulant --rank 2 --json"
    assert main(["low-rank", str(tmp_path / "a.csv"), *options.split()]) == 0
    assert (
        oracle.vector_error(np.array([[0.6, 1], [0.8, 0]]), json.loads(capsys.readouterr().out)["vectors"])
        < 0.05
    )


def test_samples_are_matched_by_name(capsys):
    model, samples = (str(INPUTS / name) for name in ("samples_model.txt", "samples_yx.csv"))
    assert main(["decouple", model, "--samples", samples, "--branches", "1", "--json"]) == 0
    frame, printed = pd.read_csv(samples), json.loads(capsys.readouterr().out)
    arguments = frame[["x", "y"]].to_numpy() @ printed["input_map"][0] + printed["bias"][0]
    found = np.polyval(printed["branch_coefficients"][0][::-1], arguments) + printed["offset"]
    true = frame.x**3 + 0.01 * frame.y**3 + frame.x * frame.y
    assert printed["variables"] == ["x", "y"]
    assert printed["residual"] == pytest.approx(np.linalg.norm(found - true) / np.linalg.norm(true))
    assert main(["low-rank", str(INPUTS / "mathematica_part.txt")]) == 0
    assert "inputs    x[[1]], x[[2]]" in capsys.readouterr().out


@pytest.mark.parametrize(("delimiter", "mark", "note"), [(",", ".", ""), (";", ",", ""), (" ", ".", " ok")])
def test_a_long_table(tmp_path, rng, capsys, delimiter, mark, note):
    indices, values = oracle.entries(400, 2), rng.standard_normal(80200)
    lines = [
        delimiter.join([str(i), str(j), repr(value).replace(".", mark)]) + note
        for (i, j), value in zip(indices.tolist(), values.tolist(), strict=True)
    ]
    lines[70_000:70_000] = ["", "# more"]
    path = tmp_path / "a.csv"
    path.write_text("\n".join(lines) + "\n")
    np.testing.assert_array_equal(load(path, progress=True).values, values)
    assert " lines" in capsys.readouterr().err
    for bad, cause in (
        ("7,7,nan", "line 30001: 'nan'"),
        ("7,7", "line 30001"),
        ("0,0,9", "line 1 .*line 30001 "),
    ):
        path.write_text("\n".join([*lines[:30_000], bad.replace(",", delimiter), *lines[30_000:]]))
        with pytest.raises(InputError, match=cause):
            load(path)


def version_5(path, variables):
    savemat(path, variables, do_compression=True)


def version_73(path, variables):
    hdf5storage.savemat(str(path), variables, store_python_metadata=False)


@pytest.mark.parametrize("write", [version_5, version_73])
def test_cells_and_struct_arrays(tmp_path, write):
    path, cell, runs = (
        tmp_path / "a.mat",
        np.empty((1, 2), object),
        np.empty((1, 2), [("A", object), ("id", object)]),
    )
    cell[0, 0], cell[0, 1] = "text", 2 * PAPER
    runs[0, 0], runs[0, 1] = (3 * PAPER, 1.0), (4 * PAPER, 2.0)
    write(path, {"c": cell, "runs": runs, "n": 2.0, "field": np.stack([PAPER] * 5), "none": np.zeros((0, 0))})
    with pytest.raises(InputError, match=r"c\{2\}.*runs\(1\)\.A, runs\(2\)\.A"):
        load(path)
    with pytest.raises(InputError, match="no usable variable 'B'.*runs"):
        load(path, variable="B")
    for name, factor in (("c", 2), ("c{2}", 2), ("runs(1)", 3), ("runs(2).A", 4)):
        np.testing.assert_array_equal(load(path, variable=name).to_dense(), factor * PAPER)
    assert load(path, variable="field", order=3).values.shape == (5, 4)


def test_a_damaged_variable_blocks_no_other(tmp_path, rng):
    path = tmp_path / "a.mat"
    version_5(path, {"A": PAPER, "log": {"values": rng.random(5000)}})
    path.write_bytes(path.read_bytes()[:-2000])
    for options in ({}, {"variable": "A"}):
        np.testing.assert_array_equal(load(path, **options).to_dense(), PAPER)


def test_a_vector_is_taken_only_when_it_is_alone(tmp_path):
    savemat(tmp_path / "a.mat", {"v": [1.0, 2.0], "title": "text"})
    assert load(tmp_path / "a.mat").order == 1
    savemat(tmp_path / "a.mat", {"v": [1.0, 2.0], "field": np.ones((5, 2, 2))})
    with pytest.raises(InputError, match="v, field"):
        load(tmp_path / "a.mat")


@pytest.mark.parametrize("kind", ["coo", "csr", "csc"])
def test_scipys_sparse_files(tmp_path, kind):
    matrix = scipy.sparse.coo_array(np.array(INTEGERS, float)).asformat(kind)
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    savemat(tmp_path / "a.mat", {"K": matrix})
    for name in ("a.npz", "a.mat"):
        np.testing.assert_array_equal(steroid.load(tmp_path / name).to_dense(), INTEGERS)
