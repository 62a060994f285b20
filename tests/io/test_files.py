"""Reading what other tools write, and what `save` writes."""

import contextlib
import json
import os
import zipfile
from dataclasses import fields

import numpy as np
import pytest
import pyttb
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

import oracle
import steroid
from steroid import InputError, PolynomialMap, SteroidError, SymmetricTensor, load, save

VALUES = [24.5, -18.25, 0, 6]
TENSOR = oracle.dense(VALUES, 2, 3)
ROWS = "1,1,1,24.5\n2,1,1,-18.25\n2,2,2,6\n"
SUFFIXES = [".npz", ".mat", ".json"]


@pytest.fixture
def written(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


WRITERS = {
    "dense.npy": lambda path: np.save(path, TENSOR),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(TENSOR).astype(">f8")),
    "dense.npz": lambda path: np.savez_compressed(path, A=TENSOR, seed=3, notes="text"),
    "packed.npz": lambda path: np.savez(path, values=VALUES, dim=2, order=3),
    "dense.mat": lambda path: savemat(
        path, {"A": TENSOR, "n": 2, "errors": np.ones((3, 2))}, do_compression=True
    ),
    "tensor.mat": lambda path: savemat(path, {"T": {"data": TENSOR, "size": [2, 2, 2]}}),
    "symtensor.mat": lambda path: savemat(path, {"S": {"val": VALUES, "m": 3, "n": 2}}),
    "sptensor.mat": lambda path: savemat(
        path, {"S": {"subs": np.argwhere(TENSOR) + 1.0, "vals": TENSOR[TENSOR != 0], "size": [2, 2, 2]}}
    ),
    "dense.tns": lambda path: pyttb.export_data(pyttb.tensor(TENSOR), str(path)),
    "sparse.tns": lambda path: pyttb.export_data(pyttb.tensor(TENSOR).to_sptensor(), str(path)),
    "zero_based.tns": lambda path: pyttb.export_data(
        pyttb.tensor(TENSOR).to_sptensor(), str(path), index_base=0
    ),
    "savetxt.txt": lambda path: np.savetxt(path, np.column_stack([np.argwhere(TENSOR), TENSOR[TENSOR != 0]])),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files_that_other_tools_write(tmp_path, name):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(load(tmp_path / name).to_dense(), TENSOR)


SAVED_AS = {
    "clean": ROWS,
    "byte-order mark": ROWS.encode("utf-8-sig"),
    "utf-16": ROWS.encode("utf-16"),
    "utf-16 without a mark": ROWS.encode("utf-16-be"),
    "legacy code page": ("Größen\n" + ROWS).encode("cp1252"),
    "crlf": ROWS.replace("\n", "\r\n"),
    "semicolons": "sep=;\n" + ROWS.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '1,1,1,"24,5"\n2,1,1,"-18,25"\n2,2,2,6',
    "tabs": ROWS.replace(",", "\t").replace(".", ","),
    "frostt": "# a comment\n" + ROWS.replace(",", " ").replace("\n", " \n"),
    "spaces and decimal commas": ROWS.replace(",", " ").replace(".", ","),
    "title and header": "Run 3 of the test,,,\n\ni,j,k,value\n" + ROWS + ",,,\n\n",
    "padded": ROWS.replace(",", " , ").replace("\n", ",  # note\n"),
    "value first": "value,i,j,k\n24.5,0,0,0\n-18.25,1,0,0\n6,1,1,1\n",
    "data frame": ",i,j,k,v\n0,1,1,1,24.5\n1,2,1,1,-18.25\n2,2,2,2,6\n",
    "notes": "i,j,k,value,note\n1,1,1,24.5,first of 3\n2,1,1,-18.25,\n2,2,2,6,7\n",
    "notes without a header": "1 1 1 24.5 the first one\n2 1 1 -18.25 second\n2 2 2 6\n",
    "labels": "a,1,1,1,24.5\nb,2,1,1,-18.25\nc,2,2,2,6\n",
    "error bars": "i,j,k,value,std\n1,1,1,24.5,1\n2,1,1,-18.25,2\n2,2,2,6,1\n",
    "counted": "id,i,j,k,value\n1,1,1,1,24.5\n2,2,1,1,-18.25\n3,2,2,2,6\n",
    "R": '"i" "j" "k" "value"\n"1" 1 1 1 24.5\n"2" 2 1 1 -18.25\n"3" 2 2 2 6\n',
    "a frame's default names": ",0,1,2,3\n0,1,1,1,24.5\n1,2,1,1,-18.25\n2,2,2,2,6\n",
    "all permutations": ROWS + "1,2,1,-18.25\n1,1,2,-18.25\n",
}


@pytest.mark.parametrize("suffix", [".csv", ".tns"])
@pytest.mark.parametrize("form", SAVED_AS)
def test_tables_as_people_save_them(written, form, suffix):
    assert load(written("tensor" + suffix, SAVED_AS[form])).values.tolist() == VALUES


@pytest.mark.parametrize(
    "content",
    [
        "1.5x^2 - y\nx*y",
        "My fitted model\r\n\r\nf1 = 1,5x^2 - y;\r\n% second\r\nf2 = x y;\r\n".encode("utf-16"),
        "\ufeffOutputs:\n1.5x² - y  # first\nx*y\n",
    ],
)
def test_polynomials_as_people_save_them(written, content):
    assert load(written("model.txt", content))([2, 5]).tolist() == [1, 10]


@pytest.mark.parametrize(
    ("name", "content", "cause", "option", "values"),
    [
        (
            "a.csv",
            "1,2,1\n2,1,3\n",
            r"line 1 sets \(1, 2\) to 1.0, but line 2.*symmetrize=True",
            {"symmetrize": True},
            [0, 2, 0],
        ),
        ("a.csv", "2,2,7\n", "base is unclear.*index_base", {"index_base": 1}, [0, 0, 7]),
        ("a.csv", "1,1,one\n", "words.*layout='entries'", {"layout": "entries"}, [1]),
        ("a.csv", "0,1,2\n0,0,5\n", "header=False", {"header": False}, [5, 2, 0]),
        ("a.tns", "1 1 1,250\n", "thousands.*decimal", {"decimal": ","}, [1.25]),
        (
            "a.tns",
            "tensor\n2\n2 2\n1\n2\n4\n1\n",
            r"\(0, 1\) is 4.0.*symmetrize=True",
            {"symmetrize": True},
            [1, 3, 1],
        ),
    ],
)
def test_an_open_question_names_the_option_that_settles_it(written, name, content, cause, option, values):
    with pytest.raises(InputError, match=cause):
        load(written(name, content))
    assert load(written(name, content), **option).values.tolist() == values


def test_several_variables(tmp_path):
    savemat(tmp_path / "two.mat", {"A": TENSOR, "B": 2 * TENSOR})
    with pytest.raises(InputError, match=r"several.*variable=.*A, B"):
        load(tmp_path / "two.mat")
    with pytest.raises(InputError, match="no usable variable 'C'"):
        load(tmp_path / "two.mat", variable="C")
    assert load(tmp_path / "two.mat", variable="B").values[0] == 49


def test_batched_and_packed_arrays(tmp_path):
    np.save(tmp_path / "field.npy", [TENSOR] * 3)
    np.save(tmp_path / "packed.npy", [VALUES] * 3)
    for tensor in (load(tmp_path / "field.npy", order=3), load(tmp_path / "packed.npy", dim=2, order=3)):
        assert tensor.values.tolist() == [VALUES] * 3


def test_pnlss_models(tmp_path):
    powers, path = np.array([[2, 0], [1, 2]], dtype="uint8"), tmp_path / "model.mat"
    model = {"A": [[0.5]], "xpowers": powers, "E": [[1e-5, 1e5]], "ypowers": [], "F": []}
    savemat(path, {"model": model})
    assert load(path).variables == ("x1", "u1")
    np.testing.assert_allclose(load(path)([2, 3]), [4e-5 + 18e5])
    savemat(path, {"model": model | {"ypowers": powers[:1], "F": [[3.0]]}})
    with pytest.raises(InputError, match=r"model\.E, model\.F"):
        load(path)
    assert load(path, variable="model.F")([2, 3]) == [12]


def npy_header(shape):
    text = f"{{'descr': '<f8', 'fortran_order': False, 'shape': {shape}}}".ljust(117) + "\n"
    return b"\x93NUMPY\x01\x00v\x00" + text.encode()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", "", "no rows"),
        ("a.csv", "1,1,abc\n2,2,1\n", "line 1: 'abc'"),
        ("a.csv", "1,1,1\n2,2\n", "line 2 has 2 columns"),
        ("a.csv", "1,1,nan\n", "line 1: 'nan'"),
        ("a.csv", "1.5,1,1\n", "whole numbers"),
        ("a.csv", "1;1;1.500\n2;2;0,5\n", "thousands"),
        ("a.csv", "0,1,2\n0,0,5\n", "header"),
        ("a.csv", "1,99999999999999,1\n", "whole numbers from 0 to 10,000,000"),
        ("a.tns", "sptensor\n2\n2 2\n2\n0 0 1\n2 2 1\n", "line 6.*index_base"),
        ("a.tns", "sptensor\n2\n2 3\n0\n", "not cubical"),
        ("a.tns", "sptensor\n2\n2 2\n99999999999\n1 1 1\n", "declares 99999999999 entries"),
        ("a.tns", "sptensor\n1\n99999999999\n1\n1 1\n", "limit"),
        ("a.tns", "tensor\n3\n99999 99999 99999\n1\n", "but 1 values"),
        ("a.txt", "f = x +* y", "line 1, column 8"),
        ("a.txt", "Model\nx + y", "title or a polynomial"),
        ("a.npy", npy_header((10**5,) * 3), "declares"),
        ("a.npy", "junk", "not a readable"),
        ("a.npz", "junk", "not a readable"),
        ("a.mat", "", "not a readable"),
        ("a.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "not a readable"),
        ("a.mat", "# Created by Octave 8", "'-v7'"),
        ("a.csv", "i,j,value\nx,1,2\n1,1,3\n", "line 2: 'x'"),
        ("a.csv", "i,j,value\n1,1,#N/A\n1,2,3\n", "line 2: '#N/A'"),
        ("a.csv", "i,j,value,note\n1,1,2,a\n1,2,,b\n", "line 3: a value is missing"),
        ("a.txt", "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 3\n", "not a readable"),
        ("a.mtx", "%%MatrixMarket matrix array real general\n99999 99999\n1\n", "declares"),
        ("a.csv.gz", "1,1,1", "not a readable"),
        ("a.npy.gz", "", "unpack"),
        ("a.json", '{"incidences": [{"edge": 1}]}', "not valid HIF"),
        ("a.txt", "f = [x, 1,2*y]", "comma.*decimal"),
        ("a.json", "[" * 100_000, "not valid JSON"),
        ("a.json", "{}", "not written by"),
        ("a.xlsx", "", "unknown file type"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_files(written, name, content, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        load(written(name, content))


def test_absurd_sizes_inside_containers(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("A.npy", npy_header((10**5,) * 3))
    savemat(tmp_path / "a.mat", {"A": np.ones((7, 7))})
    sizes = np.array([7, 7], "<i4").tobytes(), np.array([2**30, 2**30], "<i4").tobytes()
    (tmp_path / "a.mat").write_bytes((tmp_path / "a.mat").read_bytes().replace(*sizes))
    for name in ("a.npz", "a.mat"):
        with pytest.raises(SteroidError, match="shape"):
            load(tmp_path / name)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    np.savez(tmp_path / "a.npz", A=np.array([{}]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="pickled"):
            load(tmp_path / name)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="no such file") as caught:
        load(tmp_path / "absent.npy")
    assert isinstance(caught.value, FileNotFoundError)


PIECES = [
    "0",
    "1",
    "2",
    "-1",
    "1e400",
    "2,5",
    ".",
    "x",
    "f=",
    "^",
    '"',
    ",",
    ";",
    " ",
    "\t",
    "\n",
    "\n",
    "#",
    "\0",
    "nan",
    "value",
    "note",
]


@settings(max_examples=600)
@given(
    st.sampled_from([".csv", ".tns", ".txt"]),
    st.sampled_from(["", "tensor\n1\n", "sptensor\n1\n2\n", "sptensor\n2\n2 2\n1\n"]),
    st.lists(st.sampled_from(PIECES), max_size=18).map("".join).map(str.encode) | st.binary(max_size=12),
    st.sampled_from([None, None, "entries", "matrix", "edges", "voigt"]),
)
@pytest.mark.filterwarnings("ignore:the sparse tensor is not symmetric", "ignore::steroid.AmbiguityWarning")
def test_any_text_loads_or_is_refused(tmp_path, suffix, start, content, layout):
    path = tmp_path / f"fuzz{suffix}"
    path.write_bytes(start.encode() + content)
    with contextlib.suppress(SteroidError):
        assert isinstance(load(path, layout=layout), SymmetricTensor | PolynomialMap)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([0, 1]),
)
def test_any_table_reads_back_exactly(tmp_path, values, marks, encoding, newline, base):
    rows = [
        [str(i + base), str(j + base), repr(v).replace(".", marks[1])]
        for (i, j), v in zip([(0, 0), (1, 0), (1, 1)], values, strict=True)
    ]
    (tmp_path / "a.csv").write_bytes(newline.join(map(marks[0].join, rows)).encode(encoding))
    assert load(tmp_path / "a.csv", decimal=marks[1]).values.tolist() == values


RESULTS = {
    "single": lambda: steroid.decompose(TENSOR),
    "one term in float32": lambda: steroid.low_rank(np.ones((1, 1, 1), "float32")),
    "no terms": lambda: steroid.decompose(np.zeros((2, 2))),
    "batch": lambda: steroid.low_rank(np.array([[TENSOR], [0 * TENSOR]]), 1, order=3),
    "joint": lambda: steroid.decompose_joint([TENSOR, TENSOR + 1]),
    "decoupling": lambda: steroid.decouple("(α + 2β)^3; α + 2β"),  # noqa: RUF001
    "no branches": lambda: steroid.decouple("4"),
}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kind", RESULTS)
def test_results_read_back_exactly(tmp_path, kind, suffix):
    result = RESULTS[kind]()
    save(tmp_path / f"out{suffix}", result)
    again = load(tmp_path / f"out{suffix}")
    for field in fields(result):
        assert type(getattr(again, field.name)) is type(getattr(result, field.name))
        np.testing.assert_array_equal(getattr(again, field.name), getattr(result, field.name), strict=True)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_inputs_of_any_library_read_back(lib, tmp_path, suffix):
    path = tmp_path / f"out{suffix}"
    save(path, SymmetricTensor(lib.array(VALUES), 2, 3))
    np.testing.assert_array_equal(load(path).values, np.array(VALUES, lib.dtype), strict=True)
    save(path, SymmetricTensor.from_entries([[0, 999] * 4], lib.array([2]), 1000))
    assert load(path).norm() == pytest.approx(2 * 70**0.5)
    save(path, PolynomialMap([[2]], lib.array([3]), ["speed"]))
    assert (load(path).variables, load(path)([2])) == (("speed",), [12])


def test_matlab_sees_plain_variables(tmp_path):
    save(tmp_path / "out.mat", steroid.decompose(TENSOR))
    stored = loadmat(tmp_path / "out.mat")
    assert stored["order"].dtype == np.float64
    np.testing.assert_allclose(
        oracle.outer_sum(stored["weights"][:, 0], stored["vectors"], 3), TENSOR, atol=1e-12
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_version_1_still_open(suffix):
    """These files were written once, by the first release. Never write them again."""
    terms = load(oracle.ROOT / "tests/data" / f"decomposition_v1{suffix}")
    np.testing.assert_allclose(oracle.outer_sum(*terms, terms.order), oracle.dense([24, 18, 12, 6], 2, 3))
    assert (terms.converged, terms.passes, len(terms.history)) == (True, 1, 1)
    model = load(oracle.ROOT / "tests/data" / f"decoupling_v1{suffix}")
    np.testing.assert_allclose(model([1, 2]), [91, -273])
    assert model.variables == ("u1", "u2")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_version_2_still_open(suffix):
    """Likewise."""
    terms, pairs, moment = (
        load(oracle.ROOT / f"tests/data/{kind}_v2{suffix}") for kind in ("terms", "pairs", "moment")
    )
    assert (terms.method, terms.residual_uncertainty, terms.spectrum.tolist()[0]) == ("search", 0, 1)
    np.testing.assert_allclose(oracle.outer_sum(*terms, terms.order), np.ones((2, 2, 2)))
    np.testing.assert_array_equal(pairs.values, [2, np.nan])
    assert moment.values.tolist() == [5, 7, 10]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_version_3_still_open(suffix):
    """Likewise."""
    terms, model = (load(oracle.ROOT / f"tests/data/{kind}_v3{suffix}") for kind in ("terms", "model"))
    assert terms.status.tolist() == [steroid.Status.WITHIN_TOL, steroid.Status.REGULARIZED]
    np.testing.assert_allclose(terms.weights[0], [2, 1])
    assert model.status is steroid.Status.LOCAL_OPTIMUM
    np.testing.assert_allclose(model([0, 1]), [1], rtol=1e-4)
    pairs = load(oracle.ROOT / f"tests/data/pairs_v3{suffix}")
    assert pairs.bound == pytest.approx(2)
    assert pairs.morse_indices.tolist() == [1, 1, -1]
    narx = load(oracle.ROOT / f"tests/data/narx_v3{suffix}")
    np.testing.assert_allclose(narx.simulate([0, 0.5, 0], [1]), [1, 1.25, 0.625])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda stored: stored["steroid_header"].update(format_version=4), "version 4.*upgrade"),
        (lambda stored: stored.pop("weights"), "damaged"),
        (lambda stored: stored["weights"].pop(), "damaged"),
        (lambda stored: stored["steroid_header"]["arrays"].update(vectors=["float64", [4, 2]]), "damaged"),
        (lambda stored: stored["steroid_header"]["arrays"].update(weights=["object", [4]]), "damaged"),
    ],
)
def test_damaged_results(written, damage, cause):
    stored = json.loads((oracle.ROOT / "tests/data/decomposition_v1.json").read_text())
    damage(stored)
    with pytest.raises(InputError, match=cause):
        load(written("a.json", json.dumps(stored)))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_save_leaves_the_old_file(written, monkeypatch, suffix):
    def full_disk(descriptor):
        raise OSError("no space left")

    path = written(f"out{suffix}", "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        save(path, steroid.decompose(TENSOR))
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
