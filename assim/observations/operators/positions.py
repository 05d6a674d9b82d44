"""Read a table's position columns, each under any name that its coordinate goes by, in the state's units."""

import re
from collections.abc import Iterator
from functools import cache, cached_property, partial
from operator import attrgetter

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.observations.table import Place, categories, numbers, reject, require_column, row_namer
from assim.state.coordinates import Coordinate, may_count
from assim.state.layout import Layout
from assim.state.physics import sea_depth
from assim.state.records import REAL, nanoseconds
from assim.state.units import conversion
from assim.state.variable import Variable

_UP = {"height": 1.0, "altitude": 1.0, "depth": -1.0}
PHYSICAL = (*_UP, "pressure", "air_pressure")  # columns that never hold the number of a level
SPELLINGS = {"longitude": ("longitude", "lon", "long", "lng"), "latitude": ("latitude", "lat")}
_TRUE_LEVELS = (
    "name the variable that holds their depths, heights, pressures or thicknesses, as in "
    "--coordinates pressure=NAME, or give the coordinate its units"
)
_LIMITS = {"longitude": (720, "is it a fill value?"), "latitude": (90, "are the columns swapped?")}


def from_degrees(units: str) -> tuple[float, float] | None:
    """The conversion from degrees as a heading may write them, such as °E or deg W."""
    found = re.fullmatch(
        r"(?:(?:dec(?:imal)?\.? ?)?deg(?:ree)?s?\.?|°|dd)?[ _]?(e|n|w|s|east|north|west|south|)",
        units.lower(),
    )
    return (-1.0 if found[1][:1] in ("w", "s") else 1.0, 0.0) if found else None


class Positions:
    def __init__(self, table: pd.DataFrame, layout: Layout) -> None:
        self.table, self._place = table, row_namer(table)
        self._columns = {str(column).lower(): column for column in table.columns}
        self._coordinates = [one for variable in layout.variables.values() for one in variable.coordinates]
        self.numbers = cache(partial(numbers, table, place=self._place))
        self.categories = cache(lambda column: categories(table[column]))
        self.read: dict[str, np.ndarray] = {}  # the position columns that were used, in the state's units

    def namer(self, rows: np.ndarray) -> Place:
        return lambda k: self._place(rows[k])

    def _spellings(self, coordinate: Coordinate) -> Iterator[tuple[str, float]]:
        """Column names, each with the sign that turns it into the coordinate."""
        if coordinate.counts and coordinate.kind == "vertical":
            yield from (
                (name, 1.0) for name in (coordinate.name, coordinate.axis) if name.lower() not in PHYSICAL
            )
            yield from [("level", 1.0)] * (coordinate.name.lower() in PHYSICAL or coordinate.axis in PHYSICAL)
            return
        yield coordinate.name, 1.0
        if coordinate.quantity in _UP:
            yield from ((word, sign * _UP[coordinate.quantity]) for word, sign in _UP.items())
        elif coordinate.quantity:
            yield from (("pressure", 1.0), ("air_pressure", 1.0))
        yield coordinate.axis, 1.0
        sort = attrgetter("axis", "quantity", "numbered")
        yield from ((found.name, 1.0) for found in self._coordinates if sort(found) == sort(coordinate))
        yield from ((word, 1.0) for word in SPELLINGS.get(coordinate.axis, ()))

    def columns(self, coordinate: Coordinate, ending: str = "") -> dict[str, float]:
        found: dict[str, float] = {}
        for name, sign in self._spellings(coordinate):
            name += ending
            if column := name if name in self.table else self._columns.get(name.lower()):
                found.setdefault(column, sign)
        return found

    def _converted(self, column: str, coordinate: Coordinate, rows: np.ndarray) -> np.ndarray:
        if coordinate.kind == "time" and (kind := self.table[column].dtype.kind) in "MO":
            if not coordinate.calendar:
                raise InputError(
                    f"the observations have dates, but the records along {coordinate.name!r} have "
                    "none; choose "
                    f"the one to analyse, as in --time {coordinate.values.reshape(-1)[-1]:g}"
                )
            dates, found = self.table[column].to_numpy()[rows], np.full(len(rows), np.nan)
            known = ~pd.isna(dates)
            if (coordinate.calendar, kind) == (REAL, "M"):
                found[known] = dates[known].astype("M8[ns]").astype(np.int64)
            else:
                found[known] = nanoseconds(dates[known], coordinate.calendar)
            return found
        values = self.numbers(column)[rows]
        if f"{column}_units" not in self.table:
            self.read[column] = self.numbers(column)
            return values
        target = "degree" if coordinate.kind in SPELLINGS else coordinate.units
        codes, spellings = self.categories(f"{column}_units")
        for code, units in enumerate(spellings):
            own = (codes[rows] == code) & ~np.isnan(values)
            if units == "period" and (coordinate.period or np.nanmax(np.abs(coordinate.values)) <= 1):
                values[own] *= coordinate.period or 1.0
            elif own.any() and not target and coordinate.kind == "vertical" and may_count(coordinate):
                if conversion(str(units), "m") or conversion(str(units), "Pa"):
                    raise InputError(
                        f"{self._place(rows[own.argmax()])}: {column} is in {units!r}, and the state's "
                        f"{coordinate.name} only numbers its levels; {_TRUE_LEVELS}"
                    )
            elif own.any() and (target or units == "period"):
                change = from_degrees(units) if coordinate.kind in SPELLINGS else None
                if (change := change or conversion(str(units), str(target))) is None:
                    has = "has no attribute `period`" if units == "period" else f"is in {target!r}"
                    raise InputError(
                        f"{self._place(rows[own.argmax()])}: {column} is in units of {units!r}, and the "
                        f"state's {coordinate.name} {has}; "
                        f"if the file is wrong, set units = {{{column} = ...}}"
                    )
                values[own] = values[own] * change[0] + change[1]
        if column not in self.read:
            self.read[column] = np.full(len(self.table), np.nan)
        self.read[column][rows] = values
        return values

    def given(self, coordinate: Coordinate, rows: np.ndarray, ending: str = "") -> np.ndarray:
        """NaN where a row has no position along this coordinate."""
        positions = None
        for column, sign in self.columns(coordinate, ending).items():
            values = self._converted(column, coordinate, rows) * sign
            positions = values if positions is None else np.where(np.isnan(positions), values, positions)
        if positions is None:
            return np.full(len(rows), np.nan)
        return np.where(np.isfinite(positions), positions, np.nan)

    @cached_property
    def _in_decibars(self) -> np.ndarray:
        if "pressure" not in self.table or "pressure_units" not in self.table:
            return np.zeros(len(self.table), bool)
        codes, spellings = self.categories("pressure_units")
        return np.array([conversion(str(units), "dbar") == (1.0, 0.0) for units in spellings] + [False])[
            codes
        ]

    @property
    def has_sea_pressure(self) -> bool:
        return bool(self._in_decibars.any())

    def by_sea_pressure(self, coordinate: Coordinate, rows: np.ndarray) -> np.ndarray:
        """The depths or heights of the rows that give a pressure in decibars, as ocean profiles do."""
        self.read["pressure"] = self.numbers("pressure")
        pressure = np.where(self._in_decibars[rows], np.maximum(self.read["pressure"][rows], 0.0), np.nan)
        scale = (conversion("m", coordinate.units or "m") or (np.nan,))[0]
        return (
            -_UP[str(coordinate.quantity)] * scale * sea_depth(pressure, self.angle("latitude", rows, 45.0))
        )

    def angle(self, kind: str, rows: np.ndarray, otherwise: float) -> np.ndarray:
        """The rows' longitudes or latitudes, where a rough one will do."""
        found = next((one for one in self._coordinates if one.kind == kind), None)
        return (
            np.full(len(rows), otherwise)
            if found is None
            else np.nan_to_num(self.given(found, rows), nan=otherwise)
        )

    def require_level(self, variable: Variable, rows: np.ndarray, lacking: np.ndarray) -> None:
        """A depth or a pressure must never be offered up as the number of a level."""
        if not lacking.any():
            return
        known = [found for found in (*variable.levels, *variable.verticals) if found.quantity]
        given = [
            name
            for name in PHYSICAL
            if name in self.table and self.table[name].notna().to_numpy()[rows[lacking]].any()
        ]
        if given and (known or variable.verticals[0].is_nominal):
            has = " or ".join(dict.fromkeys(str(found.quantity) for found in known))
            why = (
                f"are known by their {has}"
                if known
                else f"along {variable.verticals[0].name!r} are only nominal"
            )
            raise InputError(
                f"{self._place(rows[lacking.argmax()])}: the observation gives its {given[0]}, but "
                "the levels of "
                f"{variable.name!r} {why}; "
                + ("a pressure in the sea needs pressure_units = 'dbar'; " * ("depth" in has))
                + _TRUE_LEVELS
            )
        self.require([*variable.levels, *variable.verticals][0], variable, rows, lacking)

    def require(
        self, coordinate: Coordinate, variable: Variable, rows: np.ndarray, lacking: np.ndarray
    ) -> None:
        if not lacking.any():
            return
        made_up = " " in coordinate.name or (coordinate.kind in SPELLINGS and len(coordinate.dims) > 1)
        name = coordinate.axis if made_up else next(self._spellings(coordinate))[0]
        if not self.columns(coordinate):
            if coordinate.kind not in (*SPELLINGS, "vertical", "time") and {"lon", "longitude"} & {
                *self._columns
            }:
                raise InputError(
                    f"the observations give a longitude and latitude, but {variable.name!r} has none, only "
                    f"{coordinate.name!r}; give the file that has them as --grid, or name them as in "
                    "--coordinates longitude=NAME latitude=NAME"
                )
            also = f" (or {coordinate.quantity!r})" if coordinate.quantity not in (None, name) else ""
            require_column(self.table, name, f"{also}, which observations of {variable.name!r} need")
        reject(lacking, self.namer(rows), f"an observation of {variable.name!r} needs its {name}")

    def along(
        self, coordinate: Coordinate, variable: Variable, rows: np.ndarray, needed: np.ndarray
    ) -> np.ndarray:
        if coordinate.values.size == 1 and coordinate.kind == "time":
            return np.full(len(rows), coordinate.values.item())
        positions = self.given(coordinate, rows)
        if coordinate.values.size == 1:
            return np.where(np.isnan(positions), coordinate.values.item(), positions)
        self.require(coordinate, variable, rows, needed & np.isnan(positions))
        if coordinate.kind in SPELLINGS:
            limit, hint = _LIMITS[coordinate.kind]
            beyond = np.abs(positions) > limit + 0.001
            reject(
                needed & beyond,
                self.namer(rows),
                lambda k: f"{coordinate.kind} {positions[k]:g} is beyond ±{limit}; {hint}",
            )
            positions[beyond] = np.nan
        return positions
