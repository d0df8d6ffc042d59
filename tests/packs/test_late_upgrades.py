"""No pack pays for what an upgrade covered, however late its webhook is."""

import pytest

from tests.packs.shelf import figures, give, left
from tests.purchases.test_paid_quota import CATALOG, subscribed, switch

WHOLE = CATALOG.replace('upgrade_quota = "prorated"', 'upgrade_quota = "full"')


@pytest.mark.parametrize("keyed", [True, False])
@pytest.mark.parametrize(
    ("old", "new", "quota", "raised"),
    [("starter", ("pro", 1), 1000, 4100), ("growth", ("growth", 3), 3100, 9300)],
    ids=["plan", "seats"],
)
async def test_a_pack_pays_only_until_the_upgrade(start, keyed, old, new, quota, raised):
    shop = await subscribed(start, f"price_{old}", WHOLE, keyed=keyed)
    await give(shop.system)
    await shop.system.use(quota + 100, meter="credits")
    await shop.advance("10d")
    switch(shop, *new)
    await shop.advance("1h")
    await shop.system.use(300, meter="credits")
    assert await left(shop.system) == [100]
    await shop.deliver()
    assert await left(shop.system) == [400]
    assert await figures(shop.system) == (quota + 400, raised + 500)


@pytest.mark.parametrize("keyed", [True, False])
async def test_a_late_downgrade_spends_no_pack_on_what_the_gate_had_allowed(start, keyed):
    shop = await subscribed(start, "price_pro", WHOLE, keyed=keyed)
    await give(shop.system)
    await shop.advance("10d")
    switch(shop, "starter")
    await shop.advance("1h")
    await shop.system.use(1300, meter="credits")
    await shop.deliver()
    assert await left(shop.system) == [500]
