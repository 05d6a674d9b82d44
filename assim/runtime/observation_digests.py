"""Digests of each cycle's observations, by which a resume tells that the past has not changed."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from assim.ensemble.row_table import blocks
from assim.methods.base import digest_rows
from assim.observations.located import Located, Status
from assim.observations.windows import TableWindows
from assim.store.files import Spread, in_turn


def digest_windows(found: Located | TableWindows, starts: np.ndarray, spread: Spread = in_turn) -> np.ndarray:
    """One for each window, given the row at which each starts and the last ends."""
    each = spread(_job(found[rows]) for rows in blocks(starts[-1]))
    return np.diff(np.concatenate([np.zeros(1, np.uint64), *each]).cumsum()[starts])


def _job(found: Located) -> Callable[[], np.ndarray]:
    timeless = [at for name, at in found.labels.items() if name not in ("row", "observation_time")]
    variables = pd.util.hash_array(np.array(found.operator.names, object))[found.operator.variable] >> 16
    correlation = [] if found.error_correlation is None else [found.error_correlation]
    # Format 1 knew neither status, and its digests must still be met.
    status = found.expected_status
    status = np.where(np.isin(status, (Status.REPEATED, Status.OUT_OF_REACH)), Status.USED, status)
    return partial(
        _digest_each, [found.value, found.error_std, status, variables, *timeless, *correlation], status
    )


def _digest_each(columns: Sequence[np.ndarray], status: np.ndarray) -> np.ndarray:
    """Zero for an observation that does not count."""
    return digest_rows(np.stack(columns, axis=1)) * np.isin(status, (Status.USED, Status.PASSIVE))
