"""Settings, URLs and migrations."""

import asyncio
import ssl

import pytest
import redis.asyncio

from billing import migrations
from billing.errors import ConfigError
from billing.plumbing.postgres import close_pool, connect, normalise, open_pool
from billing.plumbing.redis import open_redis
from billing.plumbing.settings import environment, load_settings, misspelt


@pytest.mark.unmigrated
async def test_processes_that_start_together_apply_each_migration_once(urls):
    pools = [await open_pool(urls["DATABASE_URL"]) for _ in range(4)]
    applied = await asyncio.gather(*map(migrations.migrate, pools))
    assert sorted(map(len, applied)) == [0, 0, 0, len(migrations.available())]
    await asyncio.gather(*map(close_pool, pools))


async def test_a_build_refuses_a_newer_schema_and_says_why(system):
    await system.db.execute("INSERT INTO tallyd.migrations VALUES (9999, 'later')")
    for check in (migrations.migrate, migrations.require_current):
        with pytest.raises(ConfigError, match=r"version 9999.*Upgrade this build"):
            await check(system.db)


async def test_everything_of_ours_is_in_our_schema_and_under_our_prefix(system):
    await system.create()
    system.gate.consume("acme", "events", id="e")
    await system.post_webhook({"id": "evt_1", "type": "ping"})
    assert {key.removeprefix(b"arq:job:")[:7] for key in await system.redis.keys()} == {b"tallyd:"}
    assert not await system.db.fetch(
        "SELECT FROM pg_class WHERE relnamespace = 'public'::regnamespace"
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_dot_env_takes_any_mark_and_crlf_and_empty_means_unset(tmp_path, monkeypatch, encoding):
    (tmp_path / ".env").write_bytes("PORT=9000\r\nAPP_URL=\r\nTALLYD_HOST=::\r\n".encode(encoding))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", {"PORT": "", "TALLYD_HOST": "10.0.0.1", "TALLYD_ENFORCE": ""})
    settings = load_settings(environment())
    assert (settings.port, settings.app_url, settings.host, settings.enforce) == (
        9000,
        None,
        "10.0.0.1",
        True,
    )


@pytest.mark.parametrize("line", ['DATABASE_URL="postgres://u:hunter2@h', "PORT: 9000"])
def test_a_line_of_dot_env_that_cannot_be_read_is_not_skipped(tmp_path, monkeypatch, line):
    (tmp_path / ".env").write_text(f"# Servers\nAPP_URL=\n\n{line}\n")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ConfigError, match=r"^\.env, line 4: write NAME=VALUE") as raised:
        environment()
    assert "hunter2" not in raised.value.message


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert load_settings({"TALLYD_DATA_DIR": "~/data"}).data_dir == tmp_path / "data"


def test_a_misspelt_variable_is_pointed_out_and_other_programs_variables_are_not():
    names = ["TALLYD_DATABASE_URL", "TALLYD_ENFORCED", "redis_url", "TALLYD_URL", "APP_URLS"]
    warnings = misspelt(dict.fromkeys([*names, "TALLYD_PORT", "PORT"], "x"))
    assert [w.split()[-1] for w in warnings] == ["DATABASE_URL?", "TALLYD_ENFORCE?", "REDIS_URL?"]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"PORT": "http"}, "PORT: "),
        ({"TALLYD_WEBHOOK_PATH": "hooks"}, "TALLYD_WEBHOOK_PATH: must be a path"),
        ({"TALLYD_WEBHOOK_PATH": "/v1/usage"}, "already used by the receiver"),
        ({"APP_URL": "example.com"}, "APP_URL: must be a URL"),
        (
            {"TALLYD_TEST_CLOCK": "1", "STRIPE_SECRET_KEY": "rk_live_hunter2"},
            "live STRIPE_SECRET_KEY",
        ),
    ],
)
def test_a_bad_setting_is_named_without_a_secret(variables, message):
    with pytest.raises(ConfigError, match=message) as raised:
        load_settings(variables)
    assert "hunter2" not in raised.value.message


@pytest.mark.parametrize(
    ("given", "understood"),
    [
        (
            "postgres://u:p%40ss@db.example.com:5432/d",
            "postgresql://u:p%40ss@db.example.com:5432/d",
        ),
        ("postgresql+asyncpg://u:p@h/d?ssl=true", "postgresql://u:p@h/d?sslmode=require"),
        (
            "postgresql://u:p@h/d?sslmode=require&channel_binding=require&options=endpoint%3Dep-1",
            "postgresql://u:p@h/d?sslmode=require&options=endpoint%3Dep-1",
        ),
        (
            "postgres://u.ref:p@h:6543/d?pgbouncer=true&supa=x&connect_timeout=9",
            "postgresql://u.ref:p@h:6543/d",
        ),
    ],
)
def test_postgres_urls_as_hosts_hand_them_out(given, understood):
    assert normalise(given) == understood


async def test_such_urls_connect(urls):
    joint = "&" if "?" in urls["DATABASE_URL"] else "?"
    url = urls["DATABASE_URL"].replace("postgresql://", "postgresql+asyncpg://")
    db = await connect(f"{url}{joint}channel_binding=require&connect_timeout=9&pgbouncer=true")
    assert await db.fetchval("SELECT 1") == 1
    await db.close()
    async with open_redis(urls["REDIS_URL"].removesuffix("0") + "?family=0&timeout=3") as client:
        assert await client.ping()


async def test_a_url_that_cannot_be_read_is_not_quoted():
    with pytest.raises(ConfigError, match="percent-encoded") as postgres:
        await connect("postgresql://user:hunter2/x@127.0.0.1:1/db")
    with pytest.raises(ConfigError, match="percent-encoded") as cache:
        open_redis("redis://:hunter2/x@127.0.0.1:1")
    assert "hunter2" not in postgres.value.message + cache.value.message


@pytest.mark.parametrize(
    ("query", "checks"),
    [("", (ssl.CERT_REQUIRED, True)), ("?ssl_cert_reqs=none", (ssl.CERT_NONE, False))],
)
def test_redis_over_tls_checks_the_host_name_unless_told_not_to(query, checks):
    pool = open_redis(f"rediss://default:p%40ss@cache.example.com:6380/{query}").connection_pool
    connection = pool.make_connection()
    assert isinstance(connection, redis.asyncio.SSLConnection)
    assert (connection.password, connection.cert_reqs, connection.check_hostname) == (
        "p@ss",
        *checks,
    )
