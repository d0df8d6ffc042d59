from datetime import UTC, datetime

from playwright.async_api import expect

from billing.accounts.registration import register
from billing.plumbing.queue import enqueue
from tests.harness import ADMIN_KEY
from tests.purchases.shop import Shop
from tests.standins import StripeStandIn, event
from worker.parked import list_parked

HOSTILE = '"><img src=x onerror=alert(1)>{{7*7}}/../' + "w" * 120
PHONE = {"width": 360, "height": 740}
expect.set_options(timeout=30_000)


async def open_usage(page, system):
    await page.goto((await system.http.post("/v1/accounts/acme/usage-link")).json()["url"])


async def sign_in(page, system):
    await page.goto(f"{system.url}/console")
    await page.get_by_label("Admin key").fill(ADMIN_KEY)
    await page.get_by_role("button", name="Sign in").click()
    await expect(page.get_by_role("heading", name="Overview")).to_be_visible()


async def follow(page, name):
    async with page.expect_navigation():
        await page.get_by_role("link", name=name).first.click()


async def fits(page):
    return await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


async def style(page, selector, name):
    return await page.locator(selector).first.evaluate(f"e => getComputedStyle(e).{name}")


async def test_the_usage_page_sorts_and_fits_a_phone_with_hostile_names(site, page):
    system = await site()
    await system.create()
    for user, quantity in {"b": 300, "c": 100, HOSTILE: 200}.items():
        await system.use(quantity, user=user)
    await page.set_viewport_size(PHONE)
    await open_usage(page, system)
    names = page.locator("#users tbody td:first-child")
    await expect(names).to_have_text(["b", HOSTILE, "c"])
    assert await fits(page)
    await follow(page, "User")
    await expect(names).to_have_text([HOSTILE, "b", "c"])
    await follow(page, "User")
    await expect(names).to_have_text(["c", "b", HOSTILE])


async def test_a_bar_takes_its_bands_colour_and_the_page_the_readers_scheme(site, page):
    system = await site()
    await system.create()
    colours = set()
    for more, share in [(7_500, 0.5), (4_500, 0.8), (9_000, 1)]:
        await system.use(more)
        await open_usage(page, system)
        track, bar = [
            await page.locator(s).bounding_box() for s in ("[role=meter]", "[role=meter] rect")
        ]
        assert round(bar["width"] / track["width"], 2) == share
        colours.add(await style(page, "[role=meter] rect", "fill"))
    assert len(colours) == 3
    await expect(page.get_by_role("alert")).to_contain_text("reached your limit")

    light = await style(page, "body", "backgroundColor")
    await page.emulate_media(color_scheme="dark")
    assert await style(page, "body", "backgroundColor") != light


async def test_manage_plan_leaves_for_the_portal_without_a_referrer(site, page):
    with StripeStandIn(now=datetime(2027, 1, 1, tzinfo=UTC)) as stripe:
        system = await site(STRIPE_SECRET_KEY=stripe.api_key, STRIPE_API_BASE=stripe.url)
        stripe.add_price("price_growth", 2900, "month")
        customer = stripe.create_customer("acme@example.com")
        stripe.subscribe(customer, "price_growth", metadata={"user_id": "acme"})
        for sent in stripe.take():
            await system.post_webhook(sent)
        await system.run_until_idle()
        await open_usage(page, system)
        async with page.expect_request(lambda request: "stripe.test" in request.url) as leaving:
            await page.get_by_role("button", name="Manage plan").click()
    assert not (await leaving.value).headers.get("referer")


async def test_the_revenue_charts_are_drawn_to_scale(site, page):
    shop = await Shop.open(site)
    await shop.buy()
    await shop.deliver()
    await shop.renew()
    await shop.post("change-plan", plan="pro")
    await page.set_viewport_size(PHONE)
    await sign_in(page, shop.system)
    await follow(page, "Revenue")
    drawn = "bars => bars.map(bar => bar.getBoundingClientRect().height)"
    january, february = await page.locator("rect.mrr").evaluate_all(drawn)
    new, expansion = await page.locator("rect.new, rect.expansion").evaluate_all(drawn)
    assert round(january / february * 79) == round(new / expansion * 50) == 29
    assert await fits(page)


async def test_ops_run_a_job_retry_parked_work_and_sign_out(site, page):
    system = await site()
    await enqueue(system.redis, "no_such_job", "1")
    system.start_worker()
    await system.run_until_idle()
    await sign_in(page, system)
    [cookie] = await page.context.cookies()
    assert cookie["path"] == "/billing/console" and cookie["httpOnly"]

    await page.locator("tr", has_text="expire_trials").get_by_text("Run now").click()
    await expect(page.locator("tr", has_text="manual")).to_have_count(1)
    await follow(page, "Failed")
    await page.locator("tr", has_text="There is no job").get_by_text("Retry").click()
    await expect(page.get_by_role("status")).to_contain_text("Queued again")
    await system.run_until_idle()
    assert [work.tries for work in await list_parked(system.ctx)] == [2]

    await page.get_by_role("button", name="Sign out").click()
    await expect(page.get_by_label("Admin key")).to_be_visible()


async def test_every_console_page_fits_a_phone_with_hostile_names(site, page):
    system = await site()
    await register(system.ctx, HOSTILE, "owner@example.com")
    await system.use(13_000, HOSTILE)
    await system.post_webhook(event(HOSTILE, {"id": HOSTILE}))
    await enqueue(system.redis, "no_such_job", "1", {"name": HOSTILE})
    await system.run_until_idle()
    await page.set_viewport_size(PHONE)
    await sign_in(page, system)
    assert await fits(page)
    for name in ("Failed", "Webhooks", "Emails", "Accounts", HOSTILE, "Open usage page"):
        await follow(page, name)
        await expect(page.locator("main")).to_contain_text(HOSTILE)
        assert await fits(page), name


async def test_a_mail_is_previewed_and_a_script_in_it_does_not_run(site, page):
    system = await site()
    await system.create()
    await system.use(13_000)
    await system.run_until_idle()
    script = "<script>document.body.textContent = 'The script ran'</script>"
    await system.db.execute("UPDATE tallyd.notices SET html_body = html_body || $1", script)
    await sign_in(page, system)
    await follow(page, "Emails")
    await page.locator("tbody a").first.click()
    await expect(page.frame_locator("iframe").locator("body")).to_contain_text("13,000")
    await page.goto(page.frames[1].url)
    await expect(page.locator("body")).to_contain_text("13,000")
