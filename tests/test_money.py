import pytest

from billing.plumbing.formatting import format_money


@pytest.mark.parametrize(
    ("amount", "currency", "shown"),
    [
        (123_400, "usd", "$1,234.00"),
        (-50, "eur", "-€0.50"),
        (1200, "jpy", "¥1,200"),
        (50_000, "isk", "ISK500"),
        (1250, "kwd", "KWD1.250"),
        (1250, "mmk", "MMK12.5"),
        (1250, None, "1,250 (minor units)"),
    ],
)
def test_minor_units_are_stripes_and_nothing_is_rounded_away(amount, currency, shown):
    assert format_money(amount, currency) == shown
