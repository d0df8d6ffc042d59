import csv
import io
import json
import resource
import subprocess
import sys

import pytest

from billing import reports
from billing.imports.files.tables import Options
from billing.imports.usage import UsageReader, import_usage
from billing.reports import export as exporting
from tests.harness import catalog_text, process_environment

FILE = """workspace,meter,quantity,at,user
acme,events,5,2027-01-01,ann
acme,events,5,2027-01-01,ann
acme,Events,7,2026-12-31 23:00,bob
acme,events,many,2027-01-01,ann
acme,exports,2,2027-01-01,ann
"""


async def test_a_file_is_counted_once_and_its_faults_are_reported(system):
    await system.create()
    (system.folder / "usage.csv").write_text(FILE)
    said = await system.cli("usage", "import", "usage.csv", expect=1)
    assert "3 counted, 0 repeat(s), 1 held, 1 bad" in said
    assert "usage.csv, line 5: quantity must be a whole number" in said
    mended = FILE.replace("acme,events,many,2027-01-01,ann\n", "").replace(",", ";")
    again = await system.cli("usage", "import", "-", "--json", stdin=mended)
    assert (again["counted"], again["repeats"], again["held"]) == (0, 3, 1)
    assert system.gate.check("acme", meter="events").used == 10
    days = (await reports.history(system.ctx, "acme")).rows
    assert [(day.period_start.day, day.meters["events"]) for day in days] == [(31, 7), (1, 10)]

    (held,) = await system.cli("usage", "rejected", "--json")
    assert (held["meter"], held["reason"]) == ("exports", "unknown_meter")
    await system.deploy(catalog_text("pooled") + "\n[meters.exports]\n")
    assert (await system.cli("usage", "rejected", "--replay", "--json"))["counted"] == 1
    assert await system.used(meter="exports") == 2


async def test_a_dry_run_tells_what_would_count_and_warns_first(system):
    await system.create()
    rows = [f"e{n % 5500},acme,events,3,2027-01-01\n" for n in range(6000)]
    text = "id,workspace,meter,quantity,at\nx,acme,events,90000,\n" + "".join(rows)
    done = await system.cli("usage", "import", "-", "--dry-run", "--json", stdin=text)
    assert (done["counted"], done["repeats"], done["first_warnings"][0]["line"]) == (5501, 500, 2)
    assert (await system.used(), await system.notices()) == (0, [])
    said = await system.cli("usage", "import", "-", "--strict", "--no-mail", stdin=text, expect=1)
    assert "line 2: has no time" in said
    await system.run("send_quota_alerts")
    assert (await system.used(), await system.notices()) == (16_500, [])


async def test_an_ambiguous_file_counts_nothing(system):
    await system.create()
    text = "workspace,meter,at\n" + "acme,events,\n" * 6000 + "acme,events,03/04/2026\n"
    said = await system.cli("usage", "import", "-", stdin=text, expect=2)
    assert "Line 6002" in said and "--date-order" in said
    assert await system.used() == 0


async def test_an_export_runs_no_formula_and_imports_as_the_same_events(system, monkeypatch):
    monkeypatch.setattr(exporting, "PAGE", 2)
    await system.create("acme", "=shop")
    texts = ["=1+1", "+a", "-a", "@a", "\t=a", "'=a", "'", " a ", 'a,"b"\r\nc', "NULL", "é\u2028"]
    await system.use_all(
        [
            {"workspace": "=shop", "meter": "events", "quantity": -1, "id": t, "user": t}
            | {"at": "2027-01-01T00:00:00.000001Z", "metadata": {"note": t}}
            for t in texts
        ]
    )
    stored = await system.db.fetch("SELECT * FROM tallyd.usage_events ORDER BY id")
    for as_csv in (False, True):
        text = "".join([page async for page in exporting.export(system.ctx, "acme", as_csv=as_csv)])
        reader = UsageReader(io.BytesIO(text.encode()), Options())
        assert [(e.id, e.user, json.loads(e.metadata)) for e in reader] == [
            (row["id"], row["user_id"], row["metadata"]) for row in stored
        ]
        done = await import_usage(system.ctx, reader)
        assert (done.counted, done.repeats, done.bad) == (0, len(texts), 0)
    cells = {cell for row in csv.reader(io.StringIO(text, newline="")) for cell in row}
    assert {cell for cell in cells if cell.startswith(tuple("=+-@\t\r"))} == {"-1"}


async def test_an_export_that_runs_out_of_room_names_its_file(system):
    await system.create()
    await system.use(1)
    done = subprocess.run(
        [sys.executable, "-B", "-m", "tallyd", "usage", "export", "acme", "-o", "out.csv"],
        env=process_environment(system.variables),
        cwd=system.folder,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (1, "tallyd: out.csv: File too large.\n")


async def test_the_commands_print_what_the_routes_answer(system):
    await system.create()
    await system.use(1200, user="\x1b[31mann", id="e1")
    summary = await system.cli("usage", "summary", "acme", "--json")
    assert summary == (await system.http.get("/v1/accounts/acme/usage")).json()
    assert "2027-01-01" in await system.cli("usage", "history", "acme")
    assert "\\x1b[31mann   1,200" in await system.cli("usage", "breakdown", "acme")
    assert [e["id"] for e in await system.cli("usage", "export", "acme", "--json")] == ["e1"]


async def test_one_customers_file_is_counted_for_the_workspace_and_meter_that_are_given(system):
    await system.create()
    await system.create("beta")
    text = (
        "Date,Model,Output Tokens,Total Tokens,Cost\n"
        '"2027-01-01T00:00:00.000Z","auto","300","21500","0.02"\n'
        '"2027-01-01T00:00:00.000Z","auto","1400","16000","0.03"\n'
    )
    command = ("usage", "import", "-", "--meter", "events", "--column", "Total Tokens=quantity")
    for workspace, counted in (("acme", 2), ("acme", 0), ("beta", 2)):
        done = await system.cli(*command, "--workspace", workspace, "--json", stdin=text)
        assert (done["counted"], done["repeats"]) == (counted, 2 - counted)
        assert system.gate.check(workspace, meter="events").used == 37_500


@pytest.mark.parametrize("group", ["usage", "account", "webhooks"])
async def test_an_empty_file_fails_and_says_so(system, group):
    (system.folder / "nothing").write_bytes(b"")
    assert "file is empty" in await system.cli(group, "import", "nothing", expect=1)
