import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from billing.errors import InvalidInput
from billing.imports.files.tables import Options
from billing.imports.report import BadLine, LineWarning
from billing.imports.usage import UsageReader
from tallyd_client.events import Event, from_micros

HEADER = "workspace,meter,quantity,at,user\n"
CLEAN = HEADER + "café,events,1200,2027-01-25T10:00:00Z,Zoë\n" * 2 + "b,events,-3,2027-01-05,\n"


def read(data, **options):
    data = data.encode() if isinstance(data, str) else data
    return list(UsageReader(io.BytesIO(data), Options(**options)))


def column(name, *cells, delimiter=",", **options):
    lines = [("workspace", "meter", name), *(("a", "events", f'"{cell}"') for cell in cells)]
    events = read("\n".join(map(delimiter.join, lines)), **options)
    if name == "at":
        return [f"{from_micros(e.at):%F %T}" if isinstance(e, Event) else None for e in events]
    return [getattr(event, name, None) for event in events]


def test_identical_rows_get_ids_of_their_own_that_never_change():
    first, second, third = read(CLEAN)
    assert (first.workspace, first.quantity, first.user, third.user) == ("café", 1200, "Zoë", None)
    assert (first.id, second.id) == (
        "~row.09e37f7b58dfa2c848ab1431d35d5ccd.1",
        "~row.09e37f7b58dfa2c848ab1431d35d5ccd.2",
    )


@pytest.mark.parametrize(
    "variant",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", " , ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", ",,\n\n,,,\n")),
        CLEAN.replace(HEADER, HEADER + "# January\n"),
        "sep=,\nUsage by workspace, January\n\n" + CLEAN,
        CLEAN.replace(HEADER, "Workspace ID,METER,Qty,Timestamp,user_id\n"),
        CLEAN.replace("1200", "1200.0")
        .replace("2027-01-05", "05/01/2027")
        .replace("2027-01-25T10:00:00Z", "25/01/2027 10:00"),
        CLEAN.replace("café,", '"café" ,').replace(",\n", ",NULL\n") + "\ufeff" + HEADER,
        '{"Workspace":"b","meter":"events","quantity":"-3","at":1799107200,"user":null}\n'
        + '{"workspace":"café","meter":"events","quantity":1200.0,"at":"2027-01-25 10:00","user":"Zoë"}\n'
        * 2,
    ],
    ids=lambda variant: "",
)
def test_a_file_saved_another_way_gives_the_same_events(variant):
    assert set(read(variant)) == set(read(CLEAN))


def test_composed_accents_and_a_meters_letter_case_leave_the_ids_alone():
    retyped = CLEAN.replace("ë", "e\u0308").replace("events", "Events")
    assert [event.id for event in read(retyped)] == [event.id for event in read(CLEAN)]


def test_another_code_page_is_asked_for_and_not_guessed():
    data = "workspace,meter,user\na,events,Мария\n".encode("cp1251")
    with pytest.raises(InvalidInput, match=r"Line 2.*--encoding"):
        read(data)
    assert read(data, encoding="cp1251")[0].user == "Мария"


def test_the_usual_ways_to_write_a_time_agree():
    ways = [
        "2027-01-25 10:00",
        "2027-01-25 11:00:00+01",
        "2027-01-25 10:00:00 UTC",
        "2027-01-25 05:00:00 -0500",
        "2027-01-25t10:00:00z",
        "2027/1/25 10:00",
        "1/25/2027 10:00 AM",
        "25.01.27, 10:00",
        "25-Jan-2027 10:00",
        "January 25, 2027 10:00",
        "Mon, 25 Jan 2027 10:00:00 GMT",
        "Mon Jan 25 2027 11:00:00 GMT+0100 (Central European Standard Time)",
        "1800871200",
        "1800871200000",
        "20270125100000",
        "46412.4166666667",
    ]
    assert column("at", *ways) == ["2027-01-25 10:00:00"] * len(ways)
    assert column("at", "2027-01-25 11:00", timezone="Europe/Paris") == ["2027-01-25 10:00:00"]


def test_a_time_that_would_need_a_guess_is_a_bad_line():
    ways = ["10:00", "Jan 2027", "25 Jan", "2027", "27-01-05", "31/31/2027", "2027-01-25 10:00 CST"]
    assert column("at", *ways) == [None] * len(ways)


def test_an_ambiguous_date_is_refused_unless_the_file_or_an_option_decides_it():
    for others in (["2027-01-25"], ["25/01/2027", "01/25/2027"]):
        with pytest.raises(InvalidInput, match=r"Line 2: '03/04/2027'.*--date-order dmy"):
            column("at", "03/04/2027", *others)
    assert column("at", "03.04.2027") == ["2027-04-03 00:00:00"]
    assert column("at", "03.04.2027", date_order="mdy") == ["2027-03-04 00:00:00"]
    assert column("at", "03.04.2027", "03.25.2027")[0] == "2027-03-04 00:00:00"
    assert column("at", "03/04/2027", date_order="mdy") == ["2027-03-04 00:00:00"]
    assert column("at", "03/04/2027", "25/04/2027")[0] == "2027-04-03 00:00:00"
    assert column("at", "03/04/2027", "25.04.2027", date_order="dmy")[0] == "2027-04-03 00:00:00"


def test_quantities_are_whole_however_they_are_written():
    ways = ["1200.0", "1,200", "1,200.00", "1 200", "1'200", "1.2E+3", "+1200"]
    assert column("quantity", *ways) == [1200] * len(ways)
    assert column("quantity", "1,200", "(5)", "\u22125") == [1200, -5, -5]
    assert column("quantity", "1.200", "1200,0", delimiter=";") == [1200, 1200]
    assert column("quantity", "1.5", "12 kg", "NaN", "1e99", "1,2,3") == [None] * 5
    with pytest.raises(InvalidInput, match=r"Line 2: '1.000'.*--decimal comma"):
        column("quantity", "1.000")
    assert column("quantity", "1.000", decimal="point") == [1]


def test_a_column_that_may_be_the_quantity_is_not_left_out_silently():
    text = "workspace,meter,units\na,events,5\n"
    with pytest.raises(InvalidInput, match="--column 'units=quantity'"):
        read(text)
    assert read(text, columns={"units": "quantity"})[0].quantity == 5
    assert read(text, columns={"units": "ignore"})[0].quantity == 1


def test_a_row_without_the_time_or_quantity_that_others_have_is_warned_of_or_skipped():
    text = HEADER + "a,events,5,2027-01-05,\nb,events,900,,\nc,events,,2027-01-05,\n"
    _, no_time, b, no_quantity, c = read(text)
    assert (b.at, c.quantity) == (None, 1)
    assert no_time == LineWarning(
        3, "has no time, unlike other rows, so it counts now, in the current window"
    )
    assert no_quantity == LineWarning(4, "has no quantity, unlike other rows, so it counts as 1")
    assert [(type(i), i.line) for i in read(text, strict=True)[1:]] == [(BadLine, 3), (BadLine, 4)]
    assert [type(i) for i in read(HEADER + "a,events,,,\n", strict=True)] == [Event]


def test_a_date_and_a_time_of_day_in_two_columns_are_one_moment():
    good = ["2027-01-25,10:00", "25/01/2027,10 AM", "46412,0.4166667", "2027-01-25,11:00+01:00"]
    bad = [",10:00", "2027-01-25 09:00,10:00", "2027-01-25,1800871200", "2027-01-25,25:00"]
    items = read("workspace,meter,Date,Time\n" + "".join(f"a,m,{row}\n" for row in good + bad))
    assert [f"{from_micros(e.at):%F %T}" for e in items[:4]] == ["2027-01-25 10:00:00"] * 4
    assert [item.line for item in items[4:]] == [6, 7, 8, 9]
    assert read("workspace,meter,time\na,m,2027-01-25 10:00")[0].at == items[0].at


def test_a_bad_line_costs_only_itself():
    good = "é,events,1,2027-01-05,u\n".encode()
    bad = [
        b'a,events,1,2027-01-05,"open\n',
        b"a,events\n",
        b"a,events,1,2027-01-05,\xff\n",
        b"a,events,1,2027-01-05,u,extra\n",
        b'a,"events,1,2027-01-05,u\n',
        b"a,events,1,2027-01-05," + b"u" * 300_000 + b"\n",
        b"a,events,1,2027-01-05,\x00\n",
    ]
    items = read(HEADER.encode() + b"".join(line + good for line in bad))
    assert [item.line for item in items if isinstance(item, BadLine)] == [2, 4, 6, 8, 10, 12, 14]
    assert [item.workspace for item in items if isinstance(item, Event)] == ["é"] * len(bad)


cells = st.sampled_from(
    ["a", "", '"', "'", "1,200", "1.5", "03/04/2027", "Jan 5 2027 1e9", "9" * 19, "{}", "\n", "\r"]
) | st.text(max_size=12)
csv_files = st.lists(st.lists(cells, min_size=3, max_size=6).map(",".join)).map(
    lambda lines: (HEADER + "\n".join(lines)).encode()
)
values = cells | st.floats() | st.integers() | st.booleans() | st.dictionaries(cells, st.floats())
json_files = st.dictionaries(st.sampled_from(Event._fields), values).map(
    lambda body: json.dumps({"workspace": "a", "meter": "m"} | body).encode()
)
marks = st.sampled_from([b"", b"", b"\xff\xfe", b"\xef\xbb\xbf", b"\xff\xfe\x00\x00"])


@settings(max_examples=400)
@given(marks, csv_files | json_files | st.binary(), st.binary(max_size=4))
@pytest.mark.heavy
def test_any_bytes_give_a_result_or_a_clear_error(mark, body, tail):
    try:
        items = read(mark + body + b"\n" + tail)
    except InvalidInput as error:
        assert error.message.startswith(("Line ", "The file is "))
    else:
        for item in items:
            if isinstance(item, BadLine):
                assert item.line > 0 and item.error
            elif isinstance(item, Event):
                assert json.dumps(item, ensure_ascii=False).encode() and item.workspace


def test_a_workspace_or_meter_from_an_option_gives_the_ids_that_a_column_would():
    full = read("workspace,meter,quantity\na,events,5\na,events,5\n")
    assert read("quantity\n5\n5\n", workspace="a", meter=" events ") == full
    assert read("meter;qty\nevents;5\nevents;5\n", workspace="a") == full
    assert read('{"workspace": "a", "quantity": 5}\n' * 2, meter="events") == full
    assert read("workspace,meter,quantity\n,events,5\n,events,5\n", workspace="a") == full
    others = [read("quantity\n5\n", workspace=w, meter=m)[0].id for w in "ab" for m in "mn"]
    assert len(set(others)) == 4


@pytest.mark.parametrize(
    "text",
    [
        "Workspace ID,meter\nb,events\n",
        '{"meter": "events"}\n' * 200 + '{"meter": "events", "Workspace ID": "b"}\n',
    ],
    ids=["csv", "late in json"],
)
def test_an_option_overrules_the_files_workspace_only_if_that_is_ignored(text):
    with pytest.raises(InvalidInput, match="--workspace is for a file that names no workspace"):
        read(text, workspace="a")
    events = read(text, workspace="a", columns={"Workspace ID": "ignore"})
    assert {event.workspace for event in events} == {"a"}


def test_a_totals_row_is_not_counted_though_options_give_it_a_workspace_and_a_meter():
    given = {"workspace": "a", "meter": "events"}
    for text in ("date,quantity\n2027-01-05,5\n,5\n", "model,quantity\nx,5\nTotal:,5\n"):
        event, total = read(text, columns={"model": "ignore"}, **given)
        assert (event.quantity, type(total), total.line) == (5, BadLine, 3)


def test_what_options_leave_missing_is_named():
    with pytest.raises(InvalidInput, match=r"a header with meter\. .*--meter"):
        read("quantity\n5\n", workspace="a")
    with pytest.raises(InvalidInput, match="--column tokens=quantity"):
        read("Kind,Tokens\nx,5\n", workspace="a", meter="events")
    with pytest.raises(InvalidInput, match=r"no quantity.*Other unknown columns: 'Tokens'"):
        read("Date,Kind,Tokens\n2027-01-05,x,5\n", workspace="a", meter="events")
    with pytest.raises(InvalidInput, match="--workspace: "):
        read("quantity\n5\n", workspace=" ", meter="events")
