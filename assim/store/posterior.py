"""Write an analysed ensemble: as one new file, or as a changed copy of each member's own."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.state.packing import find_packing
from assim.store.datasets import open_dataset
from assim.store.schema import split_evenly
from assim.store.target import Target, remove
from assim.store.writers import NETCDF_COMPRESSION, ZARR_COMPRESSOR

_KEPT = {"units", "calendar", "coordinates", "bounds", "grid_mapping", "char_dim_name"}
_OF_THE_STORED_TYPE = {"dtype", "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_PACKED_RANGES = ("valid_range", "valid_min", "valid_max")
_WRITTEN_IN_PARTS = 1 << 24  # bytes


def _for_writing(variable: xr.Variable, analysed: bool, is_zarr: bool) -> xr.Variable:
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    # A packed integer's range was chosen for the prior, and the analysis may leave it.
    scaled = not variable.encoding.keys().isdisjoint({"scale_factor", "add_offset"})
    unpacked = analysed and variable.dtype.kind == "f" and (stored.kind != "f" or scaled)
    # The type and the fill value go together: dates that were floats with a NaN fill would else become
    # integers with a NaN fill.
    kept = _KEPT if unpacked else _KEPT | _OF_THE_STORED_TYPE
    encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    if not unpacked and "_FillValue" not in variable.attrs:
        encoding.setdefault("_FillValue", None)
    if stored.kind not in "iuf":
        encoding = {key: value for key, value in encoding.items() if key not in ("dtype", "_FillValue")}
    if encoding.get("_FillValue") is not None:
        encoding.pop("missing_value", None)  # xarray refuses two that differ
    variable = variable.copy(deep=False)
    for key in _PACKED_RANGES if unpacked and scaled else ():
        variable.attrs.pop(key, None)
    if variable.size > 1 and variable.dtype.kind in "iuf" and not isinstance(variable, xr.IndexVariable):
        chunks = split_evenly(variable.shape, variable.dtype.itemsize)
        if variable.chunks or variable.nbytes > _WRITTEN_IN_PARTS:
            variable = variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
        if is_zarr:
            encoding |= {"compressors": [ZARR_COMPRESSOR], "chunks": chunks}
        else:
            encoding |= NETCDF_COMPRESSION | {"chunksizes": chunks}
    variable.encoding = encoding
    return variable


def write_ensemble(
    ensemble: xr.Dataset, analysed: Sequence[str], observations: xr.Dataset, target: Target, threads: int
) -> None:
    """The ensemble in the root, and the observations in a group of their own."""
    variables = {
        name: _for_writing(found, name in analysed, target.is_zarr)
        for name, found in ensemble.variables.items()
    }
    coords = {name: variables.pop(name) for name in ensemble.coords}
    ensemble = xr.Dataset(variables, coords, ensemble.attrs)
    target.prepare()
    try:
        with dask.config.set(scheduler="threads", num_workers=threads):
            if target.is_zarr:
                ensemble.to_zarr(target.working, zarr_format=2, consolidated=False)
                observations.to_zarr(target.working, group="observations", mode="a", zarr_format=2)
            else:
                ensemble.to_netcdf(target.working, engine="netcdf4")
                observations.to_netcdf(target.working, group="observations", mode="a", engine="netcdf4")
    except BaseException:
        remove(target.working)
        raise
    target.finish()


def paths_beside(paths: Sequence[Path], suffix: str, overwrite: bool) -> list[Path]:
    """member.nc has member<suffix>.nc beside it."""
    if not suffix or "/" in suffix:
        raise InputError(f"--beside takes an ending for the files' names, such as _analysis, not {suffix!r}")
    copies, priors = [path.with_stem(path.stem + suffix) for path in paths], {p.resolve() for p in paths}
    for copy in copies:
        if copy.resolve() in priors:
            raise InputError(
                f"{copy} is both a prior and an output; does a pattern match an earlier analysis?"
            )
        if os.path.lexists(copy) and not overwrite:
            raise InputError(f"output {copy} exists; choose another ending, or use --overwrite")
        if copy.is_dir() and not any((copy / marker).exists() for marker in (".zgroup", "zarr.json")):
            raise InputError(f"output {copy} is a folder that is not a Zarr store, so it is not overwritten")
    return copies


@contextmanager
def _raw_arrays(path: Path) -> Iterator[Any]:
    if path.is_dir():
        import zarr

        yield zarr.open_group(path, mode="r+", use_consolidated=False)
        return
    import netCDF4

    with netCDF4.Dataset(path, "r+") as file:
        file.set_auto_maskandscale(False)
        yield file


def _rewrite(source: Path, copy: Path, posterior: xr.Dataset, first: int, member_dim: str) -> int:
    """Gives the number of members that the file holds."""
    with (
        open_dataset(source) as prior,
        open_dataset(source, decode_cf=False) as stored,
        _raw_arrays(copy) as arrays,
    ):
        count = prior.sizes.get(member_dim, 1)
        for name, analysed in posterior.data_vars.items():
            dims = stored[name].dims
            for member in range(count):
                key = tuple(member if dim == member_dim else slice(None) for dim in dims)
                raw, before = stored.variables[name][key], prior.variables[name][key].values
                after = (
                    analysed.variable.isel({member_dim: first + member}, missing_dims="ignore")
                    .transpose(*raw.dims)
                    .values
                )
                if not (changed := (after != before) & ~np.isnan(after)).any():
                    continue
                values = raw.values.copy()
                packing = find_packing(str(name), values, raw.attrs)
                new = after[changed].astype(np.float64)
                values[changed] = new if packing is None else packing.encode(new, str(name))
                arrays[name][key or ...] = values
    return count


def write_beside(
    posterior: xr.Dataset, paths: Sequence[Path], copies: Sequence[Path], member_dim: str
) -> None:
    """Copy each file, and change only the values of `posterior`'s variables that the analysis changed.

    No copy takes its name until all are whole.
    """
    partials, first = [copy.with_name(f"{copy.name}.partial") for copy in copies], 0
    try:
        for path, partial in zip(paths, partials, strict=True):
            remove(partial)
            if path.is_dir():  # without the permissions, since an archive is often read-only
                for file in filter(Path.is_file, path.rglob("*")):
                    (partial / file.relative_to(path)).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(file, partial / file.relative_to(path))
            else:
                shutil.copyfile(path, partial)
            first += _rewrite(path, partial, posterior, first, member_dim)
    except BaseException:
        for partial in partials:
            remove(partial)
        raise
    for partial, copy in zip(partials, copies, strict=True):
        if copy.is_dir():
            remove(copy)
        partial.replace(copy)
