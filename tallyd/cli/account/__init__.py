"""`tallyd account`: a command for each account route."""

import typer

from tallyd.cli.account import manage, subscriptions, support

app = typer.Typer(no_args_is_help=True)
for module in (manage, subscriptions, support):
    app.add_typer(module.app)
