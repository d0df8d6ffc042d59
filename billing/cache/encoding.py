"""A snapshot in the form that the gate reads: see the client's `snapshot.lua` and `packs.lua`."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from itertools import groupby
from math import inf
from operator import itemgetter

import orjson

from billing.cache import snapshots
from billing.cache.snapshots import Snapshot
from billing.cache.steps import ITEMS, Step, chunked_steps
from billing.catalog.model import Catalog
from billing.catalog.windows import Window
from billing.entitlements.account import Account
from billing.entitlements.terms import Terms, next_change, stored_terms
from billing.packs.balance import PackBalance
from billing.packs.ledger import INSTANT, quota_before_packs
from billing.quotas.figures import BACKDATING, Figures
from billing.quotas.thresholds import hard_limit_of
from tallyd_client.events import MAX_QUANTITY, to_micros
from tallyd_client.fallback_cache import digest

# An account's terms and figures take Redis about as long as this many items of a list.
_SNAPSHOT_ITEMS = 12
# And as this many, where Redis has nothing of the account.
_RESTORE_ITEMS = 3
_WINDOWS_AHEAD = 3
_WINDOW = itemgetter(0, 1)


class Encoder:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        # Like accounts share their terms, so each is encoded once.
        self._encoded: dict[Terms, tuple[str, str, str, str]] = {}

    def encode(self, snapshot: Snapshot) -> list[Step]:
        """A snapshot's steps. Figures come last, to stand only once all they count is in Redis."""
        head = snapshot.account_id, str(snapshot.version)
        if (figures := snapshot.figures) is None:
            return [Step(("erase", *head), _SNAPSHOT_ITEMS)]
        update, workspaces = snapshot.update, snapshot.workspaces
        used = _encode_used(figures, self._catalog)
        grants = "".join([f";{meter} {at} {quantity}" for meter, at, quantity in figures.grants])
        if figures.account.prorated_until:
            grants += _after_proration(figures.account, self._catalog)
        grants += encode_packs(figures, self._catalog)
        fields = self._fields(figures.account, self._costs(snapshot)) if update.whole else False
        lists = _lists(head, snapshot, figures)

        items = _RESTORE_ITEMS + len(workspaces) + sum([step.items for step in lists])
        if update.audit and update.whole and items <= ITEMS:
            others = [step.call for step in lists]
            return [Step(("restore", *head, workspaces, others, used, grants, fields), items)]
        flags = update.audit, snapshot.has_caps and not update.audit
        last = Step(("snapshot", *head, used, grants, fields, *flags), _SNAPSHOT_ITEMS)
        return [*chunked_steps(("own", *head), workspaces), *lists, last]

    def _costs(self, snapshot: Snapshot) -> str:
        if not snapshot.costs:
            return ""
        sums = set(self._catalog.meters_of("sum"))
        costs = (cost for cost in snapshot.costs if sums.issuperset(cost[:2]))
        return "".join(";{} {} {} {} {}".format(*cost) for cost in costs)

    def _caps(self, terms: Terms) -> str:
        """The caps' field. Every kind in the catalog is counted; only the plan's have a limit."""
        text = ""
        for kind in self._catalog.cap_kinds:
            text += f";{' '.join(kind)} {terms.caps.get(kind, '')}"
            if kind in terms.adjustable_caps:
                text += "~" if (most := terms.adjustable_caps[kind]) is None else f"~{most}"
        return text

    def _fields(self, account: Account, costs: str) -> list[str]:
        fields = self._entitled(account, costs, "")
        # A trial that Stripe runs has the same terms afterwards, until Stripe says otherwise.
        if account.status == "trialing" and account.trial_ends_at:
            after = account.as_of(account.trial_ends_at, self._catalog)
            fields += self._entitled(after, costs, "_after_trial")
        return [*fields, "format", str(snapshots.FORMAT)]

    def _entitled(self, account: Account, costs: str, suffix: str) -> list[str]:
        catalog = self._catalog
        trial_ends = account.trial_ends_at if account.status == "trialing" else None
        terms = stored_terms(account, catalog)
        if (encoded := self._encoded.get(terms)) is None:
            encoded = self._encoded[terms] = self._encode_terms(terms)
        features, meters, caps, allowances = encoded
        parts = (
            account.status,
            account.plan or "",
            str(int(trial_ends.timestamp())) if trial_ends else "",
            catalog.window,
            str(int(account.anchor(catalog).timestamp())),
            features,
            meters,
            str(int(account.created_at.timestamp())),
            costs,
            caps,
            "".join([f";{to_micros(at)}" for at in account.fresh_starts]),
            *["withheld"] * terms.withheld,
        )
        return [f"terms{suffix}", "|".join(parts), f"allowances{suffix}", allowances]

    def _encode_terms(self, terms: Terms) -> tuple[str, str, str, str]:
        catalog, meters = self._catalog, ""
        for name, meter in catalog.meters.items():
            n = terms.quotas[name]
            meters += f";{name} {meter.aggregation} {meter.grace_percent} {'' if n is None else n}"
        return ",".join(terms.features), meters, self._caps(terms), self._allowances(terms)

    def _allowances(self, terms: Terms) -> str:
        """Limits and rates, with every name in the catalog, so the gate can tell a misspelt one."""
        limits, rates = self._catalog.limit_names(), self._catalog.rate_limit_names()
        if terms.plan is None:
            both = {"limits": dict.fromkeys(limits, 0), "rates": dict.fromkeys(rates, 0)}
            return orjson.dumps(both).decode()
        return orjson.dumps(
            {"limits": _filled(limits, terms.limits), "rates": _filled(rates, terms.rate_limits)}
        ).decode()


def _lists(head: tuple[str, str], snapshot: Snapshot, figures: Figures) -> list[Step]:
    """Steps for committed events, users, gauges and caps. Most accounts have none."""
    update = snapshot.update
    steps: list[Step] = []
    if update.committed:
        steps += chunked_steps(("ack_committed", *head), list(set(update.committed)))
    if update.users:
        for window, users in groupby(sorted(update.users, key=_WINDOW), _WINDOW):
            steps += chunked_steps(("users", *head, *window), [user for _, _, user in users])
    if figures.gauges:
        changed = {tuple(gauge) for gauge in update.gauges}
        readings = [r for r in figures.gauges if update.whole or (r[0], r[1]) in changed]
        steps += chunked_steps(("gauges", *head), readings)
    if snapshot.caps:
        caps = [
            (f"{meter}:{start}:{per}:{each}:{digest(who)}", used)
            for meter, per, each, start, who, used in snapshot.caps
        ]
        steps += chunked_steps(("caps", *head), caps)
    if snapshot.cap_settings:
        settings = [
            (
                f"{meter}:{per}:{each}:{digest(who)}",
                "" if n is None else f" {n}{' ops' * bool(ops)}",
            )
            for meter, per, each, who, n, ops in snapshot.cap_settings
        ]
        steps += chunked_steps(("cap_settings", *head), settings)
    return steps


def _after_proration(account: Account, catalog: Catalog) -> str:
    """What a prorated quota lacks, as grants in the next windows, so that no client waits for a worker."""
    prorated = stored_terms(account, catalog).quotas
    whole = stored_terms(replace(account, quota_shortfall=None), catalog).quotas
    text, start = "", account.prorated_until or account.window_end
    for _ in range(_WINDOWS_AHEAD):
        for meter, quota in whole.items():
            if units := (quota or 0) - (prorated[meter] or 0):
                text += f";{meter} {int(start.timestamp())} {units}"
        start = account.window(catalog, start).end
    return text


def _filled(names: list[str], given: Mapping[str, int | None]) -> dict[str, int | str]:
    return {name: "unlimited" if (n := given.get(name)) is None else n for name in names}


def encode_packs(figures: Figures, catalog: Catalog) -> str:
    text = ""
    for meter, stock in figures.packs.items():
        now = datetime.fromtimestamp(stock.as_of, UTC)
        account = figures.account.as_of(now, catalog)
        quota = quota_before_packs(account, catalog, meter)
        text += f"|{meter} {stock.as_of} {'' if quota is None else quota} "
        text += _encode_lots(stock, next_change(figures.account, catalog))
        text += "".join([f"d{at}:{units}" for at, units in stock.draws])
        text += "".join([f"q{since}:{until}:{n}" for since, until, n in stock.past_quotas])
        text += "".join([f"c{start}:{free}:{n}" for start, free, n in stock.carries])
        if quota is not None:
            window = account.window(catalog, now)
            quota += figures.granted(meter, window)
            used, grace = figures.used(catalog, meter, window), catalog.meters[meter].grace_percent
            added = _lasting(stock, window).limit(quota, used, grace, window, now) - quota
            text += f";{meter} {int(window.start.timestamp())} {added}"
    return text


def _encode_lots(stock: PackBalance, terms_end: datetime | None) -> str:
    """0.2.0's client spends every lot after the quota, which leaves the same room until something ends.

    So it is told that a lot which is spent first expires when the window, the terms or a later lot do.
    """
    text, ends = "", min(stock.window_end, int(terms_end.timestamp()) if terms_end else inf)
    for granted, expiry, units, spend_first, _, _ in reversed(stock.unspent):
        ends = min(ends, expiry or inf)
        if spend_first:
            # A microsecond early, so that it charges a rolled-over lot for its window's usage in flight.
            text = f"p{granted - 1}:{ends}:{units}f{expiry or ''}{text}"
        else:
            text = f"p{granted}:{expiry or ''}:{units}{text}"
    return text


def _lasting(stock: PackBalance, window: Window) -> PackBalance:
    """Without the newer kinds of lot that 0.1.0's client would go on spending after they are gone."""
    end = window.end.timestamp()
    lots = [
        lot
        for lot in stock.unspent
        if not (lot.spend_first and stock.window_end < end)
        and not ((lot.spend_first or lot.is_dated) and (lot.expiry or inf) < end)
    ]
    return stock if len(lots) == len(stock.unspent) else replace(stock, unspent=lots)


def _carried_padding(figures: Figures, catalog: Catalog, meter: str) -> dict[int, int]:
    """By its start, what fills each closed window that has carried units on."""
    account, stock = figures.account, figures.packs[meter]
    if not stock.carries:
        return {}
    most = quota_before_packs(account, catalog, meter) or 0
    while ends := next_change(account, catalog):
        account = account.as_of(ends, catalog)
        most = max(most, quota_before_packs(account, catalog, meter) or 0)
    most += sum([n for _, n in stock.draws]) + sum([n for _, _, n in figures.grants])
    most = min(hard_limit_of(most, catalog.meters[meter].grace_percent), MAX_QUANTITY)
    return {at: most - figures.counters.get((meter, at), 0) for at, _, _ in stock.carries}


def _unpaid_padding(figures: Figures, catalog: Catalog, meter: str) -> dict[int, int]:
    """By its start, how far today's hard limit is above the one with which a window closed."""
    if catalog.stripe.upgrade_quota != "prorated" and catalog.stripe.unpaid_quota != "withheld":
        return {}
    account, stock, grace = (
        figures.account,
        figures.packs[meter],
        catalog.meters[meter].grace_percent,
    )
    today = hard_limit_of(quota_before_packs(account, catalog, meter) or 0, grace)
    now, padding = datetime.fromtimestamp(stock.as_of, UTC), {}
    window = account.window(catalog, now)
    while window.start > now - BACKDATING:
        window = account.window(catalog, window.start - INSTANT)
        for since, until, quota in stock.past_quotas:
            if since < window.end.timestamp() <= until:
                padding[int(window.start.timestamp())] = today - hard_limit_of(quota, grace)
    return padding


def _encode_used(figures: Figures, catalog: Catalog) -> str:
    """The counters. Closed windows are padded, since older clients judge them by today's quota."""
    counters, text = figures.counters, ""
    for meter in figures.packs:
        if meter not in catalog.meters:
            continue
        counters = dict(counters)
        unpaid = _unpaid_padding(figures, catalog, meter)
        for start, padding in (unpaid | _carried_padding(figures, catalog, meter)).items():
            if padding > 0:
                counters[meter, start] = counters.get((meter, start), 0) + padding
                text += f";+{meter}:{start}={padding}"
    return "".join([f";{meter}:{start}={n}" for (meter, start), n in counters.items()]) + text
