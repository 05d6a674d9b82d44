"""DART's binary observation sequences: Fortran records, each between two copies of its length."""

import re
import struct
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from assim.errors import InputError
from assim.observations.readers.limits import check_observation_count

_CONVERT = "convert it with DART's obs_sequence_tool and write_binary_obs_sequence = .false."


class Sequence(NamedTuple):
    types: dict[int, str]
    copies: list[str]
    flags: list[str]
    form: str  # the kind of location
    data: np.ndarray  # (observations, copies + flags)
    definitions: np.ndarray  # (observations, 4 + location): type, seconds, days, variance, location


def is_binary(head: bytes) -> bool:
    return head[:16] in (b"\x0c\0\0\0obs_sequence", b"\0\0\0\x0cobs_sequence")


def _records(content: bytes, order: str) -> Iterator[tuple[bytes, int]]:
    """Each record, and where the next begins."""
    at = 0
    while at < len(content):
        (size,) = struct.unpack_from(f"{order}I", content, at)
        if content[at + 4 + size : at + 8 + size] != content[at : at + 4]:
            raise ValueError
        at += size + 8
        yield content[at - 4 - size : at - 4], at


def _pattern(order: str, real: int, reals: int, location: int) -> re.Pattern[bytes]:
    """One observation. Some types add records of their own, so its end is told by the start of the next."""

    def record(size: int, group: bytes = b"(?:") -> bytes:
        marker = re.escape(struct.pack(f"{order}I", size))
        return b"%b%b.{%d})%b" % (marker, group, size, marker)

    data, links = b"(?:%b){%d}" % (record(real), reals), record(12)
    ending = b"%b%b(?=%b%b|\\Z)" % (record(8, b"("), record(real, b"("), data, links)
    return re.compile(
        b"(%b)%b%b%b.*?%b" % (data, links, record(location, b"("), record(4, b"("), ending), re.S
    )


def read_binary(content: bytes, path: Path) -> Sequence:
    order = "<" if content[0] else ">"
    records = _records(content, order)

    def take(count: int) -> list[bytes]:
        if len(taken := [record for record, _ in islice(records, count)]) < count:
            raise ValueError
        return taken

    try:
        listed = take(struct.unpack(f"{order}I", take(3)[2])[0])
        types = {struct.unpack_from(f"{order}i", one)[0]: one[4:].decode().strip() for one in listed}
        copies, flags, count, _ = struct.unpack(f"{order}4I", take(1)[0])
        labels = [label.decode(errors="replace").strip() for label in take(copies + flags)]
        _, at = next(records)
        sizes = [len(one) for one in take(copies + flags + 2)] if count else [8, 28]
    except (ValueError, StopIteration, struct.error):
        raise InputError(
            f"{path}: the header of this binary DART obs_seq file is cut short or damaged"
        ) from None
    check_observation_count(count, path)
    real, location = sizes[0] if copies + flags else 8, sizes[-1]
    # The file does not name its kind of location, and two numbers may be on a sphere or on a plane.
    form = {real: "loc1d", 3 * real: "loc3dxyz", 3 * real + 4: "loc3d"}.get(location)
    if form is None or real not in (4, 8):
        raise InputError(f"{path}: a binary file does not say what kind its locations are; {_CONVERT}")
    pattern, found = _pattern(order, real, copies + flags, location), []
    while match := pattern.match(content, at):
        found.append(match.groups())
        at = match.end()
    if len(found) != count or at != len(content):
        raise InputError(f"{path} declares {count} observations and holds {len(found)}; is it cut short?")
    floats, integers = f"{order}f{real}", f"{order}i4"
    layout = [
        ("data", [("before", integers), ("number", floats), ("after", integers)], (copies + flags,)),
        ("position", floats, (1 if form == "loc1d" else 3,)),
        ("vertical", integers, (int(form == "loc3d"),)),
        ("type_and_time", integers, (3,)),
        ("variance", floats, (1,)),
    ]
    table = np.frombuffer(b"".join(part for groups in found for part in groups), np.dtype(layout))
    if form == "loc3d" and (np.abs(table["position"][:, :2]) > [6.284, 1.571]).any():
        raise InputError(f"{path}: its locations are not longitudes and latitudes; {_CONVERT}")
    fields = [table[name] for name in ("type_and_time", "variance", "position", "vertical")]
    data, definitions = table["data"]["number"].astype(float), np.hstack(fields, dtype=float)
    return Sequence(types, labels[:copies], labels[copies:], form, data, definitions)
