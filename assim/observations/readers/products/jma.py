"""The Japan Meteorological Agency's CSV download of past weather, whose header has a row for each of the
station, the element, a part of the element, and what a column says of the value before it."""

import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.observations.readers.formats import Format
from assim.observations.readers.options import Options
from assim.observations.readers.products import sheets
from assim.observations.readers.products.offers import Offer, Readings, Rules, as_table
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.time_column import TimeHeading
from assim.observations.table import Place

_QUALITY, _DIRECTION = "品質情報", "風向"
_REMARKS = (_QUALITY, "均質番号", "現象なし情報")
_DATE = re.compile(r"年(月(日時?)?)?|[月日時]|集計(開始|終了)")
_RULES = Rules(good=(8, 5))  # normal, and nearly complete
_DAY, _JST = np.timedelta64(1, "D"), np.timedelta64(9, "h")
_MARKS = {")": 5.0, "]": 4.0, "#": 2.0}  # the quality, in a download that writes it after the value
_GAPS = ("///", "×", "#")
_AMOUNTS = re.compile("降水量|日照時間|降雪|積雪")  # of which "--" says that there was none
_POINTS = "北 北北東 北東 東北東 東 東南東 南東 南南東 南 南南西 南西 西南西 西 西北西 北西 北北西"
_DEGREES = {point: str(22.5 * k) for k, point in enumerate(_POINTS.split())} | {"静穏": ""}  # calm
_STANDARD_NAMES = {
    **dict.fromkeys(["気温", "平均気温"], "air_temperature"),
    **dict.fromkeys(["相対湿度", "平均湿度"], "relative_humidity"),
    **dict.fromkeys(["現地気圧", "平均現地気圧"], "surface_air_pressure"),
    **dict.fromkeys(["海面気圧", "平均海面気圧"], "air_pressure_at_mean_sea_level"),
    **dict.fromkeys(["風速", "平均風速"], "wind_speed"),
    **dict.fromkeys(["蒸気圧", "平均蒸気圧"], "water_vapor_partial_pressure_in_air"),
    **dict.fromkeys(["降水量", "降水量の合計"], "lwe_thickness_of_precipitation_amount"),
    "露点温度": "dew_point_temperature",
    "積雪": "surface_snow_thickness",
    "日照時間": "duration_of_sunshine",
    "視程": "visibility_in_air",
    _DIRECTION: "wind_from_direction",
}
_UNITS = {"時間": "h", "°C": "degC", "10分比": "0.1", "16方位": "degree"}


class _Heading(NamedTuple):
    station: str
    element: str
    part: str  # such as the direction, under the wind's speed
    remark: str


def _headings(header: list[list[str]], width: int, path: Path) -> tuple[list[int], dict[int, _Heading]]:
    """The columns of the date, and the headings of the others."""
    rows = [[unicodedata.normalize("NFKC", cell) for cell in [*row, *[""] * width][:width]] for row in header]
    dated = [k for k in range(width) if any(_DATE.fullmatch(row[k]) for row in rows)]
    start = max(dated, default=width) + 1
    # The rows of prefectures, stations and elements are full, and those below them are not.
    full = [n for n, row in enumerate(rows) if row[start:] and all(row[start:])]
    if len(full) < 2:
        raise InputError(f"{path} lacks the rows that name the stations and the elements in JMA's downloads")
    end = next((k for k in dated if any(row[k] == "集計終了" for row in rows)), start)
    stations, elements, below = rows[full[-2]], rows[full[-1]], rows[full[-1] + 1 :]
    twice = len(full) > 2 and len({*zip(rows[full[-3]], stations, strict=True)}) > len({*stations})
    headings = {}
    for k in range(start, width):
        words = [row[k] for row in below if row[k]]
        part, remark = (
            "".join(word for word in words if (word in _REMARKS) == kind) for kind in (False, True)
        )
        station = f"{rows[full[-3]][k]} {stations[k]}" if twice else stations[k]
        headings[k] = _Heading(station, elements[k], part, remark)
    return list(range(end)), headings


def _values(cells: pd.Series, name: str, place: Place, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """And the quality that their marks give."""
    quality = cells.str[-1:].map(_MARKS).fillna(8.0).to_numpy(float)
    bare = cells.str.rstrip(" )]#").rename(name)
    if name.endswith(_DIRECTION):
        bare = bare.map(lambda cell: _DEGREES.get(cell, cell))
    elif _AMOUNTS.search(name):
        bare = bare.mask(bare == "--", "0")
    return sheets.as_numbers(bare, place, options, _GAPS), quality


def _offers(
    table: pd.DataFrame,
    headings: dict[int, _Heading],
    times: np.ndarray,
    ends: np.ndarray | None,
    lines: np.ndarray,
    path: Path,
    options: Options,
) -> Iterator[Offer]:
    place = sheets.line_namer(path, lines)

    def readings(k: int, name: str, units: str) -> Readings:
        value, flag = _values(table[k], name, place, options)
        own = headings[k]._replace(remark=_QUALITY)
        if rated := next((other for other in range(k + 1, k + 4) if headings.get(other) == own), None):
            flag = sheets.as_numbers(table[rated].rename(_QUALITY), place, {})
        mean = name.startswith("平均") and not own.part
        when = {"time": times} if ends is None else sheets.over_period(times, ends, mean)
        return Readings(value, units, lines, {**when, "platform": own.station}, flag)

    counts = pd.Series([one for one in headings.values() if not one.remark]).value_counts()
    if len(counts) and counts.iloc[0] > 1:
        raise InputError(
            f"{path} has two stations named {counts.index[0].station}; "
            "download them apart, or with their prefectures"
        )
    for k, heading in headings.items():
        if not heading.remark:
            split = re.fullmatch(r"(.+)\(([^():]+)\)", heading.element)
            name, units = split.groups() if split else (heading.element, "")
            if heading.part:
                name = (
                    heading.part if (name, heading.part) == ("風速", _DIRECTION) else f"{name}_{heading.part}"
                )
                units = "degree" if heading.part == _DIRECTION else units
            written = [heading.element, heading.element.replace("°C", "℃").replace("%", "％")] * (
                not heading.part
            )
            read = partial(readings, k, name, _UNITS.get(units, units))
            yield Offer(name, _STANDARD_NAMES.get(name), read, aliases=written, station=heading.station)


def _times(parts: pd.DataFrame, place: Place, options: Options) -> np.ndarray:
    parts = parts.rename(columns=str)
    if parts.shape[1] > 1:
        parts = parts.apply(lambda cells: sheets.as_numbers(cells, place, {}))
    return sheets.times_in(parts, place, options | {"timezone": "JST"}, TimeHeading())


def _is_date(row: list[str], k: int) -> bool:
    return k < len(row) and bool(_DATE.fullmatch(row[k]))


def _period_ends(starts: np.ndarray, heading: str) -> np.ndarray | None:
    """Of days or months. None for hours, and for rows of five or ten days, whose heading is a day's too."""
    steps = np.diff(np.unique(starts))
    if heading.endswith("日") and (not len(steps) or steps.min() == _DAY):
        return starts + _DAY
    if heading.endswith("月") and (not len(steps) or steps.min() <= 31 * _DAY or steps.min() >= 365 * _DAY):
        return ((starts + _JST).astype("M8[M]") + 1).astype("M8[ns]") - _JST
    return None


def _read(path: Path, options: Options) -> RawTable:
    records = list(sheets.records(sheets.lines_of(path, options), path, r"^\W*(年|集計開始)"))
    start = next(
        (n for n, (_, cells) in enumerate(records) if cells[0][:1].isdecimal() and len(cells) > 1),
        len(records),
    )
    header = [cells for _, cells in records[:start]]
    width = max((k + 1 for cells in header for k, cell in enumerate(cells) if cell), default=0)
    dated, headings = _headings(header, width, path)
    for line, cells in records[start:]:
        if len(cells) < width or any(cells[width:]):
            raise InputError(f"{path}, line {line}: {len(cells)} cells under {width} headings")
    table = pd.DataFrame([cells[:width] for _, cells in records[start:]], columns=range(width), dtype=object)
    lines = np.array([line for line, _ in records[start:]], int)
    place = sheets.line_namer(path, lines)
    times = _times(table[dated], place, options)
    if last := list(range(len(dated), min(headings, default=0))):  # the last day of a span of days
        ends: np.ndarray | None = _times(table[last], place, options) + _DAY
    else:
        ends = _period_ends(times, "".join(row[k] for row in header for k in dated if _is_date(row, k)))
    stations = list(dict.fromkeys(heading.station for heading in headings.values()))
    offers = list(_offers(table, headings, times, ends, lines, path, options))
    return as_table(path, options, offers, _RULES, unlocated=stations)


READER = Format("JMA's CSV", _read, sheets.by_heading(rf"ダウンロードした時刻|,.*{_QUALITY}"), series=True)
