"""Text files, in the encodings that people and spreadsheets save them in."""

import codecs
import re
from contextlib import closing, suppress
from pathlib import Path

from assim.errors import InputError
from assim.observations.readers.containers import is_workbook, unpacked_blocks
from assim.observations.readers.limits import MOST_TEXT_BYTES
from assim.observations.readers.options import Options
from assim.observations.readers.workbook import sheet_as_csv

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text read as Shift-JIS gives lone characters between Latin letters, never words or these signs.
_JAPANESE = re.compile(
    "[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]{2}|[\u2100-\u30ff]|(?<![a-zA-Z])[\u4e00-\u9fff](?![a-zA-Z])"
)


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The content, or its first `count` bytes; unpacked, if the file is gzip, bzip2 or zip."""
    if count >= 0:
        with closing(unpacked_blocks(path, count)) as blocks:
            return next(blocks, b"")
    size = 0
    with suppress(OSError):  # reading names the fault
        size = path.stat().st_size
    if size > MOST_TEXT_BYTES:
        raise InputError(
            f"{path} has {size:,} bytes, and the limit for a text file is {MOST_TEXT_BYTES:,}; split it"
        )
    parts, total = [], 0
    for block in unpacked_blocks(path, max(size, 1 << 20)):
        parts.append(block)
        if (total := total + len(block)) > MOST_TEXT_BYTES:
            raise InputError(
                f"{path} unpacks to more than {MOST_TEXT_BYTES:,} bytes, the limit for a text file"
            )
    return b"".join(parts)


def _unmarked(content: bytes, code_pages: bool) -> str:
    head = content[:400]
    for encoding, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > len(high) / 2:
            return encoding
    if code_pages:
        try:
            content.decode()
        except UnicodeDecodeError:
            try:
                return "cp932" if _JAPANESE.search(content.decode("cp932")) else "cp1252"
            except UnicodeDecodeError:
                return "cp1252"
    return "utf-8"


def read_utf8(path: Path, encoding: str | None = None, code_pages: bool = False) -> bytes:
    """The text as UTF-8 without a byte-order mark, with every line ending in \\n.

    With `code_pages`, what is not Unicode is taken as Shift-JIS or Windows-1252. They agree on numbers, and
    a name that comes out wrong matches nothing in the state, so a wrong guess cannot pass unseen.
    """
    content = read_bytes(path)
    if encoding is not None or not content.isascii() or b"\0" in content[:400]:
        marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
        chosen = marked or encoding or _unmarked(content, code_pages)
        try:
            content = content.decode(chosen).replace("\ufeff", "").encode()
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r} for {path}") from None
        except UnicodeError as error:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            cure = "set encoding, or save" if code_pages else "save"
            raise InputError(f"{path}, line {line}: not {chosen} text; {cure} the file as UTF-8") from None
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content.rstrip(b"\x1a\0")  # DOS's end of file, and the padding that a crash leaves
    if (at := content.find(b"\0")) >= 0:
        line = content.count(b"\n", 0, at) + 1
        raise InputError(f"{path}, line {line}: a zero byte, so this is not a text file")
    return content


def read_sheet_or_text(path: Path, options: Options) -> bytes:
    """As `read_utf8`, for a table that may as well be in a workbook."""
    if is_workbook(path):
        return sheet_as_csv(path, options.get("sheet"), options.get("decimal", "."))
    return read_utf8(path, options.get("encoding"), code_pages=True)


def head_as_text(head: bytes) -> str:
    """A file's first bytes, well enough decoded to tell what it is. They may end within a character."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    whole_lines = head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1] or head
    text = head.decode(marked or _unmarked(whole_lines, code_pages=True), "replace")
    return text.replace("\ufeff", "").replace("\r", "\n")


def read_text(path: Path, encoding: str | None = None) -> str:
    """UTF-8, unless a byte-order mark or `encoding` says otherwise, with every line ending in \\n."""
    return read_utf8(path, encoding).decode()
