"""10,000 quota alerts due at once, against a Resend stand-in that allows 2 requests a second.

All accounts stand past a threshold. `send_quota_alerts` finds them, and two workers, which must
share the limit, send the mail. The baseline is the least time that the limit allows for full
batches. The limit sets the pace, so there is one run.
"""

from math import ceil
from time import perf_counter

from bench.rig.lab import Lab, Site
from bench.rig.results import Row, at_least, at_most, expect
from bench.rig.traffic import standins

RATE = 2
FULL_BATCH = 100


def resend_variables(url: str, key: str) -> dict[str, str]:
    return {
        "RESEND_API_URL": url,
        "RESEND_API_KEY": key,
        "TALLYD_RESEND_RATE": str(RATE),
        "TALLYD_EMAIL_FROM": "Billing <billing@example.com>",
    }


async def put_past_threshold(site: Site, accounts: int) -> None:
    """That many accounts without usage so far. Only their counters are written."""
    await site.ctx.pool.execute(
        """WITH moved AS (
               UPDATE tallyd.accounts SET status = 'active', plan = 'small', assigned_plan = 'small'
               WHERE id IN (SELECT id FROM tallyd.accounts
                            ORDER BY length(email) DESC, email DESC LIMIT $1)
               RETURNING id, window_start, window_end
           )
           INSERT INTO tallyd.counters (account_id, window_start, window_end, meter, used)
           SELECT *, 'events', 100 FROM moved""",
        accounts,
    )


async def run(lab: Lab) -> list[Row]:
    count = lab.size(10_000, least=300)
    with standins.ResendStandIn(rate_limit=RATE) as resend:
        variables = resend_variables(resend.url, resend.api_key)
        async with (
            lab.site("alerts", count) as site,
            site.start("worker", **variables),
            site.start("worker", **variables),
        ):
            await put_past_threshold(site, count)
            started = perf_counter()
            await site.run_job("send_quota_alerts")
            await site.wait_until_idle()
            seconds = perf_counter() - started
            sent = await site.value(
                "SELECT count(*) FROM tallyd.notices WHERE channel = 'email' AND state = 'sent'"
            )
    recipients = {mail["to"][0] for mail in resend.emails}
    expect(
        "mails sent, delivered, distinct", (sent, len(resend.emails), len(recipients)), (count,) * 3
    )
    work, least = f"{count:,} alerts at once", ceil(count / FULL_BATCH / RATE) - 1
    return [
        Row(f"{work}, until all are sent", "s", [seconds], "the limit allows", [least]),
        Row(f"{work}, a request holds", "mails", [count / len(resend.requests)], must=at_least(2)),
        Row(f"{work}, over the limit", "requests", [resend.rate_limit_violations], must=at_most(0)),
    ]
