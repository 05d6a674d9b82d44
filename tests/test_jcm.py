"""An atmosphere that we did not write, on sigma levels, with soundings in hPa."""

import re
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import assim
from cluster_cases import launch

EXAMPLE = Path(__file__).parents[1] / "examples" / "jcm_twin.py"


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("jcm"), reason="needs the extra 'jcm'")
def test_soundings_clearly_beat_the_run_without_data(tmp_path):
    # In a process of its own, since JAX's threads make it unsafe for later tests to fork.
    done = launch(sys.executable, EXAMPLE, tmp_path, "--small", folder=tmp_path)
    assert done.returncode == 0, done.stderr
    free, assimilated = map(float, re.findall(r"([\d.]+) K", done.stdout))
    assert assimilated < 0.4 * free
    used = assim.open_result(tmp_path / "assimilated.zarr")["diagnostics/observations_used"]
    assert (used == 300 * 7 * 3).all()  # stations, pressures and variables
