"""Faults of the app's own: it dies between `reserve` and `settle`, or loses Redis and answers from memory."""

import json
import random
import select
import shutil
import signal
import subprocess
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from chaos.config import DAY, START
from chaos.rig.environment import Environment
from chaos.rig.faults import frozen
from chaos.simulation import Simulation
from tallyd_client import Gate, MeterUsage

COST, QUOTA, PACK, DAY_CAP, USER_CAP = 3, 1000, 300, 600, 450
APPS = 4
ACCOUNTS = ("s0", "s1", "s2")

Request = dict[str, Any]


def run(sim: Simulation) -> dict[str, object]:
    env, expect = sim.env, sim.checker.expect
    shutil.copy(Path(__file__).parents[1] / "apps.toml", env.folder / "tallyd.toml")
    env.cli("migrate")
    for id in ACCOUNTS:
        _register(sim, id)
        gift = {"pack": "gift", "id": "gift", "reason": "chaos"}
        sim.sender.request(env.api, "POST", f"/v1/accounts/{id}/packs", gift)
    requests: list[Request] = []
    killed = 0
    for wave, round in enumerate(sim.config.rounds):
        [now] = round.times
        env.set_clock(now)
        lines, deaths = _wave(env, sim.random(f"apps {wave}"), restart_redis=wave % 2 == 1)
        requests += [line | {"day": now // DAY} for line in lines]
        killed += deaths
        sim.say(f"wave {wave} played")
    _check_streams(sim, requests, now + DAY)
    refusals = Counter(each["refused_by"] for each in requests if "refused_by" in each)
    expect("coverage", "what refused", {"day", "window", "quota_exceeded"}, set(refusals))
    expect("coverage", "apps were killed", True, killed > 0)
    from_memory = {fault: _from_memory(sim, fault) for fault in ("stopped", "frozen")}
    sim.checker.nothing_is_left()
    return {
        "requests": len(requests),
        "apps_killed_with_a_hold": killed,
        "settles_over_their_hold": sum(each.get("used", 0) > each["held"] for each in requests),
        "refusals": dict(refusals),
        "credits_allowed_from_memory": from_memory,
    }


def _register(sim: Simulation, id: str) -> list[str]:
    workspaces = [f"{id}.{n}" for n in range(3)]
    sim.sender.request(sim.env.api, "PUT", f"/v1/accounts/{id}", {"workspaces": workspaces})
    return workspaces


def _wave(
    env: Environment, rng: random.Random, *, restart_redis: bool
) -> tuple[list[Request], int]:
    """Runs apps while a worker is killed or Redis restarts. Returns their requests and deaths."""
    workspaces = [f"{id}.{n}" for id in ACCOUNTS for n in range(3)]
    command = [sys.executable, "-m", "chaos.app", env.valkey.url]
    apps = [
        subprocess.Popen(
            [*command, str(rng.random()), *workspaces], env=env.variables, stdout=subprocess.PIPE
        )
        for _ in range(APPS)
    ]
    try:
        # The fault comes once the apps are at work, however long they take to start.
        for app in apps:
            assert app.stdout
            select.select([app.stdout], [], [], 120)
        if restart_redis:
            env.valkey.stop()
            env.valkey.start()
        else:
            rng.choice(env.processes.workers).send(signal.SIGKILL)
        printed = [app.communicate(timeout=120)[0] for app in apps]
    finally:
        for app in apps:
            app.kill()
    lines = [json.loads(line) for text in printed for line in text.splitlines()]
    return lines, sum(app.returncode == -signal.SIGKILL for app in apps)


def _check_streams(sim: Simulation, requests: list[Request], now: int) -> None:
    env, expect = sim.env, sim.checker.expect
    settled = [each for each in requests if "used" in each]
    within_holds: Counter[tuple[object, ...]] = Counter()
    used: Counter[str] = Counter()
    for each in settled:
        account = each["workspace"].partition(".")[0]
        used[account] += COST * each["used"]
        for bound in ((QUOTA + PACK,), (DAY_CAP, each["day"]), (USER_CAP, each["user"])):
            within_holds[*bound, account] += COST * min(each["used"], each["held"])
    for key, units in within_holds.items():
        expect("caps", f"{units} credits within {key}", True, units <= int(str(key[0])))

    env.set_clock(now)
    env.wait_until_idle(now)
    stored = env.db.rows(
        "SELECT id, quantity, user_id FROM tallyd.usage_events WHERE meter = 'tokens'"
    )
    sent = {(each["id"], each["used"], each["user"]) for each in settled}
    expect("usage", "settles lost or made up", set(), sent ^ set(map(tuple, stored)))
    for account in ACCOUNTS:
        live = env.deadline.until("the gate", partial(_live_meters, env, account))
        found = live["credits"].used, live["credits"].held
        expect("holds", f"{account}'s credits, used and held", (used[account], 0), found)
        [pack] = sim.sender.request(env.api, "GET", f"/v1/accounts/{account}/packs")["rows"]
        spent = min(max(used[account] - QUOTA, 0), PACK)
        expect("packs", account, (spent, PACK - spent), (pack["spent"], pack["remaining"]))


def _live_meters(env: Environment, account: str) -> dict[str, MeterUsage]:
    return env.gate.entitlements(f"{account}.0").meters


def _from_memory(sim: Simulation, fault: str) -> int:
    """One process asks for far more than the day's cap, and Redis goes away once it knows everyone."""
    env, rng, workspaces = sim.env, sim.random(fault), _register(sim, fault)
    users, allowed = ("u1", "u2", "u3"), Counter[bool]()

    def ask(requests: int) -> None:
        for _ in range(requests):
            workspace, user, id = rng.choice(workspaces), rng.choice(users), str(rng.random())
            if rng.random() < 0.5:
                answers = [gate.consume(workspace, "tokens", id=id, user=user) for _ in "12"]
                sim.checker.expect("memory", "a retry", answers[0].allowed, answers[1].allowed)
                answer = answers[0]
            elif answer := gate.reserve(workspace, "tokens", 4, id=id, user=user):
                gate.settle(workspace, "tokens", 1, id=id)
            allowed[answer.warning is not None] += COST * answer.allowed

    with Gate.from_url(env.valkey.url) as gate:
        for workspace, user in zip(workspaces, users, strict=True):
            env.deadline.until("the gate", partial(gate.check, workspace, "tokens", user=user))
        ask(20)
        if fault == "frozen":
            with frozen(env.valkey.pid):
                ask(600)
        else:
            env.valkey.stop()
            ask(600)
            env.valkey.start()
        ask(50)
        env.deadline.until("the gate to flush", gate.flush)
    env.wait_until_idle(START)
    shown = sim.sender.request(env.api, "GET", f"/v1/accounts/{fault}")
    found = allowed.total(), shown["meters"]["credits"]["used"]
    sim.checker.expect(
        "memory", f"credits allowed and counted, Redis {fault}", (DAY_CAP,) * 2, found
    )
    sim.checker.expect("coverage", "answers came from memory", True, allowed[True] > 0)
    return allowed[True]
