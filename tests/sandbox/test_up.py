"""`tallyd up --sandbox` as a real process, driven as an app's CI would."""

import json
import signal
import subprocess
import sys

import httpx
import pytest

from tallyd.sandbox.variables import is_sandbox_by_default
from tests.harness import ADMIN_KEY, API_KEY, ROOT, Daemon, command_line, process_environment, until

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(400)]

KEYS = {"TALLYD_API_KEY": API_KEY, "TALLYD_ADMIN_KEY": ADMIN_KEY}
CATALOG = """
name = "Shop"
[meters.events]
[plans.starter]
monthly = { amount = 900 }
quotas = { events = 1_000 }
[plans.growth]
name = "Growth <b>"
monthly = { amount = 2_900, prices = ["price_named"] }
quotas = { events = 5_000 }
[packs.boost]
meter = "events"
quantity = 500
amount = 500
"""


@pytest.fixture
def up(tmp_path):
    """`up(*flags, **variables)` starts `tallyd up`. Its `cli` has none of the sandbox's variables."""
    (tmp_path / "tallyd.toml").write_text(CATALOG)
    started = []

    def up(*flags, **variables):
        started.append(Daemon("up", KEYS | variables, tmp_path, flags))
        return started[-1].start()

    yield up
    for daemon in started:
        daemon.stop()


def post(daemon, path, expect=200, **body):
    response = daemon.http.post(path, json=body or None)
    assert response.status_code == expect, response.text
    return response.json()


def standing(daemon):
    daemon.cli("wait")
    account = daemon.http.get("/v1/accounts/acme").json()
    return account["plan"], account["status"]


def test_payments_are_rehearsed_through_a_kill_a_catalog_edit_and_retries(up, urls, tmp_path):
    daemon = up("--sandbox", **urls)
    daemon.cli("account", "create", "acme", "--email", "a@example.com")
    assert post(daemon, "/sandbox/accounts/acme/pay", 409)["error"] == "nothing_to_pay"
    assert httpx.post(f"{daemon.url}/sandbox/accounts/acme/pay").status_code == 401
    post(daemon, "/sandbox/accounts/nobody/pay", 404)

    post(daemon, "/sandbox/accounts/acme/decline")
    link = post(daemon, "/v1/accounts/acme/checkout", plan="growth")["url"]
    page = httpx.get(link).text
    assert "tallyd sandbox" in page and "Growth &lt;b&gt;" in page and "$29.00" in page
    assert post(daemon, "/sandbox/accounts/acme/pay", 402)["error"] == "payment_declined"
    post(daemon, "/sandbox/accounts/acme/decline", enabled=False)

    daemon.stop(signal.SIGKILL)
    daemon = up("--sandbox", **urls)
    assert httpx.get(link).text == page
    paid = daemon.cli("sandbox", "pay", "acme", "--json")
    assert (paid["plan"], paid["status"]) == ("growth", "active")
    post(daemon, "/v1/accounts/acme/checkout", pack="boost")
    post(daemon, "/sandbox/accounts/acme/pay")
    assert len(daemon.http.get("/v1/accounts/acme/packs").json()["rows"]) == 1
    # A browser follows a form's redirect only to where the page's policy allows.
    usage_page = post(daemon, "/v1/accounts/acme/usage-link")["url"]
    portal = httpx.URL(httpx.post(usage_page).headers["location"])
    policy = httpx.get(usage_page).headers["content-security-policy"]
    assert f"form-action 'self' https: http://127.0.0.1:{portal.port};" in policy

    (tmp_path / "tallyd.toml").write_text(
        CATALOG + "[plans.pro]\nmonthly = { amount = 7_900 }\nquotas = { events = 9_000 }"
    )
    for _ in range(2):
        seen = daemon.cli("migrate", "--dry-run", "--json")
        assert any(change["path"].startswith("plans.pro") for change in seen["changes"])
    daemon.cli("migrate")
    assert daemon.cli("account", "change-plan", "acme", "pro", "--json")["plan"] == "pro"

    daemon.cli("sandbox", "decline", "acme")
    daemon.cli("clock", "advance", "32d")
    assert standing(daemon) == ("pro", "past_due")
    daemon.cli("sandbox", "decline", "acme", "--off")
    daemon.cli("clock", "advance", "3d")
    assert standing(daemon) == ("pro", "active")

    daemon.cli("sandbox", "decline", "acme")
    daemon.cli("clock", "advance", "45d")
    assert standing(daemon)[1] == "canceled"
    assert daemon.cli("failed", "--json") == []
    findings = daemon.cli("doctor", "--json")
    assert {f["level"] for f in findings if f["check"] in ("prices", "webhooks")} == {"ok"}
    assert daemon.stop() == 0 and "Traceback" not in daemon.log


def test_a_sandboxs_database_is_refused_to_every_other_process(up, urls, tmp_path):
    daemon = up("--sandbox", **urls)
    elsewhere = urls | {"TALLYD_DATA_DIR": str(tmp_path / "other"), "PORT": "0"}
    said = command_line(elsewhere, "up", "--sandbox", cwd=tmp_path, expect=2)
    assert "Another `tallyd up --sandbox` is running" in said
    said = command_line(
        urls | {"STRIPE_SECRET_KEY": "sk_test_real"}, "plans", cwd=tmp_path, expect=2
    )
    assert "real Stripe key" in said
    daemon.stop()
    for command in ("up", "worker", "api", "receiver", "migrate", "migrate --dry-run", "plans"):
        said = command_line(urls | {"PORT": "0"}, *command.split(), cwd=tmp_path, expect=2)
        assert "belongs to a sandbox" in said, command


def test_a_database_that_was_used_never_becomes_a_sandbox(up, urls, tmp_path):
    daemon = up(**urls)
    daemon.http.put("/v1/accounts/acme", json={})
    post(daemon, "/sandbox/accounts/acme/pay", 404)
    assert "only with `tallyd up --sandbox`" in daemon.cli("sandbox", "pay", "acme", expect=2)
    daemon.stop()
    assert "cannot become one" in daemon.cli("up", "--sandbox", expect=2)
    assert up(**urls).http.get("/v1/accounts/acme").status_code == 200


@pytest.mark.parametrize("key", ["sk_test_abc", "sk_live_abc", "rk_live_abc"])
def test_it_refuses_a_real_key_before_it_makes_anything(tmp_path, key):
    (tmp_path / ".env").write_text(f"STRIPE_SECRET_KEY={key}")
    said = command_line({"PORT": "0"}, "up", "--sandbox", cwd=tmp_path, expect=2)
    assert "real Stripe key" in said and key not in said
    assert not (tmp_path / ".tallyd").exists()


def test_make_run_takes_a_new_folder_for_the_sandbox_and_keeps_to_it(up, tmp_path):
    assert "tallyd up --sandbox-if-new" in (ROOT / "Makefile").read_text()
    folder = {"TALLYD_DATA_DIR": str(tmp_path / ".tallyd")}
    assert not is_sandbox_by_default(folder | {"STRIPE_WEBHOOK_SECRET": "whsec_1"})
    assert not is_sandbox_by_default(folder | {"DATABASE_URL": "postgresql:///app"})
    for _ in range(2):
        daemon = up("--sandbox-if-new")
        assert daemon.cli("env", "--json")["TALLYD_SANDBOX"] == "true"
        daemon.stop()

    (tmp_path / "used" / "postgres").mkdir(parents=True)
    assert not is_sandbox_by_default({"TALLYD_DATA_DIR": str(tmp_path / "used")})


@pytest.mark.parametrize("command", ["up", "worker", "api"])
def test_production_never_loads_the_sandbox(command, urls, tmp_path):
    (tmp_path / "tallyd.toml").write_text(CATALOG)
    program = (
        "import atexit, json, sys; from tallyd.__main__ import main\n"
        "atexit.register(lambda: print(json.dumps(list(sys.modules)))); main()"
    )
    variables = process_environment(urls | {"PORT": "0", "PYTHONPATH": f"{ROOT}:{ROOT}/client"})
    log = tmp_path / "log"
    with (
        log.open("w") as errors,
        subprocess.Popen(
            [sys.executable, "-c", program, command],
            cwd=tmp_path,
            env=variables,
            stdout=subprocess.PIPE,
            stderr=errors,
        ) as process,
    ):
        try:
            until(lambda: " started" in log.read_text() or process.poll() is not None, 120)
        finally:
            process.terminate()
        modules = json.loads(process.stdout.read())
    assert process.returncode == 0, log.read_text()
    assert "billing.context" in modules and "tallyd_sandbox" not in modules
