"""Private folders, private files and locks. Only what tallyd owns is ever changed."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from billing.errors import ConfigError


@contextmanager
def as_config_error(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ConfigError(f"{what}: {error}") from error


def create_data_dir(path: Path) -> None:
    if not path.is_dir():
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        (path / ".gitignore").write_text("*\n")


def lock_folder(path: Path) -> BinaryIO:
    """Make `path` one server's private folder, and lock it."""
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = path / "owner.lock"
    if path.stat().st_uid != os.geteuid():
        raise ConfigError(
            f"{path} belongs to another user. Run tallyd as that user, or set TALLYD_DATA_DIR "
            "to another folder."
        )
    if any(path.iterdir()) and not lock.exists():
        raise ConfigError(
            f"{path} holds files that are not tallyd's. Set TALLYD_DATA_DIR to another folder."
        )
    path.chmod(0o700)
    return require_lock(lock)


def require_lock(path: Path) -> BinaryIO:
    if lock := try_lock(path):
        return lock
    raise ConfigError(
        f"Another tallyd is already running on {path.parent}. Stop it, or set TALLYD_DATA_DIR "
        "to another folder."
    )


def try_lock(path: Path) -> BinaryIO | None:
    """Locks the file if it is free, until every process that has it has closed it or died."""
    file = open_private(path)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


def open_private(path: Path) -> BinaryIO:
    flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW
    return os.fdopen(os.open(path, flags, 0o600), "ab")


def write_private(path: Path, text: str, *, sync: bool = False) -> None:
    """Replace the file whole, so that a crash leaves the old text or the new."""
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    with open_private(draft) as file:
        file.write(text.encode())
        if sync:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)


def read(path: Path) -> str:
    """The file's text; none if there is no such file."""
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip()
    except FileNotFoundError:
        return ""
