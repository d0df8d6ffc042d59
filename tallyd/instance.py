"""How other commands find a running `tallyd up`, and the keys that it makes for itself."""

import fcntl
import json
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from billing.plumbing.settings import Settings, environment, load_settings, variable
from tallyd.embedded.folders import write_private
from tallyd.sandbox import variables as sandbox_variables

# What an app or a command needs in order to reach the instance. Stripe's and Resend's secrets are
# not among them: tallyd writes those nowhere, except a sandbox's own.
_SHARED = (
    "database_url",
    "redis_url",
    "api_key",
    "admin_key",
    "host",
    "port",
    "catalog",
    "jobs",
    "webhook_path",
    "test_clock",
    "enforce",
    "rate_limits",
    "max_backlog_mb",
)
_SANDBOX = ("sandbox", "stripe_api_base", "stripe_secret_key", "stripe_webhook_secret")


def shared_variables(settings: Settings) -> dict[str, str]:
    variables = {}
    for field in _SHARED + (_SANDBOX if settings.sandbox else ()):
        if (value := getattr(settings, field)) is not None:
            text = value.get_secret_value() if hasattr(value, "get_secret_value") else str(value)
            variables[variable(field)] = text.lower() if isinstance(value, bool) else text
    return variables | {"TALLYD_URL": settings.own_url}


def load_or_create_keys(data_dir: Path) -> dict[str, str]:
    """The API key and admin key, generated once so that an app keeps working across restarts."""
    file = data_dir / "keys.json"
    if not file.exists():
        names = {"TALLYD_API_KEY": "tk_", "TALLYD_ADMIN_KEY": "ta_"}
        write_private(file, json.dumps({n: p + secrets.token_hex(24) for n, p in names.items()}))
    keys: dict[str, str] = json.loads(file.read_text())
    return keys


@contextmanager
def advertising(settings: Settings, for_catalog: Mapping[str, str]) -> Iterator[None]:
    """Writes `running.json`, whose lock says that its writer lives; a kill releases it."""
    file = settings.data_dir / "running.json"
    write_private(file, json.dumps(shared_variables(settings) | dict(for_catalog)))
    with file.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            yield
        finally:
            file.unlink(missing_ok=True)


def running(data_dir: Path) -> Mapping[str, str]:
    """The variables of the `up` that is running there, if one is."""
    try:
        with (data_dir / "running.json").open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                variables: dict[str, str] = json.load(file)
                return variables
    except OSError:
        pass
    return {}


def current_variables(*, own_address: bool = False) -> dict[str, str]:
    """The environment, with what it lacks taken from a running `up`.

    `own_address` is for a process that listens itself, and so must not take `up`'s port.
    """
    given = environment()
    found = dict(running(load_settings(given).data_dir))
    # One deployment's Postgres beside another's Redis would overwrite that one's cache.
    if any(given[name] != found.get(name) for name in given.keys() & {"DATABASE_URL", "REDIS_URL"}):
        return given
    address = {name: found.pop(name) for name in ("PORT", "TALLYD_HOST") if name in found}
    if "TALLYD_SANDBOX" in found:
        # A real key is left to be refused.
        load_settings(found | given)
        given |= {name: found[name] for name in sandbox_variables.OWN}
    return found | given | ({} if own_address else address)


def current_settings(*, own_address: bool = False) -> Settings:
    return load_settings(current_variables(own_address=own_address))
