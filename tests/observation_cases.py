"""States and tables that the tests of grids and observations share."""

import numpy as np
import pandas as pd
import xarray as xr

import assim
from assim.observations.located import STATUS_NAMES, locate
from assim.state.geometry import Geometry
from assim.state.layout import Layout, assimilated_names


def layout_of(state, observed=()):
    return Layout(state, assimilated_names(state), observed=observed)


def table(variable="t", value=0.0, error_std=1.0, **columns):
    columns = {"variable": variable, "value": value, "error_std": error_std, **columns}
    count = max(np.size(column) for column in columns.values())
    return pd.DataFrame(columns, index=range(count))


def fields_of(state):
    layout = layout_of(state)
    return {
        name: np.array(found.decode(state[name].values))[None] for name, found in layout.variables.items()
    }


def place(state, observations, radius=None, vertical_radius=None, **options):
    layout = layout_of(state)
    geometry = Geometry(layout, radius, vertical_radius) if radius or vertical_radius else None
    return locate(assim.read_observations(observations, **options), layout, geometry)


def observe(state, observations, **options):
    """The state's equivalents of the observations, and their statuses."""
    located = place(state, observations, **options)
    return located.operator(fields_of(state))[0], STATUS_NAMES[located.status].tolist()


def ensemble_of(state, members=8, seed=0):
    """Each member is the state plus a constant, and a little noise."""
    rng = np.random.default_rng(seed)
    return state.map(
        lambda field: (
            (field + xr.DataArray(rng.normal(size=members), dims="member")).transpose("member", ...)
            + 0.1 * rng.normal(size=(members, *field.shape))
        ),
        keep_attrs=True,
    )


def on_grid(function, **coords):
    """A variable t that is `function` of its one-dimensional coordinates."""
    state = xr.Dataset(coords=coords)
    along = xr.broadcast(*(state[name] for name in coords))
    return state.assign(t=(tuple(coords), function(*(found.values.astype(float) for found in along))))
