import hashlib
import re
from base64 import b64encode
from datetime import UTC, datetime

import pytest
from itsdangerous import URLSafeSerializer

from billing.accounts.adjustments import assign_plan
from billing.accounts.packs import give_pack
from billing.accounts.registration import insert_account
from billing.changes import changing
from billing.notices.outbox import list_emails
from tallyd.pages.charts import bar_chart
from tests.harness import API_KEY
from tests.purchases.shop import Shop
from tests.standins import StripeStandIn, event, subscription

NOBODY = {"Authorization": ""}
METERS = """
[trial]
plan = "free"
days = 90
[meters.calls]
label = "API calls"
grace_percent = 10
[meters.tokens]
[meters.stored]
aggregation = "latest"
[plans.free]
quotas = { calls = 100, stored = 50 }
"""


async def link(system, id="acme", **body):
    response = await system.http.post(f"/v1/accounts/{id}/usage-link", json=body or None)
    assert response.status_code == 200, response.text
    return response.json()["url"]


async def visit(system, url):
    return await system.http.get(url, headers=NOBODY)


async def page(system, query=""):
    response = await visit(system, await link(system) + query)
    assert response.status_code == 200, response.text
    return response.text.partition("</style>")[2]


def users_in(html):
    return re.findall(r"<td><bdi>(.*?)</bdi>", html)


async def test_a_link_opens_its_own_account_and_leaves_no_trace(system):
    await system.create()
    await system.create("other")
    await system.use(1234, user="ours")
    await system.use(777, "other", user="theirs")
    url = await link(system)
    assert url.startswith("https://app.example.com/usage/")

    response = await visit(system, url)
    assert users_in(response.text) == ["ours"]
    assert "1,234" in response.text and "Trial: 7 days left" in response.text
    assert response.headers["cache-control"] == "no-store"
    assert response.headers["referrer-policy"] == "no-referrer"
    assert response.headers["content-security-policy"].startswith("default-src 'none'")


async def test_making_a_link_needs_a_key_an_account_and_a_sensible_life(system):
    await system.create()
    post, path = system.http.post, "/v1/accounts/acme/usage-link"
    assert (await post(path, headers=NOBODY)).status_code == 401
    assert (await post("/v1/accounts/nobody/usage-link")).status_code == 404
    for life in ("8d", "0s", "soon", 60):
        assert (await post(path, json={"expires_in": life})).status_code == 422


async def test_a_link_expires_on_tallyds_clock(system):
    await system.create()
    usual, longer = await link(system), await link(system, expires_in="2h")
    await system.advance("1h")
    response = await visit(system, usual)
    assert response.status_code == 403 and "has expired" in response.text
    assert (await system.http.post(usual, headers=NOBODY)).status_code == 403
    assert (await visit(system, longer)).status_code == 200


async def test_a_link_with_any_character_changed_opens_nothing(system):
    await system.create()
    token = (await link(system)).rpartition("/")[2]
    changed = [token[:i] + chr(ord(c) + 1) + token[i + 1 :] for i, c in enumerate(token)]
    for wrong in [*changed, token[:-1], token + "=", token + "é", "%00", "x"]:
        response = await visit(system, f"/usage/{wrong}")
        assert response.status_code == 403 and "not valid" in response.text, wrong


async def test_a_link_does_not_open_a_later_account_with_the_same_id(system):
    await system.create()
    url = await link(system)
    created_at = await system.db.fetchval("DELETE FROM tallyd.accounts RETURNING created_at")
    assert (await visit(system, url)).status_code == 403
    async with changing(system.ctx) as change:
        await insert_account(change, "acme", None)
    await system.db.execute("UPDATE tallyd.accounts SET created_at = $1", created_at)
    assert (await visit(system, url)).status_code == 403
    assert "You have no plan yet" in await page(system)


async def test_a_link_of_the_first_release_opens_its_account_and_no_later_one(system):
    await system.create()
    created_at = await system.db.fetchval(
        "UPDATE tallyd.accounts SET link_nonce = NULL RETURNING created_at"
    )
    signer = URLSafeSerializer(
        API_KEY,
        salt=f"usage-link:{await system.db.fetchval('SELECT instance FROM tallyd.state')}",
        signer_kwargs={"key_derivation": "hmac", "digest_method": hashlib.sha256},
    )
    second = int(created_at.timestamp())
    url = f"/usage/{signer.dumps(['acme', second, second + 3600])}"
    assert (await visit(system, url)).status_code == 200
    await system.http.delete("/v1/accounts/acme")
    await system.create()
    await system.db.execute("UPDATE tallyd.accounts SET created_at = $1", created_at)
    assert (await visit(system, url)).status_code == 403


async def test_a_new_key_ends_old_links(system, start):
    await system.create()
    url = await link(system)
    rotated = await start(now=None, TALLYD_API_KEY="another-api-key")
    assert (await visit(rotated, url)).status_code == 403


async def test_the_command_makes_a_link_with_the_admin_key_alone(system):
    await system.create()
    del system.variables["TALLYD_API_KEY"]
    made = await system.cli("account", "usage-link", "acme", "--json")
    assert (await visit(system, made["url"])).status_code == 200


async def test_bars_and_banners_follow_the_bands(start):
    system = await start(METERS)
    await system.create()
    html = await page(system)
    assert "Unlimited" in html and "No API calls in the last 30 days" in html
    assert "No users in this period" in html
    for more, band, banner in [
        (79, "ok", None),
        (1, "warning", None),
        (20, "soft_limit", "You can keep going up to 110"),
        (10, "hard_limit", "You have reached your limit of API calls"),
    ]:
        await system.use(more, meter="calls")
        html = await page(system)
        assert re.findall(r'class="gauge (\w+)" role="meter"', html) == [band, "ok"]
        assert banner in html if banner else 'role="alert"' not in html


async def test_an_ended_trial_is_not_called_a_reached_cap(system):
    await system.create()
    await system.advance("7d")
    html = await page(system)
    assert "Your trial has ended" in html and "reached" not in html
    assert "Choose a plan" in html and "Manage plan" not in html


async def test_the_chart_has_every_day_and_a_gauge_stands_between_readings(start):
    system = await start(METERS)
    await system.create()
    await system.use(7, meter="stored")
    await system.advance("40d")
    await system.use(9, meter="stored", at="2027-02-08T10:00:00Z")
    await system.use(5, meter="calls", at="2027-02-09T10:00:00Z")
    for meter, expected in {"calls": [0] * 28 + [5, 0], "stored": [7] * 27 + [9] * 3}.items():
        figures = re.findall(r"<title>\d+ \w+: (\d+)", await page(system, f"?meter={meter}"))
        assert list(map(int, figures)) == expected


@pytest.mark.parametrize("value", [-5, 1, 7, 4001, 10**25])
def test_bars_stay_inside_the_chart(value):
    chart = bar_chart([(datetime(2027, 1, 1, tzinfo=UTC), value)])
    assert 0 <= chart.bars[0].height <= 100
    assert chart.bars[0].height == pytest.approx(max(value, 0) * 100 / chart.lines[-1][0])


async def test_the_top_fifty_users_sort_by_any_column(system):
    await system.create()
    names = [f"u{n:02}" for n in range(60)]
    await system.use_all(
        [
            {"workspace": "acme", "meter": "events", "user": name, "quantity": n + 1}
            for n, name in enumerate(names)
        ]
    )
    for query in ("", "?sort=@user&order=desc", "?sort=nonsense&meter=%00&order=up"):
        assert users_in(await page(system, query)) == names[:9:-1]
    for query in ("?sort=events&order=asc", "?sort=@user&order=asc"):
        assert users_in(await page(system, query)) == names[10:]


async def test_manage_plan_opens_the_accounts_portal_and_a_failed_payment_is_told(start):
    with StripeStandIn(now=datetime(2027, 1, 1, tzinfo=UTC)) as stripe:
        system = await start(STRIPE_SECRET_KEY=stripe.api_key, STRIPE_API_BASE=stripe.url)
        await system.create()
        stripe.add_price("price_growth", 2900, "month")
        customer = stripe.create_customer("acme@example.com")
        stripe.fail_payment(
            stripe.subscribe(customer, "price_growth", metadata={"user_id": "acme"})
        )
        for sent in stripe.take():
            await system.post_webhook(sent)
        await system.run_until_idle()
        html = await page(system)
        assert "Your last payment failed" in html and "Manage plan" in html

        url = await link(system)
        response = await system.http.post(url, headers=NOBODY)
        [asked] = stripe.calls("POST", "/v1/billing_portal/sessions")
    assert asked.params == {"customer": customer["id"], "return_url": url}
    assert response.status_code == 303 and "stripe.test" in response.headers["location"]


async def test_a_customer_is_not_shown_what_is_misconfigured(system):
    await system.create()
    paid = subscription("sub_1", "cus_1", "price_growth", "active", metadata={"user_id": "acme"})
    await system.post_webhook(event("customer.subscription.created", paid))
    await system.run_until_idle()
    response = await system.http.post(await link(system), headers=NOBODY)
    assert response.status_code == 503
    assert "not available right now" in response.text and "STRIPE" not in response.text


async def test_the_page_has_the_accounts_name_and_locale(system):
    await system.http.put("/v1/accounts/acme", json={"name": "Fern & Clay", "locale": "de_DE"})
    await system.use(12_345)
    text = await page(system)
    assert "Fern &amp; Clay" in text and "12.345" in text and "31.01.2027" in text


async def test_a_packs_name_has_the_locale_of_the_account_or_else_the_catalog(start):
    system = await start(
        """locale = "de_DE"
        default_plan = "free"
        meters.credits = {}
        plans.free.quotas.credits = 10
        packs.small = { meter = "credits", quantity = 5000 }"""
    )
    await system.http.put("/v1/accounts/acme", json={"locale": "en_GB"})
    await give_pack(system.ctx, "acme", "small", "test")
    assert "5,000 credits Does not expire" in words(await page(system))
    assert (await system.http.get("/v1/plans")).json()["packs"][0]["name"] == "5.000 credits"


async def test_templates_can_be_replaced_and_a_broken_one_leaves_the_page_up(start, tmp_path):
    system = await start(TALLYD_TEMPLATES=str(tmp_path / "own"))
    await system.create()
    url, built_in = await link(system), await page(system)
    await system.cli("emails", "templates", "own")
    assert (await page(system)).partition("As of")[0] == built_in.partition("As of")[0]

    folder = tmp_path / "own" / "usage"
    (folder / "style.css").write_text(style := 'main > p{content: "&"}')
    (folder / "usage.html").write_text(
        '{% extends "page.html" %}{% block body %}Hallo {{ account.id }}{% endblock %}'
    )
    response = await visit(system, url)
    assert "Hallo acme" in response.text and f"<style>{style}</style>" in response.text
    digest = b64encode(hashlib.sha256(style.encode()).digest()).decode()
    assert digest in response.headers["content-security-policy"]

    (folder / "usage.html").write_text("{{ account.__class__ }}")
    assert "Plan and usage" in await page(system)


@pytest.mark.parametrize(
    ("days", "used", "date"),
    [
        (10, 50_000, "21 Jan"),
        (10, 80_000, "13 Jan"),
        (10, 33_000, None),
        (10, 100_000, None),
        (0, 8_000, "12 Jan"),
    ],
)
async def test_page_and_mail_say_when_the_quota_runs_out(system, days, used, date):
    await system.create()
    await assign_plan(system.ctx, "acme", "growth", "test")
    if days:
        await system.advance(f"{days}d")
    await system.use(used)
    assert re.findall(r"runs out on (\d+ \w+)", await page(system)) == [date] * bool(date)
    await system.run("send_notices")
    mails = "".join(mail.text + mail.html for mail in await list_emails(system.ctx))
    assert mails.count("January 13, 2027") == 2 * (used == 80_000)


async def test_upgrade_buttons_lead_to_the_apps_page_for_that_account_and_plan(start):
    system = await start(TALLYD_UPGRADE_URL="https://app.example.com/{account}/buy?p={plan}")
    await system.create()
    await system.use(15_000)
    await system.advance("6d")
    await system.run("expire_trials")
    await assign_plan(system.ctx, "acme", "growth", "test")
    await system.use(65_000)
    await system.run("send_notices")
    for mail in (mails := await list_emails(system.ctx)):
        link = re.search(r'href="(https://app.example.com/acme/buy\?p=\w+)"', mail.html)[1]
        assert link in mail.text
    assert [(m.kind, re.search(r"p=(\w+)", m.text)[1]) for m in mails] == [
        ("quota_warning", "pro"),
        ("trial_ending", "starter"),
        ("quota_exceeded", "growth"),
    ]
    assert 'href="https://app.example.com/acme/buy?p=pro">Upgrade to Pro' in await page(system)
    assert "/a%2F%26b/" in system.ctx.settings.upgrade_link("a/&b", None)


def words(page):
    return " ".join(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.S).split())


async def test_page_and_mail_show_seats_and_addons(start):
    shop = await Shop.with_seats(start)
    system = shop.system
    await shop.buy("team", quantity=12)
    await system.http.put("/v1/accounts/acme/addons/extra_events", json={"quantity": 2})
    await shop.post("change-plan", quantity=8)
    await shop.deliver()
    await system.use(100_000)
    text = words(await page(system))
    for part in ("12 seats, monthly", "Seats 12 · 8 from 1 Feb 2027", "2 \xd7 50,000 more runs"):
        assert part in text
    assert "$24.00 per seat, a month" in text and "Changes to" not in text
    await system.run("send_notices")
    [mail] = await list_emails(system.ctx)
    for form in (mail.text, mail.html):
        assert "You pay for 12 seats. Your add-ons: 2 \xd7 50,000 more runs." in form
    assert "100,000 on top of the plan's own 20,000" in mail.text


async def test_the_page_shows_caps_costs_and_packs(start):
    system = await start(
        """default_plan = "free"
        meters = { credits = {}, images = { costs = { credits = 5 } } }
        packs.small = { meter = "credits", quantity = 500 }
        [plans.free]
        quotas = { credits = 1000 }
        caps = [
          { meter = "credits", per = "day", limit = 300 },
          { meter = "credits", per = "window", each = "user", limit = 200 },
        ]"""
    )
    await system.create()
    await give_pack(system.ctx, "acme", "small", "test")
    await system.use(40, meter="images", user="ann")
    await system.use(50, meter="credits", user="bo")
    text = words(await page(system))
    assert "Today: 250 of 300 Resets 2 Jan 2027, 00:00" in text
    assert "Busiest user this period: 200 of 200 for each user Limit reached" in text
    assert "also counts as 5 credits" in text and "Does not expire 500 of 500 credits" in text


async def test_the_page_shows_holds_apart_and_calls_nothing_unlimited_that_is_not(start):
    system = await start("ai", STRIPE_PRICE_PACK="price_pack")
    await system.create()
    system.gate.reserve("acme", "large_model_tokens", 400, id="r")
    text = words(await page(system))
    assert "0% used 150,000 left Another 2,000 reserved for work in progress." in text
    assert "Used before the plan's quota Left Welcome credits Expires" in text
    assert "Unused credits roll over, up to 20,000,000" in text
    assert "Up to 1,000,000 credits a day Up to 2,000,000 credits a period for each user" in text
    assert "Unlimited" not in text
    await system.advance("5m")
    assert "reserved" not in words(await page(system))
