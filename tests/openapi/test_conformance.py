"""schemathesis holds a real tallyd to its own OpenAPI document."""

import subprocess
import sys
from pathlib import Path

import pytest

from tallyd.api import openapi_document
from tests.harness import ADMIN, ADMIN_KEY, catalog_text, process_environment
from tests.standins import StripeStandIn

CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "no_stricter_than_documented",
)


DAILY_CAP = '{ meter = "events", per = "day", limit = 10_000 }'
MORE = """
[plans.business.rate_limits]
read = 20

[plans.team.rate_limits]
read = 20

[packs.small]
meter = "events"
quantity = 5_000
amount = 1_000

[refunds]
money_back_days = 14
"""


def seed(daemon, stripe):
    """Makes what `hooks.py` names."""

    def call(verb, path, **body):
        answer = daemon.http.request(verb, f"/v1/{path}", json=body, headers=ADMIN)
        assert answer.is_success, answer.text

    daemon.cli("stripe", "setup")
    stripe.create_customer(id="cus_spare")
    for id in ("buyer", "linked", "erased"):
        call("PUT", f"accounts/{id}")
    call("PUT", "accounts/newcomer", trial=False)
    call("PUT", "accounts/mover", workspaces=["mover", "spare"])
    for id in ("acme", "leaver", "refunded"):
        call("PUT", f"accounts/{id}", email="a@example.com")
        call("POST", f"accounts/{id}/checkout", plan="team", quantity=3)
        stripe.complete_checkout(stripe.all("checkout.session")[-1])
        call("POST", f"accounts/{id}/sync")
    call("POST", "accounts/acme/packs", pack="small", reason="Test")
    for view in ("kept", "dropped"):
        call("PUT", f"views/{view}", query="SELECT 1 AS one")


@pytest.mark.timeout(900)
def test_every_route_takes_and_gives_what_the_document_says(spawn, urls, tmp_path):
    with StripeStandIn() as stripe:
        paying = {"STRIPE_SECRET_KEY": stripe.api_key, "STRIPE_API_BASE": stripe.url}
        catalog = catalog_text("seats").replace("caps = [", f"caps = [{DAILY_CAP}, ", 1) + MORE
        daemon = spawn("up", catalog, **urls, **paying)
        seed(daemon, stripe)
        # It is made on first use, which on a busy machine takes longer than schemathesis waits.
        daemon.http.get("/openapi.json", timeout=120).raise_for_status()
        options = {
            "header": f"Authorization: Bearer {ADMIN_KEY}",
            "checks": ",".join(CHECKS),
            "phases": "coverage,fuzzing",
            "seed": 1,
            "max-examples": 20,
            "max-redirects": 0,
            "generation-database": "none",
            "suppress-health-check": "all",
            # It takes only what Stripe has signed.
            "exclude-path": "/webhooks/stripe",
        }
        command = [Path(sys.executable).with_name("schemathesis"), "run", "--no-shrink"]
        command += [f"--{name}={value}" for name, value in options.items()]
        hooks = {"SCHEMATHESIS_HOOKS": str(Path(__file__).with_name("hooks.py"))}
        done = subprocess.run(
            [*command, f"{daemon.url}/openapi.json"],
            env=process_environment(hooks | {"PYTHONHASHSEED": "0"}),
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
    print(done.stdout, done.stderr)
    assert done.returncode == 0
    # A route that only ever refused would leave the shape of its answer unchecked.
    paths = openapi_document()["paths"].values()
    operations = {each["operationId"] for path in paths for each in path.values()}
    assert operations - set((tmp_path / "succeeded").read_text().split()) == {
        "receive_stripe_event"
    }
