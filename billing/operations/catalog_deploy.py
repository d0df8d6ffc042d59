"""Deploying a catalog: making it the active one, and applying it to every account.

Processes follow the catalog in Postgres, not their own file, so two builds in a rolling deploy
cannot undo each other's work.
"""

import structlog

from billing.catalog.model import Catalog
from billing.catalog.products import catalog_prices
from billing.changes import changing
from billing.context import Context
from billing.errors import ConfigError, NewerVersion
from billing.migrations import CATALOG_LOCK
from billing.plumbing.postgres import Connection
from billing.subscriptions.invoices.dunning import recompute_billing_status
from billing.subscriptions.sync.subscriptions import apply_catalog_to_subscriptions
from billing.usage.costs import record_costs
from billing.usage.counters import recount_windows

CHUNK = 1000
# Processes cache a catalog by its id, and a sequence would give that id out again after Postgres has
# gone back in time. So ids follow real time: seconds since 2026.
_ADD = """
    INSERT INTO tallyd.catalogs (id, body) OVERRIDING SYSTEM VALUE
    SELECT greatest(max(id) + 1, extract(epoch FROM now() - '2026-01-01Z')::integer), $1
    FROM tallyd.catalogs RETURNING id
"""

log = structlog.get_logger()


class Overtaken(Exception):
    """Another process has deployed a catalog since the one that was to be replaced."""


async def activate_catalog(
    ctx: Context,
    catalog: Catalog,
    *,
    even_if_replaced: bool,
    even_if_newer: bool = False,
    replacing: str | None = None,
) -> bool:
    """Makes this the active catalog. False if it was active before, was replaced, and is left so.

    With `replacing`, raises `Overtaken` unless that is the active catalog's body.
    """
    body = catalog.to_store()
    async with ctx.pool.acquire() as db, db.transaction():
        if await active_body(db) == body:
            return True
        await db.execute("SELECT pg_advisory_xact_lock($1)", CATALOG_LOCK)
        if (active := await active_body(db)) == body:
            return True
        if replacing not in (None, active):
            raise Overtaken
        former = None
        try:
            former = Catalog.stored(active) if active else None
        except NewerVersion:
            if not even_if_newer:
                raise
            log.warning("replacing a catalog that a newer version of tallyd deployed")
        catalog_id = await db.fetchval("SELECT id FROM tallyd.catalogs WHERE body = $1", body)
        if catalog_id and not even_if_replaced:
            return False
        await refuse_lost_plans(db, catalog)
        catalog_id = catalog_id or await db.fetchval(_ADD, body)
        await db.execute(
            """UPDATE tallyd.state
               SET catalog_id = $1, conform_after = '', conform_subscriptions_after = '',
                   conform_recounts = conform_recounts OR $2""",
            catalog_id,
            active is not None
            and (former is None or _counting_rules(former) != _counting_rules(catalog)),
        )
        await record_costs(db, catalog)
        await write_catalog_tables(db, catalog)
    if former and (gone := _prices(former) - _prices(catalog)):
        log.warning(
            "These prices are no longer in the catalog. Is a variable unset?", prices=sorted(gone)
        )
    log.info("catalog activated", catalog=catalog_id, plans=list(catalog.plans))
    return True


async def active_body(db: Connection) -> str | None:
    """The deployed catalog as it is stored, if there is one."""
    body: str | None = await db.fetchval(
        "SELECT body FROM tallyd.catalogs c JOIN tallyd.state s ON s.catalog_id = c.id"
    )
    return body


def _prices(catalog: Catalog) -> set[str]:
    return {price for entry in catalog_prices(catalog) for price in entry.offer.prices}


def _counting_rules(catalog: Catalog) -> object:
    kinds = {name: meter.aggregation for name, meter in catalog.meters.items()}
    return catalog.window, kinds, catalog.cap_kinds


async def refuse_lost_plans(db: Connection, catalog: Catalog) -> None:
    """Refuses to drop a plan in use. It may become an add-on, since its subscriptions then follow."""
    lost = await db.fetch(
        """SELECT plan, count(DISTINCT id) AS accounts, min(id) AS example FROM (
               SELECT id, plan FROM tallyd.accounts WHERE subscription_id IS NULL OR plan <> ALL ($2::text[])
               UNION ALL SELECT id, assigned_plan FROM tallyd.accounts
               UNION ALL SELECT account_id, unnest(ARRAY[plan, pending_plan])
                   FROM tallyd.subscriptions
                   WHERE account_id IS NOT NULL AND status IN ('active', 'trialing', 'past_due')
                     AND plan <> ALL ($2::text[])
           ) in_use WHERE plan <> ALL ($1::text[]) GROUP BY plan ORDER BY plan""",
        list(catalog.plans),
        list(catalog.addons),
    )
    if lost:
        raise ConfigError(
            "\n".join(
                f"The catalog no longer has the plan {plan!r}, but {count} account(s) are on it, "
                f"such as {example!r}. Put it back, or move them to another plan first."
                for plan, count, example in lost
            )
        )


async def write_catalog_tables(db: Connection, catalog: Catalog) -> None:
    """Copies the catalog into the tables that the SQL views read."""
    await db.execute(
        "DELETE FROM tallyd.plans; DELETE FROM tallyd.addons; DELETE FROM tallyd.meters"
    )
    await db.executemany(
        """INSERT INTO tallyd.plans
           VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)""",
        [
            (
                key,
                rank,
                catalog.plan_name(key),
                key == catalog.default_plan,
                plan.features,
                plan.base_quotas,
                plan.limits,
                plan.rate_limits,
                catalog.currency,
                plan.monthly and plan.monthly.amount,
                plan.annual and plan.annual.amount,
                plan.retention_months,
                plan.quarterly and plan.quarterly.amount,
                plan.per_seat,
                plan.quotas_per_seat,
                {every: o.currencies for every, o in plan.offers.items() if o.currencies},
            )
            for rank, (key, plan) in enumerate(catalog.plans.items())
        ],
    )
    await db.executemany(
        "INSERT INTO tallyd.addons VALUES ($1, $2, $3, $4, $5)",
        [
            (k, catalog.addon_name(k), a.features, a.quotas, a.limits)
            for k, a in catalog.addons.items()
        ],
    )
    await db.executemany(
        "INSERT INTO tallyd.meters VALUES ($1, $2, $3, $4)",
        [(n, m.aggregation, m.grace_percent, catalog.window) for n, m in catalog.meters.items()],
    )
    variants = [
        (key, old, plan.with_terms(old) if old else plan)
        for key, plan in catalog.plans.items()
        for old in (None, *plan.grandfathered)
    ]
    await db.executemany(
        "INSERT INTO tallyd.grandfathered VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
        [
            (
                key,
                old.before,
                old.until,
                plan.features,
                plan.base_quotas,
                plan.limits,
                plan.rate_limits,
                plan.quotas_per_seat,
            )
            for key, old, plan in variants
            if old
        ],
    )
    await db.execute("DELETE FROM tallyd.plan_caps")
    await db.executemany(
        """INSERT INTO tallyd.plan_caps (plan, grandfathered, meter, per, "each", "limit", adjustable)
           VALUES ($1, $2, $3, $4, $5, $6, $7)""",
        [
            (key, old and old.before, *cap.kind, cap.limit, cap.adjustable)
            for key, old, plan in variants
            for cap in plan.caps
        ],
    )


async def apply_catalog_to_accounts(ctx: Context) -> None:
    """Brings accounts in line with a new catalog. Any process can carry on where another died."""
    while True:
        async with changing(ctx.because("catalog change")) as change:
            state = await change.db.fetchrow(
                """SELECT conform_after, conform_subscriptions_after, conform_recounts
                   FROM tallyd.state FOR UPDATE"""
            )
            if state is None or state["conform_after"] is None:
                return
            if (after := state["conform_subscriptions_after"]) is not None:
                await change.db.execute(
                    "UPDATE tallyd.state SET conform_subscriptions_after = $1",
                    await apply_catalog_to_subscriptions(change, after),
                )
                if state["conform_recounts"]:
                    # Their thresholds are checked as this commits, and must not see old counters.
                    await recount_windows(change, [*(await change.lock(change.updates)).values()])
                continue
            ids = await change.db.fetchval(
                "SELECT ARRAY(SELECT id FROM tallyd.accounts WHERE id > $1 ORDER BY id LIMIT $2)",
                state["conform_after"],
                CHUNK,
            )
            accounts = await recompute_billing_status(change, await change.lock(ids))
            if state["conform_recounts"]:
                await recount_windows(change, list(accounts.values()))
            await change.db.execute(
                """UPDATE tallyd.state SET conform_after = $1,
                          conform_recounts = conform_recounts AND $1::text IS NOT NULL""",
                ids[-1] if len(ids) == CHUNK else None,
            )
