"""`@supabase/stripe-sync-engine`, installed from npm into build/, and run by Node."""

import asyncio
import shutil
import subprocess
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import orjson

from bench.rig.lab import Site
from bench.rig.processes import ROOT, environment
from bench.rig.results import BenchError
from bench.rig.traffic import Json, signed

VERSION = "0.48.5"
_PACKAGES = (f"@supabase/stripe-sync-engine@{VERSION}", "stripe@23.4.0")
_FOLDER = ROOT / "build" / f"sync-engine-{VERSION}"


def install() -> None:
    if not (shutil.which("node") and shutil.which("npm")):
        raise BenchError("Its baseline needs `node` and `npm` on the PATH.")
    if (_FOLDER / "installed").exists():
        return
    _FOLDER.mkdir(parents=True, exist_ok=True)
    options = ("--no-package-lock", "--ignore-scripts", "--no-audit", "--no-fund")
    done = subprocess.run(
        ["npm", "install", "--prefix", _FOLDER, *options, *_PACKAGES],
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise BenchError(f"npm could not install the baseline: {done.stderr[-500:]}")
    (_FOLDER / "installed").touch()


@asynccontextmanager
async def sync_engine(
    site: Site, concurrency: int
) -> AsyncIterator[Callable[[Sequence[Json]], Awaitable[float]]]:
    """Yields a function that has the engine apply events, and returns the seconds it took."""
    # Its migrations give their functions to this role.
    await site.ctx.pool.execute("CREATE ROLE postgres NOLOGIN")
    variables = {"NODE_PATH": str(_FOLDER / "node_modules"), "CONCURRENCY": str(concurrency)}
    node = await asyncio.create_subprocess_exec(
        "node",
        str(Path(__file__).with_suffix(".cjs")),
        env=environment({**site.variables, **variables}),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )

    async def apply(events: Sequence[Json]) -> float:
        assert node.stdin and node.stdout
        file = site.folder / "events.json"
        file.write_bytes(orjson.dumps([(body.decode(), mac) for body, mac in map(signed, events)]))
        node.stdin.write(f"{file}\n".encode())
        try:
            return float(await asyncio.wait_for(node.stdout.readline(), 180))
        except (ValueError, TimeoutError):
            raise BenchError("stripe-sync-engine failed or hung; see its output above.") from None

    try:
        yield apply
    finally:
        if node.returncode is None:
            node.terminate()
        await node.wait()
