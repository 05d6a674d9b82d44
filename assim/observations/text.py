"""Delimited text, as people and spreadsheets save it."""

import codecs
import csv
import io
import re
import warnings
from pathlib import Path

import pandas as pd

from assim.errors import InputError
from assim.observations.table import Place

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, encoding: str | None = None) -> str:
    """UTF-8, unless a byte-order mark or `encoding` says otherwise, with every line ending in \\n."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r} for {path}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not {error.encoding} text; save the file as UTF-8") from None
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_delimited(path: Path) -> tuple[pd.DataFrame, Place]:
    """The table under the first line, without blank rows, and a function that gives a row's line."""
    text = read_text(path)
    header = text[: text.find("\n")]
    delimiter = max(",;\t|", key=header.count)
    decimal = "," if delimiter != "," and re.search(r"\d,\d", text[:100_000]) else "."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.StringIO(text),
                sep=delimiter,
                decimal=decimal,
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                float_precision="round_trip",
                low_memory=False,
            )
    except (ValueError, csv.Error, pd.errors.ParserWarning) as error:
        raise InputError(f"{path}: {str(error).strip().splitlines()[0]}") from None
    frame = frame.dropna(how="all")
    lines = frame.index.to_numpy() + 2
    frame.attrs["source"] = str(path)
    return frame, lambda row: f"{path}, line {lines[row]}"
