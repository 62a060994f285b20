"""The manual's code blocks and the examples all run."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from oracle import ROOT, shared_data
from steroid._cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    text, names = page.read_text(), {}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "console":
            for line in code.splitlines():
                if line.startswith("$ steroid"):  # in this process, which has done the imports already
                    assert main(shlex.split(line)[2:]) == 0
                else:
                    subprocess.run(line.removeprefix("$ "), shell=True, check=True, capture_output=True)
        else:  # the set-up commands, which are what runs this test; and the lines that need MNE
            assert (page.name, language) in [("README.md", "sh"), ("sources.md", "py")]
    for target in re.findall(r"\]\((?!https:)([^)#]+)[^)]*\)", re.sub(r"`[^`]*`", "", text)):
        assert (page.parent / target).exists() or target.startswith(("gallery/", "reference/"))  # generated


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        shown = []
        monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
        plt.close("all")
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        assert name == "demo.py" or any(panel.has_data() for panel in shown[0].axes)
        return capsys.readouterr().out

    return run


def figures(label, text):
    found = [float(number) for number in re.findall(label + r":? +([-+.\de]+)", text)]
    assert found
    return found


def test_demo(example):
    out = example("demo.py")
    *_, by_tree, by_elimination = figures("terms", out)
    assert max(figures("residual", out)) <= 1e-12 and 3 * by_elimination < by_tree


def test_biharmonic(example):
    out = example("biharmonic.py")
    assert figures("derivatives", out)[0] <= 15 and figures("difference", out)[0] < 1e-13


def test_source_separation(example):
    out = example("source_separation.py")
    assert figures("direction", out)[0] < 1
    assert figures("its source", out)[0] > 0.95


def test_foetal_ecg(example):
    rates = figures("beats a minute", example("foetal_ecg.py", shared_data("foetal_ecg.dat")))
    assert any(130 < rate < 140 for rate in rates) and any(78 < rate < 85 for rate in rates)


def test_training(example):
    out = example("train_torch.py")
    assert figures("loss", out)[-1] < figures("loss", out)[0] / 100
    assert figures("crosstalk", out)[0] < 0.05


def test_silverbox(example):
    data = shared_data("silverbox.mat")
    with pytest.warns(UserWarning, match="leaves the range"):
        out = example("silverbox.py", data)
    assert figures("test signal", out)[0] <= 0.4


def test_duffing(example):
    linear, *decoupled = figures("error", example("duffing.py", shared_data("pnlss_duffing.mat")))
    by_coefficients, by_samples = decoupled[2:4]
    assert by_samples < by_coefficients / 5 and by_samples < linear / 20


def test_parallel_wiener(example):
    out = example("parallel_wiener.py")
    volterra, wiener = figures("error", out)
    assert wiener < volterra / 2 and figures("within", out)[0] < 1


def test_gaussian_mixture(example):
    assert "found 10 means" in example("gaussian_mixture.py")


def test_brain_fibres(example):
    assert figures("right in", example("brain_fibres.py"))[0] > 85


def test_composite_fibres(example):
    out = example("composite_fibres.py")
    assert "terms=6" in out and "converged=1000/1000" in out
    assert figures("within", out)[0] < 1e-10


def test_training_on_a_field(example):
    losses = figures("loss", example("train_field.py", "aot_eager"))
    assert losses[-1] < losses[0] / 4


def test_shared_vectors(example):
    assert figures("off by", example("shared_vectors.py"))[0] < 3


def test_noisy_mixture(example):
    plain, distinct = figures("off by", example("noisy_mixture.py"))
    assert distinct < 3 and plain > 20


def test_centrality(example):
    assert [line[0] for line in example("centrality.py").splitlines()] == list("DABCFE")
