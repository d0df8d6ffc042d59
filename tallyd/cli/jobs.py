"""Commands for background work: `run`, `jobs`, `wait`, `failed` and `alerts`."""

from collections.abc import Iterator
from typing import Annotated

import typer

from billing.context import Context
from billing.errors import BillingError, InvalidInput, NotFound
from billing.journal import dismiss_alert, list_alerts
from jobs import load_own_jobs
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, fields, report, report_table, report_text, say, table
from tallyd.instance import current_settings
from worker import parked, runs, status
from worker.runs import Run
from worker.status import JobStatus

Timeout = Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How long to wait.")]
DryRun = Annotated[
    bool,
    typer.Option("--dry-run", help="Show what would change, without changing or sending anything."),
]

failed_app = typer.Typer()
Ids = Annotated[list[str], typer.Argument(metavar="ID...", help="Ids from `tallyd failed`.")]

alerts_app = typer.Typer()


def _load_own_jobs() -> None:
    load_own_jobs(current_settings().jobs)


def run(
    job: Annotated[str, typer.Argument(help="A job's name, from `tallyd jobs`.")],
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME=VALUE]...", help="The job's arguments.")
    ] = None,
    dry_run: DryRun = False,
    no_wait: Annotated[
        bool, typer.Option("--no-wait", help="Queue the job and return without waiting.")
    ] = False,
    timeout: Timeout = 3600,
    as_json: AsJson = False,
) -> None:
    _load_own_jobs()
    given = {}
    for argument in arguments or ():
        name, equals, given[name] = argument.partition("=")
        if not equals:
            raise InvalidInput("invalid_arguments", f"Write {argument!r} as NAME=VALUE.")

    async def action(ctx: Context) -> Run:
        queued = await runs.request(ctx, job, given, dry_run=dry_run)
        return await status.wait_for_run(ctx, queued, 0 if no_wait else timeout)

    ended = call(action)
    report(ended, as_json, _print_run)
    if ended.state in ("parked", "dropped"):
        raise BillingError("job_failed", f"{job} failed: {ended.error}")
    if ended.state != "done" and not no_wait:
        reason = ended.error or "Is a worker running?"
        raise BillingError("timeout", f"{job} is still {ended.state}, and stays queued. {reason}")
    if errors := list(_errors(ended.result)):
        raise BillingError("job_failed", " ".join(errors))


def _errors(result: object) -> Iterator[str]:
    """The errors in a successful job's result, such as a view's query or a meter's source."""
    if isinstance(result, dict):
        for name, value in result.items():
            yield from [value] if name == "error" and isinstance(value, str) else _errors(value)


def _print_run(run: Run) -> None:
    took = "" if run.seconds is None else f" in {run.seconds:.2f} s"
    say(f"{run.job}: {run.state}{took}" + (" (dry run: nothing changed)" if run.dry_run else ""))
    if run.result:
        fields(run.result)


def jobs(
    job: Annotated[str | None, typer.Argument(help="Show this job's recent runs.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="The most runs to show.")] = 20,
    as_json: AsJson = False,
) -> None:
    _load_own_jobs()
    if job is None:
        report(call(status.job_statuses), as_json, _print_statuses)
        return
    recent = call(status.recent_runs, job, limit)
    rows = ((r.id, r.finished_at, r.trigger, r.state, r.error or r.result) for r in recent)
    headers = ("run", "ended", "trigger", "state", "result")
    report_table(recent, as_json, headers, rows, "It has not run yet.")


def _print_statuses(statuses: list[JobStatus]) -> None:
    table(
        ("job", "schedule", "last run", "state", "next run"),
        (
            (s.job, s.schedule, last and last.finished_at, last and last.state, s.next_run)
            for s in statuses
            for last in [s.last_run]
        ),
    )


def wait(timeout: Timeout = 60, as_json: AsJson = False) -> None:
    """Wait until all queued and due work has finished, including retries."""
    _load_own_jobs()
    call(status.wait_until_idle, timeout)
    report_text({"idle": True}, as_json, "Nothing is waiting.")


@failed_app.callback(invoke_without_command=True)
def list_parked(context: typer.Context, as_json: AsJson = False) -> None:
    if context.invoked_subcommand is None:
        found = call(parked.list_parked)
        rows = ((p.id, p.job, p.arguments, p.parked_at, p.reason) for p in found)
        headers = ("id", "job", "arguments", "parked", "reason")
        report_table(found, as_json, headers, rows, "Nothing is parked.")


@failed_app.command()
def retry(ids: Ids, as_json: AsJson = False) -> None:
    """Retry parked jobs or emails."""
    call(parked.retry, ids)
    report_text({"retried": ids}, as_json, f"Queued again: {', '.join(ids)}.")


@failed_app.command()
def drop(ids: Ids, as_json: AsJson = False) -> None:
    """Discard parked jobs or emails without retrying."""
    call(parked.drop, ids)
    report_text({"dropped": ids}, as_json, f"Dropped: {', '.join(ids)}.")


@alerts_app.callback(invoke_without_command=True)
def show_alerts(context: typer.Context, as_json: AsJson = False) -> None:
    if context.invoked_subcommand is None:
        found = call(list_alerts)
        rows = ((a.key, a.account_id, a.last_at, a.times, a.message) for a in found)
        headers = ("key", "account", "last", "times", "message")
        report_table(found, as_json, headers, rows, "No alerts.")


@alerts_app.command()
def dismiss(
    key: Annotated[str, typer.Argument(help="A key from `tallyd alerts`.")], as_json: AsJson = False
) -> None:
    """Dismiss an alert. It reappears if the problem happens again."""
    if not call(dismiss_alert, key):
        raise NotFound("unknown_alert", f"There is no alert {key[:80]!r}. See `tallyd alerts`.")
    report_text({"dismissed": key}, as_json, f"Dismissed {key}.")
