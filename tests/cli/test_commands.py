"""The command line, as real processes."""

import json
import re
import signal
import socket

import httpx
import pytest

from tallyd.cli import COMMANDS, _load
from tallyd.cli.output import plain, table
from tallyd_client import Gate
from tests.harness import VARIABLES, catalog_text, command_line, free_port

NOTHING_SET = dict.fromkeys(VARIABLES)


@pytest.mark.heavy
def test_up_from_nothing_keeps_its_data_and_keys_across_a_kill(spawn, tmp_path):
    def cli(*arguments, **options):
        return command_line({}, *arguments, cwd=tmp_path, **options)

    up = spawn("up", **NOTHING_SET)
    variables = cli("env", "--json")
    assert variables["TALLYD_URL"] == up.url
    assert cli("account", "create", "acme", "--email", "a@example.com", "--json")["workspaces"] == [
        "acme"
    ]
    key = {"Authorization": f"Bearer {variables['TALLYD_API_KEY']}"}
    usage = {"workspace": "acme", "meter": "events", "quantity": 12_000}
    assert httpx.post(f"{up.url}/v1/usage", json=usage, headers=key).status_code == 202
    assert "already running" in command_line({"PORT": "0"}, "up", cwd=tmp_path, expect=2)

    up.stop(signal.SIGKILL)
    assert "no `tallyd up` is running" in cli("account", "list", expect=2)
    up.start()
    cli("wait")
    assert "12,000 of 15,000 (warning)" in cli("account", "show", "acme")
    assert cli("env", "--json") == variables
    assert up.stop() == 0

    lines = [json.loads(line) for line in up.log.splitlines()]
    assert any("built-in example" in str(line.get("catalog")) for line in lines)
    assert lines[-1]["event"] == "worker stopped"
    secrets = re.findall(r"(?:t[ka]_|:)(\w{16,})", " ".join(variables.values()))
    assert len(secrets) == 4 and not any(secret in up.log for secret in secrets)
    for url in (variables["DATABASE_URL"], variables["REDIS_URL"]):
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", httpx.URL(url).port))


async def test_ops_run_jobs_move_the_clock_and_see_parked_work(start):
    system = await start(catalog_text("pooled") + '[schedules]\nexpire_trials = "off"')
    await system.create()
    system.start_worker()
    assert (await system.cli("clock", "advance", "8d", "--json"))["now"].startswith("2027-01-09")
    dry = await system.cli("run", "expire_trials", "--dry-run", "--json")
    assert (dry["result"]["expired"]["first"], await system.notices()) == (["acme"], [])
    assert "first=acme" in await system.cli("run", "expire_trials")
    jobs = {job["job"]: job for job in await system.cli("jobs", "--json")}
    assert jobs["expire_trials"]["last_run"]["trigger"] == "manual"

    assert "evt_none" in await system.cli("run", "process_webhook", "event_id=evt_none", expect=1)
    [item] = await system.cli("failed", "--json")
    assert "Dropped" in await system.cli("failed", "drop", item["id"])
    assert "Nothing is parked as" in await system.cli("failed", "retry", item["id"], expect=1)


async def test_ops_adjust_an_account_by_command(system):
    await system.create()
    why = ("--reason", "test", "--json")
    account = await system.cli("account", "extend-trial", "acme", "--days", 3, *why)
    assert account["trial_ends_at"].startswith("2027-01-11")
    assert (await system.cli("account", "assign-plan", "acme", "pro", *why))["status"] == "active"
    await system.cli("account", "override", "acme", "events", 10, *why)
    await system.cli("account", "grant", "acme", "events", 5, *why)
    [account] = await system.cli("account", "list", "--plan", "PRO", "--search", "ACME@", "--json")
    assert account["meters"]["events"]["limit"] == 15


async def test_a_wrong_call_gets_a_message_and_exit_2_and_a_failure_exit_1(system):
    for arguments, code, message in [
        (["acount"], 2, "Did you mean 'account'?"),
        (["run", "expire_trails"], 2, "Did you mean 'expire_trials'?"),
        (["run", "expire_trials", "oops"], 2, "NAME=VALUE"),
        (["clock", "advance", "soon"], 2, "not a duration"),
        (["account", "create", "a", "--email", "nope"], 2, "not an email address"),
        (["account", "show", "nobody", "--json"], 1, "There is no account 'nobody'"),
        (["alerts", "dismiss", "nothing"], 1, "There is no alert 'nothing'"),
    ]:
        assert message in await system.cli(*arguments, expect=code)


@pytest.mark.parametrize("command", ["worker", "receiver", "api", "migrate"])
def test_the_procfiles_processes_never_start_embedded_servers(tmp_path, command):
    assert "REDIS_URL is not set" in command_line({}, command, cwd=tmp_path, expect=2)
    assert not any(tmp_path.iterdir())


def test_what_stops_a_start_is_named(tmp_path):
    def fails(command, code=2, **variables):
        return command_line({"PORT": "0"} | variables, command, cwd=tmp_path, expect=code)

    away = {
        "DATABASE_URL": f"postgresql://u:a-long-password@127.0.0.1:{free_port()}/d",
        "REDIS_URL": f"redis://127.0.0.1:{free_port()}",
    }
    assert "tallyd init" in fails("up", **away)
    command_line({}, "init", cwd=tmp_path)
    assert "--force" in fails("init", 1)
    said = fails("migrate", 1, **away)
    assert "Postgres" in said and "a-long-password" not in said
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Cannot listen" in fails("up", PORT=str(taken.getsockname()[1]))
    (tmp_path / "tallyd.toml").write_text("[plans.free]\nfeature = []")
    assert "tallyd.toml: plans.free.feature: unknown key" in fails("up")
    assert not (tmp_path / ".tallyd").exists()


def test_a_postgres_whose_unix_socket_is_gone_is_an_outage(tmp_path):
    variables = {
        "DATABASE_URL": f"postgresql://tallyd@/tallyd?host={tmp_path}",
        "REDIS_URL": f"unix://{tmp_path}/redis",
    }
    said = command_line(variables, "account", "show", "acme", cwd=tmp_path, expect=1)
    assert "Cannot reach Postgres or Redis. Postgres: its Unix socket does not exist." in said


def leaves(command):
    children = getattr(command, "commands", {}).values()
    return [leaf for child in children for leaf in leaves(child)] or [command]


def every_command():
    return [leaf for name in COMMANDS for leaf in leaves(_load(name))]


def test_every_argument_and_option_has_a_help_text():
    assert [(c.name, p.name) for c in every_command() for p in c.params if not p.help] == []


def test_every_command_that_reports_takes_json():
    found = every_command()
    silent = {c.name for c in found if not any("--json" in param.opts for param in c.params)}
    assert silent <= {"up", "worker", "receiver", "api", "export"}


def test_stored_text_cannot_steer_the_terminal(capsys):
    table(["name"], [["\x1b[2J[bold red]x[/]\r\n:smile:"]])
    assert capsys.readouterr().out.splitlines()[1] == r"\x1b[2J[bold red]x[/]\r\n:smile:"
    assert plain("a\u202eb") == r"a\u202eb"


@pytest.mark.heavy
def test_commands_from_another_shell_keep_the_running_instances_prices_and_switches(
    spawn, tmp_path
):
    up = spawn("up", "pooled", TALLYD_ENFORCE="false")
    command_line({}, "migrate", cwd=tmp_path)
    command_line({}, "clock", "advance", "1h", cwd=tmp_path)
    assert up.http.get("/v1/plans").json()["plans"][2]["monthly"]["price_id"] == "price_pro"
    with Gate.from_url(up.cli("env", "--json")["REDIS_URL"], timeout=10) as gate:
        assert "enforcement is off" in gate.check("nobody").warning


@pytest.mark.heavy
def test_a_first_catalog_is_deployed_over_the_example_and_the_second_shell_can_restart(
    spawn, tmp_path
):
    up = spawn("up", **NOTHING_SET, TALLYD_ENFORCED="false")
    exported = command_line({}, "env", "--json", cwd=tmp_path)
    (tmp_path / "tallyd.toml").write_text("[plans.mine]")
    command_line(exported, "migrate", cwd=tmp_path)
    assert command_line({}, "plans", "--json", cwd=tmp_path)["plans"][0]["key"] == "mine"

    apps_own = {"DATABASE_URL": f"postgresql://127.0.0.1:{free_port()}/app"}
    assert "with this DATABASE_URL" in command_line(apps_own, "migrate", cwd=tmp_path, expect=2)

    up.stop()
    assert "Did you mean TALLYD_ENFORCE?" in up.log
    del exported["PORT"]
    again = spawn("up", **NOTHING_SET | exported)
    assert again.cli("env", "--json")["DATABASE_URL"] == exported["DATABASE_URL"]
