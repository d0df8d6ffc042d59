"""Commands for setting an app up."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from billing.catalog.price_list import price_list
from billing.errors import Conflict
from billing.plumbing.settings import environment, load_settings
from billing.purchases.provisioned import catalog_with_prices
from tallyd import catalog_file
from tallyd.cli.context import call
from tallyd.cli.output import AsJson, report, say, table
from tallyd.instance import current_settings, shared_variables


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
    report({"catalog": str(path)}, as_json, lambda _: say(text))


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


def plans(as_json: AsJson = False) -> None:
    listed = price_list(call(catalog_with_prices))
    rows = (
        (
            p.key,
            p.name,
            _unlimited(p.quotas),
            _unlimited(p.limits) | ({p.per_seat: "as bought"} if p.per_seat else {}),
            _unlimited(p.rate_limits),
            p.features,
        )
        for p in listed.plans
    )
    extras = [
        (a.key, f"{a.name} (add-on)", a.quotas, a.limits, None, a.features) for a in listed.addons
    ]
    headers = ("plan", "name", "quotas", "limits", "per minute", "features")
    report(listed, as_json, lambda _: table(headers, [*rows, *extras]))
    further: dict[tuple[str, ...], list[tuple[object, ...]]] = {
        ("meter", "each unit also counts as"): [
            (name, meter.costs) for name, meter in listed.meters.items() if meter.costs
        ],
        ("plan", "meter", "cap", "per", "for each"): [
            (p.key, c.meter, c.limit, c.per, c.each) for p in listed.plans for c in p.caps
        ],
        ("pack", "name", "meter", "quantity", "months to expiry"): [
            (p.key, p.name, p.meter, p.quantity, p.expires_months) for p in listed.packs
        ],
    }
    for columns, lines in further.items():
        if lines and not as_json:
            say("")
            table(columns, lines)


def _unlimited(values: dict[str, int | None]) -> dict[str, object]:
    return {name: "unlimited" if value is None else value for name, value in values.items()}
