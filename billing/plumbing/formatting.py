"""Locales, numbers, dates, money and durations (5m, 1d12h), as people read and write them."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Literal

from billing.errors import InvalidInput

DEFAULT_LOCALE = "en_US"

# Stripe's minor units, which for some currencies are not the digits that Babel prints.
_ZERO_DIGITS = "BIF CLP DJF GNF JPY KMF KRW MGA PYG RWF VND VUV XAF XOF XPF"
_THREE_DIGITS = "BHD JOD KWD OMR TND"

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
DURATION_PART = r"([0-9]{1,7}) ?([smhdw]) ?"


def parse_locale(text: str) -> str:
    """Babel's spelling of a locale: `de-de` gives `de_DE`. Raises ValueError if it has none."""
    from babel import Locale, UnknownLocaleError

    name = text.strip().replace("-", "_")
    try:
        return str(Locale.parse(name))
    except (ValueError, UnknownLocaleError):
        raise ValueError(f"{text[:40]!r} is not a locale, such as en_US or de_DE") from None


def format_number(value: int, locale: str | None) -> str:
    from babel.numbers import format_decimal

    return format_decimal(value, locale=locale or DEFAULT_LOCALE)


def format_date(moment: datetime, locale: str | None, length: Literal["medium", "long"]) -> str:
    from babel import dates

    return dates.format_date(moment.astimezone(UTC).date(), length, locale or DEFAULT_LOCALE)


def major_units(amount: int, currency: str) -> Decimal:
    code = currency.upper()
    digits = 0 if code in _ZERO_DIGITS.split() else 3 if code in _THREE_DIGITS.split() else 2
    return Decimal(amount).scaleb(-digits)


def format_money(amount: int, currency: str | None, locale: str | None = None) -> str:
    """An amount in minor units, as the locale writes it. Nothing is rounded away."""
    from babel.numbers import format_currency

    if not currency:
        return f"{amount:,} (minor units)"
    value, code = major_units(amount, currency), currency.upper()
    return format_currency(value, code, locale=locale or DEFAULT_LOCALE, decimal_quantization=False)


def parse_duration(text: str) -> timedelta:
    cleaned = text.strip().lower()
    if not re.fullmatch(f"(?:{DURATION_PART}){{1,5}}", cleaned):
        raise InvalidInput(
            "invalid_span",
            f"{text[:40]!r} is not a duration. Write it like 30s, 5m, 1h, 31d or 2w.",
        )
    return timedelta(
        seconds=sum(int(n) * _SECONDS[unit] for n, unit in re.findall(DURATION_PART, cleaned))
    )
