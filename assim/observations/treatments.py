"""Digests of observations' operators and checks, which a resume must find unchanged."""

import zlib
from functools import partial
from types import CodeType

import numpy as np
import pandas as pd

from assim.observations.located import Located, Status
from assim.observations.table import OPERATOR, categories

_SETTINGS: tuple[str, ...] = (
    "area_radius",
    "area_radius_units",
    "background_check",
    "error_block",
    "flat_index",
)
_SETTINGS += ("time_start", "time_end", "kernel", "kernel_levels", "mean_surface", "bias_group", "bias_std")
_PLAIN = (bool, int, float, str, bytes, type(None))


def digest_treatments(table: pd.DataFrame, found: Located, starts: np.ndarray, timed: bool) -> np.ndarray:
    """One for each window of `found`, given where each starts. It is zero where all are the defaults.

    With `timed`, an observation's own time counts too.
    """
    arguments = {name for derived in found.operator.functions for name in derived.columns}
    names = [name for name in {*_SETTINGS, OPERATOR, *arguments, *["time"] * timed} if name in table]
    if not names:
        return np.zeros(len(starts) - 1, np.uint64)
    # With the value, so that two rows cannot swap their settings unseen.
    values, total = pd.util.hash_array(table["value"].to_numpy()), np.zeros(len(table), np.uint64)
    for name in names:
        hashes, given = _hashes(table[name])
        total += pd.util.hash_array(hashes + values + np.uint64(zlib.crc32(name.encode()))) * given
    counted = np.isin(found.expected_status, (Status.USED, Status.PASSIVE))
    return np.diff(np.r_[np.uint64(0), (total[found.labels["row"]] * counted).cumsum()][starts])


def _hashes(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """And which rows have a setting at all. Neither depends on the type that other rows gave the column."""
    if column.dtype.kind in "iufbM":
        plain = column.to_numpy("M8[ns]" if column.dtype.kind == "M" else np.float64)
        return pd.util.hash_array(plain), column.notna().to_numpy()
    if column.name in ("kernel", "kernel_levels"):  # whose cells may be arrays
        column = column.map(
            lambda cell: cell if isinstance(cell, str) else str(np.ravel(cell).tolist()), "ignore"
        )
    codes, settings = categories(column)
    texts = np.array([_fingerprint(own) if callable(own) else own for own in settings] + ["linear"], object)
    return pd.util.hash_array(texts)[codes], (texts != "linear")[codes]


def _fingerprint(value: object) -> str:
    """Of a function: its code, and the plain values that it carries. Comments do not count."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, tuple | frozenset):
        parts = [_fingerprint(own) for own in value]
        return str(parts if isinstance(value, tuple) else sorted(parts))
    if isinstance(value, CodeType):
        return _fingerprint((value.co_code, value.co_consts, value.co_names, value.co_varnames))
    if isinstance(value, partial):
        return _fingerprint((value.func, value.args, tuple(value.keywords.items())))
    if code := getattr(value, "__code__", None):
        cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
        carried = tuple(own for own in cells if isinstance(own, _PLAIN))
        return _fingerprint((code, getattr(value, "__defaults__", None), carried))
    return str(getattr(value, "__name__", type(value).__name__))
