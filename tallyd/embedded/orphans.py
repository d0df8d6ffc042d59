"""Stopping a server that outlived both the daemon and its watchdog.

A server and all its children inherit one lock, so a free lock proves that none of them is left.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from billing.errors import ConfigError
from tallyd.embedded.folders import read, try_lock, write_private
from tallyd.embedded.watchdog import GRACE_SECONDS


def record_pid(folder: Path, pid: int) -> None:
    write_private(folder / "process", f"{pid} {_started_at(pid)}")


def stop_orphan(folder: Path, stop_signal: int) -> BinaryIO:
    """Stop any earlier server that still uses the folder, and return the lock for the next."""
    for next_signal in (stop_signal, signal.SIGKILL):
        deadline = time.monotonic() + GRACE_SECONDS
        signalled = False
        while time.monotonic() < deadline:
            if lock := try_lock(folder / "process.lock"):
                return lock
            if not signalled:
                _signal_recorded_pid(folder, next_signal)
                signalled = True
            time.sleep(0.02)
    raise ConfigError(
        f"Processes of an earlier server still use {folder}. End those that hold its "
        "process.lock (`lsof` lists them), then start again."
    )


def _signal_recorded_pid(folder: Path, number: int) -> None:
    pid, _, started_at = read(folder / "process").partition(" ")
    # Pids are reused; a pid together with its start time is not.
    if pid.isdecimal() and started_at and started_at == _started_at(int(pid)):
        with suppress(ProcessLookupError):
            os.kill(int(pid), number)
            os.kill(int(pid), signal.SIGCONT)


def _started_at(pid: int) -> str:
    if sys.platform == "linux":
        try:
            return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[19].decode()
        except (OSError, IndexError):
            return ""
    command = ["/bin/ps", "-o", "lstart=", "-p", str(pid)]
    return subprocess.run(command, capture_output=True, text=True, env={}).stdout.strip()
