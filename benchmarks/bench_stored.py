"""The peak memory of an analysis of a stored ensemble that is larger than the memory allowed."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from harness import peak_bytes, report

MEMBERS, LEVELS, OBSERVATIONS, RADIUS = 40, 12, 10_000, 20


def make(folder: Path, side: int) -> None:
    """A NetCDF file for each member."""
    rng, axis = np.random.default_rng(1), np.arange(side, dtype=float)
    coords = {"depth": np.arange(LEVELS) * 10.0, "y": axis, "x": axis}
    for member in range(MEMBERS):
        across, up = (np.sin(axis / 15 + rng.uniform(0, 7, (LEVELS, 1))) for _ in range(2))
        state = xr.Dataset({"heat": (tuple(coords), 2 * up[:, :, None] * across[:, None, :])}, coords)
        state.to_netcdf(folder / f"member{member:02}.nc")
    places = dict(zip("xy", rng.uniform(0, side - 1, (2, OBSERVATIONS)), strict=True))
    table = {"variable": "heat", "depth": 0.0, "value": rng.normal(size=OBSERVATIONS), "error_std": 1.0}
    pd.DataFrame(table | places).to_csv(folder / "observations.csv", index=False)


def through_the_command(folder: Path) -> None:
    from assim.cli import main

    files = [
        folder / "member*.nc",
        "--observations",
        folder / "observations.csv",
        "--output",
        folder / "out.zarr",
    ]
    if main(["analyse", *map(str, files), "--radius", str(RADIUS), "--workers", "2", "--quiet"]):
        raise SystemExit(1)


def through_dask_arrays(folder: Path) -> None:
    import assim

    tempfile.tempdir = str(folder)
    prior = xr.open_mfdataset(sorted(folder.glob("member*.nc")), combine="nested", concat_dim="member")
    posterior = assim.analyse(prior, folder / "observations.csv", assim.LETKF(radius=RADIUS), workers=2)
    if not (posterior["heat"][:, 0].std("member").mean() < 0.95).compute(num_workers=2):
        raise SystemExit("the analysis has left the spread as it was")


ROUTES = {"command": through_the_command, "dask": through_dask_arrays}
TITLES = {"command": "assim analyse, NetCDF members to Zarr", "dask": "analyse, dask-backed"}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1024, help="of the grid")
    parser.add_argument("--route", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.route:
        ROUTES[arguments.route[0]](Path(arguments.route[1]))
        print(peak_bytes(), time.process_time())
        raise SystemExit
    size = MEMBERS * LEVELS * arguments.side**2 * 8 / 1e9
    with tempfile.TemporaryDirectory() as name:
        make(Path(name), arguments.side)
        for route, title in TITLES.items():
            command = [sys.executable, __file__, "--route", route, name]
            peak, seconds = map(
                float, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split()
            )
            report(
                f"{title}: peak GB",
                peak / 1e9,
                f"{size:.2f} GB ensemble, {seconds:.0f} CPU-seconds",
                most=1.5,
            )
