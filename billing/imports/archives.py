"""Compressed files, read as the file that they hold."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from typing import BinaryIO, cast

from billing.imports.text import empty, unreadable

_STREAMS = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_OTHERS = rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\x00 ]"
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}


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
