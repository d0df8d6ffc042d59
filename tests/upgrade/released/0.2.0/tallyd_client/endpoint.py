"""One call to tallyd's HTTP API, with the standard library alone."""

import json
from collections.abc import Mapping
from datetime import UTC, date, datetime
from decimal import Decimal
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from numbers import Integral
from typing import Any
from urllib.parse import quote, urlencode, urlsplit
from uuid import UUID

from tallyd_client.events import InvalidEvent, check_name, check_whole, id_text

Json = dict[str, Any]


class ApiError(Exception):
    """tallyd refused the call. With no answer at all, it is 503 `unavailable`."""

    def __init__(self, status: int, error: str, message: str) -> None:
        super().__init__(status, error, message)
        self.status, self.error, self.message = status, error, message

    def __str__(self) -> str:
        return f"{self.status} {self.error}: {self.message}"


def segment(field: str, value: object) -> str:
    """An id as one segment of a path."""
    try:
        text = check_name(field, id_text(field, value))
    except InvalidEvent as error:
        raise ApiError(422, "invalid_request", f"{error}.") from None
    # A proxy would resolve these two, like a folder's.
    return "%2E" * len(text) if text in (".", "..") else quote(text, safe="")


def _plain(value: object) -> object:
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat()
    if isinstance(value, date | UUID):
        return str(value)
    if isinstance(value, Decimal | Integral):
        return check_whole("a number", value)
    raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")


class Endpoint:
    """Each call has its own connection, so threads and forks share nothing."""

    def __init__(self, url: str, key: str, timeout: float) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username:
            raise ValueError("url must be tallyd's address, such as http://127.0.0.1:8400")
        if not (key := key.strip()) or not (key.isascii() and key.isprintable()):
            raise ValueError("key must be the value of TALLYD_API_KEY or TALLYD_ADMIN_KEY")
        self._connect = HTTPSConnection if parts.scheme == "https" else HTTPConnection
        self._host, self._prefix, self._timeout = parts.netloc, parts.path.rstrip("/"), timeout
        self._headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}

    def call(self, method: str, path: str, fields: Mapping[str, object]) -> Json:
        """The fields are the query of a GET or DELETE, and otherwise the body."""
        try:
            body = json.dumps(fields, default=_plain)
        except InvalidEvent as error:
            raise ApiError(422, "invalid_request", f"{error}.") from None
        if method in ("GET", "DELETE"):
            given = {name: value for name, value in json.loads(body).items() if value is not None}
            path, body = f"{path}?{urlencode(given)}" if given else path, ""
        connection = self._connect(self._host, timeout=self._timeout)
        try:
            connection.request(method, self._prefix + path, body or None, self._headers)
            response = connection.getresponse()
            return _read(response.status, response.read())
        except (OSError, HTTPException) as error:
            message = f"tallyd at {self._host} did not answer: {error}."
            raise ApiError(503, "unavailable", message) from error
        finally:
            connection.close()


def _read(status: int, body: bytes) -> Json:
    try:
        answer = json.loads(body)
    except ValueError:
        answer = None
    if isinstance(answer, dict):
        if status < 300:
            return answer
        if "error" in answer and "message" in answer:
            raise ApiError(status, answer["error"], answer["message"])
    message = (
        f"The response (status {status}) did not come from tallyd. Check the URL and any proxy."
    )
    raise ApiError(503, "unavailable", message)
