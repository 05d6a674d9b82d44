"""NetCDF output. HDF5 does not survive a kill in mid-write, so a run's cycles go to a Zarr store, and
stream from there into a new file that takes the output's name once it is whole."""

import errno
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.store.durable import sync
from assim.store.schema import GROWING_DIMS, ROOT, growing
from assim.store.zarr_store import GrowingArray, Key, ZarrStore, stored_form


def _blocks(array: GrowingArray, length: int) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """A chunk's corner and box at a time, so that memory does not depend on the state or the members."""
    sides, sizes = array.files.chunks, (length, *array.row_shape)
    for corner in np.ndindex(*(-(-size // side) for size, side in zip(sizes, sides, strict=True))):
        cuts = zip(corner, sides, sizes, strict=True)
        yield corner, tuple(slice(k * side, min((k + 1) * side, size)) for k, side, size in cuts)


def write_netcdf(
    store: ZarrStore, groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any], path: Path
) -> None:
    """Copy what `store` last committed."""
    try:
        with netCDF4.Dataset(path, "w") as file:
            copies = []
            for group, dataset in groups.items():
                node = file if group == ROOT else file.createGroup(group)
                (variables, own), arrays = stored_form(dataset), growing(dataset)
                node.setncatts(own | (dict(attrs) if group == ROOT else {}))
                for dim, size in dataset.sizes.items():
                    node.createDimension(str(dim), None if dim in GROWING_DIMS else size)
                for name, found in variables.items():
                    array = store.arrays[group, name] if name in arrays else None
                    # A short run's chunks are short, or most of the time would go to packing blanks.
                    chunks = (min(array.span, array.shown or 1), *array.files.chunks[1:]) if array else None
                    copies.append((_create(node, name, found, chunks, name in dataset.coords), array, found))
            for variable, array, found in copies:
                if array is None:
                    variable[...] = _as_stored(found.values, variable)
                    continue
                for corner, box in _blocks(array, array.shown):
                    values = array.files.read(corner, tuple(cut.stop - cut.start for cut in box))
                    variable[box] = _as_stored(values, variable)
        sync(path)
    except RuntimeError as error:  # HDF5 keeps the cause to itself
        raise OSError(errno.EIO, f"{error}, as when the disk is full") from None


def _create(
    node: netCDF4.Dataset, name: str, variable: xr.Variable, chunks: tuple[int, ...] | None, coordinate: bool
) -> netCDF4.Variable:
    dims, dtype, attrs = tuple(map(str, variable.dims)), variable.dtype, dict(variable.attrs)
    if dtype.kind in "US":  # characters compress, and variable-length strings do not
        length = node.createDimension(f"{name}_length", dtype.itemsize or 4)
        attrs |= {"_Encoding": "utf-8"} if dtype.kind == "U" else {}
        dims, chunks, dtype = (*dims, length.name), chunks and (*chunks, len(length)), np.dtype("S1")
    elif dtype.kind == "b":
        dtype, attrs["dtype"] = np.dtype("i1"), "bool"
    created = node.createVariable(
        name,
        dtype.newbyteorder("="),
        dims,
        chunksizes=chunks,
        fill_value=np.nan if dtype.kind == "f" and not coordinate else None,
        compression="zlib" if chunks else None,
        complevel=1,
        shuffle=True,
        chunk_cache=1 << 10 if chunks else None,  # chunks are written whole, and caches would add up
    )
    created.setncatts(attrs)
    created.set_auto_maskandscale(False)
    created.set_auto_chartostring(False)
    return created


def _as_stored(values: np.ndarray, variable: netCDF4.Variable) -> np.ndarray:
    if values.dtype.kind not in "US":
        return values.astype(variable.dtype, copy=False)
    distinct, codes = np.unique(values, return_inverse=True)  # encoding is slow, and the words are few
    encoded = np.strings.encode(distinct, "utf-8") if values.dtype.kind == "U" else distinct
    return encoded.astype(f"S{variable.shape[-1]}")[codes.reshape(values.shape)][..., None].view("S1")


def read_netcdf(path: Path, store: ZarrStore, lengths: Mapping[Key, int]) -> None:
    """Fill an empty store with a finished output's rows, to extend it."""
    try:
        file = netCDF4.Dataset(path)
    except OSError as error:
        raise InputError(f"cannot read {path}, so the run cannot be resumed: {error.strerror}") from None
    with file:
        file.set_auto_maskandscale(False)
        for (group, name), length in lengths.items():
            array = store.arrays[group, name]
            try:
                variable = (file if group == ROOT else file.groups[group]).variables[name]
            except KeyError:
                raise InputError(f"{path} has lost {group}/{name}, so the run cannot be resumed") from None
            if len(variable) < length:
                raise InputError(f"{path} has lost rows of {name!r}, so the run cannot be resumed")
            variable.set_var_chunk_cache(size=1 << 22)
            for corner, box in _blocks(array, length):
                for job in array.files.writes(corner, np.asarray(variable[box], array.files.dtype)):
                    job()
            variable.set_var_chunk_cache(size=1 << 10)
