"""What an idle `tallyd up` costs, and how long `tallyd --help` takes.

`up` runs as it comes: the built-in catalog, the whole timetable, and durable servers of its own.
After it has settled, the CPU time of every process under it is read over 10 seconds a run, in the
system's steps of 10 ms. The help is timed from the start of the process to its end, beside a Python
that does nothing.
"""

import asyncio
import subprocess
import sys
from contextlib import suppress
from time import perf_counter

import psutil

from bench.rig.lab import Lab
from bench.rig.processes import environment, running
from bench.rig.results import Row, alternate, at_most, expect

SETTLE_SECONDS = 3
PARTS = ("tallyd", "Postgres", "Redis")
# By the start of a process's name. `up` takes an installed Redis before the embedded Valkey.
_SERVERS = {"postgres": "Postgres", "valkey": "Redis", "redis": "Redis"}


def _cpu_seconds(up: psutil.Process) -> dict[str, float]:
    """A process that has ended counts through its parent."""
    used = dict.fromkeys(PARTS, 0.0)
    for process in (up, *up.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            name = process.name()
            part = next((_SERVERS[start] for start in _SERVERS if name.startswith(start)), "tallyd")
            used[part] += sum(process.cpu_times()[:4])
    return used


async def _idle(lab: Lab) -> list[Row]:
    folder = lab.folder / "idle"
    folder.mkdir()
    shares: dict[str, list[float]] = {part: [] for part in PARTS}
    async with running("up", {}, folder, lab.options.profile) as process:
        up = psutil.Process(process.pid)
        await asyncio.sleep(SETTLE_SECONDS)
        for _ in range(lab.runs):
            before, started = _cpu_seconds(up), perf_counter()
            await asyncio.sleep(lab.size(10, least=2))
            after, seconds = _cpu_seconds(up), perf_counter() - started
            expect("all three parts were found", all(after.values()), True)
            for part in PARTS:
                shares[part].append((after[part] - before[part]) / seconds * 100)
    total, unit = [sum(run) for run in zip(*shares.values(), strict=True)], "% of a core"
    return [
        Row("An idle `up`, servers included", unit, total, must=at_most(3), aim=at_most(1)),
        *(Row(f"An idle `up`: {part} alone", unit, shares[part]) for part in PARTS),
    ]


async def run(lab: Lab) -> list[Row]:
    async def seconds(*arguments: str) -> float:
        started = perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], env=environment({}), cwd=lab.folder, capture_output=True
        )
        expect(f"the exit code of python {' '.join(arguments)}", done.returncode, 0)
        return perf_counter() - started

    await seconds("-m", "tallyd", "--help")
    ours, python = await alternate(
        3 * lab.runs, lambda: seconds("-m", "tallyd", "--help"), lambda: seconds("-c", "pass")
    )
    return [
        *await _idle(lab),
        Row("`tallyd --help`", "s", ours, "an empty Python", python, must=at_most(0.3)),
    ]
