"""A sandbox's keys and port, which the data folder keeps so that they outlast a restart."""

import json
import secrets
import socket
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from billing.plumbing.settings import SANDBOX_KEY_PREFIX, Settings, load_settings
from tallyd.embedded.folders import (
    as_config_error,
    create_data_dir,
    read,
    require_lock,
    write_private,
)

_FILE = "sandbox.json"
# In a sandbox these are its own, whatever the environment says.
OWN = ("TALLYD_TEST_CLOCK", "STRIPE_API_BASE", "STRIPE_SECRET_KEY", "STRIPE_WEBHOOK_SECRET")


def _saved(data_dir: Path) -> dict[str, Any]:
    return dict(json.loads(read(data_dir / _FILE) or "{}"))


def _is_new(data_dir: Path) -> bool:
    return not (data_dir / "postgres").exists()


def is_sandbox_by_default(variables: Mapping[str, str]) -> bool:
    """Whether the data folder is a sandbox's, or is new while no Stripe variable is set."""
    settings = load_settings(variables)
    if settings.database_url:
        return False
    if _is_new(settings.data_dir):
        return not any(name.startswith("STRIPE_") for name in variables)
    return bool(_saved(settings.data_dir).get("owns_folder"))


def _listen(data_dir: Path) -> socket.socket:
    """Listens on loopback, on the last port if that is free, so that links keep working."""
    try:
        port = urlsplit(_saved(data_dir).get("STRIPE_API_BASE", "")).port
        return socket.create_server(("127.0.0.1", port or 0))
    except OSError:
        return socket.create_server(("127.0.0.1", 0))


@contextmanager
def set_up(settings: Settings) -> Iterator[tuple[socket.socket, dict[str, str]]]:
    """Takes the sandbox's port. Yields its socket, and the variables that lead tallyd there."""
    data_dir = settings.data_dir
    with ExitStack() as stack:
        with as_config_error(f"Cannot use {data_dir} as the data folder (TALLYD_DATA_DIR)"):
            create_data_dir(data_dir)
            stack.enter_context(require_lock(data_dir / "sandbox.lock"))
            listener = stack.enter_context(_listen(data_dir))
            url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            new = {
                "STRIPE_SECRET_KEY": SANDBOX_KEY_PREFIX + secrets.token_hex(16),
                "STRIPE_WEBHOOK_SECRET": f"whsec_{secrets.token_hex(16)}",
                "TALLYD_TEST_CLOCK": "true",
            }
            kept = new | _saved(data_dir) | {"STRIPE_API_BASE": url}
            # Only a note for `is_sandbox_by_default`: the database decides what it is.
            if _is_new(data_dir):
                kept["owns_folder"] = settings.database_url is None
            write_private(data_dir / _FILE, json.dumps(kept))
        variables = {name: kept[name] for name in OWN}
        if not settings.app_url:
            # Checkout needs somewhere to return to.
            variables |= {"APP_URL": f"{url}/app", "TALLYD_PUBLIC_URL": settings.outside_url}
        yield listener, variables
