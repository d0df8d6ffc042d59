"""Commands that set up and check a deployment: `init`, `env`, `stripe` and `doctor`."""

import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
import uvloop

from billing.errors import Conflict
from billing.operations.stripe_setup import Setup, set_up_stripe
from billing.plumbing.settings import environment, load_settings
from tallyd import catalog_file
from tallyd.catalog_file import read_catalog
from tallyd.cli.context import call, with_dry_run
from tallyd.cli.output import AsJson, plain, report, report_table, report_text, say, table
from tallyd.instance import current_settings, shared_variables
from tallyd.logs import configure_logs

stripe_app = typer.Typer(no_args_is_help=True)


def init(
    path: Annotated[Path | None, typer.Argument(help="By default TALLYD_CATALOG.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    as_json: AsJson = False,
) -> None:
    path = path or load_settings(environment()).catalog or catalog_file.DEFAULT
    if path.exists() and not force:
        raise Conflict("catalog_exists", f"{path} already exists. Use --force to replace it.")
    path.write_bytes(catalog_file.EXAMPLE.read_bytes())
    text = (
        f"Wrote {path}. Put your plans in it, then run `tallyd up`, or `tallyd migrate` if "
        "tallyd is already running."
    )
    report_text({"catalog": str(path)}, as_json, text)


def env(as_json: AsJson = False) -> None:
    """Print the running instance's URLs and keys, for `eval "$(tallyd env)"`."""
    settings = current_settings()
    settings.required("database_url")
    variables = shared_variables(settings)
    # Exported, these would outrank `.env` and `tallyd init` at the next start in this shell.
    for name in ("CATALOG", "JOBS", "ENFORCE", "RATE_LIMITS", "MAX_BACKLOG_MB"):
        variables.pop(f"TALLYD_{name}", None)
    if not settings.test_clock:
        del variables["TALLYD_TEST_CLOCK"]
    lines = (f"export {name}={shlex.quote(value)}" for name, value in variables.items())
    report(variables, as_json, lambda _: print("\n".join(lines)))


@stripe_app.command()
def setup(
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Show what would change in Stripe, without changing it."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Create the catalog's products and prices in Stripe.

    Also configures the customer portal and the webhook endpoint.
    """
    catalog = read_catalog(current_settings())

    def show_plan(plan: Setup) -> None:
        if not as_json:
            say(f"Steps for Stripe, in {'LIVE mode' if plan.live else 'a sandbox'}:")
            table(None, ((s.action, s.kind, s.name, s.detail) for s in plan.steps))
            sys.stdout.flush()

    done = call(with_dry_run(dry_run, set_up_stripe), catalog, show_plan)
    report(done, as_json, _print_setup)


def _print_setup(done: Setup) -> None:
    changes = sum(step.action in ("create", "update") for step in done.steps)
    if done.dry_run:
        say("This was a dry run. Nothing was changed.")
    else:
        say(f"Done: {changes} change(s)." if changes else "Stripe needed no change.")
    for warning in done.warnings:
        say(f"Warning: {warning}")
    if done.signing_secret:
        say("Set this variable and restart tallyd. It is not shown again:")
        say(f"STRIPE_WEBHOOK_SECRET={done.signing_secret}")


@stripe_app.command()
def verify(as_json: AsJson = False) -> None:
    """Play billing stories in your Stripe sandbox. Exits 1 if one fails.

    It refuses a live key, runs in a temporary installation, and removes what it made.
    """
    from tallyd import verify as verifying
    from tallyd.http_server import stop_on_signal
    from tallyd.verify.scratch import scratch_installation
    from tallyd.verify.stories import STORIES

    settings = current_settings()
    configure_logs(settings, "error")

    if settings.sandbox:
        print(
            "This plays against tallyd's local sandbox, so it proves nothing about Stripe. For "
            "that, run it in another folder, with your own STRIPE_SECRET_KEY.",
            file=sys.stderr,
        )

    def show(check: verifying.Check) -> None:
        line = plain(f"{check.outcome:<8} {check.name:<31} {check.detail}")
        print(line, file=sys.stderr if as_json else sys.stdout, flush=True)

    async def play() -> tuple[verifying.Verification, bool]:
        stop = stop_on_signal()
        async with scratch_installation(settings) as ctx:
            start = f"Playing {len(STORIES)} stories as {ctx.settings.instance}."
            print(f"{start} Ctrl-C stops after the present step, and cleans up.", file=sys.stderr)
            return await verifying.verify(ctx, stop, show), stop.is_set()

    done, was_stopped = uvloop.run(play())
    outcomes = [check.outcome for check in done.checks]
    counts = (f"{outcomes.count(each)} {each}" for each in ("passed", "failed", "skipped"))
    report_text(done, as_json, f"{', '.join(counts)}.")
    raise typer.Exit(1 if "failed" in outcomes else 130 if was_stopped else 0)


def doctor(as_json: AsJson = False) -> None:
    """Check a deployment and suggest fixes. Exits 1 if a check fails."""
    from tallyd.doctor import run_checks

    settings = current_settings()
    configure_logs(settings, "error")
    found = [
        replace(f, message=settings.redact(f.message)) for f in uvloop.run(run_checks(settings))
    ]
    rows: list[tuple[str, str, str]] = []
    for finding in found:
        first, *more = finding.message.split("\n")
        rows += [(finding.level, finding.check, first), *(("", "", line) for line in more)]
        if finding.fix:
            rows.append(("", "", f"Fix: {finding.fix}"))
    report_table(found, as_json, None, rows)
    if any(finding.level == "fault" for finding in found):
        raise typer.Exit(1)
