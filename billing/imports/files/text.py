"""A file's bytes as numbered lines: unpacked if it is compressed, and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import BinaryIO, cast

from billing.errors import InvalidInput

MAX_LINE = 100_000
# Stands for bytes that could not be decoded. No event may contain a lone surrogate.
UNDECODABLE = "\udcff"
codecs.register_error("tallyd.mark", lambda error: (UNDECODABLE, getattr(error, "end", 0)))

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_BEYOND_ASCII = re.compile("[^\x00-\x7f\udcff]")
# Western text has accents here and there; other scripts are runs of high bytes.
_OTHER_SCRIPT = re.compile("[^\x00-\x7f]{4}")

Lines = Iterator[tuple[int, str]]
# A line's number, and its fields or what is wrong with it.
Row = tuple[int, dict[str, object] | str]

_STREAMS = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_OTHERS = rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\x00 ]"
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}


class EmptyFile(InvalidInput):
    """A file with nothing in it. The call was right, and whatever wrote the file has failed."""

    exit_code = 1


def empty(what: str = "The file") -> EmptyFile:
    return EmptyFile("empty_file", f"{what} is empty. Nothing was imported.")


def unreadable(message: str) -> InvalidInput:
    return InvalidInput("unreadable_file", f"{message} Nothing was imported.")


def damage(text: str) -> str | None:
    if len(text) >= MAX_LINE:
        return f"longer than {MAX_LINE:,} characters"
    if UNDECODABLE in text:
        return "holds bytes that are not text in the file's encoding (see --encoding)"
    return None


def find_encoding(file: BinaryIO, given: str | None) -> str:
    file.seek(0)
    head = file.read(4096)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if given:
        try:
            b"test".decode(given, "tallyd.mark")
        except (LookupError, ValueError):
            raise unreadable(f"--encoding: {given!r} is not known. Try cp1250.") from None
        return given
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    # A damaged line must not turn a UTF-8 file's other lines into Windows-1252.
    balance, foreign = 0, None
    for number, line in numbered_lines(file, "utf-8"):
        if not line.isascii():
            balance += -1 if UNDECODABLE in line else bool(_BEYOND_ASCII.search(line))
            if foreign is None and _OTHER_SCRIPT.search(line):
                foreign = number
    if balance >= 0:
        return "utf-8"
    if foreign:
        raise unreadable(
            f"Line {foreign}: this is not UTF-8, and does not look like Windows-1252. "
            "Name the file's encoding, such as --encoding cp1251."
        )
    return "cp1252"


@contextmanager
def opened(file: BinaryIO, encoding: str) -> Iterator[io.TextIOWrapper]:
    """The text from its start. The file stays open."""
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, "tallyd.mark", newline="")
    try:
        yield text
    except UnicodeError as error:
        raise unreadable(f"--encoding: the file is not {encoding}: {error}.") from None
    finally:
        if not file.closed:
            text.detach()


def numbered_lines(file: BinaryIO, encoding: str) -> Generator[tuple[int, str], None, None]:
    """A file's lines from its start, with their endings, each cut off at MAX_LINE characters."""
    with opened(file, encoding) as text:
        number = 0
        while line := text.readline(MAX_LINE):
            rest = line
            while len(rest) == MAX_LINE and rest[-1] not in "\r\n":
                rest = text.readline(MAX_LINE)
            number += 1
            # Files that were joined have marks in the middle; DOS ends a file with Ctrl-Z.
            yield number, line.lstrip("\ufeff\x1a")


def unpacked(file: BinaryIO) -> BinaryIO:
    try:
        inner = _member(file)
        # Read through once, so that damage shows before anything is imported.
        while inner is not file and inner.read(1 << 20):
            pass
    except (
        OSError,
        EOFError,
        RuntimeError,
        ValueError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise unreadable(f"The file is compressed, and cannot be unpacked: {error}.") from None
    if re.match(_OTHERS, first_bytes(inner)):
        raise unreadable("The file is an unsupported kind of archive. Unpack it first.")
    return inner


def first_bytes(file: BinaryIO) -> bytes:
    file.seek(0)
    head = file.read(512)
    file.seek(0)
    return head


def _member(file: BinaryIO) -> BinaryIO:
    head = first_bytes(file)
    for magic, unpack in _STREAMS.items():
        if re.match(magic, head):
            return cast(BinaryIO, unpack(file))  # type: ignore[operator]
    if not head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return file
    archive = zipfile.ZipFile(file)
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return file
    # macOS adds files of its own.
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
    if not names:
        raise empty()
    if len(names) != 1:
        raise unreadable(f"The file is a zip archive of {len(names)} files. Unpack it first.")
    return cast(BinaryIO, archive.open(names[0]))
