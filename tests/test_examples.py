"""Every example runs, at its small size, and leaves something behind."""

import ast
import re
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import public_surface

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(path for path in EXAMPLES.rglob("*.py") if "__main__" in path.read_text())
SCRIPTS.remove(EXAMPLES / "devito_waves.py")  # it needs a launcher: see test_devito.py
SCRIPTS.remove(EXAMPLES / "jcm_twin.py")  # it takes minutes: see test_jcm.py

pytestmark = pytest.mark.filterwarnings("default::assim.AssimWarning")


@pytest.fixture
def run_example(tmp_path, monkeypatch, capfd):
    def run(script, *flags):
        monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path), *flags])
        monkeypatch.syspath_prepend(script.parent)
        runpy.run_path(str(script), run_name="__main__")
        plt.close("all")
        return capfd.readouterr().out

    return run


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_it_runs(script, run_example, tmp_path, request):
    if script.stem == "executable_model":
        request.getfixturevalue("c_compiler")
    if script.stem == "veros_twin" and not find_spec("veros"):
        pytest.skip("needs the extra 'veros'")
    assert run_example(script, "--small").strip()
    assert any(tmp_path.iterdir())


def test_the_demo_halves_the_error_of_the_run_without_data(run_example, tmp_path):
    free, analysis = map(
        float, re.findall(r"final error ([\d.]+) m", run_example(EXAMPLES / "tsunami" / "demo.py"))
    )
    assert analysis < free / 2
    assert {"run.zarr", "tsunami.png", "report.html"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("script", sorted(EXAMPLES.rglob("*.py")), ids=lambda path: path.stem)
def test_it_uses_public_names_only(script):
    used = set()
    for node in ast.walk(ast.parse(script.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            used |= {f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names}
        elif isinstance(node, ast.Attribute):
            used.add(ast.unparse(node))
    modules = "assim", "assim.models", "assim.diagnostics"
    ours = {name for name in used if name.rpartition(".")[0] in modules or re.fullmatch(r"assim[\w.]*", name)}
    assert ours - {*modules, *public_surface.objects(), *public_surface.members()} == set()
