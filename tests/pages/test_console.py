import asyncio
import html
import re
import time

import httpx
import pytest
from itsdangerous import TimestampSigner

from billing.accounts.registration import register
from billing.journal import list_alerts
from billing.plumbing.queue import enqueue
from tallyd.daemon import combined_app
from tallyd.pages.console import accounts, auth, dashboards
from tests.harness import ADMIN, ADMIN_KEY, API_KEY, APP
from worker.parked import list_parked

ROUTES = [
    (*route.methods, re.sub(r"\{\w+\}", "1", route.path))
    for module in (accounts, dashboards)
    for route in module.router.routes
]


def visitor(system, origin="http://tallyd.test", address="127.0.0.1"):
    transport = httpx.ASGITransport(combined_app(system.ctx), client=(address, 1))
    return httpx.AsyncClient(transport=transport, base_url=origin, follow_redirects=True)


async def sign_in(browser, **more):
    page = await browser.post("/console/sign-in", data={"key": ADMIN_KEY} | more)
    assert page.status_code == 200, page.text
    return page, re.search(r'name="csrf" value="(\w+)"', page.text)[1]


async def test_every_route_is_closed_to_all_but_the_admin_key(system):
    browser = visitor(system)
    for method, path in ROUTES:
        assert (await browser.request(method, path)).status_code == 401, path
        assert (await browser.request(method, path, headers=APP)).status_code == 403, path
    for key in (API_KEY, "", "é"):
        refused = await browser.post("/console/sign-in", data={"key": key})
        assert "not the admin key" in refused.text and not browser.cookies
    assert "Live workers" in (await browser.get("/console/", headers=ADMIN)).text


async def test_wrong_keys_are_limited_across_processes_and_ways_in(system, start):
    signed_in, browsers = visitor(system), [visitor(system), visitor(await start(now=None))]
    await sign_in(signed_in)
    guesses = await asyncio.gather(
        *(browsers[0].post("/console/sign-in", data={"key": f"guess{n}"}) for n in range(8)),
        *(browsers[1].get("/console", headers={"Authorization": f"Bearer {n}"}) for n in range(8)),
    )
    assert sorted(guess.status_code for guess in guesses) == [401] * 10 + [429] * 6
    refused = await browsers[1].post("/console/sign-in", data={"key": ADMIN_KEY})
    assert refused.status_code == 429 and not browsers[1].cookies
    assert 0 < int(refused.headers["retry-after"]) <= 60
    assert (await browsers[0].get("/console", headers=ADMIN)).status_code == 429
    assert (await signed_in.get("/console")).status_code == 200
    assert (await system.http.get("/v1/jobs", headers=ADMIN)).status_code == 200
    await sign_in(visitor(system, address="127.0.0.2"))

    assert 0 < await system.redis.ttl(auth.FAILURES) <= 60
    await system.redis.delete(auth.FAILURES)
    await sign_in(browsers[0])


async def test_wrong_keys_from_many_addresses_are_limited_too(system):
    app, codes = combined_app(system.ctx), []
    for n in range(32):
        transport = httpx.ASGITransport(app, client=(f"127.0.0.{n}", 1))
        async with httpx.AsyncClient(transport=transport, base_url="http://tallyd") as browser:
            codes.append((await browser.post("/console/sign-in", data={"key": "x"})).status_code)
    assert codes == [401] * 30 + [429] * 2


async def test_without_an_admin_key_the_console_is_closed(start):
    browser = visitor(await start(TALLYD_ADMIN_KEY=None))
    for response in (await browser.get("/console"), await browser.post("/console/sign-in")):
        assert response.status_code == 401 and "Set TALLYD_ADMIN_KEY" in response.text


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_the_cookie_is_guarded_holds_no_key_and_opens_no_api(system, scheme):
    browser = visitor(system, f"{scheme}://tallyd.test")
    page, csrf = await sign_in(browser)
    cookie = page.history[0].headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=lax" in cookie and ADMIN_KEY not in cookie
    assert ("Secure" in cookie) == (scheme == "https")
    sent = {"Cookie": cookie.partition(";")[0]}
    assert (await browser.get("/v1/accounts", headers=sent)).status_code == 401
    assert (await browser.post("/console/sign-out", data={"csrf": csrf})).status_code == 401
    assert not browser.cookies


async def test_a_sign_in_ends_with_real_time_or_a_new_key(system, start, monkeypatch):
    browser = visitor(system)
    await sign_in(browser)
    await system.advance("31d")
    assert (await browser.get("/console")).status_code == 200
    rotated = visitor(await start(now=None, TALLYD_ADMIN_KEY="another-admin-key"))
    rotated.cookies = browser.cookies
    assert (await rotated.get("/console")).status_code == 401
    monkeypatch.setattr(TimestampSigner, "get_timestamp", lambda _: int(time.time()) + 13 * 3600)
    assert (await browser.get("/console")).status_code == 401


async def test_signing_in_leads_to_the_wanted_page_of_the_console_only(system):
    browser = visitor(system)
    form = await browser.get("/console/accounts?q=a&status=active")
    wanted = html.unescape(re.search(r'name="next" value="(.*?)"', form.text)[1])
    assert (await sign_in(browser, next=wanted))[0].url == form.url
    for elsewhere in ("//example.com", "console/../v1/jobs", "console?\r\nX: y"):
        assert (await sign_in(browser, next=elsewhere))[0].url == "http://tallyd.test/console"


async def test_an_action_needs_its_own_token_and_origin(system):
    browser, path = visitor(system), "/console/jobs/expire_trials"
    (_, csrf), (_, others) = await sign_in(browser), await sign_in(visitor(system))
    for token, headers in [
        ("", {}),
        ("é", {}),
        (others, {}),
        (csrf, {"Origin": "https://elsewhere.example.com"}),
        (csrf, {"Origin": "null"}),
        (csrf, {"Sec-Fetch-Site": "same-site"}),
    ]:
        response = await browser.post(path, data={"csrf": token}, headers=headers)
        assert response.status_code == 403, (token, headers)
    assert await system.db.fetchval("SELECT count(*) FROM tallyd.runs") == 0

    system.start_worker()
    done = await browser.post(path, data={"csrf": csrf}, headers={"Origin": "http://tallyd.test"})
    assert "manual" in done.text


async def test_parked_work_and_alerts_can_be_cleared(system):
    await system.create()
    await system.use(10)
    await system.db.execute("UPDATE tallyd.counters SET used = 99")
    await enqueue(system.redis, "no_such_job", "1")
    await system.run_until_idle()
    browser = visitor(system)
    page, csrf = await sign_in(browser)
    assert "had drifted" in page.text and "No worker is running" in page.text
    await browser.post("/console/alerts/dismiss", data={"csrf": csrf, "id": "counter_drift"})
    assert await list_alerts(system.ctx) == []

    assert "There is no job" in (await browser.get("/console/parked")).text
    form = {"csrf": csrf, "id": (await list_parked(system.ctx))[0].id}
    assert "Nothing has failed" in (await browser.post("/console/parked/drop", data=form)).text
    assert (await browser.post("/console/parked/retry", data=form)).status_code == 404


async def test_empty_pages_and_bad_addresses_say_what_is_the_matter(system):
    for path, status, words in [
        ("accounts", 200, "tallyd account create"),
        ("accounts?q=x", 200, "No account matches"),
        ("webhooks", 200, "STRIPE_WEBHOOK_SECRET"),
        ("mail", 200, "No emails"),
        ("jobs/expire_trials", 200, "has not run yet"),
        ("jobs/expire_trial", 404, "Did you mean"),
        ("account?id=x", 404, "There is no account"),
        ("account", 400, "id: Field required"),
        ("accounts?q=%00", 400, "cannot be stored"),
        ("accounts?status=odd", 400, "status: "),
        ("mail/7", 404, "Not found"),
    ]:
        response = await system.http.get(f"/console/{path}", headers=ADMIN)
        assert response.status_code == status and words in response.text, path
        assert response.headers["content-type"].startswith("text/html")


async def test_accounts_come_a_page_at_a_time(system, monkeypatch):
    for id in ("a&b", "b/../c", "c"):
        await register(system.ctx, id)
    monkeypatch.setattr("tallyd.pages.console.layout.ROWS", 2)
    first = (await system.http.get("/console/accounts", headers=ADMIN)).text
    more = html.unescape(re.search(r'href="(\?q=.*?)"', first)[1])
    second = (await system.http.get(f"/console/accounts{more}", headers=ADMIN)).text
    assert re.findall("<bdi>(.*?)</bdi>", first + second) == ["a&amp;b", "b/../c", "c"]
