"""What is particular to a ClickHouse source. The rules are tested in test_warehouse.py."""

import sys
from datetime import UTC, datetime

import pytest
import trustme

from billing.catalog.model import Source
from billing.catalog.windows import Window
from billing.usage.sources import query as source
from billing.usage.sources.query import SourceFailed, check_source, read_source
from tallyd.doctor.config import check_sources
from tests.harness import ROOT
from tests.standins import clickhouse
from tests.test_docs import blocks

pytestmark = pytest.mark.heavy

SPAN = Window(datetime(2027, 1, 1, tzinfo=UTC), datetime(2027, 1, 3, tzinfo=UTC))
HOUR = "toDateTime('2027-01-02 03:00:00', 'UTC')"
ROW = ("a", datetime(2027, 1, 2, 3, tzinfo=UTC), 1)
QUERY = """SELECT shop, toStartOfHour(at) AS hour, count() FROM facts
           WHERE at >= {from:DateTime} AND at < {to:DateTime} GROUP BY 1, 2 ORDER BY 2"""
LATE_ERROR = f"SELECT 'a', {HOUR}, intDiv(9, 6 - number) FROM numbers(9)"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with clickhouse.running(tmp_path_factory.mktemp("clickhouse")) as server:
        server.sql("CREATE TABLE facts (shop String, at DateTime) ENGINE MergeTree ORDER BY at")
        times = "2026-12-31 23:59:59", "2027-01-01 00:00:00", "2027-01-02 23:10:00", "2027-01-03"
        rows = ", ".join(f"('a', toDateTime('{at}', 'UTC'))" for at in times)
        server.sql(f"INSERT INTO facts VALUES {rows}")
        yield server


async def read(url, query):
    return [row async for rows in read_source(Source(url=url, query=query), SPAN) for row in rows]


async def failure(url, query=QUERY):
    with pytest.raises(SourceFailed) as caught:
        await read(url, query)
    assert not any(piece in str(caught.value) for piece in ("s3cret", "w0rd", "Basic"))
    return str(caught.value)


async def test_the_manuals_set_up_works_from_end_to_end(server, start, monkeypatch):
    server.sql("CREATE DATABASE app")
    for statement in blocks(ROOT / "docs/guides/use-a-warehouse.md", "sql")[0].split(";")[:-1]:
        server.sql(statement)
    monkeypatch.setenv("CLICKHOUSE_URL", server.url(database="app"))
    plans = "[plans.free]\nquotas = { events = 100 }\n"
    meter = blocks(ROOT / "docs/guides/use-a-warehouse.md", "toml")[1]
    system = await start(f'default_plan = "free"\n{meter}\n{plans}')
    await system.create("acme", "a", "b")
    await system.advance("2d")
    assert [finding.level async for finding in check_sources(system.ctx)] == ["ok"]

    add = (
        "INSERT INTO app.events SELECT ['a', 'b'][number % 2 + 1], {} + number, 1 FROM numbers({})"
    )
    server.sql(add.format(HOUR, 60))
    assert (await system.run("recompute_counters"))["sources"]["events"]["net_change"] == 60
    assert system.gate.check("a", meter="events").remaining == 40
    server.sql(add.format(HOUR, 40))
    await system.run("recompute_counters")
    assert system.gate.consume("b", "events").error == "quota_exceeded"
    assert await system.notices() == [("acme", "quota_exceeded")]

    server.sql("DROP TABLE app.events_by_hour")
    message = (await system.run("recompute_counters"))["sources"]["events"]["error"]
    assert "UNKNOWN_TABLE" in message
    assert await system.db.fetchval("SELECT message FROM tallyd.ops_alerts") == message
    assert await system.used() == 100
    [finding] = [finding async for finding in check_sources(system.ctx)]
    assert finding.level == "fault" and "events_by_hour" in finding.message


@pytest.mark.parametrize("user", ["tallyd", "in_india", "locked_in_tokyo"])
async def test_the_span_and_the_hours_are_utc_whatever_the_profile(server, user):
    hours = [SPAN.start, datetime(2027, 1, 2, 23, tzinfo=UTC)]
    assert await read(server.url(user), QUERY) == [("a", hour, 1) for hour in hours]


@pytest.mark.parametrize(
    "kind", ["DateTime('Asia/Tokyo')", "DateTime64(3)", "Date", "String", "UInt32"]
)
async def test_the_span_is_bound_as_the_type_that_the_query_names(server, kind):
    query = f"SELECT 'a', {HOUR}, toUnixTimestamp(toDateTime({{to:{kind}}}));"
    assert await read(server.url(), query) == [(*ROW[:2], SPAN.end.timestamp())]


async def test_clickhouses_own_types_are_understood(server):
    uuid = "00000000-0000-0000-0000-00000000000a"
    for query, rows in {
        f"SELECT toFixedString('a', 8), toTimeZone({HOUR}, 'Asia/Kolkata'), toUInt256(1)": [ROW],
        f"SELECT toLowCardinality('a'), toDateTime64({HOUR} + 61.5, 9), toDecimal64(1, 2)": [ROW],
        f"SELECT 1.0 AS quantity, toNullable({HOUR}) AS hour, 0, 'a' AS workspace": [ROW],
        f"SELECT toUUID('{uuid}'), toDate('2027-01-01'), NULL": [(uuid, SPAN.start, 0)],
        f"SELECT 'a', {HOUR}, 1 WHERE 'a%' LIKE 'a%' -- no parameters": [ROW],
        f"SELECT arrayJoin([NULL, '', 'a\\0b']), {HOUR}, 1": [],
        f"SELECT 'a', {HOUR}, 1 WHERE 0": [],
    }.items():
        assert await read(server.url(), query) == rows, query


async def test_rows_arrive_in_batches_before_the_query_ends(server, monkeypatch):
    monkeypatch.setattr(source, "BATCH", 100)
    endless = Source(url=server.url(), query=f"SELECT 'a', {HOUR}, 1 FROM system.numbers")
    batches = read_source(endless, SPAN)
    assert [len(await anext(batches)) for _ in range(3)] == [0, 100, 100]
    await batches.aclose()


async def test_a_result_that_is_not_whole_is_a_failure(server):
    assert "Division by zero" in await failure(server.url("small_blocks"), LATE_ERROR)
    assert "Division by zero" in await failure(server.url("before_25_11"), LATE_ERROR)
    assert "connection closed" in await failure(server.url("cut_off"))
    assert "Limit for result exceeded" in await failure(server.url("partial"))
    assert "result_overflow_mode allows partial" in await failure(server.url("locked_partial"))


async def test_a_query_can_only_read(server, tmp_path):
    file = tmp_path / "out.csv"
    await failure(server.url(), f"INSERT INTO FUNCTION file('{file}') SELECT 1")
    assert not file.exists()
    for query in ("INSERT INTO facts SELECT * FROM facts", "TRUNCATE facts", "DROP TABLE facts"):
        assert "readonly" in await failure(server.url(), query)
    assert server.sql("SELECT count() FROM facts") == "4"


async def test_both_sides_keep_to_the_time_limit(server, monkeypatch):
    limit = f"SELECT 'a', {HOUR}, toUInt32(getSetting('max_execution_time'))"
    assert await read(server.url(), limit) == [(*ROW[:2], 600)]
    monkeypatch.setattr(source, "SOURCE_SECONDS", 1)
    slow = f"SELECT 'a', {HOUR}, sleep(3)"
    assert "in time" in await failure(server.url("locked_in_tokyo"), slow)


async def test_mistakes_are_named_and_the_password_is_not(server):
    address = f"127.0.0.1:{server.port}"
    for url, cause in {
        server.url(password="s3cret"): "Authentication failed",
        server.url(database="nowhere"): "nowhere does not exist",
        server.url() + "?readonly=0": "takes only the options",
        server.url() + "?secure=true": "SSL",
        f"clickhouse://tallyd:s3cret/w0rd@{address}": "percent-encoded",
        f"clickhouse://127.0.0.1:{server.port}?s3cret@{address}": "percent-encoded",
        "clickhouse://": "not valid",
        f"http://tallyd:s3cret@{address}": "must start with postgresql://, clickhouse://",
    }.items():
        assert cause in await failure(url), url
    for query, cause in {
        "SELEC 1": "Syntax error",
        "SELECT 1 WHERE 0": "must return workspace",
        f"SELECT 'a', {HOUR}, 1.5": "whole number",
        f"SELECT 'a', {HOUR}, nan": "whole number",
        "SELECT 'a', NULL, 1": "hour must be",
        f"SELECT 'a', {HOUR}, {{since:UInt8}}": "since",
        f"SELECT 'a', {HOUR}, throwIf(1, '{clickhouse.PASSWORD}')": "***",
    }.items():
        assert cause in await failure(server.url(), query), query


async def test_tls_checks_the_certificate(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    with clickhouse.running(tmp_path / "data", tmp_path / "pem") as server:
        trusting = f"{server.url()}?ca_cert={tmp_path / 'ca.pem'}"
        assert await read(trusting, f"SELECT 'a', {HOUR}, 1") == [ROW]
        assert "certificate verify failed" in await failure(server.url())
    assert "Cannot connect" in await failure(trusting)


async def test_without_the_extra_the_error_says_what_to_install(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "clickhouse_connect", None)
    assert 'pip install ".[clickhouse]"' in await failure(server.url())
    with pytest.raises(SourceFailed, match="`clickhouse` extra"):
        await check_source(Source(url=server.url(), query=QUERY), SPAN.start)
