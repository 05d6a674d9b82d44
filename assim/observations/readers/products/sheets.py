"""What the products in text share: their lines, their cells, and the times in them."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.observations.readers.options import Options, listed
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.text import head_as_text, read_sheet_or_text
from assim.observations.readers.time_column import TimeHeading, joined_time, read_time_column
from assim.observations.table import PERIOD_START, Place, numbers, reject

GAP = r"""["']?[,;\t| \xa0]["' ,;\t|\xa0]*"""  # between two headings, however the file was saved
_LAYOUT = ("encoding", "sheet", "delimiter", "decimal", "header_line", "fill_values")
_DATES = ("time_format", "day_first", "timezone")

_SERIAL = "the time is a number; for a spreadsheet's, set units = {time = 'days since 1899-12-30'}"


@lru_cache(maxsize=1)  # each product asks about the same file in turn
def _decoded(head: bytes) -> str:
    return unicodedata.normalize("NFKC", head_as_text(head))


def with_all(*patterns: str) -> str:
    """The pattern of a line that has these headings, in any order."""
    return "".join(rf"(?=.*\b{pattern})" for pattern in patterns)


def by_heading(pattern: str) -> Callable[[Path, bytes], bool]:
    """A reader's `recognises`, from what one of the first lines begins with, in any letter case."""

    def recognises(path: Path, head: bytes) -> bool:
        binary = head.startswith((b"\x89HDF", b"CDF", b"PAR1"))
        return not binary and bool(re.search(rf"""(?im)^["' \t]*(?:{pattern})""", _decoded(head)))

    return recognises


def only(options: Options, keys: Sequence[str]) -> Options:
    return {key: value for key, value in options.items() if key in keys}  # type: ignore[return-value]


def read_plain(path: Path, options: Options, *expected: str) -> tuple[RawTable, np.ndarray]:
    """A product that is an ordinary table with these among its headings; and each row's number."""
    from assim.observations.readers.delimited import read_table

    raw = read_table(path, only(options, _LAYOUT) | {"variables": expected})
    return raw, np.arange(len(raw.frame)) + 1


def lines_of(path: Path, options: Options) -> list[str]:
    return read_sheet_or_text(path, options).decode().split("\n")


def records(lines: list[str], path: Path, heading: str) -> Iterator[tuple[int, list[str]]]:
    """Each line that has cells, with its number. The delimiter is the one in the line that has `heading`."""
    header = next((line for line in lines if re.search(heading, line, re.I)), None)
    if header is None:
        raise InputError(f"{path} lacks the line with the columns' names")
    delimiter = max("\t;,|", key=header.count) if re.search("[\t;,|]", header) else None
    for number, line in enumerate(lines, 1):
        if delimiter is None:
            cells = line.replace('"', " ").split()
        else:
            try:
                split = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error as error:
                raise InputError(f"{path}, line {number}: {error}") from None
            cells = [cell.strip() for cell in split]
        if any(cells):
            yield number, cells


def line_namer(path: Path, lines: Sequence[int] | np.ndarray) -> Place:
    return lambda row: f"{path}, line {lines[row]}"


def as_numbers(cells: pd.Series, place: Place, options: Options, absent: Sequence[str] = ()) -> np.ndarray:
    """NaN for the product's words for a gap, and for the user's."""
    if cells.dtype.kind == "O":
        cells = cells.mask(cells.isin([*absent, *listed(options.get("fill_values"))]))
        if options.get("decimal") == ",":
            cells = cells.astype(object).str.replace(",", ".")
    return numbers(cells.to_frame(), cells.name, place)


def times_in(table: pd.DataFrame, place: Place, options: Options, heading: TimeHeading) -> np.ndarray:
    """In UTC, from a table of the time's parts."""
    names = list(table)
    timed = pd.DataFrame({"time": joined_time(table, names) if len(names) > 1 else table[names[0]]})
    if isinstance(units := options.get("units"), Mapping):
        heading = heading._replace(units=units.get("time"))
    times = read_time_column(timed, place, only(options, _DATES), heading, spare=None)
    if times.dtype.kind != "M":
        reject(np.ones(len(times), bool), place, _SERIAL)
        return np.empty(0, "M8[ns]")
    return times


def over_period(starts: np.ndarray, ends: np.ndarray, mean: bool) -> dict[str, np.ndarray]:
    """The columns of a day's or a month's value. An extreme or a total is not to be averaged."""
    return {"time": ends, PERIOD_START: starts} | ({"time_start": starts, "time_end": ends} if mean else {})


def dates_of(parts: dict[str, np.ndarray], place: Place) -> np.ndarray:
    """From numbers named year, month and day, and perhaps hour, minute and second."""
    limits = {"year": 2262, "month": 13, "day": 32, "hour": 25, "minute": 60, "second": 61}
    sound = np.all([(values >= 0) & (values < limits[key]) for key, values in parts.items()], axis=0)
    reject(~sound | (parts["year"] < 1678), place, "this is no date and time")
    times = pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy("M8[ns]")
    reject(np.isnat(times), place, "this is no date and time")
    return times


def in_file_name(path: Path, pattern: str) -> list[str]:
    """A station's number, if the file has kept the name that it was downloaded under."""
    found = re.search(rf"(?<![a-zA-Z0-9])(?:{pattern})", path.name)
    return [found[0].upper()] if found else []
