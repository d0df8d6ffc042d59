"""The operator's own jobs, from the folder that TALLYD_JOBS names."""

from unittest.mock import patch

import pytest

from billing.errors import ConfigError
from jobs import load_own_jobs
from tests.catalogs import SMALL
from tests.harness import ADMIN, VARIABLES, command_line
from tests.test_docs import blocks
from worker import parked, runner, runs, status

EXAMPLE = blocks("docs/guides/write-your-own-jobs.md", "python")[0]


def folder(tmp_path, **files):
    (jobs := tmp_path / "my_jobs").mkdir()
    for name, text in files.items():
        (jobs / f"{name}.py").write_text(text)
    return jobs


def job(line):
    return f"from jobs import Arguments\nasync def run(ctx, args: Arguments):\n    {line}\n"


async def test_a_job_gets_a_schedule_a_command_a_route_history_and_metrics(start, tmp_path):
    jobs = folder(tmp_path, count_accounts=EXAMPLE)
    catalog = SMALL + '\n[schedules]\ncount_accounts = "0 6 * * *"\n'
    system = await start(catalog, TALLYD_JOBS=str(jobs))
    await system.create()
    await system.db.execute("UPDATE tallyd.accounts SET plan = 'growth'")
    system.start_worker()
    await system.run_until_idle()
    run = await system.cli("run", "count_accounts", "plan=growth", "--json")
    assert run["result"] == {"accounts": 1}
    answer = await system.http.post("/v1/jobs/count_accounts?wait=30", json={}, headers=ADMIN)
    assert answer.json()["result"] == {"accounts": 0}
    history = await status.recent_runs(system.ctx, "count_accounts", 9)
    assert [run.trigger for run in history] == ["manual", "manual", "schedule"]
    await system.run_until_idle()
    metrics = (await system.http.get("/metrics", headers=ADMIN)).text
    assert 'tallyd_job_attempts_total{job_name="count_accounts",outcome="done"} 3' in metrics


async def test_no_fault_of_a_job_stops_the_worker_or_is_retried_for_ever(start, tmp_path):
    jobs = folder(
        tmp_path,
        _shared="TEXT = '\\0 \\\\u0000'",
        odd=job("from . import _shared; return [_shared.TEXT, float('nan')]"),
        exits=job("raise SystemExit(3)"),
        calls_out=job("raise ConnectionRefusedError('the CRM')"),
        is_reset=job("raise RuntimeError('the handler is closed')"),
    )
    system = await start(SMALL, TALLYD_JOBS=str(jobs))
    names = "odd", "exits", "calls_out", "is_reset"
    odd, *_ = [await runs.request(system.ctx, name, {}) for name in names]
    with patch.multiple(runner, MAX_TRIES=2, backoff=lambda *_: 0.01):
        await system.run_until_idle()
    assert (await runs.get_run(system.ctx, odd.id)).result == ["\ufffd \\u0000", None]
    assert {item.job: item.reason for item in await parked.list_parked(system.ctx)} == {
        "exits": "SystemExit: 3",
        "calls_out": "ConnectionRefusedError: the CRM. Gave up after 2 tries.",
        "is_reset": "RuntimeError: the handler is closed. Gave up after 2 tries.",
    }


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a", "x = 1\ndef (", r"a\.py, line 2: SyntaxError"),
        ("a", "\n\nimport nothing_there", r"a\.py, line 3: ModuleNotFoundError"),
        ("a", "raise SystemExit", r"a\.py, line 1: SystemExit"),
        ("a", "x = 1", r"a\.py: a job needs `async def run"),
        ("a", EXAMPLE.replace("args: OnPlan", "args: dict"), r"a\.py: a job needs"),
        ("a", job("pass").replace("async ", ""), r"a\.py: a job needs"),
        ("expire_trials", EXAMPLE, r"expire_trials\.py: tallyd uses the name"),
        ("two words", EXAMPLE, r"two words\.py: a job's name"),
    ],
    ids=range(8),
)
def test_a_broken_file_is_named_with_its_place(tmp_path, name, text, said):
    with pytest.raises(ConfigError, match=said):
        load_own_jobs(folder(tmp_path, **{name: text}))


def test_a_broken_file_stops_the_start(urls, tmp_path):
    variables = VARIABLES | urls | {"TALLYD_JOBS": str(folder(tmp_path, broken="def ("))}
    assert "broken.py, line 1" in command_line(variables, "worker", cwd=tmp_path, expect=2)
