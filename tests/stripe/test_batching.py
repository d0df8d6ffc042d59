"""Events that arrive together share a transaction, and end as they would have alone."""

from billing.stripe.events import read_event
from billing.subscriptions.webhooks.processing import Delivery, process_events
from tests.standins import event, subscription


def subscribes(name, price="price_growth", second=1_800_000_000, **fields):
    given = {"id": f"sub_{name}", "customer": f"cus_{name}", "metadata": {"user_id": name}} | fields
    return event("customer.subscription.updated", subscription(price=price, **given), second)


def together(system, events):
    return process_events(system.ctx, [Delivery.of(read_event(each)) for each in events])


async def test_a_batch_keeps_each_events_order_cause_and_outcome(system):
    first = [subscribes(name) for name in "abcdef"]
    later = [subscribes(name, "price_pro", 1_800_000_009) for name in "abc"]
    outcomes = await together(system, [*later, *first, first[5]])
    assert sorted(outcome.state for outcome in outcomes) == ["applied"] * 9 + ["repeat"]
    assert [(await system.account(name))["plan"] for name in "abcdef"] == ["pro"] * 3 + [
        "growth"
    ] * 3
    for name, cause in zip("abcdef", later + first[3:], strict=True):
        rows = (await system.http.get(f"/v1/accounts/{name}/timeline")).json()["rows"]
        assert {row["cause"] for row in rows} == {f"{cause['id']} ({cause['type']})"}
    transactions = "SELECT count(DISTINCT xmin::text) FROM tallyd.webhook_events"
    assert await system.db.fetchval(transactions) < 9


async def test_one_bad_event_in_a_batch_holds_up_no_other(system):
    await together(system, [subscribes("gone")])
    await system.http.delete("/v1/accounts/gone")
    events = [
        subscribes("a"),
        subscribes("gone"),
        subscribes("b", status="unheard_of"),
        subscribes("c"),
    ]
    outcomes = await together(system, events)
    assert [outcome.state for outcome in outcomes] == [
        "applied",
        "ignored",
        "ignored",
        "applied",
    ]
    assert [(await system.account(name))["plan"] for name in "ac"] == ["growth", "growth"]
