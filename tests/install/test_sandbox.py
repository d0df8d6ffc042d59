"""A customer's whole story in Chromium, from an installed wheel and with no Stripe account."""

import json
from urllib.parse import parse_qsl

import pytest
from playwright.async_api import expect

from tallyd_sandbox.server import LoopbackServer, Reply
from tests.browser.conftest import page  # noqa: F401

pytestmark = pytest.mark.timeout(900)

HOME = """<link rel="icon" href="data:,"><h1>{heading}</h1><form method="post">
<label>Email <input name="email"></label>
<button formaction="/sign-up">Sign up</button>
<button formaction="/checkout" name="plan" value="growth">Buy Growth</button>
<button formaction="/change-plan" name="plan" value="pro">Upgrade to Pro</button>
<button formaction="/portal">Billing</button></form>"""


class App(LoopbackServer):
    """The least that an app has: one page, whose buttons call tallyd's API."""

    def answer(self, request):
        form, account = dict(parse_qsl(request.body.decode())), "/v1/accounts/acme"
        if request.method == "GET":
            found = self.tallyd.get(account).json()
            heading = f"{found['plan']}, {found['status']}" if "plan" in found else "Welcome"
            return Reply(200, HOME.format(heading=heading).encode(), {"content-type": "text/html"})
        if request.path == "/sign-up":
            done = self.tallyd.put(account, json=form)
        else:
            done = self.tallyd.post(account + request.path, json=form)
        return Reply(303, b"", {"location": done.raise_for_status().json().get("url", "/")})

    def failure(self, status, request):
        return Reply(status, b"")


async def test_from_sign_up_to_the_portal(from_wheel, tmp_path, page):  # noqa: F811
    def tallyd(*arguments):
        return json.loads(from_wheel.run(["tallyd", *arguments, "--json"], tmp_path))

    async def click(name):
        await page.get_by_role("button", name=name, exact=True).click()

    async def sandbox_shows(text, screenshot):
        await expect(page.get_by_role("banner")).to_contain_text("tallyd sandbox")
        await expect(page.get_by_role("main")).to_contain_text(text)
        await page.screenshot(path=tmp_path / f"{screenshot}.png", full_page=True)

    async def app_shows(heading):
        await expect(page).to_have_url(f"{app.url}/")
        tallyd("wait")
        await page.reload()
        await expect(page.get_by_role("heading")).to_have_text(heading)

    with App() as app, from_wheel.up(tmp_path, {"APP_URL": app.url}, flags=["--sandbox"]) as http:
        app.tallyd = http
        await page.goto(app.url)
        await page.get_by_label("Email").fill("owner@example.com")
        await click("Sign up")
        await app_shows("starter, trialing")

        await click("Buy Growth")
        await sandbox_shows("$29.00 every month", "checkout")
        await click("Cancel")
        await app_shows("starter, trialing")
        await click("Buy Growth")
        await click("Be declined")
        await sandbox_shows("Your card was declined.", "declined")
        await click("Need authentication")
        await sandbox_shows("3-D Secure", "authentication")
        await click("Complete authentication")
        await app_shows("growth, active")

        await click("Upgrade to Pro")
        await app_shows("pro, active")

        tallyd("sandbox", "decline", "acme")
        tallyd("clock", "advance", "32d")
        await app_shows("pro, past_due")
        [mail] = (each for each in tallyd("emails") if each["kind"] == "payment_failed")

        await click("Billing")
        await sandbox_shows("past due", "portal")
        await page.get_by_label("Your card").select_option("pays")
        await click("Save card")
        await page.get_by_role("row", name="open").get_by_role("link").click()
        await sandbox_shows("$79.00", "invoice")
        assert page.url in mail["html"]
        await click("Pay")
        await sandbox_shows("This invoice is paid.", "paid")
        await page.goto(app.url)
        await app_shows("pro, active")

        await click("Billing")
        await click("Cancel subscription")
        await sandbox_shows("and ends on", "canceling")
        await click("Return to the app")
        tallyd("clock", "advance", "31d")
        tallyd("wait")
        assert tallyd("account", "show", "acme")["status"] == "canceled"
        assert tallyd("failed") == []
