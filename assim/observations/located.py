"""Observations placed on a state: their status, their operator and their points for localisation."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.kernels.fields import interpolate
from assim.observations.interpolation import avoid_mask, linear_stencil
from assim.observations.table import numbers, reject, require_column, row_namer, source_of
from assim.state.coordinates import Coordinate
from assim.state.geometry import Geometry
from assim.state.layout import Fields, Layout, Variable


class Status(IntEnum):
    USED = 0
    MISSING = 1
    OUTSIDE_DOMAIN = 2
    MASKED = 3
    OUTSIDE_WINDOW = 4


STATUS_NAMES = np.array([status.name.lower() for status in Status])


@dataclass(frozen=True)
class Operator:
    """A sparse matrix with a row for each observation. A row with no entries gives NaN."""

    names: tuple[str, ...]
    variable: np.ndarray  # index into names
    starts: np.ndarray
    points: np.ndarray
    weights: np.ndarray

    def rows_of(self, name: str) -> np.ndarray:
        return ((self.variable == self.names.index(name)) & (self.starts[1:] > self.starts[:-1])).nonzero()[0]

    def __call__(self, fields: Fields) -> np.ndarray:
        """Each member's equivalent of each observation: (members, observations)."""
        members = len(next(iter(fields.values())))
        result = np.full((members, len(self.variable)), np.nan)
        for name in self.names if members else ():
            values = fields[name].reshape(members, -1)
            interpolate(values, self.rows_of(name), self.starts, self.points, self.weights, result)
        return result

    def __getitem__(self, rows: slice) -> "Operator":
        starts = self.starts[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        return Operator(
            self.names, self.variable[rows], starts - starts[0], self.points[entries], self.weights[entries]
        )


@dataclass(frozen=True)
class Located:
    value: np.ndarray
    error_std: np.ndarray
    status: np.ndarray
    operator: Operator
    points: np.ndarray  # (3, observations) for `kernels.search`; (0, observations) without localisation
    labels: dict[str, np.ndarray]  # row, time and position, for the output

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, rows: slice) -> "Located":
        labels = {name: values[rows] for name, values in self.labels.items()}
        return Located(
            self.value[rows],
            self.error_std[rows],
            self.status[rows],
            self.operator[rows],
            self.points[:, rows],
            labels,
        )

    def with_labels(self, **labels: np.ndarray) -> "Located":
        return replace(self, labels=self.labels | labels)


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
    points = np.empty((3 if geometry else 0, count))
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
            by_axis = {
                found.axis: at
                for found, at in zip(variable.coordinates, along, strict=True)
                if found in placing
            }
            points[:, rows] = geometry.points(by_axis, len(rows))

    starts = np.cumsum(lengths)
    operator = Operator(names, codes, starts, np.empty(starts[-1], np.intp), np.empty(starts[-1]))
    for rows, own_points, own_weights in entries:
        own = lengths[rows + 1]
        places = np.repeat(starts[rows] - (np.cumsum(own) - own), own) + np.arange(len(own_points))
        operator.points[places], operator.weights[places] = own_points, own_weights
    labels = {"row": order} | {f"observation_{column}": at[order] for column, at in positions.read.items()}
    return Located(value, table["error_std"].to_numpy()[order], status, operator, points, labels)
