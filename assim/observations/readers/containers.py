"""Files that hold another: gzip, bzip2, and a zip archive of one file."""

import bz2
import gzip
import re
import tempfile
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from assim.errors import InputError
from assim.observations.readers import limits

ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"
_BZIP2 = re.compile(rb"BZh[1-9]1AY&SY")
_BLOCK = 1 << 24


def stored_head(path: Path, count: int = 10) -> bytes:
    """The first bytes, as they are on the disk."""
    with _faults(path), path.open("rb") as file:
        return file.read(count)


def is_workbook(path: Path) -> bool:
    if stored_head(path, 4) != ZIP or not zipfile.is_zipfile(path):
        return False
    with _faults(path), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def is_packed(path: Path) -> bool:
    head = stored_head(path)
    return head.startswith((ZIP, GZIP)) or bool(_BZIP2.match(head))


@contextmanager
def _faults(path: Path) -> Iterator[None]:
    try:
        yield
    except zipfile.BadZipFile:
        raise InputError(
            f"{path} is a zip archive or an Excel workbook that is cut short or damaged"
        ) from None
    except (OSError, EOFError, zlib.error, RuntimeError) as error:  # the last is for a zip's password
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
    if "mimetype" in names or "xl/workbook.bin" in names:
        raise InputError(f"{path} is an office document, but no .xlsx workbook; save the sheet as that")
    if len(names) != 1:
        raise InputError(f"{path} is a zip archive of {len(names)} files; unpack it, and name those to read")
    return names[0]


def unpacked_blocks(path: Path, size: int = _BLOCK) -> Generator[bytes, None, None]:
    """What the file holds, in blocks of this size."""
    head = stored_head(path)
    with _faults(path), ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        if head.startswith(ZIP):
            archive = stack.enter_context(zipfile.ZipFile(file))
            file = archive.open(_only_member(archive, path))
        elif head.startswith(GZIP):
            file = gzip.GzipFile(fileobj=file)
        elif _BZIP2.match(head):
            file = bz2.BZ2File(file)
        stack.enter_context(file)
        while block := file.read(size):
            yield block


@contextmanager
def unpacked_file(path: Path) -> Iterator[Path]:
    """For a library that needs a plain file: this one, or a temporary copy of what it holds."""
    if not is_packed(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="assim-") as folder:
        copy = Path(folder, path.name)
        with _faults(path), copy.open("wb") as file:
            for block in unpacked_blocks(path):
                if file.tell() + len(block) > limits.MOST_UNPACKED_BYTES:
                    raise InputError(
                        f"{path} unpacks to more than {limits.MOST_UNPACKED_BYTES:,} bytes; unpack it first"
                    )
                file.write(block)
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from error.__cause__
