import asyncio
import json
from decimal import Decimal
from urllib.parse import urlsplit

import pytest

from billing.views import cache, registry
from billing.views import query as running
from tests.harness import ADMIN, ROOT
from tests.standins import event, subscription
from worker.parked import list_parked


async def put(system, query, refresh="manual", name="v"):
    body = {"query": query, "refresh": refresh}
    return await system.http.put(f"/v1/views/{name}", json=body, headers=ADMIN)


async def get(system):
    return (await system.http.get("/v1/views/v")).json()


@pytest.fixture
async def numbers(system):
    await system.db.execute("CREATE TABLE numbers AS SELECT 1 AS n")
    assert (await put(system, "SELECT 10 / n AS n FROM numbers", "5m")).status_code == 200


async def test_values_come_out_as_a_client_expects(system):
    expected = {
        "date '2027-01-02'": "2027-01-02",
        "timestamptz '2027-01-02 03:04:05+02'": "2027-01-02T01:04:05Z",
        "timestamp '2027-01-02 03:04:05.5'": "2027-01-02T03:04:05.500000Z",
        "ARRAY[timestamptz '2027-01-02Z', NULL, 'infinity']": [
            "2027-01-02T00:00:00Z",
            None,
            "infinity",
        ],
        "12345678901234567890123.45": Decimal("12345678901234567890123.45"),
        "2::numeric ^ 70": 2**70,
        "ARRAY[[1.5, 'NaN'], ['Infinity', 0]]::float8[]": [[1.5, None], [None, 0]],
        "'NaN'::numeric": None,
        "'NaN'": "NaN",
        "'00000000-0000-0000-0000-00000000000a'::uuid": "00000000-0000-0000-0000-00000000000a",
        """'{"a": [1, "é"]}'::jsonb""": {"a": [1, "é"]},
        "interval '1 day 90 minutes'": "P1DT1H30M",
        "'hi'::bytea": "aGk=",
        "';--'": ";--",
    }
    columns = ", ".join(f"{sql} AS c{i}" for i, sql in enumerate(expected))
    response = await put(system, f"SELECT {columns}, true AS q; -- done;")
    [row] = json.loads(response.text, parse_float=Decimal)["rows"]
    assert list(row.values()) == [*expected.values(), True]
    assert (await system.http.get("/v1/views/v")).content == response.content


async def test_a_bad_query_is_refused_and_replaces_nothing(system, numbers, monkeypatch):
    await system.db.execute("CREATE SEQUENCE counter")
    own_file = system.folder / "tallyd.toml"
    read_own_file = f"SELECT pg_read_file(''{own_file}'')"
    for query, said in {
        "SELECT n,\n  nope FROM numbers": "does not exist (position 13: line 2, column 3)",
        "": "one SELECT",
        "SELECT 1; SELECT 2": "multiple commands",
        "SELECT 1) a, (SELECT 2": "syntax error",
        "SELECT $1::int": "no parameters",
        "SELECT 1 AS a, 2 AS a": "Two columns",
        "SELECT '\0'": "NUL",
        "DELETE FROM numbers RETURNING n": "changes nothing",
        "WITH d AS (DELETE FROM numbers RETURNING n) SELECT * FROM d;": "changes nothing",
        "SELECT nextval('counter')": "counter|read-only",
        f"SELECT pg_read_file('{own_file}')": "permission denied",
        f"SELECT set_config('role', 'none', true), query_to_xml('{read_own_file}', true, true, '')": (
            "cannot set parameter|permission denied"
        ),
        "SELECT set_config('transaction_read_only', 'off', true)": "read-write mode",
        "SELECT generate_series(1, 10001)": "more than 10,000 rows",
        "SELECT repeat('x', 1000000) FROM generate_series(1, 9)": "more than 8 MiB",
    }.items():
        response = await put(system, query)
        assert response.status_code == 422, (query, response.text)
        assert any(part in response.json()["message"] for part in said.split("|")), response.text
    for refresh in ("soon", "0s", "9999999w"):
        assert (await put(system, "SELECT 1", refresh)).json()["error"] == "invalid_refresh"
    assert (await put(system, "SELECT 1", name="a%20b")).json()["error"] == "invalid_name"
    monkeypatch.setattr(running, "MAX_SECONDS", 0.1)
    assert "time limit" in (await put(system, "SELECT pg_sleep(20)")).text
    assert (await get(system))["rows"] == [{"n": 10}]
    assert await system.db.fetchval("SELECT count(*) FROM numbers") == 1


async def test_a_superuser_steps_down_for_good(system):
    if not await system.db.fetchval("SELECT current_setting('is_superuser')::boolean"):
        pytest.skip("the role is no superuser")
    assert (await put(system, "SELECT current_user AS u")).json()["rows"] == [
        {"u": "pg_read_all_data"}
    ]
    response = await put(system, "SELECT set_config('session_authorization', session_user, true)")
    assert "cannot set parameter" in response.json()["message"]


async def test_views_run_as_the_role_of_their_own_url(start, urls):
    system = await start()
    await system.db.execute(
        "DROP ROLE IF EXISTS reader; CREATE ROLE reader LOGIN PASSWORD 'reader-password'"
    )
    url = urlsplit(urls["DATABASE_URL"])
    own = url._replace(netloc=f"reader:reader-password@{url.netloc.rpartition('@')[2]}").geturl()
    system = await start(now=None, TALLYD_VIEWS_DATABASE_URL=own)
    response = await put(system, "SELECT current_user AS u;")
    assert response.json().get("rows") == [{"u": "reader"}], response.text
    assert "permission denied" in (await put(system, "TABLE tallyd.accounts")).text

    away = await start(now=None, TALLYD_VIEWS_DATABASE_URL="postgresql://127.0.0.1:1/none")
    assert (await put(away, "SELECT 1")).status_code == 503
    assert "TALLYD_VIEWS_DATABASE_URL" in (await away.run("refresh_view", name="v"))["error"]


async def test_only_ops_define_views(system, numbers):
    assert (await system.http.put("/v1/views/v", json={"query": "SELECT 1"})).status_code == 403
    assert (await system.http.delete("/v1/views/v")).status_code == 403
    assert (await system.http.get("/v1/views")).status_code == 403
    assert (await system.http.get("/v1/views/v", headers={"Authorization": ""})).status_code == 401
    assert (await system.http.get("/v1/views/%00")).status_code == 404


async def test_a_failed_refresh_keeps_the_rows_and_the_schedule(system, numbers):
    before = await get(system)
    await system.db.execute("UPDATE numbers SET n = 0")
    await system.advance("6m")
    await system.run_until_idle()
    assert await get(system) == before | {"error": "Postgres: division by zero."}
    assert not await list_parked(system.ctx)

    await system.db.execute("UPDATE numbers SET n = 2")
    await system.run("refresh_view", name="v", dry_run=True)
    assert (await get(system))["rows"] == before["rows"]
    await system.advance("6m")
    await system.run_until_idle()
    after = await get(system)
    assert (after["rows"], after["error"]) == ([{"n": 5}], None)
    assert after["refreshed_at"] > before["refreshed_at"]


async def test_a_refresh_by_hand_that_fails_exits_1_and_parks_nothing(system, numbers):
    await system.db.execute("UPDATE numbers SET n = 0")
    system.start_worker()
    assert "division by zero" in await system.cli("run", "refresh_view", "name=v", expect=1)
    assert "no view 'nope'" in await system.cli("run", "refresh_view", "name=nope", expect=1)
    assert not await list_parked(system.ctx)


async def test_a_read_needs_postgres_only_to_refill_the_cache(system, numbers):
    await system.redis.delete(cache.VIEW + "v")
    assert (await get(system))["rows"] == [{"n": 10}]
    await system.db.execute("DROP TABLE tallyd.views")
    assert (await get(system))["rows"] == [{"n": 10}]


@pytest.mark.parametrize("slow_step", [(registry, "run_query"), (cache, "put")])
@pytest.mark.parametrize("meanwhile", ["refresh", "drop"])
async def test_an_overtaken_refresh_changes_nothing(
    system, numbers, monkeypatch, slow_step, meanwhile
):
    real, reached, go_on = getattr(*slow_step), asyncio.Event(), asyncio.Event()

    async def paused(*arguments):
        monkeypatch.undo()
        result = await real(*arguments) if real is running.run_query else None
        reached.set()
        await go_on.wait()
        return result or await real(*arguments)

    monkeypatch.setattr(*slow_step, paused)
    slow = asyncio.create_task(system.run("refresh_view", name="v"))
    await reached.wait()
    await system.db.execute("UPDATE numbers SET n = 2")
    await (registry.drop_view if meanwhile == "drop" else registry.refresh_view)(system.ctx, "v")
    expected = await get(system)
    assert expected.get("rows") == (None if meanwhile == "drop" else [{"n": 5}])
    go_on.set()
    await slow
    assert await get(system) == expected


async def test_a_crash_before_caching_heals(system, numbers, monkeypatch):
    async def crash(*arguments):
        raise InterruptedError

    for change, rows in (
        (lambda: registry.create_view(system.ctx, "v", "SELECT 7 AS n"), [{"n": 7}]),
        (lambda: registry.drop_view(system.ctx, "v"), None),
    ):
        with monkeypatch.context() as patch, pytest.raises(InterruptedError):
            patch.setattr(cache, "put", crash)
            await change()
        assert (await get(system)).get("rows") != rows
        await system.advance("6s")
        await system.run_until_idle()
        assert (await get(system)).get("rows") == rows
        assert not await system.db.fetchval("SELECT next_refresh_at FROM tallyd.views")


async def test_the_examples_give_the_right_figures(system):
    await system.create("lapsed")
    await system.advance("20d")
    for account in ("monthly", "yearly", "trying"):
        trying = await system.create(account)
    for account, price in (("monthly", "price_growth"), ("yearly", "price_growth_annual")):
        paid = subscription(
            f"sub_{account}",
            f"cus_{account}",
            price,
            "active",
            metadata={"user_id": account},
            interval="year" if account == "yearly" else "month",
        )
        await system.post_webhook(event("customer.subscription.created", paid))
    limit = trying["meters"]["events"]["limit"]
    await system.use(limit * 9 // 10, "trying")
    await system.run_until_idle()

    found = {}
    for file in (ROOT / "examples" / "views").glob("*.sql"):
        response = await put(system, file.read_text())
        assert response.status_code == 200, response.text
        found[file.stem] = [tuple(row.values()) for row in response.json()["rows"]]
    assert set(found.pop("accounts_by_plan")) == {
        (None, "expired", 1),
        (trying["plan"], "trialing", 1),
        ("growth", "active", 2),
    }
    assert found == {
        "monthly_recurring_revenue": [("growth", "usd", 2, 2900 + round(2900 / 12))],
        "trial_conversion": [("2027-01-01", 4, 1, 2, 66.7)],
        "accounts_near_cap": [
            ("trying", "events", limit * 9 // 10, limit, 90, "warning", trying["window"]["end"])
        ],
    }


async def test_the_commands(system, numbers):
    (system.folder / "q.sql").write_text("SELECT E'\\x1b[2J' AS a, 1.50 AS b;", "utf-8-sig")
    shown = await system.cli("views", "create", "w", "--file", "q.sql", "--refresh", "1h")
    assert "\\x1b[2J" in shown and "1.50" in shown
    await system.db.execute("UPDATE numbers SET n = 0")
    assert "division by zero" in await system.cli("views", "refresh", "v", expect=1)
    assert await system.cli("views", "show", "v", "--json") == await get(system)
    await system.cli("views", "drop", "v")
    [left] = await system.cli("views", "list", "--json")
    assert (left["name"], left["refresh"], left["row_count"]) == ("w", "1h", 1)
