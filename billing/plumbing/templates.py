"""Jinja2 templates that an operator can replace. Import it late: Jinja2 is heavy."""

import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jinja2 import FunctionLoader, StrictUndefined, TemplateNotFound, TemplateSyntaxError
from jinja2.sandbox import ImmutableSandboxedEnvironment

from billing.errors import BillingError, ConfigError
from billing.plumbing.config_files import read_text


class BrokenTemplate(BillingError):
    def __init__(self, message: str) -> None:
        super().__init__("broken_template", message)


def open_templates(
    own: Path | None, built_in: Path, filters: Mapping[str, Callable[..., Any]]
) -> ImmutableSandboxedEnvironment:
    """A sandbox in which a file in `own` replaces the built-in one. Edits apply at once."""

    def find(name: str) -> tuple[Path, int]:
        for place in filter(None, (own, built_in)):
            if Path(name).name == name and (file := place / name).is_file():
                return file, file.stat().st_mtime_ns
        raise TemplateNotFound(name, f"there is no template {name!r}")

    def load(name: str) -> tuple[str, str, Any]:
        found = find(name)
        return read_text(found[0]), str(found[0]), lambda: find(name) == found

    environment = ImmutableSandboxedEnvironment(
        loader=FunctionLoader(load),
        autoescape=lambda name: not (name or "").endswith(".txt"),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(filters)
    return environment


@contextmanager
def template_errors(name: str, *folders: Path | None) -> Iterator[None]:
    """Any fault becomes a BrokenTemplate that names the file and the line."""
    try:
        yield
    except BillingError as error:
        raise BrokenTemplate(error.message) from None
    except TemplateSyntaxError as error:
        raise BrokenTemplate(f"{error.filename}, line {error.lineno}: {error.message}") from None
    except Exception as error:
        # A template can raise whatever an expression can.
        frames = reversed(traceback.extract_tb(error.__traceback__))
        places = (
            f"{f.filename}, line {f.lineno}" for f in frames if Path(f.filename).parent in folders
        )
        raise BrokenTemplate(f"{next(places, name)}: {error}") from None


def require_folder(folder: Path | None) -> None:
    if folder and not folder.is_dir():
        raise ConfigError(f"TALLYD_TEMPLATES: {folder} is not a folder.")


def copy_missing(built_in: Path, folder: Path) -> list[Path]:
    """Copies the built-in templates that the folder lacks, and returns them."""
    folder.mkdir(parents=True, exist_ok=True)
    files = sorted(file for file in built_in.iterdir() if file.is_file())
    missing = [file for file in files if not (folder / file.name).exists()]
    for file in missing:
        (folder / file.name).write_bytes(file.read_bytes())
    return [folder / file.name for file in missing]
