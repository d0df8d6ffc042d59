"""Sends queued customer emails, and events to your app's webhook."""

import asyncio
from dataclasses import dataclass

from billing.context import Context
from billing.notices.app_sender import tell_app
from billing.notices.email_sender import send_mail
from billing.notices.outbox import Channel, Progress
from jobs import Arguments


class Which(Arguments):
    # Both, if none is named.
    channel: Channel | None = None


@dataclass
class Result:
    email: Progress | None
    app: Progress | None


async def run(ctx: Context, args: Which) -> Result:
    email = asyncio.create_task(send_mail(ctx)) if args.channel != "app" else None
    app = asyncio.create_task(tell_app(ctx)) if args.channel != "email" else None
    # Both run to their end, so that one's fault does not cut off the other's calls.
    await asyncio.gather(*filter(None, (email, app)), return_exceptions=True)
    return Result(email.result() if email else None, app.result() if app else None)
