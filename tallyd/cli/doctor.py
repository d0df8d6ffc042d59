"""`tallyd doctor`."""

from dataclasses import replace

import typer
import uvloop

from tallyd.cli.output import AsJson, report, table
from tallyd.doctor import run_checks
from tallyd.doctor.findings import Finding
from tallyd.instance import current_settings
from tallyd.logs import configure_logs


def _print(findings: list[Finding]) -> None:
    rows: list[tuple[str, str, str]] = []
    for finding in findings:
        rows.append((finding.level, finding.check, finding.message))
        if finding.fix:
            rows.append(("", "", f"Fix: {finding.fix}"))
    table(None, rows)


def doctor(as_json: AsJson = False) -> None:
    """Check a deployment and suggest fixes. Exits 1 if a check fails."""
    settings = current_settings()
    configure_logs(settings, "error")
    found = [
        replace(f, message=settings.redact(f.message)) for f in uvloop.run(run_checks(settings))
    ]
    report(found, as_json, _print)
    if any(finding.level == "fault" for finding in found):
        raise typer.Exit(1)
