"""Events for the tests of the mirror, and a short way to deliver them."""

import json

from tests.standins import event, invoice, subscription

# 2027-01-01T00:00:00Z, where each test's clock starts.
T0 = 1_798_761_600
ACME = {"user_id": "acme"}


def sub_event(verb, second, status="active", price="price_growth", previous=None, **fields):
    fields = {"id": "sub_1", "customer": "cus_1", "metadata": ACME, "created": T0} | fields
    made = subscription(price=price, status=status, **fields)
    return event(f"customer.subscription.{verb}", made, T0 + second, previous)


def invoice_event(verb, second, id="in_1", **fields):
    status = {"payment_failed": "open", "voided": "void"}.get(verb, "paid")
    made = invoice(id, "cus_1", "sub_1", status, **{"created": T0} | fields)
    return event(f"invoice.{verb}", made, T0 + second)


async def deliver(system, *events):
    """Runs the job for each event in turn, and returns the outcomes."""
    return [
        await system.run("process_webhook", event_id=each["id"], payload=json.dumps(each))
        for each in events
    ]


async def post(system, events):
    """Through the receiver, the queue and a worker."""
    for each in events:
        assert (await system.post_webhook(each)).status_code == 200
    await system.run_until_idle()


async def standing(system, id="acme"):
    account = await system.account(id)
    return account["status"], account["plan"]


async def column(system, query):
    return [row[0] for row in await system.db.fetch(query)]


async def alerts(system):
    return " ".join(await column(system, "SELECT message FROM tallyd.ops_alerts"))


async def parked(system):
    return await column(system, "SELECT error FROM tallyd.runs WHERE state = 'parked' ORDER BY id")


def subscribe(stripe, account="acme", price="price_growth", **options):
    customer = stripe.create_customer(f"{account}@stripe.example.com")
    return stripe.subscribe(customer, price, metadata={"user_id": account}, **options)
