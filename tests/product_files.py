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
