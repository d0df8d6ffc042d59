"""The installation's name in Stripe's metadata, by which several can share one Stripe account.

It is not `tallyd.state.instance`, the identity that guards Redis: a database that is rebuilt from
Stripe has a new identity, and the same name.
"""

import structlog

from billing.context import Context
from billing.errors import Conflict
from billing.stripe.models import CustomerRef

DEFAULT_NAME = "default"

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
        former = await ctx.pool.fetchval(
            """UPDATE tallyd.state SET instance_name = $1, former_instance_names = CASE
                   WHEN catalog_id IS NULL THEN '{}'
                   ELSE array_remove(former_instance_names, $1) || instance_name END
               WHERE instance_name <> $1 RETURNING former_instance_names""",
            name,
        )
        if former:
            log.warning("installation renamed", name=name, former=former[-1])
    elif first_name:
        await ctx.pool.execute(
            "UPDATE tallyd.state SET instance_name = $1 WHERE catalog_id IS NULL", first_name
        )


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
