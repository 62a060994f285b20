"""The shape of the project: layers, the public surface and the wheel."""

import inspect
import pickle
import re
import subprocess
import sys
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder

import steroid
from oracle import ROOT

APPLICATIONS = ("ica", "mri", "sysid")


def test_imports_go_one_way():
    layers = re.findall(r"^\| `(_\w+)` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    assert sorted(layers) == sorted(path.parent.name for path in ROOT.glob("steroid/*/__init__.py"))
    for path in ROOT.glob("steroid/_*/**/*.py"):
        imported = re.findall(r"^\s*(?:from|import) ([\w.]+)", path.read_text(), re.MULTILINE)
        assert not {name.partition(".")[0] for name in imported} & {
            "steroid_backends",
            "torch",
            "cupy",
            "jax",
        }, path
        used = {name.split(".")[1] for name in imported if name.startswith("steroid.")}
        assert used <= set(layers[layers.index(path.relative_to(ROOT).parts[1]) :]), path


@pytest.mark.parametrize("application", [None, *APPLICATIONS])
def test_everything_public_is_listed_and_has_an_example(application):
    module = steroid if application is None else getattr(steroid, application)
    public = {name for name in vars(module) if not name.startswith("_")} - set(APPLICATIONS)
    assert public == set(module.__all__) - {"__version__"}
    for name in public - {"Backend"}:
        item = getattr(module, name)
        assert ">>>" in item.__doc__ or (inspect.isclass(item) and issubclass(item, Exception)), name


def test_the_wheel_holds_both_packages_with_their_types(tmp_path):
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {"steroid/py.typed", "steroid_backends/py.typed", "steroid_backends/numpy.py"} <= set(names)
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {
        "steroid",
        "steroid_backends",
    }


@pytest.mark.parametrize("name", sorted(set(steroid.__all__) - {"__version__"}))
def test_public_names_show_their_source_and_pickle_by_their_public_path(name):
    item = getattr(steroid, name)
    assert re.search(rf"^(class|def) {name}\b", inspect.getsource(item), re.MULTILINE)
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        assert pickle.loads(saved := pickle.dumps(item, protocol)) is item
        assert b"steroid._" not in saved


def test_the_reference_has_each_public_name():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs/reference.rst").read_text(), re.MULTILINE)
    public = [f"{module}.{name}" for module in APPLICATIONS for name in getattr(steroid, module).__all__]
    assert sorted(listed) == sorted({*steroid.__all__, *public} - {"__version__"})


def test_the_workflow_is_valid_by_githubs_schema():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.github-workflows"]
    subprocess.run([*command, ROOT / ".github/workflows/ci.yml"], check=True)
