"""The console's actions, as forms. tests/browser/test_actions.py clicks through them."""

import asyncio
import html
import re

import httpx
import pytest

from billing.accounts.overview import timeline
from billing.stripe import client
from tallyd.daemon import combined_app
from tests.harness import ADMIN, catalog_text
from tests.purchases.shop import Shop

CATALOG = catalog_text("pooled") + '\n[packs.small]\nmeter = "events"\nquantity = 5_000\n'
REASON = "Ticket <b>7</b>, until 2027-03-01."


@pytest.fixture
async def shop(start, monkeypatch):
    monkeypatch.setattr(client, "PER_SECOND", 1000)
    shop = await Shop.open(start, CATALOG)
    transport = httpx.ASGITransport(combined_app(shop.system.ctx))
    async with httpx.AsyncClient(
        transport=transport, base_url="http://tallyd", headers=ADMIN, follow_redirects=True
    ) as shop.browser:
        yield shop


def hidden(page):
    found = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', page.text)
    return {name: html.unescape(value) for name, value in found}


def said(page):
    return html.unescape(re.search(r'role="(?:status|alert)">(.*?)</p>', page.text)[1])


async def submit(shop, key, page=None, times=1, **values):
    url = f"/console/account/{key}?id=acme"
    form = {"reason": REASON} | hidden(page or await shop.browser.get(url)) | values
    pages = await asyncio.gather(*(shop.browser.post(url, data=form) for _ in range(times)))
    assert len({(each.status_code, each.url) for each in pages}) == 1
    return pages[-1]


async def reasons(shop):
    entries = await timeline(shop.system.ctx, "acme")
    return [entry.kind for entry in entries if entry.cause == "console" and REASON in entry.message]


@pytest.mark.parametrize(
    ("key", "values", "kind", "field", "expected"),
    [
        ("extend-trial", {"days": "3"}, "trial_extended", "trial_ends_at", "2027-01-11T"),
        ("grant", {"meter": "events", "quantity": "1,000"}, "units_granted", "meters", "16000"),
        ("give-pack", {"pack": "small"}, "pack_granted", "meters", "20000"),
        ("assign-plan", {"plan": "pro"}, "plan_assigned", "plan", "pro"),
        ("override", {"meter": "events", "limit": "77"}, "quota_overridden", "meters", "': 77,"),
        ("override", {"meter": "limits.seats", "limit": "9"}, "quota_overridden", "limits", "9"),
        ("sync", {}, "synced", "plan", "starter"),
    ],
)
async def test_an_action_needs_a_reason_and_acts_once(shop, key, values, kind, field, expected):
    refused = await submit(shop, key, **values, reason=" ")
    assert refused.status_code == 422 and "Reason must" in said(refused)
    assert await reasons(shop) == []
    page = await submit(shop, key, times=3, **values)
    assert page.url.path == "/console/account" and "Ticket &lt;b&gt;7" in page.text
    assert expected in str((await shop.system.account())[field])
    assert await reasons(shop) == [kind]
    # A form that is opened anew is meant anew.
    await submit(shop, key, **values)
    assert await reasons(shop) == [kind, kind]


@pytest.mark.parametrize("quantity", ["", "1.5", "1,5", "-1", "0", "٣", "9" * 30])
async def test_a_bad_figure_is_named_and_the_form_keeps_what_was_typed(shop, quantity):
    page = await submit(shop, "grant", meter="events", quantity=quantity)
    assert page.status_code == 422 and "Quantity must" in said(page)
    assert html.escape(REASON) in page.text and await reasons(shop) == []


async def test_an_override_and_an_assigned_plan_can_be_given_an_end(shop):
    for until in ("soon", "2020-01-01"):
        refused = await submit(shop, "assign-plan", plan="pro", until=until)
        assert refused.status_code == 422 and said(refused).startswith("Until")
    await submit(shop, "assign-plan", plan="pro", until="2027-01-03")
    await submit(shop, "override", meter="events", limit="77", until="2027-01-03")
    for plan, limit in (("pro", 77), ("starter", 15_000)):
        account = await shop.system.account()
        assert (account["plan"], account["meters"]["events"]["limit"]) == (plan, limit)
        await shop.system.advance("2d")


async def test_an_override_and_an_assigned_plan_can_be_taken_back(shop):
    before = await shop.system.account()
    await submit(shop, "override", meter="events", limit="Unlimited")
    assert (await shop.system.account())["meters"]["events"]["limit"] is None
    await submit(shop, "override", meter="events", limit="")
    for limit in ("9", ""):
        await submit(shop, "override", meter="limits.seats", limit=limit)
    await submit(shop, "assign-plan", plan="pro")
    await submit(shop, "assign-plan", plan="-")
    assert await shop.system.account() == before


@pytest.mark.parametrize(("when", "status"), [("later", "active"), ("now", "canceled")])
async def test_cancelling_waits_for_a_confirmation(shop, when, status):
    await shop.buy()
    await shop.deliver()
    asked = await submit(shop, "cancel", when=when)
    assert "Please confirm" in asked.text and not shop.subscription["canceled_at"]
    assert "Canceled" in said(await submit(shop, "cancel", asked, times=2))
    assert shop.subscription["status"] == status and shop.subscription["canceled_at"]
    assert await reasons(shop) == ["canceled_by_ops"]


async def test_the_confirmation_says_that_an_unpaid_subscription_ends_now(shop):
    await shop.buy()
    shop.stripe.fail_payment(shop.id)
    await shop.deliver()
    asked = await submit(shop, "cancel", when="later")
    assert f"ends {shop.id} now" in asked.text and shop.subscription["status"] == "past_due"
    assert said(await submit(shop, "cancel", asked)) == "Canceled immediately."
    assert shop.subscription["status"] == "canceled"


async def test_a_refund_pays_only_the_amount_that_was_confirmed(shop):
    await shop.buy("growth_annual")
    await shop.deliver()
    await shop.advance("40d")
    asked = await submit(shop, "refund")
    first = re.search(r"Refund (\$[\d.]+)<", asked.text)[1]
    await shop.advance("31d")
    again = await submit(shop, "refund", asked)
    assert "have changed" in said(again) and first not in again.text
    assert shop.stripe.all("refund") == []

    page = await submit(shop, "refund", again, times=3)
    [refund] = shop.stripe.all("refund")
    amount = f"${refund['amount'] / 100:.2f}"
    assert f"Refund {amount}<" in again.text and f"Refunded {amount}" in said(page)
    assert await reasons(shop) == ["refunded"]


async def test_a_refund_that_the_rules_refuse_offers_no_form(shop):
    await shop.buy()
    await shop.deliver()
    await shop.advance("20d")
    page = await shop.browser.get("/console/account/refund?id=acme")
    assert "14 days" in said(page) and "Continue" not in page.text


async def test_the_page_has_invoices_links_the_explanation_and_plain_words(shop):
    await shop.buy()
    await shop.deliver()
    await shop.advance("32d")
    await shop.post("change-plan", plan="starter")
    await shop.deliver()
    calls = len(shop.stripe.requests)
    text = (await shop.browser.get("/console/account?id=acme")).text
    assert len(shop.stripe.requests) == calls
    assert text.count('href="https://dashboard.stripe.com/test/invoices/in_') == 2
    assert f"/test/subscriptions/{shop.id}" in text and "$29.00" in text
    assert "acme is on the plan growth." in text
    lines = html.unescape(text.partition('id="timeline"')[2])
    assert "has a billing period that ends on 1 Mar 2027" in lines
    assert "will change to the Starter plan" in lines
    assert "now active, on the Growth plan (monthly). It was on trial" in lines
    assert not re.search(r"->|\d{4}-\d\d-\d\d|current_period", lines)

    await shop.system.db.execute("UPDATE tallyd.subscriptions SET cancel_at = now()")
    assert "Cancel at" in (await shop.browser.get("/console/account?id=acme&compare=true")).text
