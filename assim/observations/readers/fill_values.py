"""Numbers and words that stand for a missing value."""

import numpy as np
import pandas as pd

from assim.errors import warn
from assim.observations.readers.options import Options, listed
from assim.observations.table import KERNELS, Place

_USUAL_FILLS = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -888888, 1e20, 1e30, -1e30)
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)


def _numbers_among_text(column: pd.Series) -> np.ndarray:
    """NaN for a cell that is none."""
    codes, distinct = pd.factorize(column.astype(str))
    return np.r_[pd.to_numeric(np.asarray(distinct, object), errors="coerce"), np.nan][codes]


def holds_numbers(column: pd.Series) -> bool:
    kind = column.dtype.kind
    return kind in "iuf" or (kind == "O" and not np.isnan(_numbers_among_text(column)).all())


def blank_fills(table: pd.DataFrame, options: Options) -> None:
    fills = listed(options.get("fill_values"))
    numeric = pd.to_numeric(pd.Series(fills, dtype=object), errors="coerce").dropna().to_numpy(float)
    for name in table.columns if fills else ():
        column = table[name]
        if name not in ("time", "variable", "flag", *KERNELS):
            # A float32 holds −999.9 only roughly.
            own = np.r_[numeric, numeric.astype(np.float32)]
            found = column.isin(own if column.dtype.kind in "iuf" else fills)
            if column.dtype.kind == "O" and len(numeric):  # numbers among words
                found |= np.isin(_numbers_among_text(column), own)
            if found.any():
                table[name] = column.mask(found)


def warn_of_fills(values: np.ndarray, name: str, place: Place) -> None:
    suspect = np.isin(values, _USUAL_FILLS) | (np.isfinite(values) & (np.abs(values) > 9e36))
    if (nines := np.isin(values, _NINES)).any() and len(
        others := np.unique(values[~nines & np.isfinite(values)])
    ) > 1:
        # These may be true, as a pressure of 999 is, unless they are far above all the rest.
        suspect |= nines & (values - others.max() > max(3 * np.ptp(others), 0.2 * others.max()))
    if suspect.any():
        row = int(suspect.argmax())
        warn(
            f"{place(row)}: {name} {values[row]:g} looks like a mark for missing data; if it is, add it to "
            "fill_values"
        )
