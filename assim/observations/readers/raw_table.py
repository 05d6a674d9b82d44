"""What a reader gives, before the user's options are applied."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd
import xarray as xr

from assim.observations.table import Place


@dataclass(frozen=True)
class RawTable:
    frame: pd.DataFrame
    place: Place | None = None  # by default a row is named by its number
    units: Mapping[str, str] = field(default_factory=dict)  # by column
    offered: Sequence[str] = ()  # the file's variables, read or not
    placeholders: bool = False  # whether a row without an error gets a status, and is no fault
    product: bool = False  # whether the reader has found the times and the gaps, by its producer's rules
    unlocated: Sequence[str] = ()  # the platforms whose position the user must give
    unread: int = 0  # the cells of large grids that the selection has spared
    pieces: int = 1  # in how many batches of records a large grid comes, if the selection asks for one
    sampled: bool = False  # whether one value stands for a large grid


Content: TypeAlias = RawTable | pd.DataFrame | xr.Dataset | xr.DataArray
