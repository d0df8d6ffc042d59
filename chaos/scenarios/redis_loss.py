"""Losing Redis with all its files, while it has webhooks and usage, and mail is unsent."""

import math
import shutil
from time import monotonic

from chaos.rig.faults import frozen
from chaos.simulation import SCHEDULED, Simulation

CACHE_SECONDS = 10
CATCH_UP_SECONDS = 15 * 60


def run(sim: Simulation) -> dict[str, object]:
    env, checker = sim.env, sim.checker
    first, second = sim.config.rounds
    [before], [lost_at] = first.times, second.times
    env.resend.fail_next(500, math.inf)
    day = sim.prepare(first, before, sim.begin(first))
    env.set_clock(before)
    sim.send(*day)
    sim.check_round(before, [], SCHEDULED)

    # With no quota being filled, what is lost decides no mail.
    sim.begin(second)
    traffic, webhooks = sim.prepare(second, lost_at, [])
    unsent = len(env.cli("emails", "--state", "pending", "--limit", "10000"))
    checker.expect("coverage", "mail is unsent", True, unsent > 0)
    sim.sender.register(traffic.new_workspaces)
    traffic.new_workspaces.clear()
    with frozen(*(worker.child.pid for worker in env.processes.workers)):
        sim.sender.send(traffic, webhooks)
        # The loss starts a catch-up, which is delayed so that the cache is timed alone.
        env.stripe.fail_next(500, math.inf)
        env.valkey.stop()
        shutil.rmtree(env.valkey.folder / "appendonlydir")
        env.valkey.start()
        back = monotonic()
        checker.expect("coverage", "keys left in Redis", 0, env.redis.dbsize())
    while checker.gate_differences(lost_at) and monotonic() - back < 2 * CACHE_SECONDS:
        env.deadline.pause(0.05)
    took = round(monotonic() - back, 1)
    checker.expect("cache", f"back after {took} s", True, took <= CACHE_SECONDS)
    # Exactly the usage that had not reached Postgres is gone.
    checker.raw_events()
    sim.say(f"the cache is back after {took} s")

    env.resend.heal()
    env.stripe.heal()
    env.set_clock(now := lost_at + CATCH_UP_SECONDS)
    sim.check_round(now, [], ("catch_up_events",))
    # An app that kept its events can send them again, those that had arrived too.
    known = len(sim.model.events)
    sim.send(traffic, [])
    sim.check_round(now, [], ())
    return sim.check_end(now) | {
        "cache_back_seconds": took,
        "events_lost_and_sent_again": len(sim.model.events) - known,
        "webhooks_lost_and_caught_up": len(webhooks),
        "mails_unsent_at_the_loss": unsent,
    }
