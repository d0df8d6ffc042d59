from billing.usage.quarantine import replay_rejected
from tests.harness import catalog_text
from tests.imports.files import history


async def test_history_without_mail_sends_none_when_its_workspace_is_registered_later(system):
    await history(system, "acme,events,13000", no_mail=True)
    await history(system, "loud,events,13000")
    await system.create("acme")
    await system.create("loud")
    await system.run("send_quota_alerts")
    assert (await system.used(), await system.notices()) == (13_000, [("loud", "quota_warning")])
    await system.use(2000)
    assert (await system.notices())[1:] == [("acme", "quota_exceeded")]


async def test_history_without_mail_sends_none_when_it_is_replayed(system):
    await system.create()
    await history(system, "acme,exports,9", no_mail=True)
    await replay_rejected(system.ctx)
    catalog = catalog_text("pooled").replace("events = 15_000", "events = 15_000, exports = 10")
    await system.deploy(catalog + "\n[meters.exports]\n")
    await replay_rejected(system.ctx)
    await system.run("send_quota_alerts")
    assert (await system.account())["meters"]["exports"]["status"] == "warning"
    assert await system.notices() == []


async def test_discarding_drops_the_chosen_quarantined_events_and_their_alert(system):
    await system.create()
    await history(system, "acme,typo,1\nacme,typo,2\nlater,events,3\nnever,events,4")
    assert await system.db.fetchval("SELECT key FROM tallyd.ops_alerts") == "usage:unknown_meter"
    said = await system.cli("usage", "rejected", "--discard", "--reason", "unknown_meter")
    assert said == "2 event(s) discarded.\n"
    assert await system.db.fetchval("SELECT key FROM tallyd.ops_alerts") is None
    await system.create("later")
    assert (await system.cli("usage", "rejected", "--discard", "--json"))["discarded"] == 1
    await system.create("never")
    assert (await system.used("later"), await system.used("never")) == (3, 0)
