"""The figures as Markdown and as JSON."""

import json
import os
import platform
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from statistics import median

import psutil

from bench.rig.lab import Options
from bench.rig.results import Row, Target


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GB, {platform.system()}, "
        f"Python {platform.python_version()}"
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _spread(values: Sequence[float], unit: str) -> str:
    low, high = _number(min(values)), _number(max(values))
    return f"{_number(median(values))} {unit}" + (f" ({low} to {high})" if low != high else "")


def _verdict(row: Row, target: Target | None) -> str:
    if target is None:
        return ""
    bound = f"{_number(target.bound)} {'times' if target.of_ratio else row.unit}"
    outcome = "met" if row.meets(target) else "**missed**"
    return f"{'≤' if target.at_most else '≥'} {bound}: {outcome}"


def _line(row: Row) -> str:
    cells = (
        row.work,
        _spread(row.ours, row.unit),
        f"{row.beside}: {_number(median(row.theirs))} {row.unit}" if row.theirs else "",
        _spread(row.ratios, "times") if row.theirs else "",
        _verdict(row, row.must),
        _verdict(row, row.aim),
    )
    return f"| {' | '.join(cells)} |"


def as_markdown(
    rows: Sequence[Row], failures: Mapping[str, str], options: Options, versions: str
) -> str:
    lines = [
        f"{hardware()}, {versions}. Servers, tallyd and the load share the machine.",
        f"Scale {options.scale:g}. Each figure is the median of {options.runs} run(s), with the "
        "lowest and highest in brackets." + (" Slowed by py-spy." if options.profile else ""),
        "",
        "| Work | tallyd | Beside | Ratio | Must reach | Aim |",
        "|---|---|---|---|---|---|",
        *map(_line, rows),
        "",
        *(f"- {row.work}: {row.note}" for row in rows if row.note),
        *(f"- **{name} was not measured**: {reason}" for name, reason in failures.items()),
    ]
    return "\n".join(lines).rstrip()


def as_json(
    rows: Sequence[Row], failures: Mapping[str, str], options: Options, versions: str
) -> str:
    judged = [
        asdict(row)
        | {"ratios": row.ratios}
        | {"must_met": row.must and row.meets(row.must), "aim_met": row.aim and row.meets(row.aim)}
        for row in rows
    ]
    about = {"hardware": hardware(), "servers": versions}
    sizes = {"scale": options.scale, "runs": options.runs}
    return json.dumps(about | sizes | {"rows": judged, "failures": dict(failures)}, indent=2)
