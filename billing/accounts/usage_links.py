"""Signed, expiring links that open one account's usage page."""

import hashlib
import hmac
from datetime import datetime, timedelta

from itsdangerous import BadData, URLSafeSerializer
from pydantic import BaseModel

from billing.context import Context, Transaction
from billing.entitlements.account import get_account
from billing.errors import BillingError, InvalidInput, NotConfigured

DEFAULT_LIFE = "1h"
LONGEST_LIFE = timedelta(days=7)


class UsageLink(BaseModel):
    url: str
    expires_at: datetime


class BadLink(BillingError):
    status = 403


async def _signers(ctx: Context, tx: Transaction) -> list[URLSafeSerializer]:
    """A signer for each key, so that a command that knows only the admin key can sign too."""
    # Customers have links. Without the database's random id, they cannot test guesses at a key.
    instance = await tx.db.fetchval("SELECT instance FROM tallyd.state")
    return [
        URLSafeSerializer(
            key.get_secret_value(),
            salt=f"usage-link:{instance}",
            signer_kwargs={"key_derivation": "hmac", "digest_method": hashlib.sha256},
        )
        for key in (ctx.settings.api_key, ctx.settings.admin_key)
        if key
    ]


def usage_url(ctx: Context, token: str) -> str:
    return f"{ctx.settings.outside_url}/usage/{token}"


def _identity(nonce: str | None, created_at: datetime) -> str | int:
    """Tells an account from a later one with its id. Accounts made by 0.1.0 have no nonce."""
    return nonce or int(created_at.timestamp())


async def make_link(ctx: Context, account_id: str, life: timedelta) -> UsageLink:
    if not timedelta(0) < life <= LONGEST_LIFE:
        raise InvalidInput(
            "invalid_span", f"A link's lifetime must be from 1s to {LONGEST_LIFE.days}d."
        )
    async with ctx.transaction() as tx:
        account = await get_account(tx, account_id)
        signers = await _signers(ctx, tx)
        nonce = await tx.db.fetchval(
            "SELECT link_nonce::text FROM tallyd.accounts WHERE id = $1", account_id
        )
    if not signers:
        message = "Links are signed with TALLYD_API_KEY or TALLYD_ADMIN_KEY, and neither is set."
        raise NotConfigured("no_key", message)
    expires = (tx.now + life).replace(microsecond=0)
    claims = [account.id, _identity(nonce, account.created_at), int(expires.timestamp())]
    return UsageLink(url=usage_url(ctx, signers[0].dumps(claims)), expires_at=expires)


def _claims(signers: list[URLSafeSerializer], token: str) -> tuple[str, str | int, int] | None:
    for signer in signers:
        try:
            claims = signer.loads(token)
        except BadData:
            continue
        # Base64 has several spellings of one signature; only the one that was issued is a link.
        if hmac.compare_digest(signer.dumps(claims).encode(), token.encode()):
            return claims[0], claims[1], claims[2]
    return None


async def account_of_link(ctx: Context, token: str) -> str:
    invalid = BadLink("invalid_link", "This link is not valid.")
    async with ctx.transaction() as tx:
        if not (claims := _claims(await _signers(ctx, tx), token)):
            raise invalid
        account_id, identity, expires = claims
        if tx.now.timestamp() >= expires:
            raise BadLink("link_expired", "This link has expired.")
        row = await tx.db.fetchrow(
            "SELECT link_nonce::text, created_at FROM tallyd.accounts WHERE id = $1", account_id
        )
    if row is None or _identity(*row) != identity:
        raise invalid
    return account_id
