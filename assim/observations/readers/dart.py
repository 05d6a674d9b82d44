"""DART's observation sequences."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.observations.readers.dart_binary import is_binary, read_binary
from assim.observations.readers.limits import check_observation_count
from assim.observations.readers.options import Options, good_flags_for
from assim.observations.readers.raw_table import RawTable
from assim.observations.readers.text import read_bytes, read_utf8
from assim.observations.status import Status
from assim.observations.table import Place, mark

_MISSING = -888888.0
_VERTICALS = {-1: "elevation", 1: "model_level", 2: "pressure", 3: "height", 4: "scale_height"}
_LOCATIONS = {"loc1d": 1, "loc2d": 2, "loc2s": 2, "loc3dxyz": 3, "loc3d": 4}  # how many numbers each has
_WORST_GOOD_FLAG = 3  # DART's own default for input_qc_threshold
_FIRST_REAL_DAY = 36524  # of 1701; toy models count their days from 0
_RECORD = re.compile(r"^ *OBS +\d+ *\n", re.M)


def _header(text: str, path: Path) -> tuple[dict[int, str], list[str], list[str], int]:
    """The types by number, the names of the copies and of the quality flags, and how many records follow."""
    sizes = re.search(r"num_copies: *(\d{1,9})\s+num_qc: *(\d{1,9})\s+num_obs: *(\d{1,18})[^\n]*\n", text)
    if sizes is None or not text.lstrip().startswith("obs_sequence"):
        raise InputError(
            f"{path} does not begin as a DART obs_seq file does, with num_copies, num_qc and num_obs"
        )
    copies, flags, count = map(int, sizes.groups())
    check_observation_count(count, path)
    listed = re.findall(r"(?m)^ *(\d{1,9}) +(\S+) *$", text[: sizes.start()])
    types = {int(number): name for number, name in listed}
    labels = [line.strip() for line in text[sizes.end() :].splitlines()]
    if len(labels) <= copies + flags or not labels[copies + flags].startswith("first:"):
        raise InputError(f"{path}: the header does not name its {copies} copies and {flags} quality flags")
    return types, labels[:copies], labels[copies : copies + flags], count


def _value_copy(copies: list[str], options: Options, path: Path) -> int:
    if wanted := str(options.get("columns", {}).get("value", "")):
        found = [k for k, label in enumerate(copies) if label.split() == wanted.split()]
    else:
        found = [k for k, label in enumerate(copies) if re.search(r"\bobservations?\b", label, re.I)]
    if not found:
        hint = f"columns = {{value = ...}} names one: {suggest(wanted, copies)}"
        hint = hint if copies else "an obs_seq.in holds no values"
        raise InputError(f"{path} has no copy labelled {wanted or 'observation'!r}; {hint}")
    return found[0]


def _record(text: str, copies: int, flags: int, wanted: int) -> tuple[str, list[float]]:
    """The kind of location, and: value, flags, type, seconds, days, variance, location."""
    data, _, definition = text.partition("obdef")
    location, _, rest = definition.partition("kind")
    values, (form, *position), tail = data.split(), location.split(), rest.split()
    sized = len(position) == _LOCATIONS.get(form.lower(), len(position))
    if len(values) != copies + flags + 3 or not sized or len(tail) < 4:
        raise ValueError
    # Some types add lines of their own, but the last two are always the time and the error.
    if [len(line.split()) for line in rest.rstrip().rsplit("\n", 2)[-2:]] != [2, 1]:
        raise ValueError
    words = [values[wanted], *values[copies : copies + flags], tail[0], *tail[-3:], *position]
    return form.lower(), [float(word.replace("D", "E")) for word in words]


def _positions(form: str, numbers: np.ndarray) -> dict[str, np.ndarray | str]:
    if form in ("loc1d", "loc2d"):  # fractions of a periodic domain
        named = dict(zip("xy", numbers.T, strict=False))
        return {**named, **{f"{name}_units": "period" for name in named}}
    if form == "loc3dxyz":
        return dict(zip("xyz", numbers.T, strict=True))
    columns: dict[str, np.ndarray | str] = {
        "longitude": np.degrees(numbers[:, 0]),
        "latitude": np.degrees(numbers[:, 1]),
    }
    for code, name in _VERTICALS.items() if form == "loc3d" else ():
        if (own := numbers[:, 3] == code).any():
            columns[name] = np.where(own, numbers[:, 2], np.nan)
            if units := {"pressure": "Pa", "height": "m"}.get(name):
                columns[f"{name}_units"] = units
    return columns


def read_dart(path: Path, options: Options) -> RawTable:
    if not is_binary(read_bytes(path, 16)):
        return _read_ascii(path, options)
    found = read_binary(read_bytes(path), path)
    kept = [_value_copy(found.copies, options, path), *range(len(found.copies), found.data.shape[1])]
    numbers = np.hstack([found.data[:, kept], found.definitions])

    def place(row: int) -> str:
        return f"{path}, observation {row + 1}"

    return _table(numbers, found.form, found.types, found.flags, place, options)


def _read_ascii(path: Path, options: Options) -> RawTable:
    text = read_utf8(path, options.get("encoding"), code_pages=True).decode()
    spans = [found.span() for found in _RECORD.finditer(text)]
    types, copies, flags, count = _header(text[: spans[0][0]] if spans else text, path)
    if len(spans) != count:
        raise InputError(f"{path} declares {count} observations and holds {len(spans)}; is it cut short?")
    wanted = _value_copy(copies, options, path)

    def place(row: int) -> str:
        line = text.count("\n", 0, spans[row][0]) + 1
        return f"{path}, line {line}"

    form, numbers = "loc3d", np.empty((0, len(flags) + 9))
    for row, (_, start) in enumerate(spans):
        try:
            stop = spans[row + 1][0] if row + 1 < count else None
            own, record = _record(text[start:stop], len(copies), len(flags), wanted)
            if row == 0:
                form, numbers = own, np.empty((count, len(record)))
            numbers[row] = record
        except ValueError:
            raise InputError(
                f"{place(row)}: this DART record is incomplete, or holds something that is not a number"
            ) from None
        if own not in _LOCATIONS or own != form:
            raise InputError(
                f"{place(row)}: DART locations of type {own!r} cannot be read here; the types are "
                f"{', '.join(_LOCATIONS)}, one to a file"
            )
    return _table(numbers, form, types, flags, place, options)


def _table(
    numbers: np.ndarray, form: str, types: dict[int, str], flags: list[str], place: Place, options: Options
) -> RawTable:
    """Each row of `numbers` has what `_record` gives."""
    numbers[numbers == _MISSING] = np.nan
    value, *quality, kind, seconds, days, variance = numbers[:, : len(flags) + 5].T
    known = np.isin(kind, list(types)) | ((kind < 0) & (kind > -1e15))
    if not (sound := known & (np.abs(days) < 1e7) & (np.abs(seconds) < 1e9)).all():
        row = int(sound.argmin())
        unknown = f"type {kind[row]:g} is not in the file's header"
        raise InputError(f"{place(row)}: {'the time is missing or absurd' if known[row] else unknown}")
    time = days + seconds / 86400
    if len(days) and days.min() >= _FIRST_REAL_DAY:
        time = np.datetime64("1601-01-01", "s") + (days * 86400 + seconds).astype(np.int64)
    columns = {"time": time, "variable": pd.Series(kind).map(types).fillna("STATE")}
    columns |= {str(options.get("columns", {}).get("value", "value")): value, "error_variance": variance}
    frame = pd.DataFrame(columns | _positions(form, numbers[:, len(flags) + 5 :]))
    if (kind < 0).any():
        frame["flat_index"] = np.where(kind < 0, -kind - 1, np.nan)
    for label, values in zip(flags, quality, strict=True):
        incoming = "flag" not in frame and not label.lower().startswith("dart")
        frame["flag" if incoming else label] = values
    if "flag" in frame:
        usual = [name for name in frame["variable"].unique() if good_flags_for(options, name) is None]
        failing = (frame["flag"] > _WORST_GOOD_FLAG) & frame["variable"].isin(usual)
        mark(frame, failing.to_numpy(), Status.FLAGGED)
    return RawTable(frame, place, placeholders=True)
