"""The product's verbs. Each module here is one job, named as its file.

A job's module has a docstring, whose first line is its summary, and
`async def run(ctx: Context, args: SomeArguments) -> SomeResult`. That is all that the command line,
the API, retries, history and metrics need. Any job may run twice, late, or beside itself.
"""

import importlib
import inspect
import pkgutil
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints

from pydantic import BaseModel, ConfigDict, ValidationError

from billing.context import Context
from billing.errors import ConfigError, InvalidInput, NotFound, suggestion
from jobs._own import import_folder

# A flood is drained in several runs, so that a worker can stop between them.
DRAIN_SECONDS = 8
# Names that the queue uses, and no job may have.
ANY_JOB, UNREADABLE = "tallyd", "unreadable"

_BUILT_IN = [module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_"]
_OWN: dict[str, "Job"] = {}


class Arguments(BaseModel):
    """A job's arguments; as it stands, none.

    A field with `exclude=True` stays out of logs and history. A field `queued_at_ms` is given the
    time at which the job was queued.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)


class Sweep(Arguments):
    # Only the accounts that changed since the last run, and those whose daily check is due.
    only_changed: bool = False


@dataclass(frozen=True)
class Job:
    name: str
    summary: str
    arguments: type[Arguments]
    run: Callable[[Context, Any], Awaitable[object]]

    def parse(self, given: Mapping[str, object]) -> Arguments:
        try:
            return self.arguments.model_validate(given)
        except ValidationError as error:
            fault = error.errors()[0]
            name = str(fault["loc"][0]) if fault["loc"] else "arguments"
            reason = f"{fault['msg']}."
            if fault["type"] == "extra_forbidden":
                known = [n for n, field in self.arguments.model_fields.items() if not field.exclude]
                reason = f"no such argument. {suggestion(name, known)}"
            raise InvalidInput("invalid_arguments", f"{self.name}: {name}: {reason}") from None


def _job_in(name: str, module: ModuleType) -> Job:
    run: Any = getattr(module, "run", None)
    try:
        _, args = inspect.signature(run).parameters
        arguments = get_type_hints(run)[args]
        if not (inspect.iscoroutinefunction(run) and issubclass(arguments, Arguments)):
            raise TypeError
    except (TypeError, ValueError, KeyError, NameError):
        raise ConfigError(
            f"{module.__file__}: a job needs `async def run(ctx: Context, args: Arguments)`, "
            "where `args` is annotated with `jobs.Arguments` or a subclass of it."
        ) from None
    return Job(name, (module.__doc__ or "").strip().partition("\n")[0], arguments, run)


def load_own_jobs(folder: Path | None) -> None:
    """From now on, this process also knows the jobs in the operator's folder."""
    modules = import_folder(folder, [*_BUILT_IN, ANY_JOB, UNREADABLE]) if folder else {}
    _OWN.clear()
    _OWN.update({name: _job_in(name, module) for name, module in modules.items()})


def is_own(name: str) -> bool:
    return name in _OWN


def job_names() -> list[str]:
    return sorted([*_BUILT_IN, *_OWN])


@cache
def _built_in(name: str) -> Job:
    return _job_in(name, importlib.import_module(f"{__name__}.{name}"))


def find_job(name: str) -> Job:
    if name not in job_names():
        raise UnknownJob(
            "unknown_job", f"There is no job {name!r}. {suggestion(name, job_names())}"
        )
    return _OWN.get(name) or _built_in(name)


class UnknownJob(NotFound):
    exit_code = 2
