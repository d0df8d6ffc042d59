"""tallyd's commands as real processes."""

import asyncio
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from bench.rig.results import BenchError

ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Process:
    pid: int
    port: int


def environment(variables: Mapping[str, str]) -> dict[str, str]:
    """None of the caller's settings, so that no real server or key is ever used."""
    kept = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
    return kept | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'client'}"} | dict(variables)


async def until(
    what: str, done: Callable[[], Awaitable[object]], seconds: float = 180, pause: float = 0.01
) -> None:
    deadline = time.monotonic() + seconds
    while not await done():
        if time.monotonic() > deadline:
            raise BenchError(f"Gave up after {seconds:g} s of waiting for {what}.")
        await asyncio.sleep(pause)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@asynccontextmanager
async def running(
    command: str,
    variables: Mapping[str, str],
    folder: Path,
    profile: Path | None,
    module: str = "tallyd",
) -> AsyncIterator[Process]:
    port = _free_port()
    log = folder / f"{command}-{time.monotonic_ns()}.log"
    with log.open("w") as output:
        child = subprocess.Popen(
            [sys.executable, "-m", module, command],
            env=environment({**variables, "PORT": str(port)}),
            cwd=folder,
            stdout=output,
            stderr=output,
        )

    async def ready() -> bool:
        if child.poll() is not None:
            raise BenchError(f"`tallyd {command}` ended: {log.read_text()[-1000:]}")
        if command == "worker":
            return "worker started" in log.read_text()
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True
        return False

    spy = None
    try:
        await until(f"`tallyd {command}` to start", ready, pause=0.05)
        if profile:
            spy = _spy_on(child.pid, profile / f"{folder.name}-{command}-{child.pid}.txt")
        yield Process(child.pid, port)
    finally:
        if spy:
            await _stop(spy, signal.SIGINT)
        await _stop(child, signal.SIGTERM)


def _spy_on(pid: int, file: Path) -> subprocess.Popen[bytes]:
    program = shutil.which("py-spy", path=Path(sys.executable).parent) or shutil.which("py-spy")
    if program is None:
        raise BenchError("--profile needs py-spy: pip install py-spy")
    file.parent.mkdir(parents=True, exist_ok=True)
    print(f"profiling pid {pid} into {file}", file=sys.stderr)
    options = ["--nonblocking", "--format", "raw", "--output", str(file), "--pid", str(pid)]
    return subprocess.Popen([program, "record", *options], stdout=subprocess.DEVNULL)


async def _stop(child: subprocess.Popen[bytes], how: signal.Signals) -> None:
    child.send_signal(how)
    try:
        await asyncio.to_thread(child.wait, 40)
    finally:
        child.kill()


@asynccontextmanager
async def watching_memory(process: Process) -> AsyncIterator[list[float]]:
    """Yields a list that gains the resident size, in MB, every 10 ms."""
    watched = psutil.Process(process.pid)
    sizes = [watched.memory_info().rss / 1e6]

    async def watch() -> None:
        while True:
            await asyncio.sleep(0.01)
            sizes.append(watched.memory_info().rss / 1e6)

    task = asyncio.create_task(watch())
    try:
        yield sizes
        sizes.append(watched.memory_info().rss / 1e6)
    finally:
        task.cancel()
