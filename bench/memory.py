"""The peak resident memory of a receiver and of a worker, under full load.

Each run starts both anew, keeps 8 MB of usage waiting, and meanwhile posts 400 webhooks. The size
is read every 10 ms. A second worker has keys for the Stripe and Resend stand-ins, and so loads both
SDKs: it sends 200 mails, and then under the same flood reads 20 subscriptions.
"""

from typing import Any

from bench.alerts import RATE, put_past_threshold, resend_variables
from bench.rig.flooding import ACCOUNTS, flood
from bench.rig.lab import Lab, Site
from bench.rig.load import send
from bench.rig.processes import until, watching_memory
from bench.rig.results import Row, at_most, expect
from bench.rig.seeding import account_id
from bench.rig.traffic import standins, subscription_events, webhook_request
from bench.webhooks import CONCURRENCY

_PAYING = "SELECT count(*) FROM tallyd.accounts WHERE subscription_id IS NOT NULL"


async def _without_keys(lab: Lab) -> tuple[float, float]:
    subscribers = lab.size(200, least=20)
    async with (
        lab.site("memory", max(ACCOUNTS, subscribers)) as site,
        site.start("worker") as worker,
        site.start("receiver") as receiver,
        watching_memory(worker) as of_worker,
        watching_memory(receiver) as of_receiver,
        flood(site, receiver, lab.size(8)),
    ):
        events = subscription_events(range(subscribers))
        await send(receiver.port, map(webhook_request, events), CONCURRENCY)
        await _until_paying(site, subscribers)
    return max(of_receiver), max(of_worker)


async def _with_keys(lab: Lab, stripe: Any, resend: Any) -> float:
    subscribers, mails = lab.size(20, least=2), lab.size(200, least=10)
    stripe.add_price("price_growth")
    for account in map(account_id, range(subscribers)):
        customer = stripe.create_customer(f"{account}@example.com")
        stripe.subscribe(customer, "price_growth", metadata={"user_id": account})
    keys = {"STRIPE_SECRET_KEY": stripe.api_key, "STRIPE_API_BASE": stripe.url}
    async with (
        lab.site("memory", ACCOUNTS + subscribers + mails) as site,
        site.start("worker", **keys, **resend_variables(resend.url, resend.api_key)) as worker,
        site.start("receiver") as receiver,
        watching_memory(worker) as sizes,
    ):
        await put_past_threshold(site, mails)
        await site.run_job("send_quota_alerts")
        await site.wait_until_idle()
        expect("mails delivered", len(resend.emails), mails)
        await site.ctx.pool.execute("DELETE FROM tallyd.counters")
        async with flood(site, receiver, lab.size(8)):
            await send(receiver.port, map(webhook_request, stripe.take()), CONCURRENCY)
            await _until_paying(site, subscribers)
    return max(sizes)


async def _until_paying(site: Site, count: int) -> None:
    async def paying() -> bool:
        return bool(await site.value(_PAYING) == count)

    await until(f"{count} subscriptions to be applied", paying, pause=0.1)


async def run(lab: Lab) -> list[Row]:
    receiver, plain = zip(*[await _without_keys(lab) for _ in range(lab.runs)], strict=True)
    keyed = []
    for _ in range(lab.runs):
        with standins.StripeStandIn() as stripe, standins.ResendStandIn(rate_limit=RATE) as resend:
            keyed.append(await _with_keys(lab, stripe, resend))
    work, must, aim = "Memory of a worker under full load", at_most(200), at_most(120)
    return [
        Row("Memory of the receiver", "MB", receiver, must=at_most(80), aim=at_most(50)),
        Row(work, "MB", plain, must=must, aim=aim),
        Row(f"{work}, with Stripe and Resend keys", "MB", keyed, must=must, aim=aim),
    ]
