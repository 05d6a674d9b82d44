"""The two file formats. xarray lays the groups out; rows then go straight to the format's own library."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import netCDF4
import numcodecs
import numpy as np
import xarray as xr
import zarr

from assim.store.schema import GROWING_DIMS, ROOT, chunk_shape, growing

ZARR_COMPRESSOR = numcodecs.Blosc("lz4", clevel=5, shuffle=numcodecs.Blosc.SHUFFLE)
NETCDF_COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}


class Writer(ABC):
    @abstractmethod
    def write(self, group: str, name: str, first: int, rows: np.ndarray) -> None: ...

    @abstractmethod
    def extend(self, group: str, name: str, length: int) -> None:
        """Give an array this many rows; new ones are NaN."""

    @abstractmethod
    def commit(self, attrs: dict[str, Any]) -> None:
        """Show readers what has been written, with these attributes on the root."""

    @abstractmethod
    def close(self) -> None: ...


class ZarrWriter(Writer):
    """Format 2, which the most tools read. Readers go by the consolidated metadata, swapped whole."""

    def __init__(self, path: Path, groups: dict[str, xr.Dataset], cycles: int) -> None:
        self._store = zarr.storage.LocalStore(path)
        self._arrays = {}
        for group, dataset in groups.items():
            encoding: dict[str, dict] = {str(name): {"_FillValue": None} for name in dataset.coords}
            for name, variable in growing(dataset).items():
                layout = {"chunks": chunk_shape(variable, cycles), "compressors": [ZARR_COMPRESSOR]}
                encoding[name] = encoding.get(name, {}) | layout
            dataset.to_zarr(
                self._store, group=group, mode="a", zarr_format=2, consolidated=False, encoding=encoding
            )
            for name in growing(dataset):
                array = zarr.open_array(self._store, path=f"{group}/{name}", zarr_format=2, mode="r+")
                self._arrays[group, name] = array.with_config({"write_empty_chunks": True})

    def write(self, group: str, name: str, first: int, rows: np.ndarray) -> None:
        array = self._arrays[group, name]
        if first + len(rows) > array.shape[0]:
            array.resize((first + len(rows), *array.shape[1:]))
        array[first : first + len(rows)] = rows

    def extend(self, group: str, name: str, length: int) -> None:
        array = self._arrays[group, name]
        array.resize((length, *array.shape[1:]))

    def commit(self, attrs: dict[str, Any]) -> None:
        zarr.open_group(self._store, mode="r+", zarr_format=2, use_consolidated=False).attrs.update(attrs)
        zarr.consolidate_metadata(self._store, zarr_format=2)

    def close(self) -> None:
        self._store.close()


class NetCDFWriter(Writer):
    def __init__(self, path: Path, groups: dict[str, xr.Dataset], cycles: int) -> None:
        self._file = netCDF4.Dataset(path, "w")
        self._variables = {}
        for group, dataset in groups.items():
            node = self._file if group == ROOT else self._file.createGroup(group)
            arrays = growing(dataset)
            fixed = dataset.drop_vars(arrays)
            for coordinate in fixed.variables.values():
                coordinate.encoding = {"_FillValue": None}
            variables, _ = xr.conventions.encode_dataset_coordinates(dataset)
            for dim, size in dataset.sizes.items():
                node.createDimension(str(dim), None if dim in GROWING_DIMS else size)
            fixed.reset_coords().dump_to_store(xr.backends.NetCDF4DataStore(node))
            for name in arrays:
                self._variables[group, name] = self._create(node, name, variables[name], cycles)

    @staticmethod
    def _create(node: netCDF4.Dataset, name: str, variable: xr.Variable, cycles: int) -> netCDF4.Variable:
        dims, chunks, attrs = (
            tuple(map(str, variable.dims)),
            chunk_shape(variable, cycles),
            dict(variable.attrs),
        )
        dtype = variable.dtype
        if dtype.kind == "U":  # characters compress, and variable-length strings do not
            length = node.createDimension(f"{name}_length", dtype.itemsize or 4)
            dims, chunks, dtype = (*dims, length.name), (*chunks, len(length)), np.dtype("S1")
            attrs["_Encoding"] = "utf-8"
        fill = np.nan if dtype.kind == "f" and dims != (name,) else None
        created = node.createVariable(
            name,
            dtype,
            dims,
            chunksizes=chunks,
            fill_value=fill,
            compression="zlib",
            complevel=1,
            shuffle=True,
        )
        created.setncatts(attrs)
        created.set_auto_maskandscale(False)
        created.set_auto_chartostring(False)
        created.set_var_chunk_cache(size=1 << 18)  # the default would let memory grow with the cycles
        return created

    def write(self, group: str, name: str, first: int, rows: np.ndarray) -> None:
        variable = self._variables[group, name]
        if rows.dtype.kind == "U":
            rows = np.strings.encode(rows, "utf-8").astype(f"S{variable.shape[-1]}")[:, None].view("S1")
        variable[first : first + len(rows)] = rows

    def extend(self, group: str, name: str, length: int) -> None:
        """The group's time coordinate has already lengthened the dimension."""

    def commit(self, attrs: dict[str, Any]) -> None:
        self._file.setncatts(attrs)
        self._file.sync()

    def close(self) -> None:
        self._file.close()
