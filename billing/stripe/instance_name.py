"""The installation's name in Stripe's metadata, by which several can share one Stripe account.

It is not `tallyd.state.instance`, the identity that guards Redis: a database that is rebuilt from
Stripe has a new identity, and the same name.
"""

import structlog

from billing.context import Context
from billing.errors import ConfigError, Conflict
from billing.stripe.models import CustomerRef

DEFAULT_NAME = "default"
# Older subscriptions carry no name, so a new one changes nothing for them.
_MAY_HAVE_NAMED = """
    SELECT EXISTS (SELECT FROM tallyd.subscriptions WHERE account_id IS NOT NULL AND ended_at IS NULL
                   AND created_at >= (SELECT applied_at FROM tallyd.migrations WHERE version = 32))
"""

log = structlog.get_logger()


class ForeignObject(Conflict):
    """A Stripe object that another installation made."""

    def __init__(self, subject: str, ref: CustomerRef) -> None:
        message = f"{subject} belongs to the installation {str(ref.instance)[:100]!r}."
        super().__init__("foreign_object", message)


async def instance_name(ctx: Context) -> str:
    name: str = await ctx.pool.fetchval("SELECT instance_name FROM tallyd.state")
    return name


async def former_names(ctx: Context) -> list[str]:
    names: list[str] = await ctx.pool.fetchval("SELECT former_instance_names FROM tallyd.state")
    return names


async def store_instance_name(ctx: Context, first_name: str | None) -> None:
    """Stores TALLYD_INSTANCE, or else `first_name` in a database that has had no catalog yet."""
    if name := ctx.settings.instance:
        if (old := await instance_name(ctx)) != name:
            await _rename(ctx, old, name)
    elif first_name:
        await ctx.pool.execute(
            "UPDATE tallyd.state SET instance_name = $1 WHERE catalog_id IS NULL", first_name
        )


async def _rename(ctx: Context, old: str, name: str) -> None:
    """A database under a new name is taken for a copy, unless TALLYD_FORMER_INSTANCE has the old."""
    keeps = ctx.settings.former_instance == old
    # With real money neither guess is safe: subscribers lose their plans, or a copy cancels them.
    if not keeps and ctx.settings.live_mode and await ctx.pool.fetchval(_MAY_HAVE_NAMED):
        raise ConfigError(
            f"TALLYD_INSTANCE is {name!r}, but this database has subscribers under the name "
            f"{old!r}. To rename the installation and keep them, set TALLYD_FORMER_INSTANCE={old}. "
            "If the database is a copy, run `tallyd migrate` once without the live Stripe key."
        )
    if await ctx.pool.fetchval(
        """UPDATE tallyd.state SET instance_name = $2, former_instance_names = CASE
               WHEN $3 THEN array_remove(former_instance_names, $2) || instance_name ELSE '{}' END
           WHERE instance_name = $1 RETURNING catalog_id""",
        old,
        name,
        keeps,
    ):
        log.warning("installation renamed", name=name, former=old, keeps_its_customers=keeps)


async def is_foreign(ctx: Context, ref: CustomerRef) -> bool:
    """Whether an object carries another installation's name.

    A former name counts as ours only for a linked customer, since others may still go by it.
    """
    return ref.instance is not None and bool(
        await ctx.pool.fetchval(
            """SELECT instance_name <> $1 AND NOT ($1 = ANY (former_instance_names) AND EXISTS (
                   SELECT FROM tallyd.customers WHERE id = $2 AND account_id IS NOT NULL))
               FROM tallyd.state""",
            ref.instance,
            ref.customer,
        )
    )


async def refuse_foreign(ctx: Context, subject: str, ref: CustomerRef) -> None:
    if await is_foreign(ctx, ref):
        raise ForeignObject(subject, ref)
