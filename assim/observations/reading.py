"""Read observations into the standard table."""

import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from assim.observations.table import standardise
from assim.observations.text import read_delimited

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def read_observations(source: Source) -> pd.DataFrame:
    """Read and check a CSV file or a DataFrame.

    The table needs `variable`, `value`, `error_std` (or `error_variance`) and a column for each
    coordinate of the observed variables; `run` also needs `time`. An empty value is a missing one.
    """
    if isinstance(source, str | os.PathLike):
        return standardise(*read_delimited(Path(source)))
    return standardise(source)
