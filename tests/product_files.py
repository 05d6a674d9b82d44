"""Small files laid out as the data centres lay out theirs, and how the tests look at what is read."""

import netCDF4
import numpy as np

from assim.observations.status import STATUS_NAMES
from assim.observations.table import given_status


def statuses(table):
    return STATUS_NAMES[given_status(table)].tolist()


def usable(table):
    return table[given_status(table) == 0]


def clock(table, pattern="%F %T"):
    return table["time"].dt.strftime(pattern).tolist()


def characters(*texts, width=None):
    """A row of characters for each text."""
    width = width or max(map(len, texts))
    return np.array([list(text.ljust(width)) for text in texts], "S1")


def write_netcdf(path, variables, **attrs):
    """Each variable is its dimensions, its stored values, and perhaps its attributes."""
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attrs)
        for name, (dims, values, *own) in variables.items():
            values, own = np.asarray(values), dict(*own)
            group = file.createGroup(name.rpartition("/")[0]) if "/" in name else file
            owner = file[name.partition("/")[0]] if "/" in name else file
            for dim, size in zip(dims.split(), values.shape, strict=True):
                if dim not in owner.dimensions:
                    owner.createDimension(dim, size)
            variable = group.createVariable(
                name.rpartition("/")[2], values.dtype, dims.split(), fill_value=own.pop("_FillValue", None)
            )
            variable.set_auto_maskandscale(False)
            variable.setncatts(own)
            variable[...] = values
    return path


def write_ghrsst(path, time, step, swath=False, platform="Aqua", seed=0):
    """A global day of level 3 with cells of `step` degrees, or the same cells as a sheared swath."""
    rng = np.random.default_rng(seed)
    lat, lon = np.arange(step / 2 - 90, 90, step), np.arange(step / 2 - 180, 180, step)
    shape, dims = (1, len(lat), len(lon)), "time nj ni" if swath else "time lat lon"
    places = {"lat": ("lat", lat), "lon": ("lon", lon)}
    if swath:
        lat, lon = np.meshgrid(lat, lon, indexing="ij")
        places = {"lat": ("nj ni", lat), "lon": ("nj ni", (lon + lat / 4 + 180) % 360 - 180)}
    sst = np.where(rng.random(shape) < 0.3, -32768, rng.integers(1400, 1600, shape)).astype("i2")
    packing = {"_FillValue": np.int16(-32768), "scale_factor": 0.01, "add_offset": 273.15, "units": "K"}
    seconds = (np.datetime64(time, "s") - np.datetime64("1981-01-01")).astype("i4")
    variables = {
        "time": ("time", [seconds], {"units": "seconds since 1981-01-01"}),
        "sea_surface_temperature": (dims, sst, packing),
        "sst_dtime": (dims, rng.integers(1, 86400, shape, "i4"), {"units": "s"}),
        "quality_level": (dims, rng.integers(3, 6, shape, "i1")),
        "sses_standard_deviation": (dims, rng.integers(30, 60, shape, "i1"), {"scale_factor": 0.01}),
    }
    return write_netcdf(path, places | variables, platform=platform)
