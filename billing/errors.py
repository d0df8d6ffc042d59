"""Faults that tallyd can explain. Their message is for a person, their code for a program."""

from collections.abc import Iterable
from difflib import get_close_matches


class BillingError(Exception):
    """An error that no retry mends: a job parks, a route answers `status`, a command exits."""

    status = 400
    exit_code = 1

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message


class InvalidInput(BillingError):
    status = 422
    exit_code = 2


class NotFound(BillingError):
    status = 404


class Conflict(BillingError):
    status = 409


class NotConfigured(BillingError):
    status = 503
    exit_code = 2


class ConfigError(BillingError):
    status = 500
    exit_code = 2

    def __init__(self, message: str) -> None:
        super().__init__("bad_configuration", message)


class HarmfulDeploy(BillingError):
    """`protect_customers` has refused a catalog."""

    exit_code = 2

    def __init__(self, message: str) -> None:
        super().__init__("harmful_deploy", message)


class PassingFault(BillingError):
    """An outside service failed in a way that passes: a job is retried with backoff."""

    status = 503

    def __init__(self, code: str, message: str, retry_after: float = 0) -> None:
        super().__init__(code, message)
        self.retry_after = retry_after


class NewerVersion(Exception):
    """A newer tallyd stored something that this one cannot read.

    It is no `BillingError`, since the work is not at fault: it waits, as in an outage.
    """


def suggestion(name: str, known: Iterable[str]) -> str:
    """The sentence that follows an unknown name: its nearest match, else the choices."""
    choices = list(known)
    if nearest := get_close_matches(name.lower(), choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Known: {', '.join(choices)}." if choices else "None is defined."
