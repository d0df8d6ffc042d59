"""The TypeScript client is packed, installed elsewhere, compiled against and run."""

import base64
import json
import re
import shutil
import subprocess
from pathlib import Path

import httpx
import pytest

from tallyd.api import openapi_document
from tallyd.catalog_file import EXAMPLE
from tests.harness import ROOT, free_port, process_environment, until
from tests.install.typescript import SOURCE, TYPES, checkout, generate_types, npm
from tests.standins import StripeStandIn

pytestmark = pytest.mark.timeout(900)
PROGRAMS = (ROOT / "examples/node_app.mts", Path(__file__).with_name("client.test.mts"))
PAGES = (ROOT / "docs/guides/connect-your-app.md", SOURCE / "README.md")
CAPPED = """
[meters.tokens]
[plans.capped]
quotas = { tokens = 1000 }
caps = [{ meter = "tokens", per = "window", each = "user", limit = 600 }]
[packs.small]
meter = "tokens"
quantity = 500
amount = 1000
"""
SECRET = "whsec_" + base64.b64encode(b"a secret for the tests").decode()


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return checkout(tmp_path_factory.mktemp("source") / "client")


@pytest.fixture(scope="module")
def project(source, tmp_path_factory):
    """An app's folder, with the packed client installed and the programs compiled."""
    folder = tmp_path_factory.mktemp("project")
    npm(source, "pack", "--pack-destination", folder)
    (folder / "package.json").write_text("{}")
    tools = json.loads((source / "package.json").read_text())["devDependencies"]
    wanted = [f"{name}@{tools[name]}" for name in ("typescript", "@types/node")]
    npm(folder, "install", *folder.glob("*.tgz"), *wanted)
    copies = [shutil.copy(program, folder) for program in PROGRAMS]
    for page in PAGES:
        [code] = re.findall(r"^```ts\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
        copies.append(folder / f"{page.stem}.mts")
        copies[-1].write_text(code)
    npm(
        folder, "exec", "--", "tsc", "--strict", "--module", "node16", "--target", "es2022", *copies
    )
    return folder


@pytest.fixture
def stripe():
    with StripeStandIn() as standin:
        standin.add_price("price_growth", 2900)
        standin.variables = {"STRIPE_SECRET_KEY": standin.api_key, "STRIPE_API_BASE": standin.url}
        yield standin


def test_the_types_are_those_of_the_document(source):
    generate_types(source)
    same = (source / TYPES).read_text() == (SOURCE / TYPES).read_text()
    assert same, "The API has changed: run `make types`."


def test_it_has_every_account_route_that_the_api_key_may_use():
    code = (SOURCE / "src/api.ts").read_text()
    called = {
        (operation, verb.lower(), "/v1/accounts/{}" + "".join(segments(route)))
        for operation, verb, route in re.findall(r'#on<"(\w+)">\(account, "(\w+)", \[(.*?)\]', code)
    }
    assert called == {
        (operation["operationId"], verb, re.sub(r"{\w+}", "{}", path))
        for path, operations in openapi_document()["paths"].items()
        for verb, operation in operations.items()
        if path.startswith("/v1/accounts")
        and (
            "ops" not in operation["tags"] or operation["operationId"] in ("give_pack", "take_pack")
        )
    }


def segments(route):
    return ("/" + (word or "{}") for word, _ in re.findall(r'"([\w-]+)"|(\w+)', route))


def test_the_client(project, spawn, urls, stripe):
    daemon = spawn("up", EXAMPLE.read_text() + CAPPED, **urls, **stripe.variables)
    environment = process_environment(daemon.cli("env", "--json"))
    done = subprocess.run(
        ["node", "client.test.mjs"], cwd=project, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"pass [1-9]", done.stdout)


def test_the_example(project, spawn, urls, stripe, tmp_path):
    port, printed = free_port(), tmp_path / "app.log"
    url = f"http://127.0.0.1:{port}"
    notifying = {"TALLYD_NOTIFY_URL": f"{url}/billing", "TALLYD_NOTIFY_SECRET": SECRET}
    daemon = spawn("up", EXAMPLE.read_text(), **urls, **stripe.variables, **notifying)
    environment = process_environment(daemon.cli("env", "--json") | notifying)
    command = ["node", project / "node_app.mjs", str(port)]
    transport = httpx.HTTPTransport(retries=8)
    with (
        printed.open("w") as log,
        subprocess.Popen(command, env=environment, stdout=log) as server,
        httpx.Client(base_url=url, timeout=30, transport=transport) as app,
    ):
        try:
            assert app.post("/shops/a", content="nobody").status_code == 422
            assert app.post("/shops/a", content="a@example.com").json() == {"plan": "starter"}
            tracked = app.post("/shops/a/events", content="view\n" * 14_999)
            assert tracked.json() == {"remaining": 1}
            refused = app.post("/shops/a/events", content="view\nview")
            assert (refused.status_code, "retry-after" in refused.headers) == (429, True)
            until(lambda: "a has used 80% of its quota" in printed.read_text())
            assert app.post("/billing", json={"type": "trial.ending"}).status_code == 400
            checkout_url = app.post("/shops/a/upgrade").headers["location"]
            assert [checkout_url] == [each["url"] for each in stripe.all("checkout.session")]
        finally:
            server.kill()
