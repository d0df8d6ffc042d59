"""The main run: traffic, while workers are killed and servers and services fail."""

from concurrent.futures import Future
from contextlib import suppress
from time import monotonic

from chaos.config import Round
from chaos.launcher import CRASH_POINTS
from chaos.model import Json
from chaos.rig.database import AWAY, Database
from chaos.rig.environment import Environment
from chaos.rig.faults import FaultInjector
from chaos.simulation import SCHEDULED, Simulation
from chaos.workload.packs import Packs
from chaos.workload.pricing import Pricing
from chaos.workload.usage import Traffic

TAKEOVER_SECONDS = 60
# (kind, id) -> a mark that changes when a worker takes it up; None for a job that nobody has locked.
Marks = dict[tuple[str, object], object]
# When each entry was last claimed, in milliseconds.
_CLAIMED = """local time, found = redis.call('TIME'), {}
    local now = time[1] * 1000 + math.floor(time[2] / 1000)
    for _, entry in ipairs(redis.call('XPENDING', KEYS[1], ARGV[1], '-', '+', 2000)) do
      found[#found + 1] = {entry[1], now - entry[3]}
    end
    return found"""


def _has_moved(mark: object, now: object) -> bool:
    if isinstance(mark, int) and isinstance(now, int):
        # A time that is worked out from an idle time wobbles.
        return abs(now - mark) > 500
    return now not in (mark, None)


class Takeovers:
    """Measures how long a killed worker's work lies still.

    Nothing says whose a lease is, so after a kill every lease is watched: those of jobs, stream
    entries and notices. A living worker's move within seconds; the last to move were the dead one's.
    """

    def __init__(self, env: Environment, db: Database) -> None:
        self._env, self._db = env, db
        self._kills_seen = 0
        self._watched: dict[tuple[str, object], tuple[object, float]] = {}
        self.longest = dict.fromkeys(("job", "usage", "webhooks", "email", "app"), 0.0)

    def look(self) -> None:
        processes = self._env.processes
        kills = processes.killed_at[self._kills_seen :]
        if not kills and not self._watched:
            return
        with suppress(*AWAY):
            marks = self._marks()
            for key, (mark, since) in list(self._watched.items()):
                if processes.workers:
                    waited = monotonic() - max(since, processes.workers_since)
                    self.longest[key[0]] = max(self.longest[key[0]], round(waited, 1))
                if _has_moved(mark, marks.get(key, "done")):
                    del self._watched[key]
            if kills:
                self._kills_seen += len(kills)
                leased = {key: (mark, kills[0]) for key, mark in marks.items() if mark is not None}
                self._watched = leased | self._watched

    def _marks(self) -> Marks:
        redis = self._env.redis
        # One script, so that the leases are read at one moment with the queue.
        jobs = redis.eval(
            """local found = {}
               for _, id in ipairs(redis.call('ZRANGE', 'tallyd:queue', 0, -1)) do
                 found[#found + 1] = {id, redis.call('PEXPIRETIME', 'arq:in-progress:' .. id)}
               end
               return found""",
            0,
        )
        marks: Marks = {("job", id): until if until > 0 else None for id, until in jobs}
        for kind, group in (("usage", "aggregators"), ("webhooks", "workers")):
            if redis.exists(stream := f"tallyd:{kind}") and redis.xinfo_groups(stream):
                for id, claimed in redis.eval(_CLAIMED, 1, stream, group):
                    marks[kind, id] = claimed
        for channel, id, until in self._db.rows(
            """SELECT channel, id, leased_until FROM tallyd.notices
               WHERE state = 'pending' AND leased_until IS NOT NULL"""
        ):
            marks[channel, id] = until
        return marks


def run(sim: Simulation) -> dict[str, object]:
    env, config, expect = sim.env, sim.config, sim.checker.expect
    injector = FaultInjector(env, config, sim.pool, sim.random("storm"))
    takeovers = Takeovers(env, env.connect())
    env.repeat(takeovers.look, 0.25)
    packs = Packs(env, sim.model, sim.sender, sim.checker, sim.random("packs"))
    pricing = Pricing(sim)
    for round in config.rounds:
        if round is config.rounds[-1]:
            sim.check_webhooks()  # After 90 days, the first are pruned.
        sim.check_round(
            round.times[-1], _run_round(sim, injector, packs, pricing, round), SCHEDULED
        )
        pricing.check_terms()
        packs.check(round.times[-1])
    injector.heal()
    figures = sim.check_end(config.rounds[-1].times[-1])
    pricing.check_move()
    figures["writes_to_stripe"] = writes = sim.check_writes(a.id for a in pricing.moved)
    has_key = bool(env.variables["STRIPE_SECRET_KEY"])
    expect("coverage", "tallyd wrote beside another product", has_key, writes > 0)
    for kind in ("failed_debits", "paid_debits", "disputes"):
        expect("coverage", f"there were {kind}", True, sim.customers.counts[kind] > 0)

    for kind, waited in takeovers.longest.items():
        expect(
            "takeover", f"{kind} work lay still for {waited} s", True, waited <= TAKEOVER_SECONDS
        )
    # A run that missed a fault has proved less than it says.
    kills, met = env.processes.kills, injector.service_faults()
    for way in (*CRASH_POINTS, "SIGKILL", "SIGTERM"):
        expect("coverage", f"a worker died by {way}", True, kills[way] > 0)
    # Two kills can meet the same worker.
    planned = sum(round.kills for round in config.rounds) * 9 // 10
    expect("coverage", f"{planned} kills", True, kills.total() >= planned)
    expect("coverage", "traffic met a fault", True, sim.sender.counts["calls_tried_again"] > 0)
    for part in ("spent", "remaining", "expired", "taken_back"):
        expect("coverage", f"some pack has units {part}", True, packs.totals[part] > 0)
    for service, counts in met.items():
        if service != "stripe" or env.variables["STRIPE_SECRET_KEY"]:
            expect("coverage", f"{service} met every fault: {counts}", True, all(counts.values()))
    return figures | {
        "packs": dict(packs.totals),
        "pricing": dict(pricing.counts),
        "kills": kills.total(),
        "kills_by_way": dict(kills),
        "server_faults": injector.server_faults,
        "service_faults": met,
        "longest_takeover_seconds": takeovers.longest,
    }


def _run_round(
    sim: Simulation, injector: FaultInjector, packs: Packs, pricing: Pricing, round: Round
) -> list[Future[None]]:
    env, filling = sim.env, sim.begin(round)
    if round is sim.config.rounds[0]:
        pricing.subscribe()

    def prepare(now: int) -> tuple[Traffic, list[Json]]:
        packs.shop(round, now)
        traffic, webhooks = sim.prepare(round, now, filling)
        packs.spend(round, now, traffic)
        return traffic, webhooks

    if not round.workers_down:
        day = prepare(round.times[0])
        faults = injector.begin(round, lambda: env.set_clock(round.times[0]))
        faults.append(sim.pool.submit(packs.give, round.times[0]))
        faults.append(sim.pool.submit(pricing.change, round))
        sim.send(*day, sim.config.fault_seconds if round.kills else 0)
        return faults
    env.processes.stop_workers()
    for now in round.times:
        env.set_clock(now)
        sim.send(*prepare(now))
        packs.check_gate(now)
    faults = injector.begin(round, env.processes.start_workers)
    return [*faults, sim.pool.submit(pricing.change, round)]
