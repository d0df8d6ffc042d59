"""Redis's address: a URL as hosts hand it out, or the primary that Sentinels name."""

from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import redis
from redis.connection import parse_url

SENTINEL_PORT = 26379
_URL_OPTIONS = frozenset({"host", "port", "path", "db", "username", "password"})
_TLS_OPTIONS = frozenset(
    {"ssl_cert_reqs", "ssl_ca_certs", "ssl_certfile", "ssl_keyfile", "ssl_check_hostname"}
)


def connection_options(url: str, timeout: float, library: Any = redis) -> dict[str, Any]:
    """A pool's options from a URL; options of other drivers are left out.

    Behind Sentinels, `Sentinels.primary` gives the host and the port.
    """
    if _names_sentinels(url):
        url = _one_server(url, "primary", urlsplit(url).path.strip("/").partition("/")[2])
    parsed: dict[str, Any] = dict(parse_url(url))  # type: ignore[no-untyped-call]
    tls = url.startswith("rediss:")
    known = _URL_OPTIONS | _TLS_OPTIONS if tls else _URL_OPTIONS
    options = {name: value for name, value in parsed.items() if name in known}
    if tls:
        options["connection_class"] = library.SSLConnection
        checks = str(options.get("ssl_cert_reqs", "required")).lower().removeprefix("cert_")
        options["ssl_cert_reqs"] = checks
        options.setdefault("ssl_check_hostname", checks != "none")
    elif "path" in options:
        options["connection_class"] = library.UnixDomainSocketConnection
    else:
        options["connection_class"] = library.Connection
    return options | {"socket_timeout": timeout, "socket_connect_timeout": timeout}


def _names_sentinels(url: str) -> bool:
    return url.startswith(("redis+sentinel://", "rediss+sentinel://"))


def _one_server(url: str, host: str, db: str = "") -> str:
    parts = urlsplit(url)
    login, at, _ = parts.netloc.rpartition("@")
    return f"{parts.scheme.partition('+')[0]}://{login}{at}{host}/{db}?{parts.query}"


class Sentinels:
    """`redis+sentinel://[user:password@]host[:port],host[:port]/name[/db]`"""

    def __init__(self, url: str, timeout: float) -> None:
        parts = urlsplit(url)
        hosts = parts.netloc.rpartition("@")[2].split(",")
        self._name = unquote(parts.path.strip("/").partition("/")[0])
        if not self._name or not all(hosts):
            raise ValueError(
                "a Sentinel URL looks like redis+sentinel://host:26379,host:26379/name"
            )
        query = dict(parse_qsl(parts.query))
        login = {name: query.get(f"sentinel_{name}") for name in ("username", "password")}
        self._sentinels = [
            {"port": SENTINEL_PORT, "protocol": 2, "decode_responses": True}
            | connection_options(_one_server(url, host), timeout)
            | login
            | {"db": 0}
            for host in hosts
        ]

    @classmethod
    def of(cls, url: str, timeout: float) -> "Sentinels | None":
        return cls(url, timeout) if _names_sentinels(url) else None

    def primary(self) -> dict[str, Any]:
        """The primary's host and port. Blocks. A Sentinel that fails is asked last from then on."""
        reasons = []
        for options in self._sentinels:
            try:
                return self._ask(**options)
            except (redis.RedisError, OSError) as error:
                reasons.append(f"{options['host']}:{options['port']}: {error}")
                self._sentinels = [s for s in self._sentinels if s is not options] + [options]
        raise redis.ConnectionError(f"No Sentinel reported a primary. {' '.join(reasons)}")

    def _ask(self, connection_class: Any, **options: Any) -> dict[str, Any]:
        connection = connection_class(**options)
        try:
            connection.send_command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._name)
            if not (address := connection.read_response()):
                raise redis.ResponseError(f"It has no primary named {self._name!r}.")
            return {"host": address[0], "port": int(address[1])}
        finally:
            connection.disconnect()
