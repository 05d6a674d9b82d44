"""Find a delimited file's delimiter, header and units row, under whatever title it has."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from assim.errors import InputError
from assim.observations.readers.limits import MOST_COLUMNS
from assim.observations.readers.options import Options, listed
from assim.observations.table import ABSENT, EXPECTED, column_key

SPACES, ONE_COLUMN = " ", "\x1f"  # as delimiters: runs of blanks, and none at all
_SAMPLE_LINES, _SAMPLE_BYTES = 1000, 1 << 22
_MOST_CELL_LINES = 20
_DATUM = re.compile(  # a number or a date, however it is written
    r"[-+−<>~'=\"]*[.,]?\d[\d\s.,:/'’+\-−eEdDTZ%\"年月日]*|\S*\d \d{1,2}:\d\d.*|[-+]?inf(inity)?"
    r"|(\d\d?[- ])?(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*[- ,\d]*\d{4}[ \d:]*|[\d-]+T\d.*"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|-+|%|°.*|deg.*|units?|utc|gmt|jst|yyyy.*|iso.*|.* since .*|[kcfsh]|[kcm]?m|[hk]?pa"
    r"|mbar|dbar|psu|pp[mbt]|k?cfs|cms|ft|feet|met(er|re)s?|kelvin|celsius|knots?|local|lst(/ldt)?"
    r"|[a-zμ]{1,4}\^?\d?(/[a-z]{1,3}\^?\d?| [a-z]{1,3}\^?-\d)+",
    re.I,
)
_PURE_NUMBERS = ("1", "1e-3", "0.001", "1e-6", "1e-9")  # as units


class Header(NamedTuple):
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


def _has_datum(cells: list[str]) -> bool:
    return any(_DATUM.fullmatch(cell[:80]) for cell in cells)


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not re.match(r"#(N/A|[A-Z/0]+!)", line)  # a spreadsheet's errors


class _Row(NamedTuple):
    line: int  # counted from 0
    last: int  # a later one, if a quoted cell holds line breaks
    cells: list[str]
    comment: bool
    data: bool


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, int, str]]:
    """The first line, last line and text of each, with a blank for a line break in a quoted cell."""
    opens = re.compile(f'(^|{re.escape(delimiter)}) *"([^"]|"")*$')
    first = 0
    while first < len(lines):
        last, line = first, lines[first]
        if line.count('"') % 2 and opens.search(line) and not _is_comment(line):
            later = range(first + 1, min(first + _MOST_CELL_LINES, len(lines)))
            last = next((k for k in later if lines[k].count('"') % 2), first)
        yield first, last, " ".join(lines[first : last + 1])
        first = last + 1


def _rows(lines: list[str], delimiter: str, fills: Collection[str]) -> list[_Row]:
    rows = []
    for first, last, line in _records(lines, delimiter):
        comment = _is_comment(line)
        if cells := _cells(line.lstrip("# ") if comment else line, delimiter):
            if fills and all(cell.lower() in fills or cell.lower() in ABSENT for cell in cells):
                cells = ["NA"] * len(cells)  # a missing step, though its M could be metres
            data = _has_datum(cells) or all(cell.lower() in ABSENT for cell in cells)
            rows.append(_Row(first, last, cells, comment, data and not comment))
    return rows


def _known(cells: list[str], expected: Collection[str]) -> int:
    return len({column_key(split_units(cell)[0]) for cell in cells} & {*expected})


def split_units(name: str) -> tuple[str, str]:
    """A heading such as depth (m), as its name and its units."""
    parts = re.fullmatch(r"(.*?\S) ?[(\[]([^()\[\]]*)[)\]]", name) if len(name) < 200 else None
    return (parts[1], parts[2].strip()) if parts else (name, "")


def _by_names(rows: list[_Row], width: int, expected: Collection[str]) -> int | None:
    """The row with the most names that are expected, the first of equals."""
    ranks = [
        (_known(row.cells, expected), not row.comment, -n)
        for n, row in enumerate(rows)
        if len(row.cells) >= width - 1
    ]
    known, _, n = max(ranks, default=(0, False, 0))
    # Not a line such as "date,2020-01-31" above the table.
    return -n if known > 1 or (known and not (rows[-n].data and len(rows[-n].cells) < 3)) else None


def _above_data(rows: list[_Row], width: int) -> int | None:
    """The last row of text before the data, or the one before that if it is a row of units."""
    at = next((n for n, row in enumerate(rows) if row.data and len(row.cells) >= width), len(rows)) - 1
    while at >= 0 and rows[at].data:
        at -= 1
    if at > 0 and not rows[at - 1].data and len(rows[at - 1].cells) >= max(width, len(rows[at].cells)):
        # Nor is a mistyped first value the header of a single column.
        follows = rows[at].line == rows[at - 1].line + 1
        mistyped = width == 1 and follows and re.search(r"\d\.\d|^\w+ \d+$", rows[at].cells[0])
        at -= bool(mistyped) or all(not cell or _UNIT.fullmatch(cell) for cell in rows[at].cells)
    return None if at < 0 or (rows[at].comment and len(rows[at].cells) < width) else at


def _is_units(row: _Row, names: list[str], below: list[str]) -> bool:
    if len(row.cells) > len(names) or row.cells == names:
        return False
    if row.comment or _has_datum(row.cells):
        # It may be a remark or the first data, so it must have units over numbers, and no number but CF's.
        over = [cell for cell, under in zip(row.cells, below, strict=False) if _has_datum([under])]
        named = [cell for cell in over if len(cell) > 1 and _UNIT.fullmatch(cell) and cell.strip("-")]
        others = [cell for cell in row.cells if cell not in _PURE_NUMBERS]
        if row.comment:
            named += [cell for cell in over if cell in ("m", "K", "s", "%")]
            return bool(named) and not _has_datum(others) and len(row.cells) == len(names)
        return bool(named) and not _has_datum(others)
    if len(names) > 1 and _known(names, EXPECTED) and all(not cell.strip("-") for cell in row.cells):
        return True
    return any(cell.lower() not in ABSENT and (len(names) > 2 or _UNIT.fullmatch(cell)) for cell in row.cells)


def _try(
    lines: list[str], delimiter: str, expected: Collection[str], options: Options
) -> tuple[tuple, Header] | None:
    """The header under this delimiter, with a rank for how well the file fits it."""
    fills = {fill.lower() for fill in listed(options.get("fill_values")) if isinstance(fill, str)} - ABSENT
    rows, header_line = _rows(lines, delimiter, fills), options.get("header_line")
    widths = [len(row.cells) for row in rows if row.data]
    width = Counter(widths[len(widths) // 2 :]).most_common(1)[0][0] if widths else 0
    if header_line is not None:
        at = next((n for n, row in enumerate(rows) if row.line == header_line - 1), None)
    elif (at := _by_names(rows, width, expected)) is None:
        at = _above_data(rows, width)
    if at is None:
        fits = (width > 1 and widths.count(width) > 0.9 * len(widths)) or delimiter == ONE_COLUMN
        headless = Header(delimiter, [], [], 0, width)
        return ((0, False, width > 1), headless) if fits and widths and not header_line else None
    line, names, units = rows[at].last, rows[at].cells, []
    if at + 1 < len(rows) and _is_units(rows[at + 1], names, rows[min(at + 2, len(rows) - 1)].cells):
        line, units = rows[at + 1].last, [cell.strip("()[] ") for cell in rows[at + 1].cells]
    known = _known(names, expected)
    count = len(names) + (delimiter != SPACES and lines[line].endswith(delimiter))
    if delimiter == SPACES and any(len(row.cells) != count for row in rows if row.data and row.line > line):
        return None
    if delimiter != ONE_COLUMN and (count < 2 or (count < width and not known)):
        return None
    return (known, True, count > 1), Header(delimiter, names, units, line + 1, len(names))


def _check_clear(header: Header, lines: list[str], path: Path, options: Options) -> None:
    if header.names:
        dashed = header.width == 1 and lines[header.lines : header.lines + 1] == ["-"]
        if dashed and "-" not in listed(options.get("fill_values")):
            raise InputError(
                f"{path}, line {header.lines + 1}: this dash may be a unit or a missing value; delete it, "
                "or set fill_values = '-'"
            )
        return
    first, counted = _cells(lines[0], header.delimiter), [str(k) for k in range(header.width)]
    if "header_line" not in options and first in (counted, ["", *counted[:-1]]):
        raise InputError(
            f"{path}: line 1 may be data, or columns numbered by pandas; set header_line = 0 or 1"
        )
    unsettled = header.delimiter == "," and not (options.get("delimiter") or options.get("decimal"))
    if unsettled and all(re.fullmatch(r"\s*([-+]?\d+(,\d+)?)?\s*", line) for line in lines):
        raise InputError(
            f"{path} could be two columns, or one with decimal commas; set delimiter = ',' or decimal = ','"
        )


def find_header(content: bytes, path: Path, options: Options, expected: Collection[str]) -> Header:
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
    if "delimiter" in options:
        delimiters = [options["delimiter"], ONE_COLUMN]
    else:
        present = [mark for mark in delimiters if mark == ONE_COLUMN or any(mark in line for line in lines)]
        delimiters = present or [ONE_COLUMN]
    # Most files show their header in the first few lines, and small files are read by the thousand.
    for sample in (lines[:30], lines):
        tried = filter(None, (_try(sample, mark, expected, options) for mark in delimiters))
        found = max(tried, key=lambda ranked: ranked[0], default=None)
        if found and found[0][0] >= 2:
            break
    if found is None:
        raise InputError(f"{path}: cannot find the line with the column names; set header_line and delimiter")
    header = found[1]
    if not header.names and header.delimiter == options.get("decimal") != options.get("delimiter"):
        header = Header(ONE_COLUMN, [], [], 0, 1)
    _check_clear(header, lines, path, options)
    return header._replace(lines=1) if declared and not header.names else header
