import io
import random
import subprocess
import sys
import zipfile
from datetime import date, datetime, time

import pytest

from billing.errors import InvalidInput
from billing.imports.files.tables import Options
from billing.imports.report import BadLine
from billing.imports.usage import UsageReader
from tests.harness import process_environment
from tests.imports.workbooks import (
    DIVISION_BY_ZERO,
    DURATION,
    FORMATS,
    Formatted,
    edited,
    grid,
    ods,
    xls,
    xlsb,
    xlsx,
    zipped,
)

TITLES = ["workspace", "meter", "quantity", "at", "user"]
GOOD = ["a", "events", 5, date(2027, 1, 5), None]
each_format = pytest.mark.parametrize("save", FORMATS)


def read(data, **options):
    return list(UsageReader(io.BytesIO(data), Options(**options)))


(EVENT,) = read(b"workspace,meter,quantity,at\na,events,5,2027-01-05")


@each_format
def test_each_format_gives_the_events_and_ids_of_the_same_rows_in_csv(save):
    cells = grid(
        ["Usage"],
        [],
        [None, *TITLES, "time"],
        [
            None,
            17,
            "events",
            1200,
            datetime.fromisoformat("2027-01-25 10:00:01.204"),
            "Zoë  <&>\nB",
        ],
        [None, "007", "events", -3, date(2027, 1, 5), 8, time(9, 30)],
    )
    data = save(Notes=grid(["January"]), Old=grid(TITLES, GOOD), Usage=cells, hidden=["Old"])
    assert read(data) == read(
        "workspace,meter,quantity,at,user\n"
        '17,events,1200,2027-01-25 10:00:01.204,"Zoë  <&>\nB"\n'
        "007,events,-3,2027-01-05 09:30,8\n".encode()
    )
    assert read(data, sheet="Old") == [EVENT]
    with pytest.raises(InvalidInput, match=r"no sheet 'usages'\. Did you mean 'Usage'"):
        read(data, sheet="usages")


@pytest.mark.parametrize("save", [xlsx, xlsb, xls])
def test_a_time_between_two_milliseconds_keeps_the_id_that_it_always_had(save):
    data = save(Usage=grid(TITLES, ["a", "events", 5, Formatted(46400.82270245949)]))
    assert read(data) == read(b"workspace,meter,quantity,at\na,events,5,2027-01-13 19:44:41.493")


# The limit is inherited by the program that reads the cells.
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (400 << 20, 400 << 20))
from billing.imports.usage import UsageReader
from billing.imports.files.tables import Options
print([event.id for event in UsageReader(open(sys.argv[1], "rb"), Options())])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps to RLIMIT_AS")
@each_format
def test_a_stray_cell_costs_no_memory_on_the_sheet_that_is_read_or_on_another(save, tmp_path):
    stray = {(65_536, 256) if save is xls else (1_048_576, 16_384): "x"}
    path = tmp_path / "usage"
    path.write_bytes(save(Usage=grid(TITLES, GOOD) | stray, Notes=grid(["notes"]) | stray))
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, path],
        env=process_environment({}),
        capture_output=True,
        text=True,
    )
    assert (done.stdout, done.stderr) == (f"{[EVENT.id]}\n", "")


ODD = [
    DIVISION_BY_ZERO,
    1e308,
    *(Formatted(number) for number in (-1e20, -700_000, -1, 3_000_000.5, 1e20)),
    *(Formatted(number, DURATION) for number in (-1e20, 1.5, 1e20)),
]


@each_format
@pytest.mark.parametrize("field", ["quantity", "at"])
def test_an_odd_cell_costs_only_its_line_and_nothing_in_a_column_that_is_ignored(
    save, field, capfd
):
    odd = ODD + [float("nan"), float("inf"), Formatted(float("nan"))] * (save is not xlsx)
    rows = [
        [value if t == field else v for t, v in zip(TITLES, GOOD, strict=True)] for value in odd
    ]
    items = read(save(Usage=grid([*TITLES, "notes"], *rows, *([*GOOD, value] for value in odd))))
    assert [item.line for item in items if isinstance(item, BadLine)] == [*range(2, len(odd) + 2)]
    assert [item[:3] for item in items[len(odd) :]] == [EVENT[:3]] * len(odd)
    assert "holds an error" in items[0].error
    assert capfd.readouterr() == ("", "")


@each_format
def test_an_error_in_a_column_that_may_be_empty_leaves_the_id_alone(save):
    assert read(save(Usage=grid(TITLES, [*GOOD[:4], DIVISION_BY_ZERO]))) == [EVENT]


@pytest.mark.parametrize("number", [b"NaN", b"inf", b"five", b"1e999"])
def test_a_number_that_is_none_is_a_bad_line(number):
    data = xlsx(Usage=grid(TITLES, ["a", "events", 777], GOOD))
    bad, good = read(edited(data, b"<v>777</v>", b"<v>%b</v>" % number))
    assert (bad.line, good) == (2, EVENT)


def test_what_other_writers_put_in_an_xlsx_is_read():
    data = xlsx(Usage=grid(TITLES, GOOD))
    row = (
        b'<row><c t="inlineStr"><is><r><t>a</t></r><r><t xml:space="preserve"> b</t></r>'
        b'<rPh><t>phonetic</t></rPh></is></c><c t="str"><f>B2</f><v>events</v></c>'
        b'<c><f>2+3</f><v>5</v></c><c t="d"><v>2027-01-05</v></c><c s="1"/></row>'
    )
    data = edited(data, b"</sheetData>", row + b"</sheetData>")
    assert [event[:3] + event[4:] for event in read(data)] == [
        (workspace, "events", 5, *EVENT[4:]) for workspace in ("a", "a b")
    ]


def test_a_repeated_row_of_an_ods_counts_each_time_within_reason():
    data, row = ods(Usage=grid(TITLES, GOOD)), b"</table:table-row><table:table-row"
    assert len(read(edited(data, row, row + b' table:number-rows-repeated="3"'))) == 3
    with pytest.raises(InvalidInput, match="row 2 is repeated"):
        read(edited(data, row, row + b' table:number-rows-repeated="99999999999"'))


@pytest.mark.heavy
def test_an_xlsb_may_have_more_cells_than_a_sheet_has_rows():
    filler = {(row, col): 1 for row in range(3, 1103) for col in range(10, 1010)}
    last = {(2000, col): value for col, value in enumerate(GOOD[:4], 1)}
    assert len(read(xlsb(Usage=grid(TITLES, GOOD) | filler | last))) == 2


@pytest.mark.parametrize(
    "data",
    [
        edited(xlsx(Usage=grid(TITLES, GOOD)), b"</sheetData>", b""),
        edited(xlsx(Usage=grid(TITLES, GOOD)), b'r="A2"', b'r="A99999999999999999999"'),
        edited(xlsb(Usage=grid(TITLES, GOOD)), b"\x92\x01\x00\x82\x01\x00", b""),
        edited(ods(Usage=grid(TITLES, GOOD)), b"</office:body>", b""),
        xls(Usage=grid(TITLES, GOOD))[:1500],
        zipped({"[Content_Types].xml": "<Types/>", "word/document.xml": "<document/>"}),
    ],
    ids=lambda data: "",
)
def test_a_damaged_workbook_is_refused_whole(data, capfd):
    with pytest.raises(InvalidInput, match="workbook that cannot be opened"):
        read(data)
    assert capfd.readouterr() == ("", "")


@pytest.mark.heavy
@each_format
def test_a_workbook_with_changed_bytes_gives_a_result_or_a_clear_error(save, capfd):
    data, chance = save(Usage=grid(TITLES, GOOD)), random.Random(0)

    def spoilt(part):
        at = chance.randrange(len(part))
        return part[:at] + chance.randbytes(2) + part[at + 2 :]

    for attempt in range(16):
        changed = spoilt(data)
        if save is not xls and attempt % 2:
            archive = zipfile.ZipFile(io.BytesIO(data))
            parts = {name: archive.read(name) for name in archive.namelist()}
            name = chance.choice([name for name in parts if "xl/" in name or "content" in name])
            changed = zipped(parts | {name: spoilt(parts[name])})
        try:
            read(changed)
        except InvalidInput as error:
            assert error.message.endswith("Nothing was imported.")
    assert capfd.readouterr() == ("", "")
