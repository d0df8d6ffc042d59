"""Small workbooks in each format. A sheet is {(row, column): value}, both counted from 1."""

import io
import struct
import zipfile
from dataclasses import dataclass
from datetime import date, datetime, time
from xml.sax.saxutils import escape

import openpyxl
import xlwt
from openpyxl.utils.datetime import to_excel


@dataclass(frozen=True)
class Formatted:
    number: float
    format: str = "yyyy-mm-dd"


DURATION = "[h]:mm:ss"
DIVISION_BY_ZERO = "#DIV/0!"


def grid(*rows):
    return {
        (r, c): value
        for r, row in enumerate(rows, 1)
        for c, value in enumerate(row, 1)
        if value is not None
    }


def zipped(files):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return saved.getvalue()


def edited(data, old, new):
    archive = zipfile.ZipFile(io.BytesIO(data))
    parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    return zipped({name: part.replace(old, new) for name, part in parts.items()})


def _as_number(value):
    return Formatted(to_excel(value)) if isinstance(value, date | time) else value


def xlsx(hidden=(), **sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for place, value in cells.items():
            if isinstance(value, Formatted):
                sheet.cell(*place, value.number).number_format = value.format
            else:
                sheet.cell(*place, value)
    book.save(saved)
    return saved.getvalue()


def xls(hidden=(), **sheets):
    book, saved = xlwt.Workbook(), io.BytesIO()
    for name, cells in sheets.items():
        sheet = book.add_sheet(name)
        sheet.visibility = int(name in hidden)
        for (row, col), value in cells.items():
            if isinstance(value := _as_number(value), Formatted):
                sheet.write(row - 1, col - 1, value.number, xlwt.easyxf("", value.format))
            elif value == DIVISION_BY_ZERO:
                sheet.row(row - 1).set_cell_error(col - 1, value)
            else:
                sheet.write(row - 1, col - 1, value)
    book.save(saved)
    return saved.getvalue()


def _record(kind, body=b""):
    assert len(body) < 128
    return (
        bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body
    )


def _wide(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def xlsb(hidden=(), **sheets):
    """The records are those of [MS-XLSB] 2.4. The styles are General, a date and a duration."""
    parts, listed, related = {}, b"", ""
    for n, (name, cells) in enumerate(sheets.items(), 1):
        listed += _record(156, struct.pack("<II", name in hidden, n) + _wide(f"r{n}") + _wide(name))
        related += f'<Relationship Id="r{n}" Target="worksheets/sheet{n}.bin"/>'
        records = [_record(129), _record(148, bytes(16)), _record(145)]
        last_row = 0
        for (row, col), value in sorted(cells.items()):
            if row != last_row:
                records.append(_record(0, struct.pack("<I13x", (last_row := row) - 1)))
            if isinstance(value := _as_number(value), Formatted):
                style = 2 if value.format == DURATION else 1
                records.append(_record(5, struct.pack("<IId", col - 1, style, value.number)))
            elif value == DIVISION_BY_ZERO:
                records.append(_record(3, struct.pack("<IIB", col - 1, 0, 7)))
            elif isinstance(value, str):
                records.append(_record(6, struct.pack("<II", col - 1, 0) + _wide(value)))
            else:
                records.append(_record(5, struct.pack("<IId", col - 1, 0, value)))
        parts[f"xl/worksheets/sheet{n}.bin"] = b"".join([*records, _record(146), _record(130)])
    styles = b"".join(_record(47, struct.pack("<HH12x", 0, format)) for format in (0, 22, 46))
    return zipped(
        parts
        | {
            "[Content_Types].xml": "<Types/>",
            "xl/workbook.bin": _record(131) + listed + _record(144) + _record(132),
            "xl/_rels/workbook.bin.rels": f"<Relationships>{related}</Relationships>",
            "xl/styles.bin": _record(617, struct.pack("<I", 3)) + styles,
        }
    )


def _ods_cell(value):
    if isinstance(value, Formatted):
        return f'office:value-type="time" office:time-value="PT{value.number * 24:.0f}H00M00S">'
    if value == DIVISION_BY_ZERO:
        return f'office:string-value="" calcext:value-type="error"><text:p>{value}</text:p>'
    if isinstance(value, str):
        lines = escape(value).replace("  ", " <text:s/>").split("\n")
        note = "<office:annotation><text:p>A note</text:p></office:annotation>"
        return f'office:value-type="string">{note}' + "".join(
            f"<text:p>{t}</text:p>" for t in lines
        )
    if isinstance(value, date | datetime):
        return f'office:value-type="date" office:date-value="{value.isoformat()}">'
    if isinstance(value, time):
        return f'office:value-type="time" office:time-value="{value:PT%HH%MM%SS}">'
    return f'office:value-type="float" office:value="{value}">'


def ods(hidden=(), **sheets):
    """By OpenDocument 1.3, part 3. As in LibreOffice's files, a gap is one repeated element."""
    body = ""
    for name, cells in sheets.items():
        body += f'<table:table table:name="{name}" table:style-name="s{int(name in hidden)}">'
        last_row = 0
        for row in sorted({row for row, _ in cells}):
            if gap := row - last_row - 1:
                body += f'<table:table-row table:number-rows-repeated="{gap}">'
                body += (
                    '<table:table-cell table:number-columns-repeated="16384"/></table:table-row>'
                )
            body, last_row, last_col = body + "<table:table-row>", row, 0
            for col in sorted(col for at, col in cells if at == row):
                if gap := col - last_col - 1:
                    body += f'<table:table-cell table:number-columns-repeated="{gap}"/>'
                body += f"<table:table-cell {_ods_cell(cells[row, col])}</table:table-cell>"
                last_col = col
            body += "</table:table-row>"
        body += "</table:table>"
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "style", "table", "text")
    )
    content = f"""<office:document-content {spaces}
        xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0">
        <office:automatic-styles><style:style style:name="s1" style:family="table">
        <style:table-properties table:display="false"/></style:style></office:automatic-styles>
        <office:body><office:spreadsheet>{body}</office:spreadsheet></office:body>
        </office:document-content>"""
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": content,
        }
    )


FORMATS = [xlsx, xlsb, xls, ods]
