import os
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from assim.cli import main

os.environ["UCX_NET_DEVICES"] = "lo"  # or each MPI rank listens on every interface

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the public sample files in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def published_series(shared_data):
    return lambda name, column="y": pd.read_csv(shared_data / "series" / f"{name}.csv")[column].to_numpy(
        float
    )


@pytest.fixture(scope="session")
def c_compiler():
    header = b"#include <netcdf.h>"
    if (
        not shutil.which("cc")
        or subprocess.run(["cc", "-E", "-"], input=header, capture_output=True).returncode
    ):
        pytest.skip("needs a C compiler and the NetCDF library's headers (libnetcdf-dev)")


@pytest.fixture
def cli(capsys):
    """Run a command in this process; gives the exit code, standard output and standard error."""
    return lambda *arguments: (main([str(argument) for argument in arguments]), *capsys.readouterr())
