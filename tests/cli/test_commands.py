"""The command line."""

import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import oracle
import steroid
from steroid._cli import arguments
from steroid._cli.main import main

TENSOR = oracle.dense(oracle.KOFIDIS_REGALIA, 3, 4)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("tensor.npy", TENSOR)
    np.savez("tensor.npz", TENSOR)
    np.save("field.npy", [TENSOR] * 2)
    Path("paper.txt").write_text("\n".join(oracle.PAPER_POLYNOMIALS))
    Path("form.txt").write_text("x^3 + (x + y)^3")
    Path("broken.txt").write_text("x +* y")
    Path("unclear.csv").write_text("2,2,1\n")
    Path("points.csv").write_text("u1;u2\n" + "".join(f"{t},5;{t * t % 7}\n" for t in range(20)))
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("decompose tensor.npy --fit basic --solver gram --max-memory 50M", "terms     15"),
        ("decompose field.npy --order 4 --backend torch", "2 of 2 within"),
        ("low-rank form.txt", "2 (provably the fewest)"),
        ("low-rank tensor.npy --rank 1", "-1.09535"),
        ("decouple paper.txt --variables u2,u1", "inputs    u2, u1\noutputs   2\nbranches  2"),
        ("decouple paper.txt --branches 1 --samples points.csv", "above the tolerance"),
        ("decouple paper.txt --method powers", "more branches"),
        ("low-rank tensor.npy --rank 1 --nonnegative --effort 2", "0.889322"),
        ("eigenpairs tensor.npy", "pairs     11"),
        ("eigenpairs tensor.npy", "saddle of index 1"),
        ("eigenpairs tensor.npy --certify", "yes: every complex pair"),
        ("eigenpairs tensor.npy --certify --count 1", "the first value is the global extreme"),
        ("eigenpairs field.npy --order 4 --certify --count 1", "global extreme for 2 of 2"),
        ("eigenpairs tensor.npy --count 9 --which smallest -o pairs.mat", "pairs     3"),
        ("eigenpairs field.npy --order 4 --count 2 --workers 2 --json", '"pairs": 2'),
        ("backends", "numpy     available"),
    ],
)
def test_summaries(run, line, expected):
    code, out, err = run(line)
    assert (code, err) == (0, "")
    assert expected in out


def test_json_and_output(run):
    code, out, _ = run("decompose tensor.npy --json -o out.mat")
    printed = json.loads(out)
    assert (code, printed["converged"], printed["terms"]) == (0, True, 18)
    np.testing.assert_allclose(
        oracle.outer_sum(printed["weights"], printed["vectors"], 4), TENSOR, atol=1e-13
    )
    assert steroid.load("out.mat").weights.tolist() == printed["weights"]
    assert json.loads(run("backends --json")[1])["portable"]["available"]


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("decompose absent.npy", 2, "no such file"),
        ("decompose unclear.csv", 2, "--index-base 0 or --index-base 1"),
        ("decompose field.npy", 2, "give --order"),
        ("decompose tensor.npy --fit best", 2, "invalid choice"),
        ("decompose tensor.npy --tol -1", 2, "tol"),
        ("decompose tensor.npy -o out.xls", 2, ".npz"),
        ("decompose tensor.npy -o absent/out.npz", 2, "does not exist"),
        ("decompose tensor.npz -o tensor.npz", 2, "is an input file"),
        ("decouple broken.txt", 2, "column 4"),
        ("decouple tensor.npy", 2, "not polynomials"),
        ("", 2, "required"),
        ("decompose tensor.npy --fit nonnegative", 3, "above tol"),
        ("decompose tensor.npy --max-memory 1k", 4, "--max-memory"),
        ("decompose tensor.npy --backend jacks", 5, "unknown backend"),
    ],
)
def test_errors_take_one_line(run, line, code, cause):
    found, _, err = run(line)
    assert (found, err.count("\n")) == (code, 1)
    assert cause in err


def test_a_warning_about_noise_is_no_failure(run, rng):
    np.save("noisy.npy", oracle.planted(rng, 4, 2, 4)[0] + 1e-6 * oracle.random_tensor(rng, 4, 4))
    code, _, err = run("low-rank noisy.npy")
    assert code == 0 and "give --rank 2" in err
    code, out, err = run("low-rank noisy.npy --rank auto")
    assert (code, err) == (0, "") and "terms     2 " in out


def test_a_table_says_what_was_used_and_written(run):
    Path("a.csv").write_text("day,=cmd(),b,id\n2024-01-01,1.5,2,7\n2024-01-02,,3,5\n2024-01-03,3,4,9\n")
    line = "decompose a.csv --layout samples --order 2"
    assert "pass --missing 'drop'" in run(line)[2]
    code, out, err = run(f"{line} --missing drop -o terms.csv --plot terms.svg")
    assert code == 0 and "looks like an id" in err and "--columns '1,b'" in err
    assert (
        "left out: column day (dates), id (ids)" in out and "2 rows from line 2 on; column =cmd(), b" in out
    )
    assert (
        out.endswith("wrote     terms.csv\nwrote     terms.svg\n") and "<svg" in Path("terms.svg").read_text()
    )
    terms = pd.read_csv("terms.csv")
    assert list(terms) == ["weight", "'=cmd()", "b"]
    np.testing.assert_allclose(
        oracle.outer_sum(terms.to_numpy()[:, 0], terms.to_numpy()[:, 1:].T, 2), [[5.625, 7.5], [7.5, 10]]
    )
    code, out, err = run(f"{line} --columns b,3 --json")
    assert (code, err) == (0, "") and json.loads(out)["read"][0].endswith("column b, id")


def test_formulas_inline_and_on_standard_input(run, monkeypatch):
    assert "terms     2" in run("low-rank x^3+(x+y)^3")[1]
    assert run("eigenpairs x^3+(x+y)^3 -o pairs.csv --plot pairs.png")[0] == 0
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(rb"\frac{1}{2}(x+y)^3 + 2y + 1")))
    assert "branches  1" in run("decouple - --linear -o model.csv --plot model.pdf")[1]
    rows = pd.read_csv("model.csv", index_col=0).to_numpy()
    arguments = rows[:, :3] @ [1, 2, 3]
    assert np.sum(arguments[:, None] ** np.arange(4) * rows[:, 3:7] * rows[:, 7:]) == pytest.approx(69.5)


def test_identify(run, rng):
    for name in ("one.csv", "two.csv"):
        u = rng.uniform(-1, 1, 200)
        y = scipy.signal.lfilter([1], [1, -0.5], u + u**2)
        pd.DataFrame({"level": y, "gaps": np.nan, "pump": u}).to_csv(name)
    line = (
        "identify one.csv two.csv --inputs pump --outputs level --input-lags 0, --output-lags 1 --effort 0.1"
    )
    code, out, err = run(f"{line} -o model.mat --plot model.png")
    assert (code, err) == (0, "") and "column pump, level" in out and "level(t-1)" in out
    np.testing.assert_allclose(
        steroid.load("model.mat").simulate(pd.read_csv("two.csv"), y[:1]), y, atol=1e-8
    )
    np.savez("signals.npz", u=u, y=y)
    assert '"NarxModel"' in run("identify signals.npz --inputs u --outputs y --branches 0 --json")[1]
    assert "split the record" in run("identify one.csv --inputs gaps --outputs level")[2]
    assert "saved result" in run("decompose model.mat")[2]


def test_identify_chooses_lags_tests_the_model_and_writes_its_code(run, rng):
    for name, offset in (("train.csv", 0), ("test.csv", 0.125)):
        u = rng.uniform(-1, 1, 300)
        y = scipy.signal.lfilter([0, 0, 0, 1], [1, -0.5], u)
        pd.DataFrame({"u": u, "y": y + offset * (np.arange(300) >= 3)}).to_csv(name, index=False)
    line = "identify train.csv --inputs u --outputs y --input-lags auto --output-lags auto"
    code, out, _ = run(f"{line} --test test.csv --code model.py")
    assert code == 0 and "lags: y 1; u 3" in out and "free run: 0.125 in y" in out
    names = {}
    exec(Path("model.py").read_text(), names)
    np.testing.assert_allclose(np.ravel(names["simulate"](u, y[:3])), y, atol=1e-8)
    assert ".c" in run(f"{line} --code model.txt")[2]


def test_identify_tells_of_gaps_in_a_column_of_times(run, rng):
    u = rng.uniform(-1, 1, 300)
    table = pd.DataFrame({"time": 0.5 * np.arange(300), "u": u, "y": scipy.signal.lfilter([1], [1, -0.5], u)})
    table.drop([40, 41, 200]).to_csv("gaps.csv", index=False)
    assert "gaps before line 42" in run("identify gaps.csv --inputs u --outputs y --branches 0")[2]


@pytest.mark.parametrize("command", arguments._EXAMPLES)
def test_each_help_has_an_example_that_parses(capsys, command):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    [example] = re.findall(r"example:\n  steroid (.*)", capsys.readouterr().out)
    assert arguments.build_parser().parse_args(shlex.split(example)).command == command


def test_a_miss_is_still_saved(run):
    assert run("decompose tensor.npy --tol 1e-20 -o out.json")[0] == 3
    assert steroid.load("out.json").converged is False


def test_a_terminal_gets_a_progress_bar(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "steps" in run("decompose tensor.npy")[2]


def test_the_installed_command():
    done = subprocess.run(
        [Path(sys.executable).with_name("steroid"), "--version"], capture_output=True, text=True
    )
    assert done.stdout == f"steroid {steroid.__version__}\n"


def test_centrality_names_its_nodes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("named.csv").write_text("ann,bob,=hub\n=hub,cy,dee\n=hub,eve,flo\n")
    assert main(["centrality", "named.csv", "--top", "2", "-o", "ranks.csv"]) == 0
    assert re.search(
        r"2\.88449914.*1  0\.5074 +=hub\n +2  0\.3518 +ann\nand 5 more", capsys.readouterr().out, re.S
    )
    assert pd.read_csv("ranks.csv").node.tolist()[:2] == ["'=hub", "ann"]

    Path("numbered.txt").write_text("1 2 3\n3 4 5\n")
    assert main(["centrality", "numbered.txt", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nodes"] == [3, 1, 2, 4, 5]

    Path("signed.csv").write_text("source,target,weight\na,b,1\nb,c,-1\n")
    assert main(["centrality", "signed.csv"]) == 2 and "negative" in capsys.readouterr().err
