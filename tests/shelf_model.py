"""A sloping shelf whose levels rise and fall with each member's tide, and whose shore falls dry."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

import assim

LON, LAT, SIGMA = 4 + np.arange(12) / 10, 53 + np.arange(9) / 10, (np.arange(8) + 0.5) / 8 - 1
FLOOR = np.broadcast_to(2 + 8.0 * np.arange(12), (9, 12))
LAND = -77.0  # what the model holds where it is dry


def heights(zeta, floor=FLOOR):
    return zeta + SIGMA[:, None, None] * (floor + zeta)


def shelf(zeta, warmth):
    """The temperature is linear in z, and the two columns nearest the shore are dry at low tide."""
    wet = (np.arange(12) > 1) | (zeta > 0) | np.zeros((9, 12), bool)
    terms = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: sigma eta: zeta depth: h"}
    flag = {"flag_values": [0, 1], "flag_meanings": "dry wet"}
    celsius = {"standard_name": "sea_water_potential_temperature", "units": "degC"}
    return xr.Dataset(
        {
            "temp": (("sigma", "lat", "lon"), np.where(wet, warmth + 0.1 * heights(zeta), LAND), celsius),
            "zeta": (("lat", "lon"), np.where(wet, zeta, LAND), {"units": "m"}),
            "h": (("lat", "lon"), FLOOR.copy(), {"units": "m"}),
            "wet": (("lat", "lon"), wet.astype("i1"), flag),
        },
        {"sigma": ("sigma", SIGMA, terms), "lon": LON, "lat": LAT},
    )


def tide(index, time):
    return 1.5 * np.sin(index + 2.0 * time)


@dataclass(frozen=True)
class Shelf(assim.Simulation):
    """It keeps an analysis's change to the warmth of the open sea."""

    ranks: int = 1
    assimilated = ("temp", "zeta")

    def _rows(self, member):
        return (
            range(9)
            if self.ranks == 1
            else range(9 * member.comm.rank // self.ranks, 9 * (member.comm.rank + 1) // self.ranks)
        )

    def _own(self, state, member):
        return state.isel(lat=self._rows(member))

    def initial(self, member):
        state = self._own(shelf(tide(member.index, 0), 15 + member.rng.normal()), member)
        return state if self.ranks == 1 else assim.piece(state, lat=self._rows(member))

    def advance(self, state, start, end, member):
        assert (state.temp.values[:, state.wet.values == 0] == LAND).all()
        warmth = np.zeros((9, 1))
        warmth[self._rows(member)] = (state.temp - 0.1 * (state.zeta + state.sigma * (state.h + state.zeta)))[
            -1, :, -1:
        ]
        return self._own(shelf(tide(member.index, end), warmth), member)


def profiles(times=(1, 2, 3)):
    """One on the shore, one under the floor, and one that the lowest tides leave in the air."""
    places = {
        "lon": [4.05, 4.33, 4.75, 5.02, 4.52, 4.9, 4.61],
        "depth": [0.5, 10, 30, 60, 70, 3, -0.2],
        "lat": 53.42,
    }
    table = pd.DataFrame(places).assign(
        variable="sea_water_temperature", error_std=0.3, value=lambda own: 16 - 0.1 * own.depth
    )
    return pd.concat([table.assign(time=time) for time in times], ignore_index=True)


def shelf_run(model=None, times=(1, 2, 3), **keywords):
    method = assim.LETKF(members=7, radius="40 km", vertical_radius="25 m", inflation="adaptive", lag=1)
    return assim.run(model or Shelf(), profiles(times), method, keep_members="all", **keywords)
