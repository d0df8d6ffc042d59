"""A program that copies a workbook's filled cells, as text, into an SQLite file.

It runs in a process of its own, because calamine answers some cells with a Rust panic, which
prints a backtrace that Python cannot suppress. It imports nothing of tallyd, to start quickly.

calamine allocates the whole rectangle between a sheet's outermost cells, which is gigabytes for one
stray cell. So it is given a copy of an .xlsx or .xlsb whose cells are packed together. An .xls is
read by xlrd, which has ragged rows, and an .ods is plain XML whose values need no decoding.
"""

import re
import shutil
import sqlite3
import struct
import sys
from array import array
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import IO
from xml.etree.ElementTree import Element, ParseError, iterparse
from xml.sax.saxutils import escape
from zipfile import ZipFile

import xlrd  # type: ignore[import-untyped]
from python_calamine import CalamineSheet, CalamineWorkbook, SheetVisibleEnum

# A row and a column, both from 1, and the value. That is None for an error such as #DIV/0!.
Cell = tuple[int, int, object]
# A name, whether it is visible, and the cells, which must be read before the next sheet.
Sheet = tuple[str, bool, Iterator[Cell]]


def copy_cells(workbook: Path, database: Path, only: str | None) -> None:
    """Every sheet's name, and the cells of the sheet `only`, or else of the visible ones."""
    with closing(sqlite3.connect(database)) as db, db:
        db.executescript(
            """PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
               CREATE TABLE sheets (id INTEGER PRIMARY KEY, name, visible);
               CREATE TABLE cells (sheet, row, col, text, PRIMARY KEY (sheet, row, col)) WITHOUT ROWID"""
        )
        for id, (name, visible, cells) in enumerate(_sheets(workbook)):
            db.execute("INSERT INTO sheets VALUES (?, ?, ?)", (id, name, visible))
            if visible if only is None else name == only:
                db.executemany(
                    "INSERT OR REPLACE INTO cells VALUES (?, ?, ?, ?)",
                    ((id, row, col, _text(value)) for row, col, value in cells if value != ""),
                )


def _text(value: object) -> str | None:
    if isinstance(value, date | time):
        return value.isoformat()
    if not isinstance(value, float):
        return None if value is None else str(value)
    # A spreadsheet keeps 15 digits. Beyond them an id is lost, and this form says so.
    if abs(value) >= 1e15:
        return f"{value:.15E}"
    # Never three decimals, which could be taken for thousands.
    return str(int(value)) if value.is_integer() else f"{value:.10f}"


def _sheets(path: Path) -> Iterator[Sheet]:
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    if not is_zip:
        yield from _xls_sheets(path)
        return
    with ZipFile(path) as archive:
        if "content.xml" in archive.namelist():
            yield from _ods_sheets(archive.open("content.xml"))
        else:
            yield from _packed_sheets(archive, path)


def _local(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _elements(xml: IO[bytes], *whole: str) -> Iterator[Element]:
    """XML elements: those named `whole` once complete, others at their start. None is kept."""
    parents: list[Element] = []
    current = None
    for event, element in iterparse(xml, ("start", "end")):
        if current is None and event == "start":
            parents.append(element)
            if _local(element) in whole:
                current = element
            else:
                yield element
        elif event == "end" and (current is None or current is element):
            if current is not None:
                yield element
            current = None
            parents.pop()
            if parents:
                parents[-1].remove(element)


# .xlsx and .xlsb


class _Packing:
    """Where the cells of a packed sheet came from. Its first cell has this packing's number."""

    def __init__(self, number: int) -> None:
        self.number = number
        # With one cell in a row, a value that calamine cannot convert costs only itself.
        self.width = 1
        self.rows, self.cols = array("I"), array("I")
        # calamine would give these as empty cells.
        self.errors: list[Cell] = []

    def add(self, row: int, col: int) -> None:
        self.rows.append(row)
        self.cols.append(col)


def _packed_sheets(archive: ZipFile, path: Path) -> Iterator[Sheet]:
    binary = "xl/workbook.bin" in archive.namelist()
    packed = path.with_name("packed.xlsb" if binary else "packed.xlsx")
    packings: list[_Packing] = []
    with ZipFile(packed, "w") as copy:
        for member in archive.infolist():
            with (
                archive.open(member) as part,
                copy.open(member.filename, "w", force_zip64=True) as out,
            ):
                if pack := _packer(part):
                    packings.append(packing := _Packing(len(packings)))
                    if binary:
                        # calamine stops at row 2^20 of an .xlsb, whose cells take 11 bytes or more.
                        packing.width += member.file_size // (10 << 20)
                    out.writelines(pack(part, packing))
                else:
                    shutil.copyfileobj(part, out)
    book = CalamineWorkbook.from_path(packed)

    def cells(name: str) -> Iterator[Cell]:
        yield from _unpacked(book.get_sheet_by_name(name), packings)

    for sheet in book.sheets_metadata:
        yield sheet.name, sheet.visible == SheetVisibleEnum.Visible, cells(sheet.name)


def _packer(part: IO[bytes]) -> Callable[[IO[bytes], _Packing], Iterator[bytes]] | None:
    """The function that packs this part of the archive, or None if it is not a sheet."""
    try:
        if part.read(2) == _record(_BEGIN_SHEET)[:2]:
            return _pack_xlsb
        part.seek(0)
        _, root = next(iterparse(part, ("start",)))
        return _pack_xlsx if _local(root) in ("worksheet", "macrosheet") else None
    except ParseError:
        return None
    finally:
        part.seek(0)


def _unpacked(sheet: CalamineSheet, packings: list[_Packing]) -> Iterator[Cell]:
    if sheet.start is None:
        return
    rows = sheet.iter_rows()
    number, *values = next(rows)
    packing = packings[int(str(number).removesuffix(".0"))]
    yield from packing.errors
    for row, col in zip(packing.rows, packing.cols, strict=True):
        try:
            values = values or next(rows, [""])
        except BaseException as error:
            # A date or a duration that is out of range. A panic has no class that can be imported.
            if packing.width > 1 or type(error).__name__ not in ("OverflowError", "PanicException"):
                raise
            yield row, col, None
        else:
            yield row, col, values.pop(0)


def _pack_xlsx(xml: IO[bytes], packing: _Packing) -> Iterator[bytes]:
    yield b"<worksheet><sheetData><row><c><v>%d</v></c></row>" % packing.number
    row = 0
    for element in _elements(xml, "row"):
        if _local(element) != "row":
            continue
        row, col, packed = int(element.get("r", row + 1)), 0, []
        space = element.tag.removesuffix("row")
        for cell in element.findall(f"{space}c"):
            at, col = row, col + 1
            if place := re.fullmatch(r"([A-Za-z]+)(\d+)", cell.get("r", "")):
                at, col = int(place[2]), 0
                for letter in place[1]:
                    col = col * 26 + int(letter, 36) - 9
            kind, value = cell.get("t", "n"), cell.findtext(f"{space}v")
            if (inline := cell.find(f"{space}is")) is not None:
                runs = (inline, *inline.findall(f"{space}r"))
                kind, value = "inlineStr", "".join(run.findtext(f"{space}t", "") for run in runs)
            if kind == "e":
                packing.errors.append((at, col, None))
            elif value:
                packing.add(at, col)
                packed.append(_xlsx_row(kind, cell.get("s", ""), value))
        yield "".join(packed).encode()
    yield b"</sheetData></worksheet>"


def _xlsx_row(kind: str, style: str, value: str) -> str:
    value = escape(value, {"\r": "&#13;"})
    if kind == "inlineStr":
        return f'<row><c t="inlineStr"><is><t xml:space="preserve">{value}</t></is></c></row>'
    # Without a type, calamine gives what is not a number as text, and does not refuse the sheet.
    typed = f' t="{kind}"' if kind in ("s", "str", "b", "d") else ""
    styled = f' s="{style}"' if style.isdecimal() else ""
    return f"<row><c{typed}{styled}><v>{value}</v></c></row>"


# Record types, from [MS-XLSB] 2.3.2. A cell's record starts with its column, and a row's with its row.
_ROW, _REAL, _BEGIN_SHEET, _BEGIN_DATA, _END_DATA, _DIMENSION = 0, 5, 129, 145, 146, 148
_VALUES, _ERRORS = (2, 4, 5, 6, 7, 8, 9, 10), (3, 11)


def _pack_xlsb(part: IO[bytes], packing: _Packing) -> Iterator[bytes]:
    yield _record(_BEGIN_SHEET) + _record(_DIMENSION, bytes(16)) + _record(_BEGIN_DATA)
    yield _record(_ROW, bytes(17)) + _record(_REAL, struct.pack("<8xd", packing.number))
    row, in_data = 0, False
    while in_data or part.peek(1):  # type: ignore[attr-defined]
        kind, body = _varint(part), part.read(_varint(part))
        first = int.from_bytes(body[:4], "little")
        if kind in (_BEGIN_DATA, _END_DATA):
            in_data = kind == _BEGIN_DATA
        elif in_data and kind == _ROW:
            row = first + 1
        elif in_data and kind in _ERRORS:
            packing.errors.append((row, first + 1, None))
        elif in_data and kind in _VALUES:
            packing.add(row, first + 1)
            new_row, new_col = divmod(len(packing.rows), packing.width)
            if new_col == 0:
                yield _record(_ROW, struct.pack("<I13x", new_row))
            yield _record(kind, struct.pack("<I", new_col) + body[4:])
    yield _record(_END_DATA)


def _varint(part: IO[bytes]) -> int:
    number = 0
    for shift in (0, 7, 14, 21):
        if not (byte := part.read(1)):
            raise ValueError("a sheet is cut short")
        number |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80:
            break
    return number


def _record(kind: int, body: bytes = b"") -> bytes:
    head = bytearray()
    for number in (kind, len(body)):
        while number >= 0x80:
            head.append(number & 0x7F | 0x80)
            number >>= 7
        head.append(number)
    return bytes(head) + body


# .xls

_DAY_ZERO = datetime(1899, 12, 30)  # noqa: DTZ001


def _xls_sheets(path: Path) -> Iterator[Sheet]:
    # With a password, an .xlsx is kept in the container of an .xls.
    if "EncryptedPackage".encode("utf-16-le") in path.read_bytes():
        raise ValueError("it is protected by a password")
    book = xlrd.open_workbook(
        path, logfile=sys.stderr, on_demand=True, ragged_rows=True, ignore_workbook_corruption=True
    )
    for name in book.sheet_names():
        sheet = book.sheet_by_name(name)
        cells = (
            (row, col, _xls_value(cell.ctype, cell.value, book.datemode))
            for row, filled in enumerate(sheet.get_rows(), 1)
            for col, cell in enumerate(filled, 1)
        )
        yield name, sheet.visibility == 0, cells
        book.unload_sheet(name)


def _xls_value(kind: int, value: float, datemode: int) -> object:
    if kind == xlrd.XL_CELL_ERROR or (kind == xlrd.XL_CELL_DATE and not value >= 0):
        return None
    if kind == xlrd.XL_CELL_DATE:
        # After the year 9999 it stays a number, as in the other formats.
        with suppress(OverflowError):
            # Rounded as calamine does, not as xlrd: a millisecond's difference changes a row's id.
            days = value + 1462 if datemode else value + (value < 60)
            moment = _DAY_ZERO + timedelta(milliseconds=int(days * 86_400_000 + 0.5))
            return moment.time() if value < 1 else moment if value % 1 else moment.date()
    return bool(value) if kind == xlrd.XL_CELL_BOOLEAN else value


# .ods, by OpenDocument 1.3, part 3, 9.1 and 19.389.

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
# A few bytes can ask for any number of copies of a filled cell.
_MOST_COPIES = 10_000_000


def _ods_sheets(xml: IO[bytes]) -> Iterator[Sheet]:
    hidden = set()
    elements = _elements(xml, "table-row", "style")
    tables: list[Element] = []

    def cells() -> Iterator[Cell]:
        row = 1
        for element in elements:
            if element.tag == f"{_TABLE}table":
                tables.append(element)
                return
            if element.tag == f"{_TABLE}table-row":
                rows = range(row, row := row + int(element.get(f"{_TABLE}number-rows-repeated", 1)))
                yield from _ods_cells(element, rows)

    for element in elements:
        if element.tag == f"{_TABLE}table":
            tables.append(element)
            break
        if element.find(f"{_STYLE}table-properties[@{_TABLE}display='false']") is not None:
            hidden.add(element.get(f"{_STYLE}name"))
    while tables:
        table, filled = tables.pop(), cells()
        yield table.get(f"{_TABLE}name", ""), table.get(f"{_TABLE}style-name") not in hidden, filled
        # A sheet that was not wanted still lies before the next.
        for _ in filled:
            pass


def _ods_cells(element: Element, rows: range) -> Iterator[Cell]:
    col = 1
    for cell in element:
        cols = range(col, col := col + int(cell.get(f"{_TABLE}number-columns-repeated", 1)))
        if (value := _ods_value(cell)) != "":
            if len(rows) * len(cols) > _MOST_COPIES:
                raise ValueError(f"a cell of row {rows[0]} is repeated over {_MOST_COPIES:,} times")
            yield from ((row, each, value) for row in rows for each in cols)


def _ods_value(cell: Element) -> object:
    if cell.get(f"{_CALC}value-type") == "error":
        return None
    if (number := cell.get(f"{_OFFICE}value")) is not None:
        with suppress(ValueError):
            return float(number)
        return number
    if (truth := cell.get(f"{_OFFICE}boolean-value")) is not None:
        return truth.lower() == "true"
    if (span := cell.get(f"{_OFFICE}time-value")) is not None:
        return re.sub(r"^PT(\d\d)H(\d\d)M([\d.]+)S$", r"\1:\2:\3", span)
    if (text := cell.get(f"{_OFFICE}date-value", cell.get(f"{_OFFICE}string-value"))) is not None:
        return text
    return "\n".join(map(_ods_text, cell.findall(f"{_TEXT}p")))


def _ods_text(element: Element) -> str:
    if element.tag == f"{_TEXT}s":
        return " " * min(int(element.get(f"{_TEXT}c", 1)), 32_767)
    return (element.text or "") + "".join(_ods_text(part) + (part.tail or "") for part in element)


if __name__ == "__main__":
    try:
        copy_cells(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3] if sys.argv[3:] else None)
    except BaseException as error:
        # A damaged file can end in any error of four libraries. The caller shows this line.
        print(ascii(str(error) or type(error).__name__)[1:-1][:200])
        sys.exit(1)
