"""`tallyd stripe verify`: playing billing stories through tallyd's code in a Stripe sandbox."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

from billing.context import Context
from billing.errors import BillingError
from billing.stripe.client import StripeRefusal
from tallyd.verify.rehearsal import Interrupted, Mismatch, Rehearsal, Skipped
from tallyd.verify.stories import STORIES, Story, setup

Outcome = Literal["passed", "failed", "skipped"]


@dataclass(frozen=True)
class Check:
    name: str
    outcome: Outcome
    detail: str


@dataclass
class Verification:
    checks: list[Check] = field(default_factory=list)


async def verify(
    ctx: Context,
    stop: asyncio.Event,
    show: Callable[[Check], object],
    stories: Sequence[Story] = STORIES,
) -> Verification:
    """Plays the stories in the scratch installation `ctx`, then removes what they made in Stripe.

    `stop` ends a story between two steps, so that every object that was made is known.
    """
    run, result = Rehearsal(ctx, stop), Verification()

    def note(check: Check) -> None:
        result.checks.append(check)
        show(check)

    try:
        note(prepared := await _play(run, setup))
        for story in stories:
            if stop.is_set() or prepared.outcome != "passed":
                why = "Interrupted." if stop.is_set() else "It needs the prices from setup."
                note(Check(story.__name__, "skipped", why))
                continue
            note(await _play(run, story))
            # Whatever is left is tried again below, and then reported.
            with suppress(BillingError):
                await run.end_story()
    finally:
        if left := await run.clean_up():
            note(Check("clean_up", "failed", f"Remove these in Stripe: {' '.join(left)}"))
        else:
            note(Check("clean_up", "passed", "What this run made is deleted or archived."))
    return result


async def _play(run: Rehearsal, story: Story) -> Check:
    name = story.__name__
    try:
        await run.begin_story()
        await story(run)
    except Interrupted:
        return Check(name, "skipped", "Interrupted.")
    except Skipped as reason:
        return Check(name, "skipped", str(reason))
    except Mismatch as mismatch:
        return Check(name, "failed", str(mismatch))
    except BillingError as error:
        if isinstance(error, StripeRefusal) and error.http_status == 403:
            return Check(name, "skipped", f"The key lacks a permission. {error.message}")
        return Check(name, "failed", f"Expected: {story.__doc__} Instead: {error.message}")
    except Exception as error:  # An answer of another shape must not keep the other stories back.
        said = run.ctx.settings.redact(ascii(error))[:500]
        return Check(name, "failed", f"Expected: {story.__doc__} Instead: {said}")
    return Check(name, "passed", str(story.__doc__))
