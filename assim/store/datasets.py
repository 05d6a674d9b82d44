"""Read and write whole ensembles, for an analysis without a model."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from assim.errors import InputError
from assim.store.target import Target, remove
from assim.store.writers import NETCDF_COMPRESSION, ZARR_COMPRESSOR


def open_dataset(path: Path) -> xr.Dataset:
    if not path.exists():
        raise InputError(f"cannot read {path}: No such file or directory")
    try:
        if not path.is_dir():
            return xr.open_dataset(path, engine="netcdf4", cache=False)
        return xr.open_dataset(path, engine="zarr", consolidated=False, cache=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path} as NetCDF or Zarr: {str(error).splitlines()[0]}") from None


def open_ensemble(paths: Sequence[Path], member_dim: str) -> xr.Dataset:
    """One file that holds all the members, or several that hold one or more each."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(f"{max(paths, key=paths.count)} is given twice as a member")
    parts = [open_dataset(path) for path in paths]
    first = parts[0]
    if len(parts) == 1:
        return first
    for path, part in zip(paths, parts, strict=True):
        sizes = [
            {dim: size for dim, size in found.sizes.items() if dim != member_dim} for found in (part, first)
        ]
        if sizes[0] != sizes[1] or part.variables.keys() != first.variables.keys():
            raise InputError(
                f"{path} has other variables or sizes than {paths[0]}: {sizes[0]} against {sizes[1]}"
            )
        for name, coordinate in first.coords.items():
            if (
                coordinate.ndim
                and member_dim not in coordinate.dims
                and not coordinate.variable.equals(part[name].variable)
            ):
                raise InputError(f"{path} has other values of coordinate {name!r} than {paths[0]}")
    stacked = member_dim in first.dims
    varying = [name for name, found in first.data_vars.items() if member_dim in found.dims or not stacked]
    return xr.concat(
        parts, member_dim, data_vars=varying, coords="minimal", compat="override", join="override"
    )


def write_ensemble(ensemble: xr.Dataset, observations: xr.Dataset, target: Target) -> None:
    """The ensemble in the root, and the observations in a group of their own."""
    ensemble = ensemble.copy()
    for name, variable in ensemble.variables.items():
        # A packed integer's range was chosen for the prior, and the analysis may leave it.
        packed = variable.dtype.kind == "f" and variable.encoding.get("dtype", variable.dtype).kind != "f"
        kept = {"units", "calendar", "coordinates", "bounds", "grid_mapping"} | (
            set() if packed else {"_FillValue"}
        )
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in kept}
        if name in ensemble.data_vars and variable.ndim and variable.dtype.kind in "iuf":
            variable.encoding |= {"compressors": [ZARR_COMPRESSOR]} if target.is_zarr else NETCDF_COMPRESSION
    target.prepare()
    try:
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
