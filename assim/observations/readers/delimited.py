"""CSV and its kin, as people and spreadsheets save them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import reduce
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from assim.errors import InputError
from assim.observations.readers.containers import is_workbook
from assim.observations.readers.header import ONE_COLUMN, SPACES, Header, find_header, split_units
from assim.observations.readers.numerals import any_true, holds, is_padded, plain_type, read_numerals
from assim.observations.readers.options import Options, asked_variables, listed, mapped_columns
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.table_checks import distinct_names
from assim.observations.readers.text import read_sheet_or_text
from assim.observations.table import (
    DATE_PARTS,
    EXPECTED,
    INTERVAL,
    POSITION_NAMES,
    RESERVED,
    TEXTUAL,
    TIME_NAMES,
    column_key,
)

_SAMPLE_BYTES = 1 << 16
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
        lines = io.StringIO(text, newline="\n")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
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

    def _irregular(self) -> list[pa.ChunkedArray]:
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

    def _parse(
        self, types: Mapping[int, pa.DataType], stop: int | None = None
    ) -> list[pa.ChunkedArray] | None:
        """By Arrow: columns of those types, and the rest as text. None if the body is not that regular."""
        content, header = self._content, self._header
        # Spreadsheets save empty columns on the right, and the header's empty cells are not counted.
        line, mark = content[self._start : content.find(b"\n", self._start)], header.delimiter.encode()
        spare = min(line.count(mark) + 1 - header.width, len(line) - len(line.rstrip(mark)))
        kinds = {str(k): types.get(k, pa.string()) for k in range(header.width + max(spare, 0))}
        try:
            columns = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(content)[self._start : stop]),
                pyarrow.csv.ReadOptions(use_threads=False, column_names=list(kinds)),
                pyarrow.csv.ParseOptions(delimiter=header.delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=kinds, null_values=[""], strings_can_be_null=True, check_utf8=False
                ),
            ).columns
        except pa.ArrowInvalid:
            return None
        overflows = any(column.null_count < len(column) for column in columns[header.width :])
        return None if overflows else columns[: header.width]

    def _regular(self, types: Mapping[int, pa.DataType]) -> list[pa.ChunkedArray] | None:
        if (columns := self._parse(types)) is None:
            return None
        if 0 not in types:
            repeated = pc.equal(columns[0], [*self._header.names, "#"][0])
            if any_true(pc.or_(pc.starts_with(columns[0], "#"), repeated)):
                return None
        # A stray quotation mark swallows lines, and one after a blank is kept.
        if self._content.find(b'"', self._start) >= 0:
            texts = [column for k, column in enumerate(columns) if k not in types]
            marks = (holds(column, mark) for column in texts for mark in '"\n')
            if self._content.count(b'"', self._start) % 2 or any(marks):
                return None
        return columns

    def columns(self, type_of: Callable[[int, pa.ChunkedArray], pa.DataType | None]) -> list[pa.ChunkedArray]:
        """Text; or in a large file, of the type that `type_of` sees in a column's first rows, if all are."""
        if self._keep_blank or self._header.delimiter in (SPACES, ONE_COLUMN):
            return self._irregular()
        stop = self._content.find(b"\n", self._start + _SAMPLE_BYTES)
        sample = self._parse({}, stop) if stop > 0 else None
        types = {k: kind for k, texts in enumerate(sample or ()) if (kind := type_of(k, texts))}
        return (self._regular(types) if types else None) or self._regular({}) or self._irregular()


def _names(header: Header, path: Path, wanted: Collection[str]) -> tuple[list[str], dict[str, str]]:
    """The columns' names, and the units that the header gives for some."""
    if not header.names:
        return ["y"] if header.width == 1 else [f"y{k}" for k in range(header.width)], {}
    names, units = [], []
    spellings = Counter(split_units(name)[0] for name in {*header.names})
    for k, written in enumerate(header.names):
        name, unit = split_units(written)
        if unit and (written in wanted or spellings[name] > 1):
            name = written
        names.append(name or f"Unnamed: {k}")
        units.append((header.units[k] if k < len(header.units) else "") or unit)
    names = distinct_names(names, path, wanted)
    return names, {name: unit for name, unit in zip(names, units, strict=True) if unit.strip("-–")}


def _is_blank(column: pa.ChunkedArray) -> pa.ChunkedArray:
    missing = pc.is_null(column)
    return pc.or_kleene(missing, pc.utf8_is_space(column)) if column.type == pa.string() else missing


def _rows_with_data(columns: list[pa.ChunkedArray], keep_blank: bool) -> np.ndarray:
    """Not blank rows, nor the sentences that may follow a table."""
    kept = np.ones(len(columns[0]), bool)
    if not keep_blank and all(any_true(_is_blank(column)) for column in columns):
        kept = ~np.array(reduce(pc.and_, map(_is_blank, columns)))
    footed = len(columns) > 1 and columns[0].type == pa.string()
    for row in range(len(kept) - 1, max(len(kept) - 50, 0), -1) if footed else ():
        first = (columns[0][row].as_py() or "").strip()
        if first and not re.match(r"\W*[^\W\d]{2,}:? [^\W\d]", first):
            break
        if not all(_is_blank(column[row]).as_py() for column in columns[1:]):
            break
        kept[row] &= not first
    return kept


def _textual(names: list[str], options: Options) -> set[str]:
    columns = options.get("columns", {})
    keys = {*TEXTUAL, *(column_key(name) for key in TEXTUAL for name in listed(columns.get(key)))}
    if "time_format" in options:
        mapped = (name for key in ("time", *INTERVAL) for name in listed(columns.get(key)))
        keys |= {*TIME_NAMES, *INTERVAL, *map(column_key, mapped)}
    return {name for name in names if column_key(name) in keys}


def _possible_labels(names: list[str], wanted: Collection[str], options: Options) -> set[str]:
    """The columns that nothing marks as quantities, in which 0372 and 372 may be two stations."""
    units = options.get("units")
    known = [
        *RESERVED,
        *EXPECTED,
        *DATE_PARTS,
        *POSITION_NAMES,
        *wanted,
        *(units if isinstance(units, Mapping) else ()),
    ]
    return {
        name for name in names if column_key(name) not in {column_key(split_units(own)[0]) for own in known}
    }


def read_table(path: Path, options: Options, keep_blank: bool = False) -> RawTable:
    content = read_sheet_or_text(path, options)
    if is_workbook(path):
        options = options | {"delimiter": ","}
    wanted = [*mapped_columns(options), *asked_variables(options)]
    expected = {*EXPECTED, *(column_key(split_units(name)[0]) for name in wanted)}
    header = find_header(content, path, options, expected)
    names, units = _names(header, path, wanted)
    textual = _textual(names, options)
    labels = set() if keep_blank else _possible_labels(names, wanted, options) - units.keys()
    plain_times = "calendar" not in options

    def type_of(k: int, sample: pa.ChunkedArray) -> pa.DataType | None:
        kind = (
            None
            if names[k] in textual
            else plain_type(sample, plain_times and column_key(names[k]) == "time")
        )
        return None if kind == pa.int64() and names[k] in labels else kind  # a later one may be padded

    body = _Body(content, header, path, keep_blank)
    columns = body.columns(type_of)
    kept = _rows_with_data(columns, keep_blank)
    if not kept.all():
        columns = [column.filter(pa.array(kept)) for column in columns]

    def place(row: int) -> str:
        return f"{path}, line {body.line_of(kept.nonzero()[0][row])}"

    cells = dict(zip(names, columns, strict=True))
    delimiter = header.delimiter
    if delimiter == ONE_COLUMN and holds(columns[0], ","):
        delimiter = ";"  # its commas separate nothing
    del columns
    textual |= {name for name in labels - textual if is_padded(cells[name])}
    words = {name: pc.utf8_trim_whitespace(cells.pop(name)) for name in textual}
    fills = [fill for fill in listed(options.get("fill_values")) if isinstance(fill, str)]
    cells = read_numerals(cells, options.get("decimal"), delimiter, fills, place) | words
    frame = pa.table({name: cells.pop(name) for name in names}).to_pandas(use_threads=False)
    if keep_blank:
        frame[BLANK_LINE] = np.array(body.blank, bool)[kept]
    frame.attrs = {"source": str(path)}
    return RawTable(frame, place, units)
