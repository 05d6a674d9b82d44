"""Write an analysed ensemble: as one new file. The holders of the members write their own chunks of a Zarr
store."""

import itertools
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from assim.ensemble.stored import StoredEnsemble
from assim.ensemble.stored_batch import StoredBatch
from assim.errors import InputError
from assim.netcdf.locks import prepare_to_write
from assim.parallel.local import usable_cores
from assim.state.packing import RANGE_KEYS
from assim.state.references import REFERENCES
from assim.store.files import remove
from assim.store.output.chunks import ZARR_COMPRESSOR
from assim.store.output.names import check_netcdf_names, check_zarr_names
from assim.store.output.schema import portable_value, split_evenly, written_by_workers
from assim.store.output.target import Target
from assim.store.output.text import as_bytes, is_text

_NETCDF_COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}
_KEPT = {"units", "calendar", "coordinates", "char_dim_name", *REFERENCES}
_OF_THE_STORED_TYPE = {"dtype", "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_WRITTEN_IN_PARTS = 1 << 24  # bytes


def _netcdf_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """A prior in Zarr may have any JSON there."""

    def fits(value: object) -> bool:
        parts = value if isinstance(value, list) else [value]
        return all(isinstance(part, str) for part in parts) or not any(
            isinstance(part, dict | list | bool | None) for part in parts
        )

    return {key: value if fits(value) else portable_value(value) for key, value in attrs.items()}


def check_writable(prior: xr.Dataset, target: Target) -> None:
    """Refuse now what `write_posterior` would fail on."""
    if "observations" in prior.variables or (not target.is_zarr and "observations" in prior.dims):
        raise InputError(
            "the output has a group 'observations', so the prior cannot use that name; rename it"
        )
    if target.is_zarr:
        check_zarr_names(prior)
    else:
        prepare_to_write(target.path)
        check_netcdf_names(prior, _netcdf_attrs)


def _is_scaled(variable: xr.Variable) -> bool:
    return not variable.encoding.keys().isdisjoint({"scale_factor", "add_offset"})


def _is_unpacked(variable: xr.Variable) -> bool:
    """It stays so: a packed integer's range was chosen for the prior, and the analysis may leave it."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return variable.dtype.kind == "f" and (stored.kind != "f" or _is_scaled(variable))


def _for_writing(variable: xr.Variable, analysed: bool, is_zarr: bool, alone: Hashable = None) -> xr.Variable:
    """Along the dimension `alone`, each index gets chunks of its own."""
    if is_zarr and is_text(variable):
        return as_bytes(variable)
    if is_zarr and variable.dtype.kind == "b":  # netCDF-C would refuse the store
        variable = xr.Variable(variable.dims, variable.astype("i1").data, variable.attrs | {"dtype": "bool"})
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    scaled, unpacked = _is_scaled(variable), analysed and _is_unpacked(variable)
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
    variable.attrs = variable.attrs if is_zarr else _netcdf_attrs(variable.attrs)
    for key in RANGE_KEYS if unpacked and scaled else ():
        variable.attrs.pop(key, None)
    if variable.size > 1 and variable.dtype.kind in "iuf" and not isinstance(variable, xr.IndexVariable):
        chunks = split_evenly(
            tuple(1 if dim == alone else size for dim, size in variable.sizes.items()),
            variable.dtype.itemsize,
        )
        if variable.chunks or variable.nbytes > _WRITTEN_IN_PARTS:
            variable = variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
        if is_zarr:
            encoding |= {"compressors": [ZARR_COMPRESSOR], "chunks": chunks}
        else:
            encoding |= _NETCDF_COMPRESSION | {"chunksizes": chunks}
    variable.encoding = encoding
    return variable


def write_posterior(ensemble: StoredEnsemble, observations: xr.Dataset, target: Target) -> None:
    """The ensemble in the root, and the observations in a group of their own."""
    prior, member_dim, analysed = ensemble.prior, ensemble.member_dim, ensemble.layout.variables
    large = [
        name
        for name, found in analysed.items()
        if target.is_zarr
        and member_dim in prior[name].dims
        and written_by_workers(found.shape, found.dtype.itemsize)
    ]
    remote = large if ensemble.backend.here is None else []
    posterior = ensemble.posterior([name for name in analysed if name not in remote])
    for name, own in analysed.items():
        if (
            own.packing and not own.hides and _is_unpacked(found := posterior.variables[name])
        ):  # its marks lose their meaning
            found.data = found.where(xr.Variable(own.dims, ~own.masked)).data
    variables = {
        name: _for_writing(found, name in analysed, target.is_zarr, member_dim if name in large else None)
        for name, found in posterior.variables.items()
    }
    coords = {name: variables.pop(name) for name in posterior.coords}
    posterior = xr.Dataset(
        variables, coords, posterior.attrs if target.is_zarr else _netcdf_attrs(posterior.attrs)
    )
    target.prepare()
    try:
        with dask.config.set(scheduler="threads", num_workers=min(ensemble.backend.workers, usable_cores())):
            if target.is_zarr:
                _write_zarr(ensemble, posterior, remote, target.working.absolute())
                texts = {name: as_bytes(own) for name, own in observations.variables.items() if is_text(own)}
                observations.assign(texts).to_zarr(
                    target.working, group="observations", mode="a", zarr_format=2
                )
            else:
                posterior.to_netcdf(target.working, engine="netcdf4")
                observations.to_netcdf(target.working, group="observations", mode="a", engine="netcdf4")
    except BaseException:
        remove(target.working)
        raise
    target.finish()


def _write_zarr(ensemble: StoredEnsemble, posterior: xr.Dataset, remote: list[str], path: Path) -> None:
    """The `remote` variables are only laid out here."""
    if not remote:
        posterior.to_zarr(path, zarr_format=2, consolidated=False)
        return
    lazy = [str(name) for name, found in posterior.variables.items() if found.chunks and name not in remote]
    unwritten = {
        name: posterior.variables[name].chunk(
            dict(zip(posterior[name].dims, posterior[name].encoding["chunks"], strict=True))
        )
        for name in remote
    }
    posterior.assign(unwritten).to_zarr(path, zarr_format=2, consolidated=False, compute=False)
    if lazy:
        xr.Dataset({name: posterior.variables[name] for name in lazy}).to_zarr(
            path, mode="r+", consolidated=False
        )
    ensemble.call(
        _write_members,
        path,
        {
            name: (
                posterior[name].dims,
                posterior[name].dtype,
                not _is_unpacked(ensemble.prior.variables[name]),
            )
            for name in remote
        },
        ensemble.member_dim,
    )


def _write_members(
    batch: StoredBatch,
    path: Path,
    forms: Mapping[str, tuple[tuple[Hashable, ...], np.dtype, bool]],
    member_dim: str,
) -> None:
    for (name, (dims, dtype, packed)), index in itertools.product(forms.items(), batch.indices):
        member = xr.Dataset({name: batch.member(name, index, packed).astype(dtype).set_dims(dims)})
        member.to_zarr(path, region={member_dim: slice(index, index + 1)}, consolidated=False)
