import bz2
import gzip
import io
import json
import lzma
from datetime import date, datetime, time

import openpyxl
import pytest

from billing.errors import InvalidInput
from billing.imports.account_reader import AccountReader
from billing.imports.files.tables import Options
from billing.imports.usage import UsageReader
from tests.imports.workbooks import FORMATS, grid, xlsx, zipped

CSV = b"id,workspace,meter,quantity,at\n007,17,events,1200,2027-01-25 10:00\nb,17,events,-3,2027-01-05\n"
TITLES = ["id", "workspace", "meter", "quantity", "at"]
ROWS = [
    ["007", 17, "events", 1200, datetime.fromisoformat("2027-01-25 10:00")],
    ["b", 17, "events", -3, date(2027, 1, 5)],
]
EVENTS = json.loads(json.dumps([dict(zip(TITLES, row, strict=True)) for row in ROWS], default=str))


def read(data, **options):
    data = data.encode() if isinstance(data, str) else data
    return list(UsageReader(io.BytesIO(data), Options(**options)))


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


FORMS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"usage.csv": CSV, "__MACOSX/._usage.csv": b"\0"}),
    "workbook": workbook(Notes=[["January"]], Usage=[[], ["Usage"], TITLES, *ROWS]),
    "zipped workbook": zipped({"usage.xlsx": workbook(Usage=[TITLES, *ROWS])}),
    "workbook with a time column": workbook(
        Usage=[[*TITLES[:4], "date", "time"], [*ROWS[0][:4], date(2027, 1, 25), time(10)], ROWS[1]]
    ),
    "list": json.dumps(EVENTS),
    "indented list": json.dumps(EVENTS, indent=2).encode("utf-16"),
    "list in an object": json.dumps({"events": EVENTS}, indent=2),
    "indented objects": "\n".join(json.dumps(event, indent=2) for event in EVENTS),
    "gzipped list": gzip.compress(json.dumps(EVENTS).encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_plain_files_events(form):
    assert read(FORMS[form]) == read(CSV)


def test_a_json_list_may_be_one_very_long_line():
    events = [EVENTS[0] | {"id": f"e{n}"} for n in range(6000)]
    assert [event.id for event in read(json.dumps(events))] == [event["id"] for event in events]
    assert read("[\n]\n") == []


def test_a_bad_entry_of_a_list_or_row_of_a_sheet_is_named_by_its_own_number():
    text = '[\n{"workspace": "a",\n "meter": "m"},\n7,\n{"workspace": "a"}\n]'
    assert [item.line for item in read(text)[1:]] == [4, 5]
    rows = [["two\nlines", "a", "m", 1], ["x", "a", "m", 1.234], [10**17 + 1, "a", "m", 1]]
    _, fraction, rounded = read(workbook(Usage=[[], [], TITLES[:4], *rows]))
    assert (fraction.line, rounded.line) == (5, 6)
    assert "whole number" in fraction.error and "rounded by a spreadsheet" in rounded.error


def test_a_cell_of_a_sheet_may_hold_a_line_break():
    [event] = read(workbook(Usage=[[*TITLES, "user"], [*ROWS[0], "two\nlines"]]))
    assert (event.quantity, event.user) == (1200, "two\nlines")


def test_of_two_sheets_with_events_one_must_be_named():
    data = workbook(Jan=[TITLES, ROWS[0]], Feb=[TITLES, ROWS[1]])
    with pytest.raises(InvalidInput, match=r"'Jan', 'Feb'.*--sheet"):
        read(data)
    assert read(data, sheet="Feb") == read(CSV)[1:]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(CSV)[:-9], "cannot be unpacked"),
        (workbook(Usage=ROWS)[:-40], "cannot be unpacked"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "workbook that cannot be opened"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "archive of 2 files"),
        (json.dumps(EVENTS)[:-1], "Line 1: the JSON list is not closed"),
        (json.dumps(EVENTS, indent=1).replace('"b"', "b"), "Line 10: not valid JSON"),
    ],
    ids=lambda value: "",
)
def test_a_damaged_file_is_refused_whole(data, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(data)


@pytest.mark.parametrize("reader", [UsageReader, AccountReader])
@pytest.mark.parametrize(
    "data",
    [
        *(b"", b" \r\n\n", b",,\n,,\n", "".encode("utf-8-sig"), "\r\n".encode("utf-16")),
        *(pack(b"") for pack in (gzip.compress, bz2.compress, lzma.compress)),
        *(zipped({}), zipped({"usage.csv": b""})),
        *(save(Usage={}) for save in FORMATS),
    ],
    ids=lambda data: "",
)
def test_an_empty_file_is_a_failure_in_every_format(reader, data):
    with pytest.raises(InvalidInput, match="The file is empty") as refusal:
        reader(io.BytesIO(data), Options())
    assert refusal.value.exit_code == 1


def test_an_empty_sheet_is_not_called_an_empty_file():
    data = xlsx(Jan={}, Feb=grid(TITLES, *ROWS), hidden=["Feb"])
    with pytest.raises(InvalidInput, match="The sheet 'Jan' is empty"):
        read(data, sheet="Jan")
    with pytest.raises(InvalidInput, match="Every visible sheet is empty"):
        read(data)


def test_a_header_alone_is_an_export_of_no_events():
    assert read(",".join(TITLES)) == []
