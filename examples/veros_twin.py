"""A twin experiment on the ocean model Veros: temperature profiles against a run without data.

It needs the extra `veros`.
"""

import argparse
from pathlib import Path

import numpy as np

import assim
from assim_adapters.veros import Veros


def main(folder: Path, members: int = 12, cycles: int = 8, days: float = 2.0) -> tuple[float, float]:
    """The last RMS errors of temperature, without data and with them."""
    model, times = Veros(initial_std={"temp": 0.5}), days * np.arange(1, cycles + 1)
    method = assim.LETKF(members, radius="1200 km", vertical_radius="900 m", relax_spread=0.3)
    twin = assim.Twin(error_std=0.05, stride=3)
    result = assim.run(model, twin, method, times=times, output=folder / "assimilated.zarr", overwrite=True)
    free = assim.run(model, None, method, times=times[-1:])
    last = (
        assim.diagnostics.state_scores(own, result["truth"].to_dataset(), by_time=True)
        for own in (free, result)
    )
    without, with_data = (float(scores["rmse"].iloc[-1]) for scores in last)
    return without, with_data


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--small", action="store_true", help="three members and one step")
    arguments = parser.parse_args()
    free, assimilated = main(arguments.folder, *((3, 1, 0.5) if arguments.small else ()))
    print(f"RMS error of temperature: {free:.3f} K without data, {assimilated:.3f} K with them")
    print(f"report: {assim.report(arguments.folder / 'assimilated.zarr')}")
