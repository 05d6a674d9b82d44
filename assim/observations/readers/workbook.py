"""An Excel sheet as the text of a CSV file, so that one reader finds the header and the units of both."""

import csv
import datetime
import io
import warnings
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

from assim.errors import InputError, suggest
from assim.observations.readers.limits import MOST_TEXT_BYTES


def _text(value: Any, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(value).replace(".", decimal)
        # A fourth digit, since 1.234 could be a whole number with its thousands marked.
        return text + "0" * (text[-4:-3] == decimal and "e" not in text)
    if isinstance(value, datetime.timedelta):  # a time of day from 24:00 on
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(value).splitlines())  # so that a line's number is its row's


def _holds(sheet: Any, kinds: tuple[type, ...]) -> bool:
    return any(isinstance(value, kinds) for row in sheet.iter_rows(values_only=True) for value in row)


def _choose(book: Any, name: str | None, path: Path) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
    if name is not None:
        if name not in sheets:
            raise InputError(f"{path} has no sheet {name!r}; {suggest(name, sheets)}")
        return sheets[name]
    shown = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    filled = [title for title in shown if _holds(sheets[title], (int, float))]  # not a sheet of notes
    filled = filled or [title for title in shown if _holds(sheets[title], (str,))]
    if len(filled) > 1:
        raise InputError(f"{path} has the sheets {', '.join(map(repr, filled))}; set sheet to one of them")
    if not filled:
        raise InputError(f"{path} is empty")
    return sheets[filled[0]]


def sheet_as_csv(path: Path, name: str | None, decimal: str = ".", rows: int | None = None) -> bytes:
    """The sheet of that name, or the only one that has numbers; its first `rows`, or all."""
    import openpyxl

    text = io.StringIO()
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_TEXT_BYTES:
                raise InputError(f"{path} unpacks to more than {MOST_TEXT_BYTES:,} bytes; split it")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and the like that it drops
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            cells = islice(_choose(book, name, path).iter_rows(values_only=True), rows)
            table = [[_text(value, decimal) for value in row] for row in cells]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # from the archive, the XML parser or the library
        raise InputError(f"cannot read {path} as an Excel workbook: {error!r}") from error
    width = max(map(len, table), default=0)
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in table)
    return text.getvalue().encode()
