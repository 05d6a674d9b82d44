"""CSV and its kin, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from assim.errors import InputError
from assim.observations.formats.header import ONE_COLUMN, SPACES, Header, find_header, split_units
from assim.observations.formats.numerals import read_numerals
from assim.observations.settings import Settings, listed
from assim.observations.table import EXPECTED, TEXTUAL, Place, column_key
from assim.observations.text import read_utf8

BLANK_LINE = "blank line"  # a column that says which rows were that, when they are kept


class _Body:
    """The lines under the header. A regular body is parsed by Arrow, and any other a record at a time."""

    def __init__(self, content: bytes, header: Header, path: Path, keep_blank: bool) -> None:
        self._content, self._header, self._path, self._keep_blank = content, header, path, keep_blank
        self._start = 0
        for _ in range(header.lines):
            self._start = content.find(b"\n", self._start) + 1 or len(content)
        self.blank: list[bool] = []

    def _is_note(self, cells: list[str]) -> bool:
        first = cells[0].strip()
        if first.startswith("#") and (len(cells) < self._header.width or re.match(r"#+( |$)", first)):
            return True
        return bool(self._header.names) and [cell.strip() for cell in cells] == self._header.names

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Each record's line and cells; none for a blank line."""
        delimiter, text = self._header.delimiter, self._content[self._start :].decode()
        if self._keep_blank:
            text = re.sub(r"(?m)^ +$" if delimiter == "\t" else r"(?m)^[ \t]+$", "", text)
        if delimiter == SPACES:
            text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
        elif '" ' in text:
            text = re.sub(f'" +(?={re.escape(delimiter)}|\n|$)', '"', text)
        reader = csv.reader(
            io.StringIO(text, newline="\n"), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        line = self._header.lines + 1
        try:
            for cells in reader:
                if self._keep_blank if not cells else not self._is_note(cells):
                    yield line, cells
                line = self._header.lines + reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{self._path}, line {line}: a quotation mark is not closed, or a cell is too long ({error})"
            ) from None

    def line_of(self, row: int) -> int:
        return next(line for k, (line, _) in enumerate(self.records()) if k == row)

    def _irregular(self) -> list[Any]:
        width, rows = self._header.width, []
        for line, cells in self.records():
            if any(cell.strip() for cell in cells[width:]):
                comma = "; with decimal commas, put numbers in quotes" * (self._header.delimiter == ",")
                raise InputError(
                    f"{self._path}, line {line}: {len(cells)} cells under {width} column names{comma}"
                )
            self.blank.append(not cells)
            rows.append(cells[:width] + [""] * (width - len(cells)))
        return [pa.chunked_array([[row[k] or None for row in rows]], pa.string()) for k in range(width)]

    def _regular(self) -> list[Any] | None:
        content, header = self._content, self._header
        if self._keep_blank or header.delimiter in (SPACES, ONE_COLUMN) or self._start == len(content):
            return None
        # Spreadsheets save empty columns on the right, and the header's empty cells are not counted.
        line = content[self._start : content.find(b"\n", self._start)]
        spare = min(
            line.count(header.delimiter.encode()) + 1 - header.width,
            len(line) - len(line.rstrip(header.delimiter.encode())),
        )
        names = [str(k) for k in range(header.width + max(spare, 0))]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(content)[self._start :]),
                pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=1 << 22),
                pyarrow.csv.ParseOptions(delimiter=header.delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = table.columns
        if any(column.null_count < len(column) for column in columns[header.width :]):
            return None
        notes = pc.or_(
            pc.starts_with(columns[0], "#"), pc.equal(columns[0], header.names[0] if header.names else "#")
        )
        if pc.any(notes).as_py():
            return None
        if content.find(b'"', self._start) >= 0:  # a stray one swallows lines, and one after a blank is kept
            marks = (
                pc.or_(pc.match_substring(column, '"'), pc.match_substring(column, "\n"))
                for column in columns
            )
            if content.count(b'"', self._start) % 2 or any(pc.any(found).as_py() for found in marks):
                return None
        return columns[: header.width]

    def columns(self) -> list[Any]:
        return self._regular() or self._irregular()


def _names(header: Header, path: Path, wanted: Collection[str]) -> tuple[list[str], dict[str, str]]:
    """The columns' names, and the units that the header gives for some."""
    if not header.names:
        return ["y"] if header.width == 1 else [f"y{k}" for k in range(header.width)], {}
    names, units = [], {}
    bare = [split_units(name)[0] for name in header.names]
    for k, written in enumerate(header.names):
        name, unit = split_units(written)
        if unit and (written in wanted or bare.count(name) > 1):
            name = written
        names.append(name or f"Unnamed: {k}")
        unit = (header.units[k] if k < len(header.units) else "") or unit
        if unit.strip("-–"):
            units[names[-1]] = unit
    if len({*names}) < len(names):
        raise InputError(
            f"{path}: column {next(name for name in names if names.count(name) > 1)!r} appears twice"
        )
    return names, units


def _rows_with_data(columns: list[Any], keep_blank: bool) -> np.ndarray:
    """Not blank rows, nor the sentences that may follow a table."""
    kept = np.ones(len(columns[0]), bool)
    if not keep_blank and all(
        pc.any(pc.or_kleene(pc.is_null(one), pc.utf8_is_space(one))).as_py() for one in columns
    ):
        filled = reduce(pc.or_kleene, (pc.invert(pc.utf8_is_space(column)) for column in columns))
        kept = np.array(pc.fill_null(filled, False))
    for row in range(len(kept) - 1, max(len(kept) - 50, 0), -1) if len(columns) > 1 else ():
        first, *others = ((column[row].as_py() or "").strip() for column in columns)
        if any(others) or (first and not re.match(r"\W*[^\W\d]{2,}:? [^\W\d]", first)):
            break
        kept[row] &= not first
    return kept


def read_table(path: Path, settings: Settings, keep_blank: bool = False) -> tuple[pd.DataFrame, Place]:
    """The table, with units from its header in `attrs`, and a function that gives a row's line."""
    content = read_utf8(path, settings.encoding, code_pages=True)
    wanted = [*settings.mapped, *listed(settings.variables), *settings.rename]
    header = find_header(
        content, path, settings, {*EXPECTED, *(column_key(split_units(name)[0]) for name in wanted)}
    )
    body = _Body(content, header, path, keep_blank)
    columns = body.columns()
    names, units = _names(header, path, wanted)
    kept = _rows_with_data(columns, keep_blank)
    if not kept.all():
        columns = [column.filter(pa.array(kept)) for column in columns]

    def place(row: int) -> str:
        return f"{path}, line {body.line_of(kept.nonzero()[0][row])}"

    textual = {*TEXTUAL, *(column_key(name) for key in TEXTUAL for name in listed(settings.columns.get(key)))}
    if settings.time_format is not None:
        textual |= {
            "time",
            "date",
            "datetime",
            "timestamp",
            *map(column_key, listed(settings.columns.get("time"))),
        }
    texts = dict(zip(names, columns, strict=True))
    del columns
    words = {name: pc.utf8_trim_whitespace(texts.pop(name)) for name in names if column_key(name) in textual}
    fills = [fill for fill in listed(settings.fill_values) if isinstance(fill, str)]
    delimiter = (
        ";"
        if header.delimiter == ONE_COLUMN
        and any(pc.any(pc.match_substring(one, ",")).as_py() for one in texts.values())
        else header.delimiter
    )
    read = read_numerals(texts, settings.decimal, delimiter, fills, place) | words
    del texts
    frame = pa.table({name: read.pop(name) for name in names}).to_pandas(use_threads=False)
    if keep_blank:
        frame[BLANK_LINE] = np.array(body.blank, bool)[kept]
    frame.attrs = {"source": str(path), "units": units}
    return frame, place
