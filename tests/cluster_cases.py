"""The runs that must give the same bits everywhere, and how to start processes that make them."""

import os
import subprocess
import sys
import textwrap
import time
import warnings
from functools import cache, cached_property
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import assim
from assim_adapters.tsunami import Tsunami
from cluster_models import Drift, drift_run, values_of
from shelf_model import Shelf, profiles, shelf_run

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parent), "OPENBLAS_NUM_THREADS": "1"}


class Bay(Tsunami):
    @cached_property
    def depth(self):
        depth = np.full((self.ny, self.nx), 3000.0)
        depth[:12] = 0
        return depth


def letkf(**keywords):
    """Several rounds of tiles, some all land and some with no observation; members large enough that
    workers write them."""
    twin, method = assim.Twin(error_std={"eta": 0.05}, count=6), assim.LETKF(members=7, radius="60 km")
    with mock.patch("assim.state.tiles._BLOCK_VALUES", 7 * 96 * 5):
        return assim.run(Bay(96, 96), twin, method, times=[60, 120], keep_members="all", **keywords)


def stochastic(**keywords):
    return drift_run(method=assim.EnKF(members=7, radius=4, lag=1), keep_members="last", **keywords)


def two_members(**keywords):
    """Fewer than there are workers."""
    return drift_run(method=assim.ETKF(members=2), cycles=2, **keywords)


def field_particles(**keywords):
    return _weighted(assim.ParticleFilter(particles=7, threshold=1.0), **keywords)


def field_migration(**keywords):
    result = _weighted(assim.ParallelMCF(particles=21, islands=7, exchange="migration"), **keywords)
    assert result["diagnostics/particles_moved"].sum() > 0
    return result


def _weighted(method, **keywords):
    twin = assim.Twin(error_std={"salt": 1.0}, count=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", assim.AssimWarning)  # so few particles collapse
        return assim.run(Drift(), twin, method, times=[1, 2, 3], keep_members="last", **keywords)


def _series(method, **keywords):
    model = assim.models.LocalLevel(assim.Normal(0, 0.3), assim.Normal(0, 0.5), assim.Normal(0, 1))
    return assim.run(model, np.array([0.3, 1.5, np.nan, 0.2, -1.0, 0.4]), method, **keywords)


def means_and_biases(**keywords):
    """Means over time, of which the deeper ones share an offset."""
    rows = profiles().assign(bias_group=lambda own: np.where(own.depth > 20, "deep", None), bias_std=1.0)
    method = assim.LETKF(members=7, radius="40 km", asynchronous=3)
    return assim.run(Shelf(), assim.read_observations(rows, time_mean=0.8), method, **keywords)


def particles(**keywords):
    """Enough for every worker to hold some."""
    return _series(assim.ParticleFilter(particles=70_001), **keywords)


def migration(**keywords):
    result = _series(assim.ParallelMCF(particles=70, islands=7, exchange="migration"), **keywords)
    assert result["diagnostics/particles_moved"].sum() > 0
    return result


_CASES = (
    letkf,
    stochastic,
    two_members,
    field_particles,
    field_migration,
    particles,
    migration,
    shelf_run,
    means_and_biases,
)
CASES = {case.__name__: case for case in _CASES}


@cache
def reference(case):
    return values_of(CASES[case](workers=1))


def assert_as_reference(result, case):
    found, wanted = values_of(result), reference(case)
    assert found.keys() == wanted.keys()
    assert [name for name in wanted if found[name] != wanted[name]] == []


def mpiexec(ranks):
    """The wheel's default launcher listens on every address, and this one on none."""
    launcher = Path(sys.executable).with_name("mpiexec.gforker")
    if not launcher.exists():
        pytest.skip("needs the mpich wheel")
    return [launcher, "-n", str(ranks)]


def launch(*command, folder, timeout=900, **environment):
    return subprocess.run(
        list(map(str, command)),
        cwd=folder,
        env=ENVIRONMENT | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
        check=False,
    )


def script(folder, source):
    (folder / "script.py").write_text(textwrap.dedent(source))
    return sys.executable, folder / "script.py"


TRACER = """
import os, threading, time
from pathlib import Path
import numba, numpy as np, xarray as xr
import assim
from constants import DAMPING

LOCK = threading.Lock()  # such a module cannot be pickled by value

@numba.njit
def damp(values):
    return DAMPING * values

class Tracer(assim.Simulation):
    def __init__(self, noise: float = 0.1):
        self.noise = noise

    def initial(self, member):
        return xr.Dataset({"c": ("x", member.rng.normal(size=9))}, {"x": np.arange(9.0)})

    def advance(self, state, start, end, member):
        hold = Path(__file__).with_name(f"hold-{end}")
        with LOCK:
            while member.index == 6 and hold.exists():
                hold.with_name("pid").write_text(str(os.getpid()))
                hold.with_name("pid").replace(hold.with_name("holding"))
                time.sleep(0.02)
        return state.assign(c=("x", damp(state.c.values) + self.noise * member.rng.normal(size=9)))
"""

EXPERIMENT = """
seed = 3
[model]
name = "tracer.py:Tracer"
[method]
name = "letkf"
members = 7
radius = 3
[twin]
error_std = 0.5
[time]
step = 1
cycles = 5
[output]
path = "run.zarr"
keep_members = "last"
"""


def write_experiment(folder, more=""):
    """Member 6 waits in the cycle that ends at time T for as long as a file hold-T exists, and puts
    its process's number in the file `holding`.
    """
    folder.mkdir(exist_ok=True)
    (folder / "constants.py").write_text("DAMPING = 0.9\n")
    (folder / "tracer.py").write_text(TRACER)
    (folder / "experiment.toml").write_text(EXPERIMENT + more)
    return folder / "experiment.toml"


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
