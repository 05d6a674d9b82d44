"""What real models' masks, levels and standard names add to the analysis of an ocean."""

import time
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import assim
import workload_o as ocean
from harness import interleave, report, timed

STANDARD = {"temp": "sea_water_potential_temperature", "salt": "sea_water_practical_salinity"}


def with_zeros(prior: xr.Dataset) -> xr.Dataset:
    wet = prior["temp"].isel(member=0).notnull().astype("i1").assign_attrs(standard_name="sea_binary_mask")
    return prior.fillna(0).assign(mask=wet)


def with_standard_names(prior: xr.Dataset) -> xr.Dataset:
    units = {"temp": "degC", "salt": "psu"}
    return prior.assign(
        {
            name: prior[name].assign_attrs(standard_name=own, units=units[name])
            for name, own in STANDARD.items()
        }
    )


def on_s_levels(prior: xr.Dataset) -> xr.Dataset:
    """ROMS's second transform, over a flat floor so that the same points are wet."""
    s = -ocean.DEPTH / 500
    terms = {
        "standard_name": "ocean_s_coordinate_g2",
        "formula_terms": "s: s C: curve eta: zeta depth: h depth_c: hc",
    }
    fixed = {
        "curve": ("s", s),
        "h": (("lat", "lon"), np.full((ocean.ROWS, ocean.COLUMNS), 500.0)),
        "hc": 20.0,
    }
    return prior.rename(depth="s").assign_coords(s=("s", s, terms)).assign(fixed)


def on_layers(prior: xr.Dataset) -> xr.Dataset:
    return assim.with_coordinates(prior.rename(depth="layer").drop_vars("layer"), thickness="h")


def analyse(prior: xr.Dataset, table: pd.DataFrame) -> None:
    found = assim.analyse(
        prior, table, assim.LETKF(radius=ocean.RADIUS), workers=1, return_observations=True
    )[1]
    if (found["status"] == "used").mean() < 0.99:
        raise SystemExit("the observations were not used")


if __name__ == "__main__":
    rng, plain, table = np.random.default_rng(3), ocean.prior(), ocean.observations()
    tidal = plain.assign(zeta=(("member", "lat", "lon"), 0.3 * ocean.fields(rng, ocean.ROWS, ocean.COLUMNS)))
    layered = plain.assign(h=(10 + 0.1 * plain["u"]).assign_attrs(units="m"))
    in_situ = table.assign(variable=table["variable"].map(STANDARD | {"temp": "sea_water_temperature"}))
    # Each is set beside the same variables on fixed depths, with NaN for land.
    pairs = {
        "Land held as 0, under a mask": ((plain, table), (with_zeros(plain), table)),
        "In situ temperature by its standard name": ((plain, table), (with_standard_names(plain), in_situ)),
        "Each member's s levels": ((tidal, table), (on_s_levels(tidal), table)),
        "Each member's sum of thicknesses": ((layered, table), (on_layers(layered), table)),
    }
    for title, (simple, real) in pairs.items():
        jobs = {"simple": partial(analyse, *simple), "real": partial(analyse, *real)}
        seconds = interleave({name: timed(job, time.process_time) for name, job in jobs.items()}, rounds=9)
        report(
            f"{title}: time over the plain analysis's",
            seconds["real"] / seconds["simple"],
            f"plain {seconds['simple']:.2f} s",
            most=1.15,
        )
