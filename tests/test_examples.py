"""Every example runs, at its small size, and leaves something behind."""

import ast
import json
import re
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import xarray as xr

import public_surface

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(path for path in EXAMPLES.rglob("*.py") if "__main__" in path.read_text())
SCRIPTS.remove(EXAMPLES / "devito_waves.py")  # it needs a launcher: see test_devito.py
SCRIPTS.remove(EXAMPLES / "argo_and_ghrsst.py")  # it needs data, and has a test of its own below
PRODUCTS = EXAMPLES.parents[1] / "shared" / "data" / "products"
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


@pytest.mark.slow
@pytest.mark.skipif(not PRODUCTS.is_dir(), reason="needs ../shared")
def test_real_argo_and_ghrsst_files_are_analysed_in_one_command(run_example, tmp_path):
    printed = run_example(EXAMPLES / "argo_and_ghrsst.py", "--small")
    misfits = re.findall(r"rms misfit to (\w+): forecast ([\d.]+), analysis ([\d.]+)", printed)
    assert len(misfits) == 3 and all(float(after) < 0.75 * float(before) for _, before, after in misfits)
    table = xr.load_dataset(tmp_path / "analysis.nc", group="observations").to_dataframe()
    counts = table[table["status"].isin(["used", "superobbed"])]["variable"].value_counts()
    expected = json.loads((PRODUCTS / "expected.json").read_text())
    argo = [own for name, own in expected.items() if name.startswith("argo")]
    assert counts["TEMP"] == sum(own["usable"] for own in argo)
    assert counts["PSAL"] == sum(own["salinity"]["usable"] for own in argo)
    assert counts["sea_surface_temperature"] == expected["ghrsst_l2p_amsr2_remss.nc"]["usable"]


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
