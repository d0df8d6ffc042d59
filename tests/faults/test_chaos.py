"""The run under faults is `python -m chaos`. These show that its checks can fail."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psutil
import pytest
from stripe import StripeClient

from chaos.config import REDIS_LOSS, RunConfig
from chaos.model import Event, is_ours
from chaos.rig.environment import running_environment
from chaos.scenarios import redis_loss
from chaos.simulation import SCHEDULED, Simulation
from chaos.workload.packs import Packs
from chaos.workload.usage import Traffic
from tests.harness import ROOT, process_environment, until

TINY = RunConfig(accounts=20, events=1000, webhooks=100, rounds=REDIS_LOSS.rounds)


@contextmanager
def simulating(logs, deduplicate=True):
    with (
        running_environment(logs, 150, keyless=False, deduplicate=deduplicate) as env,
        ThreadPoolExecutor(10) as pool,
    ):
        try:
            yield Simulation(env, TINY, pool, seed=1)
        finally:
            env.deadline.end()


@pytest.mark.long
def test_losing_redis_costs_only_the_usage_in_it_and_any_other_loss_would_show(tmp_path):
    with simulating(tmp_path) as sim:
        figures = redis_loss.run(sim)
        checker, env, now = sim.checker, sim.env, TINY.rounds[-1].times[0]
        checker.failures.pop("cache", None)  # How soon it is back depends on the machine.
        assert checker.failures == {}
        assert figures["webhooks_lost_and_caught_up"] and figures["events_lost_and_sent_again"]

        packs = Packs(env, sim.model, sim.sender, checker, sim.random("packs"))
        packs.check(now)
        assert checker.failures == {}
        env.db.rows("UPDATE tallyd.pack_lots SET spent = 1")
        packs.check(now)
        env.db.rows("DELETE FROM tallyd.usage_events WHERE id = $1", min(sim.model.events))
        checker.raw_events()
        env.resend.emails.pop()
        checker.mail()
        env.app.events[:] = [e for e in env.app.events if e["type"] != "payment.failed"]
        checker.app_events(now)
        env.db.rows("UPDATE tallyd.accounts SET payment_failed = true WHERE id = 'a0000'")
        checker.accounts(now)
        checker.webhooks([{"id": "evt_never_sent", "type": "invoice.paid"}])
        sim.model.acknowledge(past_the_cap := [Event("x", "a0000.0", "calls", 111, now, None)])
        checker.caps(past_the_cap, [])

        assert sim.check_writes() and "writes" not in checker.failures
        theirs = next(each for each in env.stripe.all("subscription") if not is_ours(each))
        client = StripeClient(env.stripe.api_key, base_addresses={"api": env.stripe.url})
        client.v1.subscriptions.update(theirs["id"], {"metadata": {"note": "x"}})
        sim.other_product.check_writes(checker, set(sim.model.accounts))

        assert {*checker.failures} == {
            "writes",
            "usage",
            "mail",
            "app events",
            "accounts",
            "webhooks",
            "caps",
            "packs",
        }


@pytest.mark.long
def test_without_deduplication_usage_and_mail_are_found_doubled(tmp_path):
    with simulating(tmp_path, deduplicate=False) as sim:
        round, env = TINY.rounds[0], sim.env
        [now] = round.times
        env.resend.lose_next()
        day = sim.prepare(round, now, sim.begin(round))
        env.set_clock(now)
        sim.send(*day)
        # Repeats within one batch are dropped before Postgres is asked, so these come later.
        env.wait_until_idle(now)
        sim.send(Traffic(posted=day[0].posted), [])
        sim.check_round(now, [], SCHEDULED)
        sim.check_end(now)

        assert {"usage", "gate", "mail"} <= sim.checker.failures.keys()


@pytest.mark.long
def test_a_run_that_is_killed_leaves_no_process_behind(tmp_path):
    run = psutil.Popen(
        [sys.executable, "-m", "chaos", "--short", "--out", tmp_path],
        cwd=ROOT,
        env=process_environment({"TMPDIR": str(tmp_path)}),
    )
    try:
        until(lambda: len(list(tmp_path.glob("*/*-worker.log"))) == 3, 90)
        children = run.children(recursive=True)
    finally:
        run.kill()
        run.wait()

    def is_alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert len(children) > 5
    until(lambda: not any(map(is_alive, children)))


def test_the_model_and_the_checks_load_none_of_the_product():
    code = "import sys, chaos.checks, chaos.workload.customers, chaos.workload.usage;"
    code += "print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    packages = {name.partition(".")[0] for name in loaded}
    assert "chaos" in packages
    assert not packages & {"billing", "worker", "jobs", "schedules", "tallyd", "tallyd_client"}
