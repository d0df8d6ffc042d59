"""The released version as a baseline: its own benchmark, from its own source."""

import asyncio
import io
import json
import subprocess
import sys
import tarfile

from bench.rig.lab import Lab
from bench.rig.processes import ROOT, environment
from bench.rig.results import BenchError

RELEASE, COMMIT = "0.1.0", "96dad26"


def _measure(lab: Lab, name: str) -> list[float]:
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        return []
    tree, figures = lab.folder / "released", lab.folder / "released.json"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tree, filter="data")
    sizes = f"--scale={lab.options.scale}", f"--runs={lab.runs}"
    done = subprocess.run(
        [sys.executable, "-m", "bench", name, *sizes, f"--json={figures}"],
        env=environment(
            {"PYTHONPATH": f"{tree}:{tree / 'client'}", "TMPDIR": str(lab.folder.parent)}
        ),
        cwd=tree,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise BenchError(
            f"The benchmark of {RELEASE} failed: {(done.stdout + done.stderr)[-1000:]}"
        )
    first: list[float] = json.loads(figures.read_text())["rows"][0]["ours"]
    return first


async def released_figures(lab: Lab, name: str) -> list[float]:
    """Each run's figure in that benchmark's first row. Empty if git lacks the release."""
    return await asyncio.to_thread(_measure, lab, name)
