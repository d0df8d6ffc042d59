"""Stripe's conventions on the wire: errors, nested forms, metadata and signatures."""

import hashlib
import hmac
import re
from typing import Any
from urllib.parse import parse_qsl

from .objects import Json
from .times import Moment, seconds


class ApiError(Exception):
    """An error as Stripe would answer it."""

    def __init__(
        self, message: str, status: int = 400, type: str = "invalid_request_error", **details: Any
    ) -> None:
        super().__init__(message)
        self.status = status
        self.body = {"error": {"type": type, "message": message, **details}}


def sign(body: bytes | str, secret: str, timestamp: Moment | None = None) -> str:
    """The value of the `Stripe-Signature` header for these bytes."""
    stamp = seconds(timestamp)
    signed = b"%d.%s" % (stamp, body.encode() if isinstance(body, str) else body)
    return f"t={stamp},v1={hmac.new(secret.encode(), signed, hashlib.sha256).hexdigest()}"


def decode_form(text: str) -> Json:
    """`a[0][b]=1` becomes `{"a": [{"b": "1"}]}`. Every leaf stays a string."""
    root: Json = {}
    for name, value in parse_qsl(text, keep_blank_values=True):
        *parents, leaf = [name.partition("[")[0], *re.findall(r"\[([^\]]*)\]", name)]
        node = root
        for part in parents:
            node = node.setdefault(part, {})
        node[leaf or str(len(node))] = value
    return {name: _with_lists(name, value) for name, value in root.items()}


def _with_lists(name: str, node: Any) -> Any:
    if not isinstance(node, dict) or name == "metadata":
        return node
    if all(key.isdigit() for key in node):
        return [_with_lists(key, node[key]) for key in sorted(node, key=int)]
    return {key: _with_lists(key, value) for key, value in node.items()}


def required(params: Json, name: str) -> Any:
    if not params.get(name):
        raise ApiError(f"Missing required param: {name}.", code="parameter_missing", param=name)
    return params[name]


def integer(value: Any, name: str) -> int:
    try:
        return int(value)
    except (TypeError, ValueError):
        raise ApiError(
            f"Invalid integer: {value}", code="parameter_invalid_integer", param=name
        ) from None


def merged(metadata: Json, changes: Any) -> Json:
    """An empty value removes its key, and an empty string in place of the map removes all."""
    if changes == "":
        return {}
    result = {k: v for k, v in (metadata | (changes or {})).items() if v != ""}
    if len(result) > 50 or any(
        not isinstance(v, str) or len(k) > 40 or len(v) > 500 for k, v in result.items()
    ):
        raise ApiError(
            "Metadata takes 50 keys of up to 40 characters, with strings of up to 500.",
            param="metadata",
        )
    return result
