"""Sends queued customer emails, and events to your app's webhook."""

import asyncio
from dataclasses import dataclass

from billing.context import Context
from billing.notices.app_sender import send_app_events
from billing.notices.email_sender import send_emails
from billing.notices.outbox import Channel, DeliveryCounts
from jobs import Arguments


class Which(Arguments):
    # Both, if none is named.
    channel: Channel | None = None


@dataclass
class Result:
    email: DeliveryCounts | None
    app: DeliveryCounts | None


async def run(ctx: Context, args: Which) -> Result:
    email = asyncio.create_task(send_emails(ctx)) if args.channel != "app" else None
    app = asyncio.create_task(send_app_events(ctx)) if args.channel != "email" else None
    # Both run to their end, so that one's fault does not cut off the other's calls.
    await asyncio.gather(*filter(None, (email, app)), return_exceptions=True)
    return Result(email.result() if email else None, app.result() if app else None)
