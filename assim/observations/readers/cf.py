"""CF datasets: gridded products, and discrete sampling geometries in all four layouts (CF chapter 9).

They differ only in how a sample finds its station, so one reader serves: it gives each sample an index
along every dimension that it can reach, and looks the coordinates up by those.
"""

from collections.abc import Hashable, Iterator
from copy import copy

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import infer_dtype

from assim.errors import InputError, warn
from assim.netcdf.files import check_sources
from assim.observations.readers.dates import decode_times
from assim.observations.readers.grid_cuts import Cut, Field, Runs, Slab, cut_grid, read_slabs, with_cuts
from assim.observations.readers.limits import check_observation_count
from assim.observations.readers.options import Options, asked_variables, listed, mapped_columns
from assim.observations.readers.raw_table import RawTable
from assim.observations.status import Status
from assim.observations.table import RESERVED, mark, set_units
from assim.state.clock import as_times
from assim.state.meanings import classify, named_by
from assim.state.packing import find_packing

_RAGGED = ("sample_dimension", "instance_dimension")
_STRUCTURAL = {*_RAGGED, "cf_role", "grid_mapping_name", "flag_values", "flag_masks"}
_POSITIONS = ("time", "longitude", "latitude", "depth", "height", "pressure")
_ERROR_ENDINGS, _FLAG_ENDINGS = ("_error", "_error_std", "_uncertainty"), ("_qc", "_flag", "_quality_flag")

Index = dict[str, np.ndarray]  # for each sample, along each dimension


def _is_time(variable: xr.Variable) -> bool:
    first = variable.values.flat[0] if variable.dtype.kind == "O" and variable.size else None
    counted = " since " in str(variable.attrs.get("units"))
    return counted or variable.dtype.kind == "M" or hasattr(first, "calendar")


def _blanked(name: Hashable, variable: xr.Variable, ranged: bool) -> np.ndarray:
    """With NaN where nothing was written, which xarray leaves, and if `ranged` outside the valid range."""
    values = variable.values
    if values.dtype.kind not in "iuf":
        return values
    if (packing := find_packing(str(name), values, variable.attrs, variable.encoding)) is None:
        return values
    blank = packing.missing(values) if ranged else packing.is_fill(values)
    return np.where(blank, np.nan, values) if blank.any() else values


def _as_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Times are decoded last, since a default fill is no date."""
    dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    blanked = {
        name: found.copy(data=_blanked(name, found, ranged=name not in ("lon", "longitude", "flag")))
        for name, found in dataset.variables.items()
        if name not in dataset.indexes
    }
    frame = xr.decode_cf(dataset.assign(blanked)).to_dataframe()
    spelt = [name for name in frame if infer_dtype(frame[name]) == "bytes"]
    return frame.assign(**{name: frame[name].str.decode("utf-8", "replace") for name in spelt})


class _Reader:
    def __init__(self, dataset: xr.Dataset, source: str, options: Options) -> None:
        self._dataset, self._source, self._options = dataset, source, options
        self._variables = {str(name): found for name, found in dataset.variables.items()}
        self._sampled = any(str(key).lower() == "featuretype" for key in dataset.attrs)
        self._parents = dict(self._ragged())
        self._columns = {name: column for name in self._variables if (column := self._column_for(name))}
        self._loaded: dict[str, np.ndarray] = {}

    def _ragged(self) -> Iterator[tuple[str, tuple[str, np.ndarray]]]:
        """For a ragged dimension: the dimension of its instances, and each sample's; −1 for none."""
        sizes = self._dataset.sizes
        for name, found in self._variables.items():
            sample, instance = map(found.attrs.get, _RAGGED)
            if sample is None and instance is None:
                continue
            if found.ndim != 1 or found.dtype.kind not in "iuf" or str(sample or instance) not in sizes:
                raise InputError(
                    f"{self._source}: {name!r} must be a list of integers that names a dimension, not "
                    f"{sample or instance!r}"
                )
            numbers = np.nan_to_num(_blanked(name, found, ranged=False), nan=0 if sample else -1).astype(
                np.int64
            )
            if sample:
                check_observation_count(sizes[sample], self._source)
                if (numbers < 0).any() or (numbers > sizes[sample]).any() or numbers.sum() > sizes[sample]:
                    raise InputError(
                        f"{self._source}: the counts in {name!r} do not fit the {sizes[sample]} samples "
                        f"along {sample!r}"
                    )
                owners = np.full(sizes[sample], -1)
                owners[: numbers.sum()] = np.repeat(np.arange(len(numbers)), numbers)
                yield sample, (str(found.dims[0]), owners)
            else:
                if ((numbers >= sizes[instance]) | (numbers < -1)).any():
                    raise InputError(
                        f"{self._source}: {name!r} holds indices outside 0 to {sizes[instance] - 1}, the "
                        f"range of {instance!r}"
                    )
                yield str(found.dims[0]), (str(instance), numbers)

    def _column_for(self, name: str) -> str | None:
        """The table's name for a variable that says where or when."""
        found, is_coordinate = self._variables[name], name in self._dataset.coords
        if name in asked_variables(self._options):
            return None
        if "cf_role" in found.attrs:
            return "station" if found.attrs["cf_role"] == "timeseries_id" else str(found.attrs["cf_role"])
        standard = found.attrs.get("standard_name")
        if _is_time(found):
            chosen = standard in (None, "time") and (is_coordinate or standard or name.lower() == "time")
            return "time" if chosen else None
        if found.dtype.kind not in "iuf":
            return None
        meaning = classify(name, found)
        marked = is_coordinate or "axis" in found.attrs or "positive" in found.attrs
        plain = name.lower() in ("lon", "lat", "longitude", "latitude", "depth", "time")
        if meaning.kind in ("longitude", "latitude", "time"):
            return meaning.kind if marked or plain or classify("", found).kind == meaning.kind else None
        if marked or plain:
            return meaning.quantity or (None if name.lower() in RESERVED else name)
        return None

    def _companion(self, name: str, modifier: str, endings: tuple[str, ...]) -> str | None:
        for other in named_by(self._variables[name], "ancillary_variables"):
            attrs = self._variables[other].attrs if other in self._variables else {}
            flags = modifier == "flag" and "flag_values" in attrs
            if flags or str(attrs.get("standard_name")).endswith(modifier):
                return other
        lower = {other.lower(): other for other in self._variables}
        return next(filter(None, (lower.get(name.lower() + ending) for ending in endings)), None)

    def _extras(self, name: str) -> dict[str, str]:
        found = {
            "error_std": self._companion(name, "standard_error", _ERROR_ENDINGS),
            "flag": self._companion(name, "flag", _FLAG_ENDINGS),
        }
        return {column: other for column, other in found.items() if other}

    def offered(self) -> list[str]:
        serving = {*mapped_columns(self._options), *self._columns}
        for name, found in self._variables.items():
            serving.update(named_by(found, "bounds"), named_by(found, "ancillary_variables"))
            serving.update(self._extras(name).values())
            if not found.ndim or _STRUCTURAL & found.attrs.keys():
                serving.add(name)
        asked = {*asked_variables(self._options), self._options.get("columns", {}).get("value")}
        numeric = [str(name) for name, found in self._dataset.data_vars.items() if found.dtype.kind in "iuf"]
        measured = {name for name in numeric if name not in serving and not _is_time(self._variables[name])}
        names = [name for name in numeric if name in asked or name in measured]
        # A station's own numbers, such as its elevation, are no observations.
        reach = {name: len(self._reach(self._variables[name].dims)) for name in names}
        furthest = max(reach.values(), default=0)
        return [name for name in names if name in asked or not self._sampled or reach[name] == furthest]

    def _reach(self, dims: tuple) -> list[str]:
        reach = list(map(str, dims))
        for dim in reach:
            if dim in self._parents and self._parents[dim][0] not in reach:
                reach.append(self._parents[dim][0])
        return reach

    def _values(self, name: str) -> np.ndarray:
        if name not in self._loaded:
            check_observation_count(self._variables[name].size, f"{self._source}: {name!r}")
            self._loaded[name] = _blanked(name, self._variables[name], ranged=False)
        return self._loaded[name]

    def _gather(self, column: str, name: str, index: Index, count: int) -> pd.Series:
        found, values = self._variables[name], self._values(name)
        values = np.broadcast_to(values[tuple(index.get(str(dim), 0) for dim in found.dims)], count)
        if values.dtype.kind in "iuf" and column in (*_POSITIONS, "x", "y", "error_std"):
            outside = self._out_of_range(name, values)
            outside &= np.abs(values) > 360 if column == "longitude" else True  # any turn is a place
            values = np.where(outside, np.nan, values) if outside.any() else values
        if values.dtype.kind == "S" or (values.dtype == object and infer_dtype(values) == "bytes"):
            codes, distinct = pd.factorize(values)
            texts = [text.decode(errors="replace").strip() for text in distinct]
            return pd.Series(texts, dtype=object).reindex(codes).reset_index(drop=True)
        if values.dtype.kind in "iuf" and " since " in (units := str(found.attrs.get("units"))):
            known = ~np.isnan(values)
            times = decode_times(values[known], units, found.attrs.get("calendar"), self._source)
            return pd.Series(times, known.nonzero()[0]).reindex(range(count))
        return pd.Series(values)

    def _sources(self, name: str, reach: list[str]) -> dict[str, str]:
        """For each column, the variable that fills it."""

        def reaches(other: str) -> bool:
            return all(dim in reach or size == 1 for dim, size in self._variables[other].sizes.items())

        listed_ = named_by(self._variables[name], "coordinates")
        # Where two could serve, the last wins: the one that the variable names, then the finer.
        ranked = sorted(
            self._columns,
            key=lambda other: (other in listed_, other == self._columns[other], self._variables[other].size),
        )
        bounds = {other for one in self._variables.values() for other in named_by(one, "bounds")}
        sources = {self._columns[other]: other for other in ranked if reaches(other) and other not in bounds}
        sources |= {column: other for column, other in self._extras(name).items() if reaches(other)}
        for column, other in self._options.get("columns", {}).items():
            for one in listed(other) if column != "value" else ():
                if one in self._variables and reaches(one):
                    sources = {key: found for key, found in sources.items() if found != one} | {one: one}
        return sources

    def _out_of_range(self, name: str, values: np.ndarray) -> np.ndarray:
        found = self._variables[name]
        packing = find_packing(name, np.empty(0, found.dtype), found.attrs, found.encoding)
        return np.zeros(len(values), bool) if packing is None else packing.outside(values)

    def _field(self, name: str) -> Field:
        found = self._variables[name]

        def read(slab: Slab) -> np.ndarray:
            return _blanked(name, found[tuple(slab[str(dim)] for dim in found.dims)], False).astype(
                np.float64
            )

        return Field({str(dim): size for dim, size in found.sizes.items()}, read)

    def _records(self, name: str | None, dims: tuple) -> tuple[str, np.ndarray] | None:
        """The dimension along which the times of a grid lie, and those."""
        if name is None or (found := self._variables[name]).ndim != 1 or found.dims[0] not in dims:
            return None
        dim = str(found.dims[0])
        times = self._gather("time", name, {dim: np.arange(found.size)}, found.size)
        return None if times.isna().any() else (dim, as_times(times.to_numpy(), "time"))

    def cut(self, name: str) -> Cut | None:
        """What is needed of a grid. The samples of stations and profiles are selected as rows."""
        variable = self._variables[name]
        if self._sampled or self._parents:
            return None
        sources = self._sources(name, self._reach(variable.dims))
        angles: dict[str, Field] = {
            role: self._field(sources[role])
            for role in ("longitude", "latitude")
            if role in sources
            and str(self._variables[sources[role]].attrs.get("units", "deg")).lower().startswith("deg")
        }
        records = self._records(sources.get("time"), variable.dims)
        return cut_grid(self._options, self._field(name), angles, self._source, records)

    def _within(self, name: str, runs: Runs) -> "_Reader":
        """Of the variables that this one needs, which are read a slab at a time."""
        needed = {name, *self._sources(name, self._reach(self._variables[name].dims)).values()}
        part = copy(self)
        part._variables, part._loaded = dict(self._variables), {}
        for other in needed:
            found = self._variables[other]
            own = [runs.get(str(dim), [slice(None)]) for dim in found.dims]
            values = read_slabs(lambda slices, found=found: found[slices].values, own)  # type: ignore[misc]
            part._variables[other] = xr.Variable(found.dims, values, found.attrs, found.encoding)
        return part

    def table(self, name: str, cut: Cut | None) -> pd.DataFrame:
        sources = self._sources(name, self._reach(self._variables[name].dims))
        return (self if cut is None else self._within(name, cut.runs))._table(name, sources)

    def _table(self, name: str, sources: dict[str, str]) -> pd.DataFrame:
        variable, values = self._variables[name], self._values(name)
        present = np.ones(values.shape, bool) if self._sampled else ~np.isnan(values)
        index = dict(zip(map(str, variable.dims), np.atleast_1d(present).nonzero(), strict=False))
        values, reach = values[present].astype(np.float64), self._reach(variable.dims)
        owned = np.ones(len(values), bool)
        for dim in reach:
            if dim in self._parents and self._parents[dim][0] not in index:
                parent, owners = self._parents[dim]
                index[parent] = owners[index[dim]]
                owned &= index[parent] >= 0
        columns = {
            column: self._gather(column, other, index, len(values)) for column, other in sources.items()
        }
        frame = pd.DataFrame(columns, pd.RangeIndex(len(values)))
        for column, other in sources.items():
            units = str(self._variables[other].attrs.get("units", "")).strip()
            degrees = column in ("longitude", "latitude") and units.lower().startswith("deg")
            if not (degrees or column == "flag" or _is_time(self._variables[other])):
                set_units(frame, f"{column}_units", units)
        frame["variable"], frame[self._options.get("columns", {}).get("value", "value")] = name, values
        set_units(frame, "units", variable.attrs.get("units", ""))
        set_units(frame, "standard_name", variable.attrs.get("standard_name", ""))
        unplaced = frame[[column for column in _POSITIONS if column in frame]].isna().any(axis=1).to_numpy()
        mark(frame, unplaced, Status.MISSING)
        mark(frame, self._out_of_range(name, values), Status.OUT_OF_RANGE)
        if "flag" in frame and "good_flags" not in self._options and frame["flag"].nunique() > 1:
            warn(
                f"{self._source}: the flags in {sources['flag']!r} are not applied; good_flags says which "
                "of them pass"
            )
        return frame[owned & ~(unplaced & np.isnan(values))]  # less the padding


def read_dataset(dataset: xr.Dataset | xr.DataArray, source: str, options: Options) -> RawTable:
    if isinstance(dataset, xr.DataArray):
        if dataset.name is None:
            raise InputError("a DataArray of observations needs a name: that of the variable it observes")
        dataset = dataset.to_dataset()
    check_sources(dataset)
    if {"variable", "value"} <= {*dataset.variables} and dataset["value"].ndim == 1:  # a table already
        check_observation_count(dataset["value"].size, source)
        stated = {str(name): found.attrs.get("units") for name, found in dataset.variables.items()}
        units = {name: str(unit) for name, unit in stated.items() if unit and " since " not in str(unit)}
        return RawTable(_as_table(dataset), units=units)
    reader = _Reader(xr.decode_cf(dataset, decode_times=False, decode_timedelta=False), source, options)
    offered = reader.offered()
    if not offered:
        raise InputError(f"{source} has no numeric variable to read as observations")
    rename, value = options.get("rename", {}), options.get("columns", {}).get("value")
    wanted = listed(options.get("variables") or value) or list(rename) or offered
    cuts = {name: reader.cut(name) for name in offered if name in wanted or rename.get(name) in wanted}
    parts = [reader.table(name, cut) for name, cut in cuts.items()]
    nothing = pd.DataFrame({"variable": [], "value": [], "error_std": []})
    raw = RawTable(pd.concat(parts or [nothing], ignore_index=True), offered=offered, placeholders=True)
    return with_cuts(raw, [cut for cut in cuts.values() if cut])
