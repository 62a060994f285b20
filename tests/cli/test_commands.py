"""The command line."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import oracle
import steroid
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
