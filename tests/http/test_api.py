import asyncio
import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.catalogs import SMALL
from tests.harness import ADMIN, API_KEY

ACME = "/v1/accounts/acme"


async def test_a_new_account_works_the_moment_its_registration_returns(system):
    account = await system.create("acme", "shop-a", "shop-b")
    assert (
        account.items()
        >= {
            "id": "acme",
            "status": "trialing",
            "plan": "starter",
            "workspaces": ["shop-a", "shop-b"],
            "trial_ends_at": account["created_at"].replace("01-01", "01-08"),
            "subscription": None,
            "meters": {"events": {"used": 0, "limit": 15_000, "status": "ok"}},
            "limits": {"seats": 1},
        }.items()
    )
    response = await system.http.post(
        "/v1/consume", json={"workspace": "shop-b", "meter": "events"}
    )
    assert (response.status_code, response.json()["remaining"]) == (200, 14_999)


async def test_registering_again_or_at_once_starts_no_second_trial_and_removes_nothing(system):
    first, _ = await asyncio.gather(system.create("acme", "a"), system.create("acme", "a"))
    await system.advance("1d")
    again = (
        await system.http.put(ACME, json={"email": "new@example.com", "workspaces": ["b"]})
    ).json()
    assert (again["trial_ends_at"], again["workspaces"]) == (first["trial_ends_at"], ["a", "b"])
    assert (await system.http.put(ACME, json={})).json()["email"] == "new@example.com"


async def test_a_workspace_of_another_account_is_refused_and_nothing_is_created(system):
    await system.create("other", "taken")
    response = await system.http.put(
        ACME, json={"email": "a@example.com", "workspaces": ["x", "taken"]}
    )
    assert (response.status_code, response.json()["error"]) == (409, "workspace_taken")
    assert "'taken'" in response.json()["message"]
    assert (await system.http.get(ACME)).status_code == 404


async def test_decisions_carry_the_status_and_headers_to_pass_on(start):
    system = await start(SMALL)
    await system.create()
    post = system.http.post
    refused = await post(
        "/v1/consume", json={"workspace": "acme", "meter": "events", "quantity": 101}
    )
    assert (refused.status_code, "retry-after" in refused.headers) == (429, True)
    assert (
        refused.json().items()
        >= {"allowed": False, "error": "quota_exceeded", "limit": 100}.items()
    )
    rated = await post("/v1/rate-limit", json={"workspace": "acme", "bucket": "read"})
    assert rated.headers["x-ratelimit-remaining"] == "2"
    assert (await post("/v1/check", json={"workspace": "acme"})).json()["status"] == "ok"
    assert (await system.http.get("/v1/entitlements/acme")).json()["plan"] == "free"


async def test_every_ordinary_mistake_gets_a_4xx_that_names_it(start):
    system = await start(SMALL)
    await system.create()
    acme, why = {"workspace": "acme"}, {"reason": "test"}
    for method, path, body, status, named in [
        ("POST", "/v1/check", {"workspace": "nobody"}, 404, "nobody"),
        ("POST", "/v1/check", acme | {"meter": "evnts"}, 422, "evnts"),
        ("POST", "/v1/check", acme | {"feature": "teleport"}, 403, "teleport"),
        ("POST", "/v1/check", acme | {"resource": "seets", "count": 1}, 422, "seets"),
        ("POST", "/v1/check", acme | {"meter": "events sum"}, 422, "events sum"),
        ("POST", "/v1/check", {"workspace": 7.5}, 422, "workspace"),
        ("POST", "/v1/check", [acme], 422, "object"),
        ("POST", "/v1/consume", acme, 422, "meter"),
        ("POST", "/v1/consume", acme | {"meter": "evnts"}, 422, "evnts"),
        ("POST", "/v1/consume", acme | {"meter": "events", "quantity": "2"}, 422, "quantity"),
        ("POST", "/v1/consume", acme | {"meter": "events", "quantity": 1.5}, 422, "quantity"),
        ("POST", "/v1/consume", acme | {"meter": "events", "quantitiy": 2}, 422, "quantitiy"),
        ("POST", "/v1/rate-limit", acme | {"bucket": "raed"}, 422, "raed"),
        ("PUT", ACME, {"email": "no at sign"}, 422, "email"),
        ("PUT", ACME, {"email": "a@example.com\r\nBcc: b@example.com"}, 422, "email"),
        ("PUT", ACME, {"workspaces": "a"}, 422, "workspaces"),
        ("PUT", ACME, {"workspaces": ["a\x00"]}, 422, "workspace"),
        ("PUT", "/v1/accounts/" + "x" * 201, {}, 422, "id"),
        ("GET", "/v1/accounts/a%00b", None, 422, "NUL"),
        ("GET", "/v1/accounts/nobody", None, 404, "nobody"),
        ("DELETE", f"{ACME}/workspaces/nowhere", None, 404, "nowhere"),
        ("PUT", f"{ACME}/exemptions/evnts", {"enabled": True}, 422, "Did you mean 'events'"),
        ("PUT", f"{ACME}/exemptions/events", {"enabled": "yes"}, 422, "enabled"),
        ("POST", f"{ACME}/trial", None, 409, "[trial]"),
        ("POST", f"{ACME}/assign-plan", why | {"plan": "grwth"}, 422, "Did you mean 'growth'"),
        ("POST", f"{ACME}/grants", {"meter": "events", "quantity": 5}, 422, "reason"),
        ("POST", f"{ACME}/grants", why | {"meter": "events", "quantity": -5}, 422, "quantity"),
        ("POST", "/v1/jobs/expire_trails", None, 404, "Did you mean 'expire_trials'"),
        ("POST", "/v1/jobs/expire_trials", {"all": 1}, 422, "all"),
        (
            "POST",
            "/v1/jobs/apply_retention?dryrun=true",
            None,
            422,
            "'dryrun'; this route takes dry_run",
        ),
        ("POST", f"{ACME}/grants", why | {"meter": "events", "quantity": 5, "id": ""}, 422, "id"),
        ("GET", "/v1/nothing", None, 404, "/v1/nothing"),
        ("GET", "/v1/check", None, 405, "GET"),
    ]:
        response = await system.http.request(method, path, json=body, headers=ADMIN)
        assert (path, body, response.status_code) == (path, body, status)
        assert named in response.json()["message"]
        assert response.json()["error"].islower()


async def test_every_route_refuses_a_parameter_that_it_does_not_have(system):
    paths = (await system.http.get("/openapi.json")).json()["paths"]
    routes = [(verb, path) for path in paths for verb in paths[path] if path.startswith("/v1/")]
    assert ("post", "/v1/accounts/{id}/refund") in routes
    routes.remove(("post", "/v1/usage"))
    for verb, path in routes:
        url = re.sub(r"{\w+}", "1", path) + "?dryrun=true"
        response = await system.http.request(verb, url, headers=ADMIN)
        assert (path, response.status_code) == (path, 422)
        assert "Unknown parameter 'dryrun'" in response.json()["message"]


async def test_a_body_that_is_not_utf_8_is_named_as_such(system):
    for verb, path in ("PUT", "/v1/accounts/acme"), ("POST", "/v1/check"), ("POST", "/v1/usage"):
        response = await system.http.request(verb, path, content='{"é": 1}'.encode("cp1252"))
        assert (response.status_code, response.json()["error"]) == (400, "invalid_json")
        assert "utf-8" in response.json()["message"]


@pytest.mark.heavy
async def test_any_body_gets_an_answer_and_never_a_500(start):
    system = await start(SMALL)
    await system.create()
    loop = asyncio.get_running_loop()
    text = (
        st.sampled_from(["acme", "events", "logins", "read", "a|b", "\x00", "\ud800"]) | st.text()
    )
    scalars = st.none() | st.booleans() | st.integers() | st.floats() | text
    values = st.recursive(scalars, lambda v: st.lists(v) | st.dictionaries(text, v), max_leaves=5)

    def bodies(*optional):
        known = (
            {"workspace": st.just("acme"), "meter": st.just("events")} if "id" in optional else {}
        )
        shaped = st.fixed_dictionaries(known, optional=dict.fromkeys(optional, values))
        return st.binary() | (shaped | values).map(lambda value: json.dumps(value).encode())

    usage = bodies("id", "quantity", "at", "user", "metadata")
    routes = {
        ("POST", "/v1/usage"): usage,
        ("POST", "/v1/consume"): usage,
        ("POST", "/v1/check"): bodies("workspace", "meter", "feature", "resource", "count"),
        ("POST", "/v1/rate-limit"): bodies("workspace", "bucket"),
        ("PUT", ACME): bodies("email", "workspaces"),
        ("POST", f"{ACME}/overrides"): bodies("meter", "limit", "reason"),
    }

    @settings(max_examples=400)
    @given(st.sampled_from(list(routes)).flatmap(lambda r: st.tuples(st.just(r), routes[r])))
    def answered(case):
        request = system.http.request(*case[0], content=case[1], headers=ADMIN)
        response = asyncio.run_coroutine_threadsafe(request, loop).result()
        assert response.status_code < 300 or (
            response.status_code < 500 and response.json()["message"]
        )

    await asyncio.to_thread(answered)
    await system.run("aggregate_usage")
    assert (
        await system.db.fetchval("SELECT count(*) FROM tallyd.usage_held WHERE workspace = ''") == 0
    )


async def test_every_route_needs_a_key_and_those_of_ops_the_admin_key(system):
    document = (await system.http.get("/openapi.json")).json()
    marked = set()
    for path, methods in document["paths"].items():
        for method, route in methods.items() if path.startswith(("/v1", "/metrics")) else ():
            url = path.replace("{", "").replace("}", "")
            for header in ("", "Bearer wrong", f"Basic {API_KEY}", f"Bearer {API_KEY}x"):
                response = await system.http.request(method, url, headers={"Authorization": header})
                assert (url, response.status_code) == (url, 401)
            if (await system.http.request(method, url, json={})).status_code == 403:
                marked.add((method, path))
            assert ((method, path) in marked) == ("ops" in route["tags"]), path
    account_routes = {
        ("post", f"/v1/accounts/{{id}}/{r}") for r in ("refund", "grants", "overrides", "link")
    }
    views = {(method, "/v1/views/{name}") for method in ("put", "delete")}
    assert marked >= account_routes | views | {("post", "/v1/jobs/{job}"), ("get", "/metrics")}


@pytest.mark.parametrize("header", ["Bearer ", "Bearer None", ""])
async def test_with_no_key_set_the_api_is_closed(start, header):
    system = await start(TALLYD_API_KEY=None, TALLYD_ADMIN_KEY=None)
    for path in ("/v1/check", "/v1/usage"):
        assert (await system.http.post(path, headers={"Authorization": header})).status_code == 401


async def test_plans_are_listed_for_a_pricing_page(system):
    plans = (await system.http.get("/v1/plans")).json()["plans"]
    assert [plan["key"] for plan in plans][:2] == ["starter", "growth"]
    assert plans[1]["annual"] == {
        "amount": 29_000,
        "currency": "usd",
        "price_id": "price_growth_annual",
    }
    assert plans[-1]["quotas"] == {"events": None}


async def test_adjustments_reach_the_gate_and_the_timeline_with_their_reason(start):
    system = await start(SMALL)
    await system.create()

    async def limit_after(route, **body):
        response = await system.http.post(
            f"{ACME}/{route}", json=body | {"reason": route}, headers=ADMIN
        )
        assert (
            response.json()["meters"]["events"]["limit"]
            == system.gate.check("acme", "events").limit
        )
        return response.json()["meters"]["events"]["limit"]

    assert await limit_after("grants", meter="events", quantity=5, id="g1") == 105
    assert await limit_after("grants", meter="events", quantity=5, id="g1") == 105
    assert await limit_after("assign-plan", plan="GROWTH") == 1005
    assert await limit_after("overrides", meter="events", limit=50) == 55
    await system.advance("30d")
    assert system.gate.check("acme", "events").limit == 50
    await system.http.delete(f"{ACME}/overrides/events?reason=over", headers=ADMIN)
    assert await limit_after("assign-plan", plan=None) == 100
    rows = (await system.http.get(f"{ACME}/timeline")).json()["rows"]
    assert [(row["data"]["reason"], row["cause"]) for row in rows if "reason" in row["data"]] == [
        (reason, "api (admin key)")
        for reason in ("grants", "assign-plan", "overrides", "over", "assign-plan")
    ]


async def test_a_job_runs_ad_hoc_by_route(system):
    await system.create()
    queued = await system.http.post("/v1/jobs/recompute_counters", headers=ADMIN)
    assert (queued.status_code, queued.json()["state"]) == (202, "queued")
    system.start_worker()
    waited = await system.http.post(
        "/v1/jobs/recompute_counters?wait=30&dry_run=true", headers=ADMIN
    )
    assert (waited.status_code, waited.json()["result"]["accounts"]) == (200, 1)
    await system.run_until_idle()
    assert (await system.http.get(f"/v1/runs/{queued.json()['id']}", headers=ADMIN)).json()[
        "state"
    ] == "done"
