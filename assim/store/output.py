"""Collect a run's rows, in memory or in a file."""

import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.store.schema import ROOT, Placed, Rows, growing
from assim.store.target import Target, remove
from assim.store.writers import NetCDFWriter, Writer, ZarrWriter

# A cycle is written as it ends, unless cycles are so quick and small that writing would dominate.
_LONGEST_WAIT = 2.0  # seconds
_MOST_WAITING_BYTES = 1 << 22
_ROW_OVERHEAD = 128  # bytes that NumPy spends on an array besides its data


def open_result(path: Path, is_zarr: bool) -> xr.DataTree:
    """Lazily: values are read when they are asked for."""
    return xr.open_datatree(path, engine="zarr" if is_zarr else "netcdf4", chunks=None, cache=False)


class Output:
    """Keeps the result in memory."""

    def __init__(self, groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> None:
        self._groups, self._attrs = groups, attrs
        self._waiting: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
        self._placed: list[tuple[tuple[str, str], Placed]] = []

    def append(self, done: int, rows: Rows) -> None:
        """`done` counts the cycles that are complete with these rows."""
        for key, values in rows.items():
            if isinstance(values, Placed):
                self._placed.append((key, values))
            else:
                self._waiting[key].append(values)
        self._attrs["cycles_done"] = done

    def abandon(self) -> None:
        """The run has failed: keep what can be kept."""

    def finish(self) -> xr.DataTree:
        groups = {}
        for group, empty in self._groups.items():
            variables = dict(empty.variables)
            for name, found in growing(empty).items():
                values = np.concatenate(
                    [found.values, *self._waiting.pop((group, name), [])], dtype=found.dtype
                )
                if found.dims[0] == "time" and not len(values):
                    values = np.full((self._attrs["cycles_done"], *found.shape[1:]), np.nan, found.dtype)
                    for first, rows in (placed for key, placed in self._placed if key == (group, name)):
                        values[first : first + len(rows)] = rows
                variables[name] = xr.Variable(found.dims, values, found.attrs)
            groups[group] = xr.decode_cf(xr.Dataset(variables).set_coords(list(empty.coords)))
        groups[ROOT].attrs = self._attrs
        return xr.DataTree.from_dict(groups)


class FileOutput(Output):
    def __init__(self, groups: dict[str, xr.Dataset], attrs: dict[str, Any], target: Target) -> None:
        super().__init__(groups, attrs)
        self._target = target
        self._written: dict[tuple[str, str], int] = defaultdict(int)
        self._waiting_bytes, self._due = 0, 0.0
        target.prepare()
        try:
            kind = ZarrWriter if target.is_zarr else NetCDFWriter
            self._writer: Writer = kind(target.working, groups, attrs["cycles_planned"])
        except BaseException:
            remove(target.working)
            raise

    def append(self, done: int, rows: Rows) -> None:
        super().append(done, rows)
        self._waiting_bytes += sum(
            (values.values if isinstance(values, Placed) else values).nbytes + _ROW_OVERHEAD
            for values in rows.values()
        )
        if self._waiting_bytes >= _MOST_WAITING_BYTES or time.monotonic() >= self._due:
            self._flush()

    def _flush(self) -> None:
        waiting, self._waiting, self._waiting_bytes = self._waiting, defaultdict(list), 0
        for key, parts in waiting.items():
            rows = parts[0] if len(parts) == 1 else np.concatenate(parts)
            if len(rows):
                self._writer.write(*key, self._written[key], rows)
                self._written[key] += len(rows)
        if waiting:
            for group, empty in self._groups.items():
                for name, found in growing(empty).items():
                    if found.dims[0] == "time" and (group, name) not in waiting:
                        self._writer.extend(group, name, self._attrs["cycles_done"])
            placed, self._placed = self._placed, []
            for key, (first, rows) in placed:
                self._writer.write(*key, first, rows)
            self._writer.commit(self._attrs)
        self._due = time.monotonic() + _LONGEST_WAIT

    def abandon(self) -> None:
        try:
            self._flush()
        finally:
            self._writer.close()
        if not self._written:
            remove(self._target.working)

    def finish(self) -> xr.DataTree:
        self._flush()
        self._writer.close()
        self._target.finish()
        return open_result(self._target.path, self._target.is_zarr)
