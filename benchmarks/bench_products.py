"""A regional reanalysis from large daily files: time and memory against the number and size of the files."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

import assim
from harness import peak_bytes, report

START, FEW = pd.Timestamp("2020-01-01"), 20


class Basin(assim.Simulation):
    """A model that costs nothing, on a one-degree grid of 40° by 30°."""

    def initial(self, member: assim.Member) -> xr.Dataset:
        sst = 288 + member.rng.normal(size=(31, 41))
        return xr.Dataset(
            {"sst": (("lat", "lon"), sst)}, {"lat": np.arange(20.0, 51), "lon": np.arange(120.0, 161)}
        )

    def advance(self, state: xr.Dataset, start: object, end: object, member: assim.Member) -> xr.Dataset:
        return state + member.rng.normal(0, 0.1)


def write_day(path: Path, day: int, south: float = -90, west: float = -180, rows: int = 720) -> None:
    """Level 3 at a quarter of a degree, a third of it cloudy, in compressed chunks."""
    rng, shape = np.random.default_rng(day), (1, rows, 2 * rows)
    seconds = (START - pd.Timestamp("1981-01-01")).total_seconds() + 86400 * day
    sst = np.where(rng.random(shape) < 1 / 3, -32768, rng.integers(1450, 1550, shape))
    fields = {
        "sea_surface_temperature": (sst.astype("i2"), {"scale_factor": 0.01, "add_offset": 273.15}),
        "sst_dtime": (rng.integers(1, 86400, shape, "i4"), {"units": "s"}),
        "quality_level": (rng.integers(3, 6, shape, "i1"), {}),
        "sses_standard_deviation": (rng.integers(30, 60, shape, "i1"), {"scale_factor": 0.01}),
    }
    axes = {"time": [seconds], "lat": south + np.arange(rows) / 4, "lon": west + np.arange(2 * rows) / 4}
    with netCDF4.Dataset(path, "w") as file:
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["time"].units = "seconds since 1981-01-01"
        for name, (values, attrs) in fields.items():
            fill = -32768 if values.dtype == "i2" else None
            own = file.createVariable(
                name, values.dtype, tuple(axes), "zlib", 1, chunksizes=(1, 90, 90), fill_value=fill
            )
            own[:] = values
            own.setncatts(attrs)


def write_reports(path: Path, day: int, count: int = 20_000) -> None:
    """About half of them are on the grid."""
    rng = np.random.default_rng(day)
    columns = {
        "time": START + pd.to_timedelta(86400 * day + rng.integers(1, 86400, count), "s"),
        "lat": rng.uniform(20, 50, count).round(3),
        "lon": rng.uniform(100, 180, count).round(3),
        "sea_surface_temperature": rng.normal(288, 0.3, count).round(2),
        "error_std": 0.5,
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def reanalyse(folder: Path, days: int, way: str) -> None:
    """Prints the processor's seconds and the peak of memory, after a run that loads the kernels."""

    def run(days: int, way: str) -> None:
        paths, names = sorted(folder.glob("day*"))[:days], {"sea_surface_temperature": "sst"}
        opener = assim.ObservationFiles if way == "streamed" else assim.read_observations
        observations = opener(paths, rename=names, superob="100 km")
        times = START + pd.to_timedelta(np.arange(1, days + 1), "D")
        method, output = assim.LETKF(8, "300 km"), folder / "run.zarr"
        assim.run(
            Basin(), observations, method, start=START, times=times, output=output, overwrite=True, workers=1
        ).close()

    run(1, "streamed")
    began = time.process_time()
    run(days, way)
    print(time.process_time() - began, peak_bytes())


def measure(jobs: dict[str, tuple[Path, int, str]], rounds: int = 3) -> dict[str, np.ndarray]:
    """The medians of each job's seconds and bytes, taking turns."""

    def once(job: tuple[Path, int, str]) -> list[float]:
        done = subprocess.run([sys.executable, __file__, *map(str, job)], stdout=subprocess.PIPE, check=True)
        return [float(word) for word in done.stdout.split()]

    figures = np.median([[once(job) for job in jobs.values()] for _ in range(rounds)], axis=0)
    return dict(zip(jobs, figures, strict=True))


def compare(name: str, one: np.ndarray, other: np.ndarray, most: tuple[float, float]) -> None:
    report(f"time, {name}", one[0] / other[0], f"{one[0]:.1f} s against {other[0]:.1f} s", most=most[0])
    detail = f"{one[1] / 1e6:.0f} MB against {other[1] / 1e6:.0f} MB"
    report(f"peak memory, {name}", one[1] / other[1], detail, most=most[1])


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        world, part, text = folders = [Path(name, own) for own in ("global", "regional", "text")]
        for folder in folders:
            folder.mkdir()
        for day in range(10 * FEW):
            write_day(world / f"day{day:03}.nc", day)
            write_reports(text / f"day{day:03}.csv", day)
        for day in range(FEW):
            write_day(part / f"day{day:03}.nc", day, south=15, west=100, rows=160)
        found = measure(
            {
                "many": (world, 10 * FEW, "streamed"),
                "few": (world, FEW, "streamed"),
                "regional": (part, FEW, "streamed"),
                "five": (world, 5, "streamed"),
                "five whole": (world, 5, "whole"),
                "much text": (text, 10 * FEW, "streamed"),
                "text": (text, FEW, "streamed"),
            }
        )
    compare(f"{10 * FEW} global GHRSST files / {FEW}", found["many"], found["few"], (12, 1.2))
    compare(f"{10 * FEW} CSV files / {FEW}", found["much text"], found["text"], (12, 1.2))
    compare("global files / files of a twentieth the area", found["few"], found["regional"], (1.5, 1.2))
    compare("5 global files streamed / read whole", found["five"], found["five whole"], (0.5, 0.5))


if __name__ == "__main__":
    reanalyse(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]) if len(sys.argv) > 1 else main()
