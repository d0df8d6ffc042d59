"""How often Stripe is read for a burst of 8 events on one subscription.

The events are posted at once, over 8 connections, to a receiver whose worker has an API key for the
Stripe stand-in. Every request that the stand-in then gets counts as a read. It answers at once,
where Stripe's slower answer would cover more events. A run is 5 bursts, and its figure the worst.
The baseline, one read for each event, is arithmetic.
"""

from bench.rig.lab import Lab
from bench.rig.load import send
from bench.rig.results import Row, at_most, expect
from bench.rig.seeding import account_id
from bench.rig.traffic import standins, webhook_request

BURST = 8
_MIRRORED = """SELECT count(*) FROM tallyd.webhook_events w JOIN tallyd.accounts a ON a.id = account_id
               WHERE a.id = $1 AND a.plan = 'growth' AND w.state = 'applied'"""


async def run(lab: Lab) -> list[Row]:
    bursts = lab.size(5, least=2)
    reads = []
    with standins.StripeStandIn() as stripe:
        stripe.add_price("price_growth")
        async with (
            lab.site("stripe_reads", 1 + bursts * lab.runs) as site,
            site.start("worker", STRIPE_SECRET_KEY=stripe.api_key, STRIPE_API_BASE=stripe.url),
            site.start("receiver") as receiver,
        ):
            for account in map(account_id, range(site.accounts)):
                customer = stripe.create_customer(f"{account}@example.com")
                bought = stripe.subscribe(customer, "price_growth", metadata={"user_id": account})
                stripe.take()
                for change in range(BURST):
                    stripe.update_subscription(bought, metadata={"change": str(change)})
                before = len(stripe.requests)
                await send(receiver.port, [webhook_request(e) for e in stripe.take()], BURST)
                await site.wait_until_idle()
                expect("events applied", await site.value(_MIRRORED, account), BURST)
                reads.append(len(stripe.requests) - before)
    # The first burst also loads the SDK, which gives its events time to gather.
    reads = reads[1:]
    worst = [max(reads[first : first + bursts]) for first in range(0, len(reads), bursts)]
    work = f"Stripe reads for a burst of {BURST}"
    note = f"the worst burst of each run; the mean of all is {sum(reads) / len(reads):.2f}."
    return [
        Row(work, "reads", worst, "one an event", [BURST] * lab.runs, at_most(2), at_most(1), note)
    ]
