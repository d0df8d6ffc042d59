"""A meter's query on ClickHouse, over its HTTP interface. The rules are in `query.py`."""

import re
from collections.abc import AsyncGenerator, Mapping, Sequence
from datetime import UTC
from itertools import islice
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, unquote, urlsplit

from billing.catalog.windows import Window
from billing.errors import ConfigError
from billing.plumbing.config_files import require_files
from billing.plumbing.postgres import CONNECT_SECONDS

if TYPE_CHECKING:
    from clickhouse_connect.driver.asyncclient import AsyncClient
    from clickhouse_connect.driver.models import SettingDef

_FILES = ("ca_cert", "client_cert", "client_cert_key")
_OPTIONS = ("user", "password", "secure", "verify", *_FILES)
_PLACEHOLDER = re.compile(r"\{(from|to):([^}]+)\}")


class ClickHouseQuery:
    def __init__(self, url: str, text: str, span: Window, seconds: int) -> None:
        self._url, self._seconds = url, seconds
        self._text = text.rstrip().rstrip(";")
        self._parameters = _parameters(text, span)
        self._client: AsyncClient | None = None

    async def describe(self) -> Sequence[str]:
        client = await self._connect()
        described = await client.query(
            f"DESCRIBE (\n{self._text}\n)",
            self._parameters,
            _settings(client.server_settings, self._seconds),
        )
        return [row[0] for row in described.result_rows]

    async def blocks(self, size: int) -> AsyncGenerator[tuple[Sequence[str], Sequence[Any]], None]:
        client = await self._connect()
        stream: Any = await client.query_column_block_stream(
            self._text,
            self._parameters,
            _settings(client.server_settings, self._seconds),
            query_formats={"FixedString": "string"},
            query_tz=UTC,
        )
        async with stream:
            # An empty reply names no columns. It zeroes the meter, so it must come from a fit query.
            names = stream.source.column_names or await self.describe()
            yield names, []
            async for columns in stream:
                rows = zip(*columns, strict=True)
                while some := list(islice(rows, size)):
                    yield names, some

    async def aclose(self) -> None:
        if self._client is not None:
            await self._client.close()

    async def _connect(self) -> "AsyncClient":
        if self._client is None:
            try:
                from clickhouse_connect import get_async_client

                self._client = await get_async_client(
                    **_address(self._url),
                    client_name="tallyd",
                    connect_timeout=CONNECT_SECONDS,
                    send_receive_timeout=self._seconds,
                    # A second try would run beside the first, and the next run is a retry anyway.
                    query_retries=0,
                    # What the driver reads ahead is then bounded in rows, and not just in bytes.
                    compress=False,
                )
            except ImportError:
                raise ConfigError(
                    "ClickHouse's driver is not installed. Install tallyd with its `clickhouse` "
                    'extra: `pip install ".[clickhouse]"` in the checkout.'
                ) from None
        return self._client


def _address(url: str) -> dict[str, Any]:
    try:
        parts = urlsplit(url)
        options = dict(parse_qsl(parts.query, keep_blank_values=True))
        # Where a password contains a / ? or #, its first part would be taken for the port.
        if not parts.hostname or "@" in parts.path or "#" in url or "@" in "".join(options):
            raise ValueError
        port = parts.port
    except ValueError:
        raise ConfigError(
            "its url is not valid. Special characters in a password must be percent-encoded."
        ) from None
    if options.keys() - _OPTIONS:
        raise ConfigError(f"its url takes only the options {', '.join(_OPTIONS)}")
    require_files("the source's url", options, *_FILES)
    asked_for_tls = options.pop("secure", "false").lower() not in ("false", "0")
    return {
        "host": parts.hostname,
        "port": port,
        "username": options.pop("user", unquote(parts.username or "default")),
        "password": options.pop("password", unquote(parts.password or "")),
        "database": unquote(parts.path.strip("/")) or None,
        "secure": parts.scheme == "clickhouses" or asked_for_tls,
        **options,
    }


def _parameters(text: str, span: Window) -> dict[str, int | str]:
    """The span as parameters. Unix time suits every zone, but not a Date or a String."""
    values: dict[str, int | str] = {}
    placeholders = _PLACEHOLDER.findall(text)
    for name, moment in zip(("from", "to"), span, strict=True):
        if kinds := [kind for found, kind in placeholders if found == name]:
            unix = all("DateTime" in kind or "Int" in kind for kind in kinds)
            values[name] = int(moment.timestamp()) if unix else moment.date().isoformat()
    return values


def _settings(profile: Mapping[str, "SettingDef"], seconds: int) -> dict[str, Any]:
    """What to change in the user's profile. One with `readonly = 1` lets nothing be changed."""
    wished: dict[str, Any] = {
        "session_timezone": "UTC",
        "cancel_http_readonly_queries_on_client_close": 1,
    }
    if (limit := profile.get("max_execution_time")) and not 0 < float(limit.value) <= seconds:
        wished[limit.name] = seconds
    settings = {k: v for k, v in wished.items() if k in profile and not profile[k].readonly}
    for name, setting in profile.items():
        # These let a query end well with part of its rows, and a missing row counts as zero.
        whole = "throw" if "_overflow_mode" in name else "0"
        if (
            "_overflow_mode" in name or name == "skip_unavailable_shards"
        ) and setting.value != whole:
            if setting.readonly:
                raise ConfigError(
                    f"its user's {name} allows partial results. Set it to {whole} in ClickHouse."
                )
            settings[name] = whole
    if "readonly" not in profile or profile["readonly"].value == "0":
        # 2 would allow a SETTINGS clause, but also INSERT INTO FUNCTION.
        settings["readonly"] = 1
    return settings
