"""A real Chromium, and tallyd behind a proxy that serves it under /billing."""

import asyncio
import shutil

import pytest
from playwright.async_api import async_playwright
from starlette.responses import Response

from tallyd.daemon import combined_app
from tallyd.http_server import bind, serve
from tests.harness import free_port

PREFIX = "/billing"


def under_prefix(app):
    async def proxy(scope, receive, send):
        if not scope["path"].startswith(f"{PREFIX}/"):
            return await Response("The app's own page", 404)(scope, receive, send)
        return await app(scope | {"path": scope["path"].removeprefix(PREFIX)}, receive, send)

    return proxy


@pytest.fixture
async def site(start):
    """`await site(catalog, VARIABLE=...)` gives a `System`, served at its `.url`."""
    stop, servers = asyncio.Event(), []

    async def site(catalog="pooled", **variables):
        port = free_port()
        url = f"http://127.0.0.1:{port}{PREFIX}"
        system = await start(catalog, PORT=str(port), TALLYD_PUBLIC_URL=url, **variables)
        system.url, listener = url, bind(system.ctx.settings)
        listener.listen()
        app = under_prefix(combined_app(system.ctx))
        servers.append(asyncio.create_task(serve(app, listener, stop)))
        return system

    yield site
    stop.set()
    await asyncio.gather(*servers)


@pytest.fixture
async def page():
    """The test fails if the page breaks its own policy, runs a script or loads from elsewhere."""
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None:
        pytest.fail("These tests need `chromium` on the PATH.")
    faults = []

    def on_console(message):
        if "Content Security Policy" in message.text:
            faults.append(message.text)

    def on_request(request):
        if not request.is_navigation_request() and not request.url.startswith("data:"):
            faults.append(f"loaded {request.url}")

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=program,
            # No name resolves, so that nothing leaves this machine.
            args=["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
        )
        page = await browser.new_page()
        page.on("console", on_console)
        page.on("request", on_request)
        page.on("dialog", lambda dialog: faults.append(f"dialog {dialog.message}"))
        yield page
        await browser.close()
    assert faults == []
