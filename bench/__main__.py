"""Measures tallyd beside its baselines, on durable embedded servers, and prints a Markdown table."""

import argparse
import sys
import time
import traceback
from importlib import import_module
from pathlib import Path

import structlog
import uvloop

from bench.rig.lab import Options, open_lab
from bench.rig.report import as_json, as_markdown
from bench.rig.results import BenchError, Row
from billing.errors import BillingError

# Those that share the large data set come last, so that its upkeep disturbs no other.
NAMES = (
    *("gate", "api", "usage", "webhooks", "latency", "stripe_reads", "alerts", "memory", "idle"),
    *(
        "rollover",
        "holds",
        "large_accounts",
        "migration",
        "previews",
        "account_import",
        "clickhouse",
        "flood",
        "workers",
        "recompute",
        "hourly",
        "sweeps",
        "storage",
        "rebuild",
    ),
)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"all if none is named: {', '.join(NAMES)}")
    add("--scale", type=float, default=1.0, metavar="F", help="multiplies every size (default 1)")
    add("--runs", type=int, default=3, metavar="N", help="runs of each figure (default 3)")
    add("--json", type=Path, metavar="FILE", help="also write every run's figures here")
    add("--profile", type=Path, metavar="FOLDER", help="write py-spy's stacks of each process here")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in NAMES]:
        parser.error(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(NAMES)}")
    if not 0 < given.scale <= 100 or given.runs < 1:
        parser.error("--scale must be above 0 and at most 100, and --runs at least 1")
    if given.json and (given.json.is_dir() or not given.json.parent.is_dir()):
        parser.error(f"--json: {given.json} must be a file in a folder that exists")
    if given.profile and given.profile.is_file():
        parser.error(f"--profile: {given.profile} is a file, not a folder")
    return given


async def _measure(names: list[str], options: Options) -> tuple[list[Row], dict[str, str], str]:
    """Runs the benchmarks. One's failure costs only its own rows."""
    rows: list[Row] = []
    failures = {}
    async with open_lab(options) as lab:
        for name in names:
            started = time.monotonic()
            try:
                rows += await import_module(f"bench.{name}").run(lab)
            except (BenchError, BillingError) as error:
                failures[name] = str(error)
            except Exception as error:
                traceback.print_exc()
                failures[name] = repr(error)
            print(f"{name}: {time.monotonic() - started:.0f} s", file=sys.stderr)
        return rows, failures, lab.versions


def main() -> int:
    given = _arguments()
    structlog.configure(
        wrapper_class=structlog.make_filtering_bound_logger("warning"),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    options = Options(given.scale, given.runs, given.profile and given.profile.absolute())
    names = [name for name in NAMES if name in (given.names or NAMES)]
    try:
        rows, failures, versions = uvloop.run(_measure(names, options))
    except (BenchError, BillingError) as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(as_markdown(rows, failures, options, versions))
    if given.json:
        given.json.write_text(as_json(rows, failures, options, versions))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
