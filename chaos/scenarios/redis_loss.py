"""Losing Redis with all its files, while it holds webhooks and usage, and mail is unsent."""

import math
import shutil
from time import monotonic

from chaos.rig.faults import frozen
from chaos.simulation import SCHEDULED, Simulation

CACHE_SECONDS = 10
CATCH_UP_SECONDS = 15 * 60


def run(play: Simulation) -> dict[str, object]:
    stage, checker = play.stage, play.checker
    first, second = play.story.rounds
    [before], [lost_at] = first.times, second.times
    stage.resend.fail_next(500, math.inf)
    day = play.prepare(first, before, play.begin(first))
    stage.set_clock(before)
    play.send(*day)
    play.check_round(before, [], SCHEDULED)

    # With no quota being filled, what is lost decides no mail.
    play.begin(second)
    traffic, webhooks = play.prepare(second, lost_at, [])
    unsent = len(stage.cli("emails", "--state", "pending", "--limit", "10000"))
    checker.expect("coverage", "mail is unsent", True, unsent > 0)
    play.sender.register(traffic.new_workspaces)
    traffic.new_workspaces.clear()
    with frozen(*(worker.child.pid for worker in stage.processes.workers)):
        play.sender.send(traffic, webhooks)
        # The loss starts a catch-up, which is held back so that the cache is timed alone.
        stage.stripe.fail_next(500, math.inf)
        stage.valkey.stop()
        shutil.rmtree(stage.valkey.folder / "appendonlydir")
        stage.valkey.start()
        back = monotonic()
        checker.expect("coverage", "keys left in Redis", 0, stage.redis.dbsize())
    while checker.gate_differences(lost_at) and monotonic() - back < 2 * CACHE_SECONDS:
        stage.patience.pause(0.05)
    took = round(monotonic() - back, 1)
    checker.expect("cache", f"back after {took} s", True, took <= CACHE_SECONDS)
    # Exactly the usage that had not reached Postgres is gone.
    checker.raw_events()
    play.say(f"the cache is back after {took} s")

    stage.resend.heal()
    stage.stripe.heal()
    stage.set_clock(now := lost_at + CATCH_UP_SECONDS)
    play.check_round(now, [], ("catch_up_events",))
    # An app that kept its events can send them again, those that had arrived too.
    known = len(play.model.events)
    play.send(traffic, [])
    play.check_round(now, [], ())
    return play.check_end(now) | {
        "cache_back_seconds": took,
        "events_lost_and_sent_again": len(play.model.events) - known,
        "webhooks_lost_and_caught_up": len(webhooks),
        "mails_unsent_at_the_loss": unsent,
    }
