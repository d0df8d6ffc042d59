"""The gate against a plain model, through any sequence of usage, dated calls, holds, packs, rollover,
catalog edits, plan changes, a subscription during a trial, moves and losses; with a worker and
without. Released clients must never see more room than there is."""

import asyncio
from collections import Counter
from datetime import timedelta
from math import inf

import pytest
from dateutil.relativedelta import relativedelta
from hypothesis import Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from billing.accounts import adjustments
from billing.accounts.packs import give_pack, list_packs
from billing.cache.upkeep import rebuild_if_lost
from billing.operations.clock import move_clock
from tests.gate.model import (
    CAPS,
    CREATED,
    DAY,
    HOUR,
    PACK,
    PLANS,
    QUOTAS,
    ROLLOVER,
    TRIAL,
    Edition,
    Event,
    Model,
)
from tests.packs.model import Pack
from tests.standins import event as stripe_event
from tests.standins import subscription
from tests.stripe.scenes import deliver
from tests.upgrade.released_client import CLIENTS


def catalog(window, edition):
    def quotas(plan):
        limits = QUOTAS | {"credits": edition.credits + PLANS[plan]}
        return ", ".join(f"{meter} = {limit}" for meter, limit in limits.items() if limit)

    caps = ('{{ meter = "{}", per = "{}", each = "{}", limit = {} }}'.format(*c) for c in CAPS)
    rolling = [
        f"plans.{plan}.rollover.credits = {{ max = {rule.max}, windows = {rule.windows} }}"
        for plan, rule in ROLLOVER.items()
    ]
    rollover = "\n".join([*rolling, 'plans.paid.gives = ["welcome"]'] * edition.rolls)
    return f"""
        default_plan = "free"
        window = "{window}"
        trial = {{ plan = "capped", days = {TRIAL // DAY}, reset_on_subscribe = true }}
        meters.events = {{}}
        meters.credits = {{}}
        meters.large.costs = {{ {f"credits = {edition.cost}" * (edition.cost > 0)} }}
        meters.logins.aggregation = "unique_users"
        meters.storage.aggregation = "latest"
        plans.free.quotas = {{ {quotas("free")} }}
        plans.capped.quotas = {{ {quotas("capped")} }}
        plans.capped.caps = [{", ".join(caps) * edition.has_caps}]
        plans.paid.quotas = {{ {quotas("paid")} }}
        plans.paid.monthly = {{ amount = 900, prices = ["price_paid"] }}
        packs.small = {{ meter = "credits", quantity = {PACK} }}
        packs.welcome = {{ meter = "credits", quantity = {PACK}, spend = "first" }}
        {rollover}
    """


EXAMPLES = 15
ERRORS = ("id_reused", "time_out_of_range", "user_required", "quota_exceeded", None)
MUST_SEE = {
    *(("consume", error, False) for error in ERRORS),
    *((call, "quota_exceeded", True) for call in ("consume", "reserve")),
    "a cap, a cost, a hold and a pack at once",
    "a dated call spends a pack, where the shortcut could answer",
    "a hold keeps a dated call from a pack",
    "an edit under a hold",
    "a spent lot, a cap and a hold at once",
    "a dated call takes from a lot",
    "a change of terms trims a lot",
    "a contract ends",
    "a subscription with usage in flight",
    "a subscription after a pack was drawn on",
}
# Far enough on that no window of the last walk takes usage.
NEXT_MONDAY = "SELECT date_trunc('week', tallyd.now(), 'UTC') + interval '1680 hours'"
EDITIONS = st.builds(
    Edition, st.booleans(), st.sampled_from([3, 3, 2, 0]), st.sampled_from([60, 45]), st.booleans()
)
ACCOUNTS = st.sampled_from("xxy")
WORKSPACES = st.sampled_from("aabc")
METERS = st.sampled_from(list(QUOTAS))
SUMS = st.sampled_from(["events", "credits", "large"])
USERS = st.sampled_from(["u1", "u2", "u3", "u1", None])
IDS = st.sampled_from(["1", "2", "3"])
QUANTITIES = st.sampled_from([1, 3, 5, 8, 11, 12, 20, 0])
# Hours from now. The clock stands at half past, and a dated event is at twenty past.
WHEN = st.sampled_from([None] * 6 + [0, 1, 2, -1, -30, -200, -720, -1500])


class Machine(RuleBasedStateMachine):
    def __init__(self, system, loop, seen, released):
        super().__init__()
        self.released = released
        self.system, self.gate, self.loop, self.seen = system, system.gate, loop, seen
        self.monday = self.run(system.db.fetchval(NEXT_MONDAY))
        owners = {"a": [(-inf, "x")], "b": [(-inf, "x")], "c": [(-inf, "y")]}
        self.model = Model(CREATED, owners, [], [])
        self.assigned = set()
        # By hold: the quantity that was reserved, once it is settled; None if it was gone by then.
        self.settled = {}

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def name(self, short):
        return f"{short}-{self.monday:%Y%m%d}"

    def time(self, minutes):
        return self.monday + timedelta(minutes=minutes)

    def set_clock(self, minutes):
        self.model.now = minutes
        self.run(move_clock(self.system.ctx, self.time(minutes)))

    def event(self, workspace, meter, quantity, id=None, when=None, user=None):
        self.model.now += 1e-3
        at = self.model.now if when is None else int(self.model.now) - 10 + when * HOUR
        return Event(workspace, meter, quantity, id, at, user, self.model.owner(workspace))

    def expect(self, call, decision, error, caps=(None,)):
        self.seen[call, error, bool(decision.refused_by)] += 1
        assert (decision.error, decision.refused_by in caps) == (error, True), (decision, caps)

    def window_starts(self):
        if self.window == "30d":
            return [CREATED + n * 30 * DAY for n in range(-3, 60)]
        months = (self.monday + relativedelta(months=n, day=1) for n in range(-3, 60))
        return [(start - self.monday) // timedelta(minutes=1) for start in months]

    @initialize(
        window=st.sampled_from(["calendar_month", "calendar_month", "30d"]),
        has_worker=st.booleans(),
        has_caps=st.booleans(),
        opening=st.sampled_from(["after a spent window", "on a pack", "on a lot", "empty"]),
        hours=st.sampled_from([1, 22, 700, 718, 760]),
    )
    def begin(self, window, has_worker, has_caps, opening, hours):
        model, self.window, self.has_worker = self.model, window, has_worker
        model.windows, model.editions = (
            self.window_starts(),
            [(-inf, Edition(has_caps, rolls=opening == "on a lot"))],
        )
        self.run(self.system.deploy(catalog(window, model.edition)))
        self.set_clock(CREATED)
        for account, workspaces in (("x", "ab"), ("y", "c")):
            body = {
                "workspaces": list(map(self.name, workspaces)),
                "created_at": self.time(CREATED).isoformat(),
            }
            self.run(
                self.system.http.put(f"/v1/accounts/{self.name(account)}", json=body)
            ).raise_for_status()
        self.set_clock(30)
        self.wait(1 if opening == "after a spent window" else hours)
        if opening == "on a lot":
            self.change_plan("x", "capped" if has_caps else "free")
            self.wait(744)
            self.record("a", "credits", 11, None, None, "u0")
            self.date_a_call_into_the_last_window(8, 10 * (hours > 710))
        elif opening != "empty":
            # Under the caps, a walk by itself would hardly ever use up the quota.
            self.give_a_pack("x", None)
            self.record(
                "a", "credits", model.quota("x", "credits", model.now) - 2, None, None, "u0"
            )
            self.wait(24)
        if opening == "after a spent window":
            self.wait(int(model.period("window", CREATED)[1] - model.now) // HOUR % 744 + 2)
            self.date_a_call_into_the_last_window(PACK - 5, 10 * (hours > 710))

    @rule(
        workspace=WORKSPACES,
        meter=METERS,
        n=QUANTITIES | st.just(-4),
        id=st.none() | IDS,
        when=WHEN,
        user=USERS,
    )
    def consume(self, workspace, meter, n, id, when, user):
        if meter in ("credits", "large"):
            # How packs pay for corrections and for usage dated ahead has a model test of its own.
            is_ahead = (when or 0) > 0 and self.model.has_packs(self.model.owner(workspace))
            n, when = abs(n), None if is_ahead else when
        event = self.event(workspace, meter, n, id, when, user)
        at = None if when is None else self.time(event.at)
        decision = self.gate.consume(self.name(workspace), meter, n, id=id, at=at, user=user)
        self.expect("consume", decision, *self.model.consume(event, when is not None, decision))
        self.last = decision

    @rule(workspace=WORKSPACES, meter=METERS, n=QUANTITIES, user=USERS, times=st.integers(2, 4))
    def consume_again_and_again(self, workspace, meter, n, user, times):
        for _ in range(times):
            self.consume(workspace, meter, n, None, None, user)

    @rule(n=st.sampled_from([8, PACK - 5, PACK + 2]), held=st.sampled_from([0, 0, 10, PACK]))
    def date_a_call_into_the_last_window(self, n, held):
        """Between two plain calls, and perhaps beside a hold that reaches `held` into the packs."""
        model = self.model
        account, start = model.owner("a"), model.period("window", model.now)[0]
        if not model.has_packs(account):
            return
        self.consume("a", "credits", 1, None, None, "u1")
        if held:
            room = model.quota(account, "credits", model.now) - model.used(
                account, "credits", model.now
            )
            self.reserve("a", "credits", max(room, 0) + held, f"at {model.now}", "u2", 330)
        spent = sum(model.packs_of(account)[0])
        rolled = model.replayed_ledger(account).rolled
        self.consume("a", "credits", n, None, int(start - model.now) // HOUR - 1, "u3")
        self.seen["a dated call takes from a lot"] += (
            model.replayed_ledger(account).rolled != rolled
        )
        if not (self.has_worker or model.edition.has_caps or model.holds):
            self.seen["a dated call spends a pack, where the shortcut could answer"] += (
                sum(model.packs_of(account)[0]) > spent + PACK / 2
            )
        self.seen["a hold keeps a dated call from a pack"] += bool(
            self.last.error == "quota_exceeded" and self.last.held and not self.last.refused_by
        )
        self.consume("a", "credits", model.packs_of(account)[1] + 1, None, None, "u1")

    @rule(data=st.data(), more=st.sampled_from([0, 1]))
    def retry(self, data, more):
        if known := [event for event in self.model.consumed.values() if event.id]:
            workspace, meter, n, id, _, user, _ = data.draw(st.sampled_from(known))
            self.consume(workspace, meter, n + more, id, None, user)

    @rule(workspace=WORKSPACES, meter=METERS, n=QUANTITIES, user=USERS.filter(bool))
    def check(self, workspace, meter, n, user):
        decision = self.gate.check(self.name(workspace), meter, quantity=n, user=user)
        event = self.event(workspace, meter, n, user=user)
        self.expect("check", decision, *self.model.judge(event, decision))

    @rule(
        workspace=WORKSPACES,
        meter=METERS,
        n=QUANTITIES,
        id=st.none() | IDS,
        when=WHEN,
        user=USERS.filter(bool),
    )
    def record(self, workspace, meter, n, id, when, user):
        if (when or 0) > 0 and self.model.spends_first(self.model.owner(workspace)):
            when = None
        event = self.event(workspace, meter, n, id, when, user)
        if CREATED < event.at < self.model.now + HOUR:
            at = None if when is None else self.time(event.at).isoformat()
            self.aggregate()
            self.run(self.system.use(n, self.name(workspace), meter, id=id, at=at, user=user))
            self.model.aggregate(event._replace(account=self.model.owner(workspace, event.at)))

    @rule(
        workspace=WORKSPACES,
        meter=SUMS,
        n=QUANTITIES,
        id=IDS,
        user=USERS,
        minutes=st.sampled_from([30, 330, 1410]),
    )
    def reserve(self, workspace, meter, n, id, user, minutes):
        model, event = self.model, self.event(workspace, meter, n, id, user=user)
        decision = self.gate.reserve(
            self.name(workspace), meter, n, id=id, user=user, ttl_seconds=minutes * 60
        )
        hold, last = model.live_hold(event), model.consumed.get((workspace, meter, id))
        last = last if last and last.account == event.account else None
        if hold:
            self.expect(
                "reserve",
                decision,
                None if (n, user) == (hold.quantity, hold.user) else "id_reused",
            )
        elif last and last not in self.settled:
            self.expect("reserve", decision, "id_reused")
        elif self.settled.get(last) is not None:
            self.expect("reserve", decision, None if n == self.settled[last] else "id_reused")
        else:
            self.expect("reserve", decision, *model.judge(event, decision))
            if decision and not last:
                model.holds[event.account, workspace, meter, id] = event._replace(
                    at=event.at + minutes
                )

    @rule(
        workspace=WORKSPACES, n=st.integers(1, 6), used=st.integers(0, 8), user=USERS.filter(bool)
    )
    def stream(self, workspace, n, used, user):
        id = f"stream at {self.model.now}"
        self.reserve(workspace, "large", n, id, user, 30)
        self.the_gate_has_the_models_figures()
        self.end_hold(workspace, "large", id, used, user)

    @rule(data=st.data(), n=st.none() | QUANTITIES, user=USERS.filter(bool))
    def settle_or_release(self, data, n, user):
        known = sorted(key[1:] for key in self.model.holds) or [("a", "large", "1")]
        self.end_hold(*data.draw(st.sampled_from(known)), n, user)

    def end_hold(self, workspace, meter, id, n, user):
        event = self.event(workspace, meter, n, id, user=user)
        # The hold may be that of the account which the workspace has left.
        former = event._replace(account="y" if event.account == "x" else "x")
        if hold := self.model.live_hold(event) or self.model.live_hold(former):
            self.model.holds[hold.account, workspace, meter, id] = hold._replace(at=-inf)
            event = event._replace(user=hold.user or user)
        if n is None:
            return self.expect(
                "release", self.gate.release(self.name(workspace), meter, id=id), None
            )
        self.expect(
            "settle", self.gate.settle(self.name(workspace), meter, n, id=id, user=user), None
        )
        if not self.model.earlier(event):
            self.model.count(event)
            self.settled[event] = hold and hold.quantity
        return None

    @rule()
    def aggregate(self):
        self.run(self.system.run("aggregate_usage"))
        self.model.aggregate()

    @rule(hours=st.sampled_from([1, 1, 2, 6, 24, 170, 700]))
    def wait(self, hours):
        self.set_clock(int(self.model.now) + hours * HOUR)
        for job in ("expire_trials", "roll_over_windows") * self.has_worker:
            self.run(self.system.run(job))
        start = self.model.period("window", self.model.now)[0]
        for account in "xy" * self.has_worker:
            self.model.replayed[account] = max(self.model.replayed[account], start)

    @rule(account=st.sampled_from("xyy"), plan=st.sampled_from(["free", "capped"]))
    def change_plan(self, account, plan):
        if account not in self.model.subscribed:
            self.run(adjustments.assign_plan(self.system.ctx, self.name(account), plan, "test"))
            self.model.now += 1e-3
            self.model.set_plan(account, plan, self.model.now)
            self.assigned.add(account)

    @rule(n=QUANTITIES, hours_late=st.sampled_from([0, 2]))
    def let_a_contract_end(self, n, hours_late):
        model, trial_end = self.model, CREATED + TRIAL
        if "y" in model.subscribed:
            return
        until, plan = int(model.now) + HOUR - 5, "free" if model.now < trial_end else "capped"
        self.run(
            adjustments.assign_plan(self.system.ctx, self.name("y"), plan, "test", self.time(until))
        )
        model.now += 1e-3
        model.set_plan("y", plan, model.now)
        self.assigned.add("y")
        self.consume("c", "credits", n, None, None, "u1")
        self.wait(1 + hours_late)
        self.run(self.system.run("end_contracts"))
        model.set_plan("y", "capped", until, is_trial=True)
        model.set_plan("y", "free", max(until, trial_end))
        self.seen["a contract ends"] += 1

    @rule(edition=EDITIONS)
    def edit_the_catalog(self, edition):
        # Usage that is dated ahead was priced before the edit was known.
        self.wait(1)
        self.run(self.system.deploy(catalog(self.window, edition)))
        self.model.now += 1e-3
        self.seen["an edit under a hold"] += bool(self.model.held("x", "credits"))
        before = self.left_in_lots("x")
        self.model.edit(edition)
        self.seen["a change of terms trims a lot"] += self.left_in_lots("x") < before

    def left_in_lots(self, account):
        return sum(left for _, _, left in self.model.replayed_ledger(account).rolled)

    @rule(
        account=ACCOUNTS, first=st.sampled_from([0, 9, 20]), hours_late=st.sampled_from([0, 0, 3])
    )
    def subscribe(self, account, first, hours_late):
        """Under `30d` it would move the window, which the tests of trials cover."""
        model = self.model
        if self.window == "30d" or account in {*self.assigned, *model.subscribed}:
            return
        self.consume("a" if account == "x" else "c", "credits", first, None, None, "u3")
        self.wait(1)
        began = int(model.now) - 20 - hours_late * HOUR
        if not CREATED < began < model.now < CREATED + TRIAL:
            return
        name, created = self.name(account), self.time(began)
        bought = subscription(
            f"sub_{name}", f"cus_{name}", "price_paid", metadata={"user_id": name}, created=created
        )
        self.run(deliver(self.system, stripe_event("customer.subscription.created", bought)))
        self.seen["a subscription with usage in flight"] += any(
            e.account == account and e.quantity and e.at < began for e in model.in_flight
        )
        self.seen["a subscription after a pack was drawn on"] += any(model.packs_of(account)[0])
        model.subscribe(account, began)

    @rule(account=ACCOUNTS, days=st.sampled_from([None, None, 1, 40]))
    def give_a_pack(self, account, days):
        """With `days`, one that is spent first and expires."""
        # Until a worker has stored an overrun, the gate charges it to a pack that came later.
        self.aggregate()
        self.wait(1)
        ends = days and int(self.model.now) + days * DAY - 5
        key, at = ("welcome", self.time(ends)) if days else ("small", None)
        self.run(give_pack(self.system.ctx, self.name(account), key, "test", expires_at=at))
        self.model.give(account, Pack(PACK, ends, bool(days)))

    @rule(workspace=st.sampled_from("ab"))
    def move(self, workspace):
        giver, name = self.model.owner(workspace), self.name(workspace)
        taker = "y" if giver == "x" else "x"
        # A reading that left with its workspace returns only once a worker has stored it.
        if any((e.account, e.meter) == (taker, "storage") for e in self.model.in_flight):
            self.aggregate()
        self.run(
            self.system.http.delete(f"/v1/accounts/{self.name(giver)}/workspaces/{name}")
        ).raise_for_status()
        self.run(self.system.create(self.name(taker), name))
        self.model.now += 1e-3
        self.model.owners[workspace].append((self.model.now, taker))

    @rule()
    def lose_redis(self):
        self.aggregate()
        self.run(self.system.redis.flushdb())
        self.run(rebuild_if_lost(self.system.ctx))
        self.model.consumed.clear()
        self.model.holds = {key: hold._replace(at=-inf) for key, hold in self.model.holds.items()}

    @invariant()
    def the_gate_has_the_models_figures(self):
        model = self.model
        if self.has_worker:
            self.aggregate()
        for workspace in "abc":
            account, live = model.owner(workspace), self.gate.entitlements(self.name(workspace))
            if model.caps(account) and any(model.packs_of(account)[0]):
                self.seen["a cap, a cost, a hold and a pack at once"] += live.meters["large"].held
            is_exact = account not in model.approximate
            for meter, found in live.meters.items():
                used = model.used(account, meter, model.now)
                assert found.held == model.held(account, meter), (workspace, meter)
                assert found.used == used if is_exact else found.used >= used, (workspace, meter)
            for meter, user in (("events", None), ("large", "u1"), ("credits", "u2")) * is_exact:
                room = self.gate.check(self.name(workspace), meter, quantity=0, user=user).remaining
                asked = Event(workspace, meter, 0, None, model.now, user, account)
                most = model.remaining(asked)
                assert room == most or (model.may_allow_less(asked) and room < most), asked
            if workspace != "b" and is_exact and model.spends_first(account):
                self.no_released_client_has_too_much(workspace, account)
                self.seen["a spent lot, a cap and a hold at once"] += bool(
                    model.caps(account)
                    and live.meters["credits"].held
                    and any(spent for _, spent, _ in model.replayed_ledger(account).rolled)
                )

    def no_released_client_has_too_much(self, workspace, account):
        room = self.model.packs_of(account)[1]
        for version, gate in self.released.items():
            # That client learns only from a worker of a newer client's dated calls.
            if version != "0.1.0" or not self.model.has_late_flight(account):
                found = gate.entitlements(self.name(workspace)).meters["credits"]
                assert found.limit - found.used <= room, version

    def teardown(self):
        self.aggregate()
        self.run(self.system.run("roll_over_windows"))
        for account in "xy" if self.model.editions else "":
            response = self.run(self.system.http.get(f"/v1/accounts/{self.name(account)}"))
            for meter, found in response.json().get("meters", {}).items():
                assert found["used"] == self.model.used(account, meter, self.model.now), meter
            if self.model.has_packs(account):
                packs = self.run(list_packs(self.system.ctx, self.name(account)))
                packs.sort(key=lambda pack: pack.granted_at)
                spent = [pack.spent for pack in packs if pack.source != "rollover"]
                assert spent == self.model.packs_of(account)[0]
                lots = [(p.quantity, p.spent, p.remaining) for p in packs if p.source == "rollover"]
                assert lots == self.model.replayed_ledger(account).rolled
        assert self.run(self.system.redis.keys("tallyd:*flight:*")) == []
        # So that the next walk's deploys have none of these to go through.
        self.run(self.system.db.execute("TRUNCATE tallyd.accounts CASCADE"))


@pytest.mark.long
@pytest.mark.timeout(600)
async def test_the_gate_answers_as_the_model_does(start):
    system, seen = await start(catalog("30d", Edition())), Counter()
    loop, url = asyncio.get_running_loop(), system.ctx.settings.required("redis_url")
    released = {v: system.stack.enter_context(c.Gate.from_url(url)) for v, c in CLIENTS.items()}
    # Hypothesis also draws constants from whichever modules are loaded, so a seed's walks vary.
    for n in range(8):
        await asyncio.to_thread(
            run_state_machine_as_test,
            seed(n)(lambda: Machine(system, loop, seen, released)),
            # Shrinking against real servers would outlast the test's time limit.
            settings=settings(
                max_examples=EXAMPLES, stateful_step_count=40, phases=[Phase.generate]
            ),
        )
        if n and (+seen).keys() >= MUST_SEE:
            break
    assert not MUST_SEE - (+seen).keys()
