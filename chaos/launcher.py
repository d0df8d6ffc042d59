"""`tallyd`, with crash points at which a worker can be made to die. The product has no hooks for this.

A file named after a crash point arms it. The first worker to get there takes the file, and kills itself.
"""

import os
import secrets
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

STRIPE_CALLS_PER_SECOND = 500
CRASH_POINTS = (
    "after_commit_before_cache",
    "after_commit_before_stream_delete",
    "after_resend_before_record",
    "after_app_before_record",
    "after_job_before_arq_finish",
    "after_run_before_record",
)


def _trap(
    owner: Any, name: str, place: str, *, after: bool, when: Callable[..., object] = lambda *_: True
) -> None:
    original, armed = getattr(owner, name), Path("armed", place)

    def spring() -> None:
        with suppress(FileNotFoundError):
            armed.rename(Path("sprung", f"{os.getpid()}.{place}"))
            os.kill(os.getpid(), signal.SIGKILL)

    async def trapped(*arguments: Any, **named: Any) -> Any:
        if not after and when(*arguments):
            spring()
        result = await original(*arguments, **named)
        if after:
            spring()
        return result

    setattr(owner, name, trapped)


def _set_traps() -> None:
    from billing import changes
    from billing.notices import app_sender, email_sender
    from billing.notices.email_batches import Accepted
    from billing.subscriptions.webhooks import consumer as webhook_consumer
    from billing.usage import consumer as usage_consumer
    from worker import arq_worker, runs

    cache, delete, resend, app, finish, run = CRASH_POINTS
    _trap(changes, "publish", cache, after=False, when=lambda *given: given[-1])
    _trap(usage_consumer, "_ingest", delete, after=True)
    _trap(webhook_consumer, "process_events", delete, after=True)
    _trap(
        email_sender,
        "record_batch_result",
        resend,
        after=False,
        when=lambda *a: isinstance(a[-1], Accepted),
    )
    _trap(app_sender, "record_outcomes", app, after=False)
    _trap(arq_worker, "_run_job", finish, after=True)
    _trap(runs, "succeed", run, after=False, when=lambda *given: given[1].run_id)


def _hurry_stripe() -> None:
    """At Stripe's real rate the run would spend most of its time rate limited."""
    from billing.stripe import client

    client.PER_SECOND = STRIPE_CALLS_PER_SECOND


def _forget_repeats() -> None:
    """Usage is counted whether or not its id is new, and no two calls to Resend share a key."""
    from billing.notices.resend import Resend
    from billing.usage import ingest
    from billing.usage.events import store_events

    send = Resend.send

    async def insert_all(db: Any, events: Any) -> Any:
        await store_events(db, events)
        return list(events.values())

    async def send_anew(self: Resend, mails: Any, key: str) -> Any:
        return await send(self, mails, secrets.token_hex(16))

    ingest.store_events = insert_all  # type: ignore[attr-defined]
    Resend.send = send_anew  # type: ignore[method-assign]


def _end_with_the_run() -> None:
    """The kernel closes our standard input, however the run ends."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    from tallyd.__main__ import main

    threading.Thread(target=_end_with_the_run, daemon=True).start()
    if sys.argv[1] == "worker":
        _set_traps()
        _hurry_stripe()
        if os.environ.get("CHAOS_WITHOUT_DEDUPLICATION"):
            _forget_repeats()
    main()
