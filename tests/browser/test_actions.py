"""Support's actions, clicked through in Chromium. Every submit is a double click."""

import pytest
from playwright.async_api import expect

from billing.accounts.overview import timeline
from tests.browser.test_pages import PHONE, fits, follow, sign_in
from tests.pages.test_actions import CATALOG
from tests.purchases.shop import Shop


@pytest.fixture
async def shop(site, page):
    shop = await Shop.open(site, CATALOG)
    await sign_in(page, shop.system)
    return shop


async def open_account(page, shop):
    await page.goto(f"{shop.system.url}/console/account?id=acme")


async def double_click(page, shop, button):
    """The server is delayed, so that the second click falls while the first is under way."""
    target = page.get_by_role("button", name=button)
    await target.scroll_into_view_if_needed()
    box = await target.bounding_box()
    async with shop.system.db.acquire() as db, db.transaction():
        await db.execute("LOCK tallyd.form_receipts")
        await page.mouse.dblclick(box["x"] + 20, box["y"] + 10, delay=150)


async def fill(page, shop, action, button=None, **fields):
    await follow(page, action)
    for label, value in (fields | {"Reason": "Asked for by phone"}).items():
        field = page.get_by_label(label.replace("_", " "), exact=True)
        is_list = await field.evaluate("e => e.tagName") == "SELECT"
        await (field.select_option(label=value) if is_list else field.fill(value))
    assert await fits(page)
    await double_click(page, shop, button or action)


async def done_once(shop):
    entries = await timeline(shop.system.ctx, "acme")
    return [entry.kind for entry in entries if "Asked for by phone" in entry.message]


async def test_support_adjusts_an_account_from_a_phone(shop, page):
    await page.set_viewport_size(PHONE)
    await open_account(page, shop)
    for action, fields, outcome, shown in [
        ("Extend trial", {"Days": "3"}, "extended by 3 days", "11 Jan 2027"),
        ("Grant units", {"Quantity": "1000"}, "Granted 1,000", "of 16,000"),
        ("Give a pack", {}, "was given", "of 21,000"),
        ("Assign a plan", {"Plan": "Pro"}, "Pro was assigned", "on the Pro plan"),
        ("Override a limit", {"New_value": "500"}, "is now 500", "of 6,500"),
        ("Sync with Stripe", {}, "0 corrections", "Synced"),
    ]:
        await fill(page, shop, action, **fields)
        await expect(page.get_by_role("status")).to_contain_text(outcome)
        await expect(page.locator("main")).to_contain_text(shown)
        assert await fits(page)
    assert len(await done_once(shop)) == 6


async def test_support_cancels_and_refunds_after_confirming(shop, page):
    await shop.buy()
    await shop.deliver()
    await open_account(page, shop)
    await fill(page, shop, "Cancel subscription", "Continue")
    await expect(page.locator("main")).to_contain_text("ends on 1 Feb 2027")
    assert not shop.subscription["cancel_at"]
    await double_click(page, shop, "Cancel at period end")
    await expect(page.get_by_role("status")).to_contain_text("Canceled")
    assert shop.subscription["cancel_at"]

    await fill(page, shop, "Refund", "Continue")
    await expect(page.get_by_role("button", name="Refund $29.00")).to_be_visible()
    assert shop.stripe.all("refund") == []
    await double_click(page, shop, "Refund $29.00")
    await expect(page.get_by_role("status")).to_contain_text("Refunded $29.00")
    assert [refund["amount"] for refund in shop.stripe.all("refund")] == [2900]
    assert await done_once(shop) == ["canceled_by_ops", "refunded"]
