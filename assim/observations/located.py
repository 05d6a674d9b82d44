"""Observations placed on a state: their status, their operator and their points for localisation."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.observations.interpolation import avoid_mask, linear_stencil
from assim.observations.operator import Operator
from assim.observations.status import STATUS_NAMES, UNPLACED, Status
from assim.observations.table import numbers, reject, require_column, row_namer, source_of
from assim.state.coordinates import Coordinate
from assim.state.geometry import Geometry
from assim.state.layout import Layout, Variable

__all__ = ["STATUS_NAMES", "UNPLACED", "Located", "Operator", "Status", "locate"]


@dataclass(frozen=True)
class Located:
    value: np.ndarray  # in the state's units
    error_std: np.ndarray
    status: np.ndarray
    operator: Operator
    points: np.ndarray  # (3 or 4, observations) for `kernels.search`; (0, observations) without localisation
    labels: dict[str, np.ndarray]  # row, time and position, for the output
    error_block: np.ndarray | None = None  # equal where errors are correlated; −1 for independent ones
    error_correlation: np.ndarray | None = None  # between any two errors of a block
    background_check: np.ndarray | None = None  # the largest departure, in its standard deviations

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: slice) -> "Located":
        return self._subset(rows, self.operator[rows], self.points[:, rows])

    def take(self, rows: np.ndarray) -> "Located":
        """Any rows, in any order: by their indices, or by a boolean mask."""
        rows = np.asarray(rows)
        rows = rows.nonzero()[0] if rows.dtype == bool else rows.astype(np.intp, copy=False)
        return self._subset(rows, self.operator.take(rows), self.points.take(rows, 1))

    def _subset(self, rows: slice | np.ndarray, operator: Operator, points: np.ndarray) -> "Located":
        optional = self.error_block, self.error_correlation, self.background_check
        return Located(
            self.value[rows],
            self.error_std[rows],
            self.status[rows],
            operator,
            points,
            {name: values[rows] for name, values in self.labels.items()},
            *(None if values is None else values[rows] for values in optional),
        )

    def with_labels(self, **labels: np.ndarray) -> "Located":
        return replace(self, labels=self.labels | labels)

    def screen(self, mean: np.ndarray, spread: np.ndarray) -> "Located":
        """The background check: reject where |value − mean| > threshold × √(spread² + error_std²)."""
        if self.background_check is None:
            return self
        far = np.abs(self.value - mean) > self.background_check * np.hypot(spread, self.error_std)
        status = self.status.copy()
        status[far & (status == Status.USED)] = Status.BACKGROUND
        return replace(self, status=status)


class _Positions:
    """Reads a table's position columns, each under any name that its axis goes by."""

    def __init__(self, table: pd.DataFrame, layout: Layout) -> None:
        self._table, self._place = table, row_namer(table)
        self._columns = {str(column).lower(): column for column in table.columns}
        self._coordinates = [
            found for variable in layout.variables.values() for found in variable.coordinates
        ]
        self.read: dict[str, np.ndarray] = {}

    def _column(self, column: str, coordinate: Coordinate) -> np.ndarray:
        if coordinate.kind == "time" and self._table[column].dtype.kind == "M":
            return self._table[column].to_numpy("M8[ns]").astype(np.int64).astype(np.float64)
        if column not in self.read:
            self.read[column] = numbers(self._table, column, self._place)
        return self.read[column]

    def along(
        self, coordinate: Coordinate, rows: np.ndarray, needed: np.ndarray, variable: Variable
    ) -> np.ndarray:
        names = [coordinate.name, coordinate.axis]
        names += [found.name for found in self._coordinates if found.axis == coordinate.axis]
        names += {"longitude": ["lon"], "latitude": ["lat"]}.get(coordinate.axis, [])
        columns = [name if name in self._table else self._columns.get(name.lower()) for name in names]
        positions = np.full(len(rows), np.nan)
        single = coordinate.values.size == 1
        if not (single and coordinate.kind == "time"):
            for column in dict.fromkeys(filter(None, columns)):
                positions = np.where(np.isnan(positions), self._column(column, coordinate)[rows], positions)
        if single:
            return np.where(np.isnan(positions), coordinate.values.item(), positions)
        if not any(columns) and needed.any():
            require_column(self._table, coordinate.name, f", which observations of {variable.name!r} need")

        def place(k: int) -> str:
            return self._place(rows[k])

        finite = np.isfinite(positions)
        reject(
            needed & ~finite,
            place,
            lambda k: f"an observation of {variable.name!r} needs its {coordinate.name}",
        )
        if coordinate.kind == "latitude":
            beyond = needed & (np.abs(positions) > 90.001)
            reject(
                beyond, place, lambda k: f"latitude {positions[k]:g} is beyond ±90; are the columns swapped?"
            )
        return np.where(finite, positions, np.nan)


def _variable_codes(table: pd.DataFrame, layout: Layout) -> tuple[np.ndarray, tuple[str, ...]]:
    codes, spellings = pd.factorize(table["variable"])
    merged, names = pd.factorize(np.array([str(name).strip() for name in spellings], object))
    for name in names:
        if name not in layout.variables:
            hint = suggest(name, layout.variables)
            raise InputError(f"{source_of(table)}: the state has no floating-point variable {name!r}; {hint}")
    return merged[codes], tuple(names)


def locate(
    table: pd.DataFrame, layout: Layout, geometry: Geometry | None, order: np.ndarray | None = None
) -> Located:
    """Place a standardised table on the state, taking its rows in `order`."""
    count = len(table)
    order = np.arange(count) if order is None else order
    value = table["value"].to_numpy()[order]
    codes, names = _variable_codes(table, layout)
    codes = codes[order]
    positions = _Positions(table, layout)
    status = np.where(np.isnan(value), Status.MISSING, Status.USED).astype(np.int8)
    points = np.empty((3 + geometry.layered if geometry else 0, count))
    lengths, entries = np.zeros(count + 1, np.intp), []
    for code, name in enumerate(names):
        variable, rows = layout.variables[name], (codes == code).nonzero()[0]
        present = status[rows] == Status.USED
        along = [positions.along(found, order[rows], present, variable) for found in variable.coordinates]
        stencil, on_mask = avoid_mask(linear_stencil(variable, along, len(rows)), variable)
        status[rows[present & on_mask]] = Status.MASKED
        status[rows[present & ~stencil.inside]] = Status.OUTSIDE_DOMAIN
        kept = (stencil.weights > 0) & (stencil.inside & ~on_mask)[:, None]
        lengths[rows + 1] = kept.sum(axis=1)
        entries.append((rows, stencil.points[kept], stencil.weights[kept]))
        if geometry:
            placing = geometry.coordinates_of(variable)
            by_axis = dict(
                geometry.measure(found, at)
                for found, at in zip(variable.coordinates, along, strict=True)
                if found in placing
            )
            points[:, rows] = geometry.points(by_axis, len(rows))

    starts = np.cumsum(lengths)
    operator = Operator(names, codes, starts, np.empty(starts[-1], np.intp), np.empty(starts[-1]))
    for rows, own_points, own_weights in entries:
        own = lengths[rows + 1]
        places = np.repeat(starts[rows] - (np.cumsum(own) - own), own) + np.arange(len(own_points))
        operator.points[places], operator.weights[places] = own_points, own_weights
    labels = {"row": order} | {f"observation_{column}": at[order] for column, at in positions.read.items()}
    return Located(value, table["error_std"].to_numpy()[order], status, operator, points, labels)
