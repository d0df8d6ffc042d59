"""The pages' template filters, which format numbers, money and times."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from babel.dates import format_skeleton
from babel.numbers import format_compact_currency, format_compact_decimal
from markupsafe import Markup

from billing.accounts.timeline import spell_dates
from billing.plumbing import formatting
from billing.plumbing.formatting import format_money, major_units

_UNITS = (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1))
_GOOD = {"ok", "active", "done", "sent", "applied", "paid"}
_WARNING = {"warning", "past_due", "paused", "retrying", "open"}
_BAD = {"hard_limit", "parked", "failed", "uncollectible"}
_UNDER_WAY = {"trialing", "queued", "running", "pending"}


@dataclass(frozen=True)
class Formatter:
    """Formats values in the reader's locale. Without one, dates have the day first."""

    locale: str | None

    def number(self, value: int) -> str:
        return formatting.format_number(value, self.locale)

    def compact(self, value: int) -> str:
        return format_compact_decimal(
            value, locale=self.locale or formatting.DEFAULT_LOCALE, fraction_digits=1
        )

    def counted(self, count: int, noun: str) -> str:
        return f"{self.number(count)} {noun}" + ("" if count == 1 else "s")

    def money(self, amount: int, currency: str | None) -> str:
        return format_money(amount, currency, self.locale)

    def short_money(self, amount: int, currency: str) -> str:
        value, locale = major_units(amount, currency), self.locale or formatting.DEFAULT_LOCALE
        return format_compact_currency(value, currency.upper(), locale=locale, fraction_digits=1)

    def day(self, at: datetime) -> str:
        return (
            format_skeleton("MMMd", at, locale=self.locale) if self.locale else f"{at.day} {at:%b}"
        )

    def date(self, at: datetime) -> str:
        if self.locale:
            return formatting.format_date(at, self.locale, "medium")
        return f"{self.day(at)} {at.year}"

    def moment(self, at: datetime) -> str:
        return f"{self.date(at)}, {at:%H:%M}"


def sentence(text: str) -> str:
    """The text with a capital first letter; unlike `capitalize`, it leaves "API calls" alone."""
    return text[:1].upper() + text[1:]


def span(seconds: float) -> str:
    for unit, size in _UNITS:
        if seconds >= size:
            return f"{int(seconds // size)} {unit}"
    return f"{round(seconds * 1000)} ms"


def relative(at: datetime, now: datetime) -> Markup:
    seconds = (at - now).total_seconds()
    words = f"in {span(seconds)}" if seconds > 0 else f"{span(-seconds)} ago"
    return Markup('<time datetime="{0}" title="{0}">{1}</time>').format(
        f"{at:%Y-%m-%dT%H:%M:%SZ}", "now" if abs(seconds) < 1 else words
    )


def tone(state: str) -> str:
    """The class that colours a state."""
    tones = {
        "ok": _GOOD,
        "warning": _WARNING,
        "soft_limit": {"soft_limit"},
        "hard_limit": _BAD,
        "info": _UNDER_WAY,
    }
    return next((name for name, states in tones.items() if state in states), "plain")


def percent(used: int, limit: int) -> int:
    """The percentage used, rounded down so that 100% is shown only when it is reached."""
    return max(used, 0) * 100 // limit if limit else 100


def event_id(cause: str) -> str | None:
    """The id of the Stripe event that caused a change, if one did."""
    found = re.search(r"\bevt_\w+", cause)
    return found[0] if found else None


def source(cause: str) -> str:
    known = {"api": "The app", "api (admin key)": "API, admin key", "usage page": "The customer"}
    return known.get(cause) or ("tallyd" if "_" in cause else sentence(cause))


def filters(locale: str | None) -> dict[str, Callable[..., Any]]:
    local = Formatter(locale)
    every: list[Callable[..., Any]] = [local.number, local.compact, local.counted, local.money]
    every += [local.day, local.date, local.moment, sentence, span, relative, tone, percent]
    every += [local.short_money, event_id, source, spell_dates]
    return {function.__name__: function for function in every}
