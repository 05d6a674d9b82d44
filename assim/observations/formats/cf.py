"""CF datasets: gridded products, and discrete sampling geometries in all four layouts (CF chapter 9).

They differ only in how a sample finds its station, so one reader serves: it gives each sample an index
along every dimension that it can reach, and looks the coordinates up by those.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError, warn
from assim.observations.dates import decode_times
from assim.observations.limits import check_observation_count
from assim.observations.settings import Settings, listed
from assim.observations.status import Status
from assim.observations.table import RESERVED, Place, constant, mark
from assim.state.conventions import classify

_STRUCTURAL = {
    "sample_dimension",
    "instance_dimension",
    "cf_role",
    "grid_mapping_name",
    "flag_values",
    "flag_masks",
}
_ERROR_ENDINGS, _FLAG_ENDINGS = ("_error", "_error_std", "_uncertainty"), ("_qc", "_flag", "_quality_flag")

Index = dict[str, np.ndarray]  # for each sample, along each dimension


def _named(variable: xr.Variable, key: str) -> list[str]:
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()


def _is_time(variable: xr.Variable) -> bool:
    first = variable.values.flat[0] if variable.dtype.kind == "O" and variable.size else None
    return (
        variable.dtype.kind == "M"
        or hasattr(first, "calendar")
        or " since " in str(variable.attrs.get("units"))
    )


class _Reader:
    def __init__(self, dataset: xr.Dataset, source: str, settings: Settings) -> None:
        self._dataset, self._source, self._settings = dataset, source, settings
        self._variables = {str(name): found for name, found in dataset.variables.items()}
        self._sampled = any(str(key).lower() == "featuretype" for key in dataset.attrs)
        self._parents = dict(self._ragged())
        self._columns = {name: column for name in self._variables if (column := self._column_for(name))}
        self._loaded: dict[str, np.ndarray] = {}

    def _ragged(self) -> Iterator[tuple[str, tuple[str, np.ndarray]]]:
        """For a ragged dimension: the dimension of its instances, and each sample's; −1 for none."""
        sizes = self._dataset.sizes
        for name, found in self._variables.items():
            sample, instance = found.attrs.get("sample_dimension"), found.attrs.get("instance_dimension")
            if sample is None and instance is None:
                continue
            if found.ndim != 1 or found.dtype.kind not in "iuf" or str(sample or instance) not in sizes:
                raise InputError(
                    f"{self._source}: {name!r} must be a list of integers that names a dimension, not "
                    f"{sample or instance!r}"
                )
            numbers = np.nan_to_num(found.values, nan=0 if sample else -1).astype(np.int64)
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
        if name in (*listed(self._settings.variables), *self._settings.rename):
            return None
        if "cf_role" in found.attrs:
            return "station" if found.attrs["cf_role"] == "timeseries_id" else str(found.attrs["cf_role"])
        standard = found.attrs.get("standard_name")
        if _is_time(found):
            return (
                "time"
                if standard in (None, "time") and (is_coordinate or standard or name.lower() == "time")
                else None
            )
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
        for other in _named(self._variables[name], "ancillary_variables"):
            attrs = self._variables[other].attrs if other in self._variables else {}
            if str(attrs.get("standard_name")).endswith(modifier) or (
                modifier == "flag" and "flag_values" in attrs
            ):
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
        serving = {
            other
            for found in self._variables.values()
            for key in ("bounds", "ancillary_variables")
            for other in _named(found, key)
        }
        serving |= {other for name in self._variables for other in self._extras(name).values()}
        serving |= {*self._settings.mapped, *self._columns}
        asked = {
            *listed(self._settings.variables),
            *self._settings.rename,
            self._settings.columns.get("value"),
        }
        names = [
            str(name)
            for name, found in self._dataset.data_vars.items()
            if found.dtype.kind in "iuf"
            and (
                name in asked
                or (
                    found.ndim
                    and name not in serving
                    and _STRUCTURAL.isdisjoint(found.attrs)
                    and not _is_time(found.variable)
                )
            )
        ]
        # A station's own numbers, such as its elevation, are no observations.
        reach = {name: len(self._reach(self._variables[name].dims)) for name in names}
        return [
            name for name in names if name in asked or not self._sampled or reach[name] == max(reach.values())
        ]

    def _reach(self, dims: tuple) -> list[str]:
        reach = list(map(str, dims))
        for dim in reach:
            if dim in self._parents and self._parents[dim][0] not in reach:
                reach.append(self._parents[dim][0])
        return reach

    def _values(self, name: str) -> np.ndarray:
        if name not in self._loaded:
            check_observation_count(self._variables[name].size, f"{self._source}: {name!r}")
            self._loaded[name] = self._variables[name].values
        return self._loaded[name]

    def _gather(self, name: str, index: Index, count: int) -> pd.Series:
        found, values = self._variables[name], self._values(name)
        values = np.broadcast_to(values[tuple(index.get(str(dim), 0) for dim in found.dims)], count)
        if values.dtype.kind == "S" or (count and isinstance(values[0], bytes)):
            codes, distinct = pd.factorize(values)
            return (
                pd.Series([text.decode(errors="replace").strip() for text in distinct], dtype=object)
                .reindex(codes)
                .reset_index(drop=True)
            )
        if values.dtype.kind in "iuf" and " since " in (units := str(found.attrs.get("units"))):
            known = ~np.isnan(values)
            times = decode_times(values[known], units, found.attrs.get("calendar"), self._source)
            return pd.Series(times, known.nonzero()[0]).reindex(range(count))
        return pd.Series(values)

    def _sources(self, name: str, reach: list[str]) -> dict[str, str]:
        """For each column, the variable that fills it."""

        def reaches(other: str) -> bool:
            return all(dim in reach or size == 1 for dim, size in self._variables[other].sizes.items())

        listed_ = _named(self._variables[name], "coordinates")
        # Where two could serve, the last wins: the one that the variable names, then the finer.
        ranked = sorted(
            self._columns,
            key=lambda other: (other in listed_, other == self._columns[other], self._variables[other].size),
        )
        sources = {
            self._columns[other]: other
            for other in ranked
            if reaches(other) and not any(other in _named(one, "bounds") for one in self._variables.values())
        }
        sources |= {column: other for column, other in self._extras(name).items() if reaches(other)}
        for column, other in self._settings.columns.items():
            for one in listed(other) if column != "value" else ():
                if one in self._variables and reaches(one):
                    sources = {key: found for key, found in sources.items() if found != one} | {one: one}
        return sources

    def _out_of_range(self, name: str, values: np.ndarray) -> np.ndarray:
        found = self._variables[name]
        ends = np.array(
            found.attrs.get(
                "valid_range", [found.attrs.get("valid_min", -np.inf), found.attrs.get("valid_max", np.inf)]
            )
        )
        if ends.shape != (2,) or ends.dtype.kind not in "iuf":
            return np.zeros(len(values), bool)
        # They are in packed units, unless they are floats while the stored values are not.
        given = [found.attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in found.attrs]
        scale, offset = found.encoding.get("scale_factor"), found.encoding.get("add_offset", 0)
        if scale is not None and all(np.asarray(end).dtype.kind in "iu" for end in given):
            ends = np.sort((ends + np.array([-0.5, 0.5])) * scale + offset)
        return (values < ends[0]) | (values > ends[1])

    def table(self, name: str) -> pd.DataFrame:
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
        sources = self._sources(name, reach)
        frame = pd.DataFrame(
            {column: self._gather(other, index, len(values)) for column, other in sources.items()},
            pd.RangeIndex(len(values)),
        )
        for column, other in sources.items():
            units = str(self._variables[other].attrs.get("units", "")).strip()
            if (
                units
                and not _is_time(self._variables[other])
                and not (column in ("longitude", "latitude") and units.lower().startswith("deg"))
                and column != "flag"
            ):
                frame[f"{column}_units"] = constant(units, len(frame))
        frame["variable"], frame[self._settings.columns.get("value", "value")] = name, values
        if units := str(variable.attrs.get("units", "")).strip():
            frame["units"] = constant(units, len(frame))
        where = [
            column
            for column in ("time", "longitude", "latitude", "depth", "height", "pressure")
            if column in frame
        ]
        unplaced = frame[where].isna().any(axis=1).to_numpy()
        mark(frame, unplaced, Status.MISSING)
        mark(frame, self._out_of_range(name, values), Status.OUT_OF_RANGE)
        if "flag" in frame and self._settings.good_flags is None and frame["flag"].nunique() > 1:
            warn(
                f"{self._source}: the flags in {sources['flag']!r} are not applied; good_flags says which "
                "of them pass"
            )
        return frame[owned & ~(unplaced & np.isnan(values))]  # less the padding


def read_dataset(dataset: xr.Dataset, source: str, settings: Settings) -> tuple[pd.DataFrame, Place | None]:
    if {"variable", "value"} <= {*dataset.variables} and dataset["value"].ndim == 1:  # a table already
        check_observation_count(dataset["value"].size, source)
        return xr.decode_cf(dataset).to_dataframe(), None
    reader = _Reader(xr.decode_cf(dataset, decode_times=False, decode_timedelta=False), source, settings)
    offered = reader.offered()
    if not offered:
        raise InputError(f"{source} has no numeric variable to read as observations")
    wanted = listed(settings.variables or settings.columns.get("value")) or list(settings.rename) or offered
    names = [name for name in offered if name in wanted or settings.rename.get(name) in wanted]
    parts = [reader.table(name) for name in names] or [
        pd.DataFrame({"variable": [], "value": [], "error_std": []})
    ]
    frame = pd.concat(parts, ignore_index=True)
    frame.attrs = {"placeholders": True, "offered": offered}
    return frame, None
