"""Rows that are in a table twice, as when downloads overlap."""

import numpy as np
import pandas as pd

from assim.errors import warn
from assim.observations.operators.matcher import Matcher
from assim.observations.status import Status
from assim.observations.table import OPERATOR, row_namer

REPLICATE = "replicate"  # the column by which a user tells equal measurements apart
_MEASUREMENT: tuple[str, ...] = (
    "time",
    "variable",
    "value",
    "error_std",
    "flat_index",
    "area_radius",
    OPERATOR,
    REPLICATE,
)
_MEASUREMENT += ("time_start", "kernel", "kernel_levels", "bias_group")
_MIX = np.uint64(0x9E3779B97F4A7C15)


def mark_repeats(found: Matcher, table: pd.DataFrame, order: np.ndarray) -> None:
    """A row that equals an earlier one in every column counts once. One that differs only in columns that
    mean nothing here may be another sensor's, so it counts, with a warning."""
    rows = _alike(found, table, order)
    rows = rows[np.argsort(order[rows])]
    if not len(rows):
        return
    own, place = table.iloc[order[rows]], row_namer(table)
    own = own.astype(
        {name: str for name, kind in own.dtypes.items() if kind.kind == "O" and name != OPERATOR}
    )
    if (same := own.duplicated().to_numpy()).any():
        found.status[rows[same]] = Status.REPEATED
        warn(
            f"{place(order[rows[same][0]])} repeats an earlier row{_more(same)}, and is left out; "
            f"number separate measurements in a column {REPLICATE!r}"
        )
    arguments = [name for derived in found.operator.functions for name in derived.columns]
    telling = [name for name in own if name in (*_MEASUREMENT, *found.positions.read, *arguments)]
    if (alike := own.duplicated(telling).to_numpy() & ~same).any():
        warn(
            f"{place(order[rows[alike][0]])} has the time, place and value of an earlier row{_more(alike)}, "
            f"and both are used; drop one, or number separate measurements in a column {REPLICATE!r}"
        )


def _more(flags: np.ndarray) -> str:
    return f" (as do {flags.sum() - 1:,} more)" if flags.sum() > 1 else ""


def _alike(found: Matcher, table: pd.DataFrame, order: np.ndarray) -> np.ndarray:
    """The rows in use whose numbers hash as another's do. This spares a large table the exact look."""
    hashes = np.zeros(len(table), np.uint64)
    columns = [table[name].to_numpy() for name in ("value", "time", "flat_index") if name in table]
    for values in (*columns, *found.positions.read.values()):
        if values.dtype.kind in "iufM" and values.dtype.itemsize == 8:
            hashes ^= values.view(np.uint64)
            hashes *= _MIX
            hashes ^= hashes >> 32
    ordered = np.sort(hashes)
    if not len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
        return np.empty(0, np.intp)
    return np.flatnonzero(np.isin(hashes, twice)[order] & (found.status == Status.USED))
