"""What the couplers' tests share."""

import importlib
import subprocess
import sys
from pathlib import Path

import assim
from assim.cli import main
from cluster_models import assert_same_bits


def example(name):
    """A module of examples/, which may import its neighbours."""
    folder = Path(__file__).parents[1] / "examples"
    sys.path.insert(0, str(folder))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(folder))


def assert_same_on_every_back_end(experiment, folder, *settings):
    """Three cycles on one thread, against one each on threads, dask and MPI, resumed from one to the next."""

    def words(output, cycles, *more):
        changes = [word for setting in (*settings, f"time.cycles={cycles}") for word in ("--set", setting)]
        return ["run", str(experiment), "--quiet", "--output", str(folder / output), *changes, *more]

    assert main(words("whole.zarr", 3, "--workers", "1")) == 0
    assert main(words("parts.zarr", 1, "--workers", "2")) == 0
    assert main(words("parts.zarr", 2, "--resume", "--backend", "dask", "--workers", "2")) == 0
    launcher = [Path(sys.executable).with_name("mpiexec.gforker"), "-n", "2", sys.executable, "-m", "assim"]
    subprocess.run(
        [*launcher, *words("parts.zarr", 3, "--resume", "--backend", "mpi")], check=True, timeout=900
    )
    with assim.open_result(folder / "parts.zarr") as parts, assim.open_result(folder / "whole.zarr") as whole:
        assert parts.sizes["time"] == 3
        assert_same_bits(parts, whole)
