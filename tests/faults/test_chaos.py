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
def playing(logs, deduplicate=True):
    with (
        running_environment(logs, 150, keyless=False, deduplicate=deduplicate) as stage,
        ThreadPoolExecutor(10) as pool,
    ):
        try:
            yield Simulation(stage, TINY, pool, seed=1)
        finally:
            stage.patience.end()


@pytest.mark.long
def test_losing_redis_costs_only_the_usage_in_it_and_any_other_loss_would_show(tmp_path):
    with playing(tmp_path) as play:
        figures = redis_loss.run(play)
        checker, stage, now = play.checker, play.stage, TINY.rounds[-1].times[0]
        checker.failures.pop("cache", None)  # How soon it is back depends on the machine.
        assert checker.failures == {}
        assert figures["webhooks_lost_and_caught_up"] and figures["events_lost_and_sent_again"]

        packs = Packs(stage, play.model, play.sender, checker, play.random("packs"))
        packs.check(now)
        assert checker.failures == {}
        stage.db.rows("UPDATE tallyd.pack_lots SET spent = 1")
        packs.check(now)
        stage.db.rows("DELETE FROM tallyd.usage_events WHERE id = $1", min(play.model.events))
        checker.raw_events()
        stage.resend.emails.pop()
        checker.mail()
        stage.app.events[:] = [e for e in stage.app.events if e["type"] != "payment.failed"]
        checker.app_events(now)
        stage.db.rows("UPDATE tallyd.accounts SET payment_failed = true WHERE id = 'a0000'")
        checker.accounts(now)
        checker.webhooks([{"id": "evt_never_sent", "type": "invoice.paid"}])
        play.model.acknowledge(past_the_cap := [Event("x", "a0000.0", "calls", 111, now, None)])
        checker.caps(past_the_cap, [])

        assert play.check_writes() and "writes" not in checker.failures
        theirs = next(each for each in stage.stripe.all("subscription") if not is_ours(each))
        client = StripeClient(stage.stripe.api_key, base_addresses={"api": stage.stripe.url})
        client.v1.subscriptions.update(theirs["id"], {"metadata": {"note": "x"}})
        play.neighbour.check_writes(checker, set(play.model.accounts))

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
    with playing(tmp_path, deduplicate=False) as play:
        round, stage = TINY.rounds[0], play.stage
        [now] = round.times
        stage.resend.lose_next()
        day = play.prepare(round, now, play.begin(round))
        stage.set_clock(now)
        play.send(*day)
        # Repeats within one batch are dropped before Postgres is asked, so these come later.
        stage.settle(now)
        play.send(Traffic(posted=day[0].posted), [])
        play.check_round(now, [], SCHEDULED)
        play.check_end(now)

        assert {"usage", "gate", "mail"} <= play.checker.failures.keys()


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
    code = "import sys, chaos.checks, chaos.customers, chaos.usage; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    packages = {name.partition(".")[0] for name in loaded}
    assert "chaos" in packages
    assert not packages & {"billing", "worker", "jobs", "schedules", "tallyd", "tallyd_client"}
