"""Observations placed on a state: their status, their operator and their points for localisation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.observations.operators.matcher import Matcher
from assim.observations.operators.observation_operator import Operator
from assim.observations.operators.weighted_columns import split_kernels
from assim.observations.qc.boxes import Boxes, reduce_density
from assim.observations.qc.reach import mark_out_of_reach
from assim.observations.qc.repeats import mark_repeats
from assim.observations.status import STATUS_NAMES, UNPLACED, Status
from assim.observations.table import INTERVAL, categories, source_of
from assim.state.geometry import Geometry
from assim.state.layout import Layout

__all__ = ["STATUS_NAMES", "UNPLACED", "Located", "Operator", "Status", "locate"]
_OPTIONAL: tuple[str, ...] = ("error_block", "error_correlation", "background_check", "lost_as", "doubtful")
_OPTIONAL += ("interval", "bias_group", "bias_std")


@dataclass
class Located:
    value: np.ndarray  # in the state's units
    error_std: np.ndarray
    status: np.ndarray
    operator: Operator
    points: np.ndarray  # (3 or 4, observations) for `kernels.search`; (0, observations) without localisation
    labels: dict[str, np.ndarray]  # row, time and position, for the output
    error_block: np.ndarray | None = None  # equal where errors are correlated; −1 for independent ones
    error_correlation: np.ndarray | None = None  # between any two errors of a block; NaN if not given
    background_check: np.ndarray | None = None  # the largest departure, in its standard deviations
    lost_as: np.ndarray | None = None  # the status if a member has no equivalent, being dry or too shallow
    doubtful: np.ndarray | None = None  # where the first member had none
    heights: Operator | None = None  # gives points[3] from the mean state, for rows that move with the levels
    interval: np.ndarray | None = None  # (observations, 2): the start and the end of a mean over time
    bias_group: np.ndarray | None = None  # as `group_keys` has them; 0 for none
    bias_std: np.ndarray | None = None  # the prior's, in the state's units

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: slice) -> "Located":
        return self._subset(rows, lambda operator: operator[rows], self.points[:, rows])

    def take(self, rows: np.ndarray) -> "Located":
        """Any rows, in any order: by their indices, or by a boolean mask."""
        rows = np.asarray(rows)
        rows = rows.nonzero()[0] if rows.dtype == bool else rows.astype(np.intp, copy=False)
        return self._subset(rows, lambda operator: operator.take(rows), self.points.take(rows, 1))

    def _subset(
        self, rows: slice | np.ndarray, cut: Callable[[Operator], Operator], points: np.ndarray
    ) -> "Located":
        optional: dict[str, Any] = {
            name: own[rows] for name in _OPTIONAL if (own := getattr(self, name)) is not None
        }
        return Located(
            self.value[rows],
            self.error_std[rows],
            self.status[rows],
            cut(self.operator),
            points,
            {name: values[rows] for name, values in self.labels.items()},
            heights=self.heights and cut(self.heights),
            **optional,
        )

    @property
    def expected_status(self) -> np.ndarray:
        """As it will be if the members' levels and dry cells are like the first one's."""
        return self.status if self.doubtful is None else self._losing(self.doubtful).status

    def _losing(self, lost: np.ndarray) -> "Located":
        assert self.lost_as is not None
        lost = lost & np.isin(self.status, (Status.USED, Status.PASSIVE))
        return replace(
            self,
            status=np.where(lost, np.maximum(self.lost_as, Status.OUTSIDE_DOMAIN), self.status).astype(
                np.int8
            ),
        )

    def with_labels(self, **labels: np.ndarray) -> "Located":
        return replace(self, labels=self.labels | labels)

    def with_values(self, value: np.ndarray, labels: dict[str, np.ndarray]) -> "Located":
        changes: dict[str, Any] = {"value": value, "labels": labels}
        return Located(**self.__dict__ | changes)  # quicker than `replace`, in each cycle of a twin

    def screen(self, mean: np.ndarray, spread: np.ndarray) -> "Located":
        """Reject what some member has no equivalent of, and make the background check, which rejects where
        |value − mean| > threshold × √(spread² + error_std²)."""
        found = self if self.lost_as is None else self._losing(np.isnan(mean + spread + self.value))
        if self.background_check is None:
            return found
        far = np.abs(self.value - mean) > self.background_check * np.hypot(spread, self.error_std)
        status = found.status.copy()
        status[far & (status == Status.USED)] = Status.BACKGROUND
        return replace(self, status=status)


def _optional(table: pd.DataFrame, column: str, order: np.ndarray) -> np.ndarray | None:
    return table[column].to_numpy(np.float64)[order] if column in table else None


def group_keys(names: Sequence[str]) -> np.ndarray:
    """Numbers for the bias groups that do not depend on which others a table has."""
    return pd.util.hash_array(np.array(names, object)) | np.uint64(1)


def _bias_groups(table: pd.DataFrame, order: np.ndarray) -> np.ndarray | None:
    if "bias_group" not in table or "bias_std" not in table:
        return None
    codes, names = categories(table["bias_group"])
    return np.append(group_keys(names), np.uint64(0))[codes[order]]


def _interval_keys(table: pd.DataFrame, order: np.ndarray) -> list[np.ndarray]:
    return [pd.factorize(table[name])[0][order] for name in INTERVAL if name in table]


def locate(table: pd.DataFrame, layout: Layout, geometry: Geometry | None, measured: bool = True) -> Located:
    """Place a standardised table on the state. A twin's network is not yet `measured`."""
    found, positions = locate_in_order(table, layout, geometry, np.arange(len(table)), measured=measured)
    return found.with_labels(**{name: at.copy() for name, at in positions.items()})


def locate_in_order(
    table: pd.DataFrame,
    layout: Layout,
    geometry: Geometry | None,
    order: np.ndarray,
    windows: np.ndarray | None = None,
    untimely: np.ndarray | None = None,
    measured: bool = True,
) -> tuple[Located, dict[str, np.ndarray]]:
    """The table's rows in `order`, labelled only by `row`; and the labels of position, in the table's order.

    windows: for each of those rows, its cycle; thinning and superobbing keep cycles apart.
    untimely: for each of them, USED or the status that its time has earned it.
    """
    table, terms = split_kernels(table)
    with layout.hinting():
        boxes = Boxes(table, layout, order) if "thin" in table or "superob" in table else None
        found = Matcher(table, layout, geometry, order, untimely, boxes.add if boxes else None)
        if terms is not None:
            found.add_kernels(terms)
    groups = _bias_groups(table, order)
    if measured:
        mark_repeats(found, table, order)
    blocks = correlations = None
    if "error_block" in table:
        correlations = _optional(table, "error_correlation", order)
        correlations = np.full(len(order), np.nan) if correlations is None else np.nan_to_num(correlations)
        blocks = pd.factorize(table["error_block"])[0][order]
    if boxes is not None:
        if blocks is not None and (boxes.merged & (blocks >= 0)).any():
            raise InputError(
                f"{source_of(table)}: observations with an error_block cannot be superobbed; thin them"
            )
        reduce_density(found, boxes, windows, [groups, *_interval_keys(table, order)])
    if geometry is not None:
        mark_out_of_reach(found, layout, geometry)
    located = Located(
        found.value,
        found.error_std,
        found.status,
        found.operator,
        found.points,
        {"row": order},
        blocks,
        correlations,
        _optional(table, "background_check", order),
        found.lost_as if found.lost_as.any() else None,
        found.doubtful if found.lost_as.any() else None,
        found.heights,
        np.stack([table[name].to_numpy()[order] for name in INTERVAL], axis=1)
        if INTERVAL[0] in table
        else None,
        groups,
        None if groups is None else table["bias_std"].to_numpy(np.float64)[order] * np.abs(found.scale),
    )
    return located, {f"observation_{name}": at for name, at in found.positions.read.items()}


def as_table(observations: Located, rows: np.ndarray) -> pd.DataFrame:
    """These observations as a user's function sees them."""
    labels = {name.removeprefix("observation_"): values[rows] for name, values in observations.labels.items()}
    names = np.array(observations.operator.names)[observations.operator.variable[rows]]
    numbers = {"value": observations.value[rows], "error_std": observations.error_std[rows]}
    return pd.DataFrame(labels | {"variable": names} | numbers)
