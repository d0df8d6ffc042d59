"""Checks a request's parameters, to their full depth, against the SDK's `stripe.params` types.

Those are generated from Stripe's specification for the pinned API version, so they know each
route's names, required fields, types and enum values. On the wire every leaf is a string.
The error codes are from docs.stripe.com/error-codes.
"""

import functools
import importlib
import re
from types import SimpleNamespace, UnionType
from typing import Any, Literal, NotRequired, Union, get_args, get_origin, get_type_hints

from stripe import RequestOptions

from .objects import Json
from .wire import ApiError

SCALARS = {
    bool: ("boolean", re.compile("true|false")),
    int: ("integer", re.compile(r"-?[0-9]+")),
    float: ("decimal", re.compile(r"-?[0-9]+(\.[0-9]+)?")),
}


def check_params(type_name: str, params: Json) -> None:
    """Raises Stripe's error for the first fault. `type_name` is like `checkout.SessionCreate`."""
    module, _, name = f"stripe.params.{type_name}Params".rpartition(".")
    _check(getattr(importlib.import_module(module), name), params, "")


@functools.cache
def _fields(typed_dict: Any) -> tuple[dict[str, Any], set[str]]:
    """The type of each field, and the names of the required ones."""
    # The SDK sends its request options as headers.
    options = RequestOptions.__annotations__
    own = {name: hint for name, hint in typed_dict.__annotations__.items() if name not in options}
    names = vars(importlib.import_module(typed_dict.__module__))
    hints = get_type_hints(SimpleNamespace(__annotations__=own), names, {}, include_extras=True)
    types, required = {}, set()
    for name, hint in hints.items():
        if get_origin(hint) is NotRequired:
            types[name] = get_args(hint)[0]
        else:
            types[name] = hint
            required.add(name)
    return types, required


def _check(hint: Any, value: Any, path: str) -> None:
    origin, args = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        _check_union(args, value, path)
    elif origin is Literal:
        if value not in args:
            allowed = f": must be one of {', '.join(args)}" if 0 < len(args) <= 20 else ""
            raise ApiError(f"Invalid {path} ({value}){allowed}", param=path)
    elif origin is list:
        _expect(list, "array", value, path)
        for index, each in enumerate(value):
            _check(args[0], each, f"{path}[{index}]")
    elif origin is not None:  # a map with keys of the caller's own, such as metadata
        _expect(dict, "object", value, path)
        for key, each in value.items():
            _check(args[-1], each, f"{path}[{key}]")
    elif hasattr(hint, "__required_keys__"):
        _check_fields(hint, value, path)
    elif hint in SCALARS:
        name, pattern = SCALARS[hint]
        if not (isinstance(value, str) and pattern.fullmatch(value)):
            code = {"code": "parameter_invalid_integer"} if hint is int else {}
            raise ApiError(
                f"Invalid {name}: {value}", 400, "invalid_request_error", param=path, **code
            )
    elif hint is not Any:
        _expect(str, "string", value, path)


def _expect(kind: type, name: str, value: Any, path: str) -> None:
    if not isinstance(value, kind):
        raise ApiError(f"Invalid {name}: {path}", param=path)


def _check_fields(typed_dict: Any, value: Any, path: str) -> None:
    _expect(dict, "object", value, path)
    types, required = _fields(typed_dict)
    for name in (*value, *sorted(required - value.keys())):
        param = f"{path}[{name}]" if path else name
        if name not in types:
            message = f"Received unknown parameter: {param}"
            raise ApiError(message, code="parameter_unknown", param=param)
        if name not in value:
            message = f"Missing required param: {param}."
            raise ApiError(message, code="parameter_missing", param=param)
        _check(types[name], value[name], param)


def _check_union(options: tuple[Any, ...], value: Any, path: str) -> None:
    words = [word for each in options if get_origin(each) is Literal for word in get_args(each)]
    if value in words:
        return None
    others = [each for each in options if get_origin(each) is not Literal]
    # An enum ends in `| str` for the sake of later versions. `Literal[""] | str` is no enum.
    if any(words):
        others = [each for each in others if each is not str]
    errors = []
    for option in others or [Literal[tuple(words)]]:
        try:
            return _check(option, value, path)
        except ApiError as error:
            errors.append(error)
    # The option that fitted furthest names the fault best.
    raise max(errors, key=lambda error: len(error.body["error"]["param"]))
