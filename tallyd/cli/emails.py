"""`tallyd emails`: the outbox's emails, and their templates."""

from pathlib import Path
from typing import Annotated

import typer

from billing.errors import InvalidInput
from billing.journal import MailKind
from billing.notices.outbox import Email, State, get_email, list_emails
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, report_table, report_text, say, table

app = typer.Typer()


@app.callback(invoke_without_command=True)
@app.command("list")
def list_mail(
    context: typer.Context,
    account: Annotated[str | None, typer.Option(help="Only this account's emails.")] = None,
    state: Annotated[State | None, typer.Option(help="`kept` means stored but not sent.")] = None,
    kind: Annotated[MailKind | None, typer.Option(help="Only emails of this kind.")] = None,
    limit: Annotated[
        int, typer.Option(min=1, max=10**9, help="Show only this many of the newest.")
    ] = 1000,
    as_json: AsJson = False,
) -> None:
    """List emails, oldest first."""
    if context.invoked_subcommand is not None:
        return
    found = call(list_emails, account, limit + 1, state=state, kind=kind)
    if len(found) > limit:
        typer.echo(f"Only the newest {limit:,} are shown. Raise --limit for more.", err=True)
    found = found[:limit][::-1]
    rows = ((m.id, m.created_at, m.account, m.kind, m.state, m.to, m.subject) for m in found)
    headers = ("id", "written", "account", "kind", "state", "to", "subject")
    report_table(found, as_json, headers, rows, "No emails.")


@app.command()
def show(
    id: Annotated[str, typer.Argument(help="An id from `tallyd emails`.")],
    html: Annotated[bool, typer.Option("--html", help="Print only the HTML.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show one email."""
    number = id.removeprefix("notice-")
    if not number.isdecimal() or len(number) > 18:
        raise InvalidInput("invalid_id", f"{id[:40]!r} is not an id. See `tallyd emails`.")
    report(call(get_email, int(number)), as_json, _print_html if html else _print_mail)


def _print_html(mail: Email) -> None:
    say((mail.html or "").expandtabs())


def _print_mail(mail: Email) -> None:
    head = mail.model_dump(exclude={"text", "html"}, exclude_none=True)
    table(None, head.items())
    say(f"\n{mail.text or 'It has not been rendered.'}".rstrip())


@app.command()
def templates(
    folder: Annotated[Path, typer.Argument(help="Where to copy them.")], as_json: AsJson = False
) -> None:
    """Copy the templates to a folder, to customize them.

    These are the templates for emails and the usage page. Existing files are not overwritten.
    """
    from billing.notices import rendering as mail
    from billing.plumbing.templates import copy_missing
    from tallyd.pages import rendering as pages

    written = copy_missing(mail.BUILT_IN, folder) + copy_missing(pages.BUILT_IN, folder / pages.OWN)
    hint = f"Wrote {len(written)} files. Use them with TALLYD_TEMPLATES={folder.resolve()}"
    report_text({"written": written}, as_json, hint)
