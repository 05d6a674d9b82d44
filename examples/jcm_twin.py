"""A twin experiment on the atmosphere jcm: soundings on pressure levels against a run without data.

It needs the extra `jcm`. The model is an aquaplanet at T21 with 8 levels and SPEEDY's physics. Its sea
temperature is a formula, so nothing is downloaded.
"""

import argparse
from functools import cache
from pathlib import Path

import jax
import jcm
import numpy as np
import pandas as pd
import xarray as xr
from jcm.physics.speedy.speedy_coords import get_speedy_coords

import assim

WINDOW = 0.25  # days; JAX compiles the model anew for each length of run
P0 = 1000.0  # hPa, by which jcm divides the surface pressure
FIELDS = {  # jcm's name: CF's standard name, and the units
    "temperature": ("air_temperature", "K"),
    "u_wind": ("eastward_wind", "m s-1"),
    "v_wind": ("northward_wind", "m s-1"),
}


@cache
def atmosphere() -> jcm.Model:
    model = jcm.Model(coords=get_speedy_coords(layers=8, spectral_truncation=21))
    model.bootstrap_state()
    return model


def forecast(run: jcm.RunState, days: float) -> jcm.RunState:
    model = atmosphere()
    model.restore_state(run.dynamics, run.physics, time=run.time, step=run.step)
    for _ in range(round(days / WINDOW)):
        model.resume(total_time=WINDOW, save_interval=WINDOW)
    return model.run_state


@cache
def weather(number: int) -> jcm.RunState:
    """Every third day of one long run, after 90 days of spin-up from rest."""
    if number:
        return forecast(weather(number - 1), 3)
    atmosphere().bootstrap_state()
    return forecast(atmosphere().run_state, 90)


def to_dataset(run: jcm.RunState) -> xr.Dataset:
    """The fields on the grid, and every array of jcm's own state to ride along."""
    coords, grid = atmosphere().coords, atmosphere().dycore.to_physics_state(run.dynamics)
    sigma = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: level ps: ps"}
    axes = {
        "level": ("level", coords.vertical.centers, sigma),
        "longitude": ("longitude", np.degrees(coords.horizontal.longitudes), {"units": "degrees_east"}),
        "latitude": ("latitude", np.degrees(coords.horizontal.latitudes), {"units": "degrees_north"}),
    }
    fields = {
        name: (tuple(axes), np.array(getattr(grid, name)), {"standard_name": standard, "units": units})
        for name, (standard, units) in FIELDS.items()
    }
    surface = P0 * np.array(grid.normalized_surface_pressure)
    fields["ps"] = ("longitude", "latitude"), surface, {"units": "hPa"}
    for k, array in enumerate(map(np.array, jax.tree.leaves(run))):
        fields[f"own{k}"] = [f"own{k}_{axis}" for axis in range(array.ndim)], array
    return xr.Dataset(fields, axes)


class Atmosphere(assim.Simulation):
    assimilated = (*FIELDS, "ps")

    def initial(self, member):
        other = weather(member.index + 1)  # the truth's index is -1; all start on one clock
        return to_dataset(weather(0).replace(dynamics=other.dynamics, physics=other.physics))

    def advance(self, state, start, end, member):
        model = atmosphere()
        tree = jax.tree.structure(model.run_state)
        run = tree.unflatten(jax.numpy.array(state[f"own{k}"].values) for k in range(tree.num_leaves))
        before = model.dycore.to_physics_state(run.dynamics)
        after = before.copy(
            normalized_surface_pressure=state["ps"].values / P0,
            **{name: state[name].values for name in FIELDS},
        )
        # Add only the increment: a trip to the grid and back would itself change the winds.
        spectra = run.dynamics, model.initial_state(after), model.initial_state(before)
        dynamics = jax.tree.map(lambda own, new, old: own + (new - old), *spectra)
        return to_dataset(forecast(run.replace(dynamics=dynamics), end - start))


def soundings(count: int = 300) -> pd.DataFrame:
    """Temperature and wind at seven pressures, over stations scattered evenly on the globe."""
    rng = np.random.default_rng(0)
    longitude, latitude = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-0.99, 0.99, count)))
    stations = pd.DataFrame({"longitude": longitude, "latitude": latitude})
    levels = pd.DataFrame({"pressure": [850, 700, 500, 300, 200, 100, 30], "pressure_units": "hPa"})
    variables = pd.DataFrame({"variable": [standard for standard, _ in FIELDS.values()]})
    return stations.merge(levels, how="cross").merge(variables, how="cross")


def main(folder: Path, members: int = 20, cycles: int = 20) -> tuple[float, float]:
    """The last RMS errors of temperature, without data and with them."""
    model, times = Atmosphere(), WINDOW * np.arange(1, cycles + 1)
    method = assim.LETKF(members, radius="2500 km", vertical_radius="0.5 scale heights", relax_spread=0.7)
    twin = assim.Twin(error_std=1.0, network=soundings())  # 1 K and 1 m/s
    result = assim.run(model, twin, method, times=times, output=folder / "assimilated.zarr", overwrite=True)
    free = assim.run(model, None, method, times=times[-1:])
    last = (
        assim.diagnostics.state_scores(own, result["truth"].to_dataset(), by_time=True)
        for own in (free, result)
    )
    without, with_data = (float(scores.loc["temperature", "rmse"].iloc[-1]) for scores in last)
    return without, with_data


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--small", action="store_true", help="ten members and two days")
    arguments = parser.parse_args()
    free, assimilated = main(arguments.folder, *((10, 8) if arguments.small else ()))
    print(f"RMS error of temperature: {free:.3f} K without data, {assimilated:.3f} K with them")
    print(f"report: {assim.report(arguments.folder / 'assimilated.zarr')}")
