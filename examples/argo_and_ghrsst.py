"""One analysis of an ocean ensemble with real Argo profiles and a real GHRSST swath, in one command.

The files are read as their data centres publish them: give a folder that holds Argo's `argo_*.nc` and
GHRSST's `ghrsst_*.nc`. The ensemble is made up, as a smooth global ocean with smooth errors, so the files'
dates need not agree. With a model's members, `--set observations.period=...` chooses the analysis's days.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

PRODUCTS = Path(__file__).parents[2] / "shared" / "data" / "products"
SETTINGS = [
    'variables=["TEMP", "PSAL", "sea_surface_temperature"]',
    # Argo states only its sensors' errors. The thermocline is where a coarse model errs most.
    "error_std.TEMP={depth=[0, 100, 500, 2000], std=[0.5, 1.0, 0.4, 0.1]}",
    "error_std.PSAL={depth=[0, 500, 2000], std=[0.2, 0.05, 0.02]}",
    "representation_error.sea_surface_temperature=0.3",
    "superob=100 km",
]


def write_members(folder: Path, members: int, step: float) -> None:
    """A file for each, with potential temperature and practical salinity under their CF standard names."""
    coords = {
        "depth": ("depth", np.r_[0, np.geomspace(10, 2200, 14)], {"units": "m", "positive": "down"}),
        "lat": ("lat", np.arange(-70, 70.1, step), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(0, 360, step), {"units": "degrees_east"}),
    }
    depth, lat, _ = np.meshgrid(*(values for _, values, _ in coords.values()), indexing="ij")
    upper, rng = np.exp(-depth / 400), np.random.default_rng(1)

    def error() -> np.ndarray:
        smooth = gaussian_filter(rng.normal(size=depth.shape), (2, 6 / step, 6 / step), mode="wrap")
        return (0.2 + upper) * smooth / smooth.std()

    for member in range(members):
        temperature = 2 + 26 * np.cos(np.radians(lat)) ** 3 * upper + 2 * error()
        salinity = 34.6 + 0.4 * error()
        fields = {
            "thetao": (temperature, {"standard_name": "sea_water_potential_temperature", "units": "degC"}),
            "so": (salinity, {"standard_name": "sea_water_practical_salinity", "units": "1"}),
        }
        ocean = xr.Dataset({name: (tuple(coords), *field) for name, field in fields.items()}, coords)
        ocean.astype(np.float32).to_netcdf(folder / f"member{member:02}.nc")


def main(folder: Path, products: Path, members: int = 30, step: float = 1.0) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_members(folder, members, step)
    command = ["assim", "analyse", str(folder / "member${member}.nc"), "--radius", "1000 km"]
    for pattern in ("argo_*.nc", "ghrsst_*.nc"):
        command += ["--observations", str(products / pattern)]
    for setting in SETTINGS:
        command += ["--set", f"observations.{setting}"]
    command += ["--output", str(folder / "analysis.nc"), "--overwrite"]
    print(shlex.join(command), flush=True)
    subprocess.run([sys.executable, "-m", *command], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--products", type=Path, default=PRODUCTS, help="the folder of Argo and GHRSST files")
    parser.add_argument("--small", action="store_true", help="twelve members, at two degrees")
    arguments = parser.parse_args()
    if not arguments.products.is_dir():
        parser.error(f"{arguments.products} is no folder; give --products")
    main(arguments.folder, arguments.products, *((12, 2.0) if arguments.small else ()))
