"""Find a delimited file's delimiter, header and units row, under whatever title it has."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from assim.errors import InputError
from assim.observations.limits import MOST_COLUMNS
from assim.observations.settings import Settings
from assim.observations.table import ABSENT, column_key

SPACES, ONE_COLUMN = " ", "\x1f"  # as delimiters: runs of blanks, and none at all
_SAMPLE_LINES, _SAMPLE_BYTES = 1000, 1 << 22
_DATUM = re.compile(  # a number or a date, however it is written
    r"[-+−<>~'=\"]*[.,]?\d[\d\s.,:/'’+\-−eEdDTZ%\"年月日]*|\S*\d \d{1,2}:\d\d.*|[-+]?inf(inity)?"
    r"|(\d\d?[- ])?(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*[- ,\d]*\d{4}[ \d:]*|[\d-]+T\d.*"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|-+|%|°.*|deg.*|units?|utc|gmt|jst|yyyy.*|iso.*|.* since .*|[kcfsh]|[kcm]?m|[hk]?pa"
    r"|mbar|psu|pp[mbt]|[a-z]{1,3}\d?(/[a-z]{1,3}\^?\d?| [a-z]{1,3}\^?-\d)+",
    re.I,
)


@dataclass(frozen=True)
class Header:
    delimiter: str
    names: list[str]  # empty if the file starts with its data
    units: list[str]
    lines: int  # before the data
    width: int


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        line = line.replace("\t", " ").strip() if delimiter == SPACES else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = [unicodedata.normalize("NFKC", cell).replace("\u200b", "").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    return any(_DATUM.fullmatch(cell[:80]) for cell in cells) or all(cell.lower() in ABSENT for cell in cells)


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not line.upper().startswith("#N/A")


def _known(cells: list[str], expected: Collection[str]) -> int:
    return len({column_key(split_units(cell)[0]) for cell in cells} & {*expected})


def split_units(name: str) -> tuple[str, str]:
    """ "depth (m)" as "depth" and "m"."""
    parts = re.fullmatch(r"(.*?\S) ?[(\[]([^()\[\]]*)[)\]]", name) if len(name) < 200 else None
    return (parts[1], parts[2].strip()) if parts else (name, "")


def _try(
    lines: list[str], delimiter: str, expected: Collection[str], header_line: int | None
) -> tuple[tuple, Header] | None:
    """The header under this delimiter, with a rank for how well the file fits it."""
    rows = [
        (k, cells)
        for k, line in enumerate(lines)
        if (cells := _cells(line.lstrip("# ") if _is_comment(line) else line, delimiter))
    ]
    widths = [len(cells) for k, cells in rows if not _is_comment(lines[k]) and _is_data(cells)]
    width = Counter(widths[len(widths) // 2 :]).most_common(1)[0][0] if widths else 0
    if header_line is not None:
        at = next((n for n, (k, _) in enumerate(rows) if k == header_line - 1), None)
    else:
        named = [
            (_known(cells, expected) * (len(cells) >= width - 1), not _is_comment(lines[k]), -n)
            for n, (k, cells) in enumerate(rows)
        ]
        at = -max(named)[2] if rows and max(named)[0] else None
        if at is not None and max(named)[0] < 2 and _is_data(rows[at][1]):
            at = None  # a line such as "date,2020-01-31" above the table
    if at is None and header_line is None:
        first = next(
            (
                n
                for n, (k, cells) in enumerate(rows)
                if len(cells) >= width and _is_data(cells) and not _is_comment(lines[k])
            ),
            len(rows),
        )
        while first and _is_data(rows[first - 1][1]) and not _is_comment(lines[rows[first - 1][0]]):
            first -= 1
        at = first - 1
        if at > 0 and len(rows[at - 1][1]) >= max(width, len(rows[at][1])) and not _is_data(rows[at - 1][1]):
            at -= all(not cell or _UNIT.fullmatch(cell) for cell in rows[at][1])
        if at < 0 or (len(rows[at][1]) < width and _is_comment(lines[rows[at][0]])):
            fits = (width > 1 and widths.count(width) > 0.9 * len(widths)) or delimiter == ONE_COLUMN
            return ((0, False, width > 1), Header(delimiter, [], [], 0, width)) if fits and widths else None
    if at is None:
        return None
    (line, names), units = rows[at], []
    if at + 1 < len(rows) and not any(_DATUM.fullmatch(cell[:80]) for cell in rows[at + 1][1]):
        below = rows[at + 1][1]
        plain = not _is_comment(lines[rows[at + 1][0]]) and len(below) <= len(names) and below != names
        if plain and any(
            cell.lower() not in ABSENT and (len(names) > 2 or _UNIT.fullmatch(cell)) for cell in below
        ):
            line, units = rows[at + 1][0], [cell.strip("()[] ") for cell in below]
    known = _known(names, expected)
    if delimiter == SPACES and any(
        len(cells) != len(names)
        for k, cells in rows
        if k > line and _is_data(cells) and not _is_comment(lines[k])
    ):
        return None
    if delimiter != ONE_COLUMN and (len(names) < 2 or (len(names) < width and not known)):
        return None
    return (known, True, len(names) > 1), Header(delimiter, names, units, line + 1, len(names))


def find_header(content: bytes, path: Path, settings: Settings, expected: Collection[str]) -> Header:
    """`expected` are the keys of column names that would give the header away."""
    lines = content[:_SAMPLE_BYTES].decode(errors="ignore").split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    # Only as much as a few thousand cells: wide files have long lines.
    while len(lines) > 50 and sum(map(len, lines)) > 200_000:
        del lines[len(lines) // 2 :]
    if not any(line.strip() for line in lines):
        raise InputError(f"{path} is empty")
    if max(line.count(mark) for line in lines[:50] for mark in ",;\t|") >= MOST_COLUMNS:
        raise InputError(
            f"{path} has more than {MOST_COLUMNS:,} columns, which is the limit; give each step or "
            "observation a row"
        )
    delimiters = ["\t", ";", ",", "|", SPACES, ONE_COLUMN]
    if declared := re.fullmatch(r'"?sep=([\t -~])"?\W*', lines[0]):  # Excel's
        delimiters, lines[0] = [declared[1]], ""
    if settings.delimiter is not None:
        delimiters = [settings.delimiter, ONE_COLUMN]
    delimiters = [
        mark
        for mark in delimiters
        if mark in (ONE_COLUMN, settings.delimiter) or any(mark in line for line in lines)
    ] or [ONE_COLUMN]
    found = None
    # Most files show their header in the first few lines, and small files are read by the thousand.
    for sample in (lines[:30], lines):
        tried = filter(None, (_try(sample, mark, expected, settings.header_line) for mark in delimiters))
        found = max(tried, key=lambda ranked: ranked[0], default=None)
        if found and found[0][0] >= 2:
            break
    if found is None:
        raise InputError(f"{path}: cannot find the line with the column names; set header_line and delimiter")
    header = found[1]
    if not header.names and header.delimiter == settings.decimal != settings.delimiter:
        header = Header(ONE_COLUMN, [], [], 0, 1)
    unsettled = not header.names and header.delimiter == "," and not (settings.delimiter or settings.decimal)
    if unsettled and all(re.fullmatch(r"\s*([-+]?\d+(,\d+)?)?\s*", line) for line in lines):
        raise InputError(
            f"{path} could be two columns, or one with decimal commas; set delimiter = ',' or decimal = ','"
        )
    if not header.names and declared:
        return Header(header.delimiter, [], [], 1, header.width)
    return header
