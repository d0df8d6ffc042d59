import asyncio
import inspect
import pickle
import re
import socket
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import uuid4

import pytest

from tallyd_client import Api, ApiError, AsyncApi
from tests.harness import ADMIN_KEY, API_KEY, free_port
from tests.standins import AppStandIn


async def test_an_account_from_sign_up_to_erasure(shop):
    api, key = AsyncApi(shop.url + "/", API_KEY), uuid4()
    account = await api.register(17, "a@example.com", (id for id in (1, key)), name="Acme")
    assert (account["id"], set(account["workspaces"])) == ("17", {"1", str(key)})
    await api.add_workspace(17, "..")
    assert set((await api.remove_workspace("17", key))["workspaces"]) == {"1", ".."}
    assert (await api.set_exemption(17, "events", True))["exemptions"] == ["events"]

    await shop.system.use(5, workspace=1, user=9)
    assert (await api.usage(17, workspace=1))["meters"]["events"]["used"] == 5
    since, until = datetime(2027, 1, 1, tzinfo=UTC), date(2027, 1, 1)
    [day] = (await api.usage_history(17, start=since, end=until))["rows"]
    [user] = (await api.usage_breakdown(17, "user"))["rows"]
    assert (day["meters"], user["key"]) == ({"events": 5}, "9")
    assert "/usage/" in (await api.usage_link(17, "2h"))["url"]

    checkout = await api.checkout(17, "growth", metadata={"source": "test"})
    [session] = shop.stripe.all("checkout.session")
    assert (checkout["url"], session["metadata"]["source"]) == (session["url"], "test")
    shop.stripe.complete_checkout(session)
    await shop.deliver()
    assert (await api.portal(17))["url"].startswith("http")
    assert len((await api.invoices(17))["rows"]) == 1
    assert (await api.change_plan(17, "pro"))["plan"] == "pro"
    assert (await api.cancel(17))["subscription"]["cancel_at"]
    assert (await api.resume(17))["subscription"]["cancel_at"] is None
    assert len((await api.timeline(17, limit=2))["rows"]) == 2

    await api.erase(17)
    with pytest.raises(ApiError, match="404 unknown_account"):
        await api.account(17)


async def test_seats_and_an_add_on_cost_what_their_previews_said(seats):
    api = AsyncApi(seats.url, API_KEY)
    await api.checkout("acme", "team", "quarterly", quantity=Decimal(2))
    seats.stripe.complete_checkout(seats.stripe.all("checkout.session")[0])
    assert (await api.preview("acme", quantity=3))["amount_due_now"] == 3300
    assert (await api.change_plan("acme", quantity=3.0))["quantity"] == 3
    assert seats.charged == [6600, 3300]
    revenue = await AsyncApi(seats.url, ADMIN_KEY).revenue(months=2)
    assert (revenue["mrr"], len(revenue["months"])) == (3300, 2)

    await api.register("b", "b@example.com")
    await api.checkout("b", "solo")
    seats.stripe.complete_checkout(seats.stripe.all("checkout.session")[-1])
    assert (await api.preview("b", addon="archive", quantity=2))["next_amount"] == 1900
    assert (await api.set_addon("b", "archive", 2))["addons"] == {"archive": 2}
    assert seats.charged[-1] == 1000


async def test_a_currency_and_a_promotion_code_reach_checkout(seats):
    api = AsyncApi(seats.url, API_KEY)
    assert (await api.plans(currency="eur"))["currency"] == "eur"
    seats.stripe.add_price("price_team", 1000, currency_options={"eur": {"unit_amount": 900}})
    seats.stripe.add_promotion_code("HALF", percent_off=50)
    await api.checkout("acme", "team", currency="eur", promotion_code="HALF")
    session = seats.stripe.all("checkout.session")[-1]
    assert (session["currency"], session["amount_total"]) == ("eur", 450)


async def test_the_blocking_client_names_any_id_and_reaches_any_route(shop):
    def app():
        api = Api(shop.url, ADMIN_KEY)
        for id in ("org/17", ".", "..", "100%", "a?b#c", "Zürich"):
            assert api.register(id)["id"] == api.account(id)["id"] == id
        grant = {"meter": "events", "quantity": Decimal(5), "reason": "goodwill", "id": 1}
        granted = api.request("POST", "/v1/accounts/acme/grants", **grant)
        assert granted["meters"]["events"]["limit"] == 15_005

    await asyncio.to_thread(app)


async def test_a_refusal_is_raised_with_its_status_and_code(shop):
    api = AsyncApi(shop.url, API_KEY)
    for call, status, code, named in [
        (lambda: AsyncApi(shop.url, "wrong").plans(), 401, "unauthorized", "TALLYD_API_KEY"),
        (lambda: api.checkout("acme", "grwth"), 422, "unknown_plan", "growth"),
        (lambda: api.portal("acme"), 409, "no_customer", "acme"),
        (lambda: api.register("b", workspaces="shop"), 422, "invalid_request", "workspaces"),
        (lambda: api.erase(None), 422, "invalid_request", "account is required"),
        (lambda: api.remove_workspace("acme", ""), 422, "invalid_request", "workspace"),
    ]:
        with pytest.raises(ApiError) as raised:
            await call()
        error = pickle.loads(pickle.dumps(raised.value))
        assert (error.status, error.error, named in error.message) == (status, code, True)


def test_no_answer_or_a_strangers_is_unavailable():
    with socket.create_server(("127.0.0.1", 0)) as silent, AppStandIn() as stranger:
        ports = free_port(), silent.getsockname()[1]
        for url in (*(f"http://127.0.0.1:{port}" for port in ports), stranger.url):
            with pytest.raises(ApiError, match="503 unavailable"):
                Api(url, API_KEY, timeout=0.2).plans()


@pytest.mark.parametrize(("url", "key"), [("127.0.0.1:8400", "k"), ("http://127.0.0.1:1", "")])
def test_a_bad_address_or_key_is_refused_at_once(url, key):
    with pytest.raises(ValueError, match="must be"):
        Api(url, key)


class Spy(Api):
    def request(self, method, path, /, **fields):
        return (method.lower(), re.sub(r"/x\b", "/{}", path)), set(fields)


async def test_it_has_every_account_route_and_field_that_the_api_key_may_use(system):
    document, documented = (await system.http.get("/openapi.json")).json(), {}
    also = {"give_pack", "take_pack", "show_revenue"}
    for path, operations in document["paths"].items():
        for verb, operation in operations.items():
            if operation["operationId"] in also or (
                path.startswith(("/v1/accounts", "/v1/plans")) and "ops" not in operation["tags"]
            ):
                fields = {p["name"] for p in operation.get("parameters", ()) if p["in"] == "query"}
                for model in re.findall(r"schemas/(\w+)", str(operation.get("requestBody"))):
                    fields |= document["components"]["schemas"][model]["properties"].keys()
                documented[verb, re.sub(r"{\w+}", "{}", path)] = fields

    def sent(method):
        names = inspect.signature(method).parameters
        return method(**{name: {"x": "x"} if name == "metadata" else "x" for name in names})

    spy = Spy("http://127.0.0.1:1", API_KEY)
    methods = {name for name in dir(Api) if name[0] != "_"} - {"request", "from_env"}
    assert dict(sent(getattr(spy, name)) for name in methods) == documented
