"""An event belongs to whoever owned its workspace at the event's own time."""

import pytest

from billing import migrations
from billing.usage.quarantine import list_quarantined
from tests.catalogs import SMALL
from tests.harness import ADMIN


@pytest.fixture
async def shop(start):
    """X has owned the workspace `w` since 1 January. It is the 2nd."""
    system = await start(SMALL)
    await system.create("x", "w", "x-own")
    await system.advance("1d")
    return system


async def move(system, giver, taker, gap=None):
    (await system.http.delete(f"/v1/accounts/{giver}/workspaces/w")).raise_for_status()
    if gap:
        await system.advance(gap)
    await system.create(taker, "w")
    await system.advance("1d")


async def erase(system, account):
    (await system.http.delete(f"/v1/accounts/{account}", headers=ADMIN)).raise_for_status()


def noon(day):
    return f"2027-01-{day:02}T12:00:00Z"


async def charged(system):
    rows = await system.db.fetch(
        "SELECT account_id, sum(quantity) FROM tallyd.usage_events GROUP BY 1"
    )
    return dict(map(tuple, rows))


@pytest.mark.parametrize("moved_before_the_upgrade", [False, True])
async def test_late_events_find_each_of_several_owners(shop, moved_before_the_upgrade):
    await move(shop, "x", "y")
    await move(shop, "y", "z", gap="1d")
    if moved_before_the_upgrade:
        await shop.db.execute(
            """UPDATE tallyd.workspaces SET since = (SELECT max(until) FROM tallyd.tenures)
               WHERE id = 'w';
               DROP TABLE tallyd.tenures; ALTER TABLE tallyd.workspaces RENAME since TO left_at"""
        )
        await shop.db.execute(dict(migrations.available().values())["0012_tenures.sql"])
    for day in (1, 2, 3, 4):
        await shop.use(10**day, "w", at=noon(day))
    assert await charged(shop) == {"x": 10, "y": 100, "z": 10_000}


@pytest.mark.parametrize("erased_first", [False, True])
async def test_an_erased_owners_late_event_is_discarded(shop, erased_first):
    if erased_first:
        await erase(shop, "x")
        await shop.create("y", "w")
    else:
        await move(shop, "x", "y")
        await shop.use(1, "w", "no_such_meter", user="jane", at=noon(1))
        await erase(shop, "x")
    assert (await shop.use(7, "w", user="jane", at=noon(1)))["discarded"] == 1
    await shop.use(2, "w")
    assert (await charged(shop), await list_quarantined(shop.ctx, 10)) == ({"y": 2}, [])


async def test_a_later_owners_erasure_leaves_an_earlier_one_its_late_events(shop):
    await move(shop, "x", "y")
    await erase(shop, "y")
    await shop.use(7, "w", at=noon(1))
    await shop.use(2, "w", at=noon(2))
    assert await charged(shop) == {"x": 7}


@pytest.mark.parametrize(("taker", "expected"), [("y", {}), ("x", {"x": 7})])
async def test_usage_after_a_removal_counts_only_if_the_same_account_returns(shop, taker, expected):
    await shop.http.delete("/v1/accounts/x/workspaces/w")
    await shop.use(7, "w")
    await shop.create(taker, "w")
    assert (await charged(shop), await list_quarantined(shop.ctx, 10)) == (expected, [])
