"""`tallyd webhooks`, and the account commands of the mirror."""

import json

from billing.subscriptions.webhooks.file_import import import_events
from tests.standins import customer
from tests.stripe.scenes import deliver, standing, sub_event, subscribe


async def test_import_reads_every_form_and_names_what_it_cannot(keyless, tmp_path):
    events = [sub_event("updated", second) for second in range(7)]
    lines = [json.dumps(events[5]), '{"id": "cut', json.dumps(customer()), json.dumps(events[6])]
    files = {
        "one.json": json.dumps(events[0], indent=2).encode("utf-8-sig"),
        "list.json": json.dumps([*events[0:3], 5]).encode("utf-16"),
        "page.json": json.dumps({"object": "list", "data": events[3:5]}).encode(),
        "lines.jsonl": "\r\n".join(lines).encode(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    done = await import_events(keyless.ctx, [tmp_path / name for name in files])
    assert (done.read, done.applied, done.repeats, done.failed) == (8, 7, 1, 3)
    assert [error.removeprefix(f"{tmp_path}/").partition(":")[0] for error in done.errors] == [
        "list.json, line 1, entry 4",
        "lines.jsonl, line 2",
        "lines.jsonl, line 3",
    ]


async def test_events_are_imported_listed_and_replayed(keyless, tmp_path):
    event = sub_event("created", 0)
    (tmp_path / "event.json").write_text(json.dumps(event) + "\nnonsense")
    assert "1 applied" in await keyless.cli("webhooks", "import", "event.json", expect=1)
    [row] = await keyless.cli("webhooks", "list", "--json")
    assert (row["id"], row["account"], row["state"]) == (event["id"], "acme", "applied")
    await keyless.db.execute("DELETE FROM tallyd.subscriptions")
    assert "applied" in await keyless.cli("webhooks", "replay", event["id"])
    assert (await keyless.account())["subscription"]["id"] == "sub_1"


async def test_sync_shows_what_it_corrects(keyed, stripe):
    bought = subscribe(stripe)
    await deliver(keyed, *stripe.take())
    failed = stripe.fail_payment(bought)
    assert "past_due" in await keyed.cli("account", "sync", "acme")
    assert await standing(keyed) == ("past_due", "growth")
    listed = await keyed.cli("account", "invoices", "acme")
    assert failed["id"] in listed and f"${failed['total'] / 100:.2f}" in listed
