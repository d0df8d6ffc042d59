"""An account's prepaid packs."""

from typing import Annotated

import typer

from billing.accounts.packs import PackView, give_pack, list_packs
from billing.context import Context
from tallyd.cli.account.display import AccountId, Reason
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, table

app = typer.Typer()

_HEADERS = ("pack", "meter", "quantity", "spent", "remaining", "expired", "taken back", "expires")


def _print(packs: list[PackView]) -> None:
    rows = (
        (p.pack, p.meter, p.quantity, p.spent, p.remaining, p.expired, p.taken_back, p.expires_at)
        for p in packs
    )
    table(_HEADERS, rows, "No packs.")


@app.command()
def packs(id: AccountId, as_json: AsJson = False) -> None:
    """List prepaid packs, in the order they are spent."""
    report(call(list_packs, id), as_json, _print)


@app.command("give-pack")
def give(
    id: AccountId,
    pack: Annotated[str, typer.Argument(help="The pack's key in the catalog.")],
    reason: Reason,
    once: Annotated[
        str | None,
        typer.Option("--id", help="An idempotency key: repeating it gives no second pack."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Give the account a prepaid pack for free."""

    async def action(ctx: Context) -> list[PackView]:
        await give_pack(ctx, id, pack, reason, once)
        return await list_packs(ctx, id)

    report(call(action), as_json, _print)
