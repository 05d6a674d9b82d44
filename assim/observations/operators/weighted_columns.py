"""Observations of a weighted sum over levels, such as a column amount, or with an averaging kernel."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from assim.errors import InputError, warn
from assim.observations.operators.positions import PHYSICAL
from assim.observations.status import Status
from assim.observations.table import OPERATOR, Place, categories, given_status, numbers, row_namer

KERNEL, LEVELS, ALONG = "kernel", "kernel_levels", "kernel_along"


class Terms(NamedTuple):
    """Each level of each such observation."""

    table: pd.DataFrame  # in which it is an observation of its own
    rows: np.ndarray  # of the given table, ascending
    weights: np.ndarray


def _array(cell: object, column: str, place: str) -> np.ndarray:
    words = re.split(r"[\s,;]+", cell.strip("[]() \t")) if isinstance(cell, str) else cell
    try:
        values = np.array(words, np.float64, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values):
        raise InputError(
            f"{place}: {column} must be a list of numbers, such as '0.2 0.5 0.3', not {cell!r:.80}"
        )
    return values


def _vertical_column(table: pd.DataFrame, rows: np.ndarray, place: Place) -> np.ndarray:
    """For each row, the name of what its levels measure."""
    if ALONG in table:
        codes, names = categories(table[ALONG])
        found = np.array([*names, ""], object)[codes[rows]]
    else:
        present = [name for name in PHYSICAL if name in table or f"{name}_units" in table]
        found = np.full(len(rows), present[0] if len(present) == 1 else "", object)
    for row in rows[found == ""][:1]:
        raise InputError(f"{place(row)}: say what {LEVELS} measure, as with {ALONG} = 'pressure' or 'depth'")
    return found


def split_kernels(table: pd.DataFrame) -> tuple[pd.DataFrame, Terms | None]:
    """The table, in which a row without a vertical position has its kernel's centre; and the terms."""
    if KERNEL not in table:
        return table, None
    counted = np.isin(given_status(table), (Status.USED, Status.PASSIVE))
    if OPERATOR in table:  # a user's function may take the kernel as an argument
        codes, operators = categories(table[OPERATOR])
        counted &= ~np.array([*map(callable, operators), False])[codes]
    if not len(rows := np.flatnonzero(table[KERNEL].notna().to_numpy() & counted)):
        return table, None
    if LEVELS not in table:
        warn(
            f"the column {KERNEL} is not used, since there is no column {LEVELS} with the level "
            "of each weight"
        )
        return table, None
    place, weights, levels = row_namer(table), [], []
    for row, *cells in zip(rows.tolist(), table[KERNEL].iloc[rows], table[LEVELS].iloc[rows], strict=True):
        own, at = (_array(cell, name, place(row)) for cell, name in zip(cells, (KERNEL, LEVELS), strict=True))
        if len(own) != len(at):
            raise InputError(f"{place(row)}: the kernel has {len(own)} weights and {len(at)} levels")
        # A product pads the levels under the ground with fills or zeros.
        if not (kept := np.isfinite(own) & (own != 0)).any() or not np.isfinite(at[kept]).all():
            raise InputError(
                f"{place(row)}: the kernel needs a weight that is not 0, and a level for each such"
            )
        weights.append(own[kept])
        levels.append(at[kept])
    along, counts = _vertical_column(table, rows, place), [len(own) for own in weights]
    centres = np.array([np.average(at, weights=np.abs(own)) for own, at in zip(weights, levels, strict=True)])
    vertical = [name for name in table if str(name).removesuffix("_top").removesuffix("_bottom") in PHYSICAL]
    spare = [KERNEL, LEVELS, "offset", *vertical]
    terms, table = (
        table.drop(columns=spare, errors="ignore").iloc[np.repeat(rows, counts)].reset_index(drop=True),
        table.copy(deep=False),
    )
    for name in dict.fromkeys(along):
        terms[name] = np.where(np.repeat(along == name, counts), np.concatenate(levels), np.nan)
        given = numbers(table, name, place).copy() if name in table else np.full(len(table), np.nan)
        lacking = (along == name) & np.isnan(given[rows])
        given[rows[lacking]] = centres[lacking]
        table[name] = given
    return table, Terms(terms, np.repeat(rows, counts), np.concatenate(weights))
