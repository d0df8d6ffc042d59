"""Finding and checking the catalog that a process starts with."""

from collections.abc import Mapping
from pathlib import Path

from billing.catalog.loader import VARIABLE, load_catalog
from billing.catalog.model import Catalog
from billing.errors import ConfigError
from billing.plumbing.config_files import read_text
from billing.plumbing.settings import Settings, environment
from jobs import load_own_jobs
from schedules.cron import check_schedules
from tallyd.instance import current_variables

DEFAULT = Path("tallyd.toml")
EXAMPLE = Path(__file__).with_name("example.toml")


def catalog_path(settings: Settings) -> Path:
    """The catalog's file. The example serves only until `tallyd init`, even under a running `up`."""
    if settings.catalog == EXAMPLE and "TALLYD_CATALOG" not in environment() and DEFAULT.exists():
        return DEFAULT
    return settings.catalog or DEFAULT


def read_catalog(settings: Settings, variables: Mapping[str, str] | None = None) -> Catalog:
    path = catalog_path(settings)
    if not path.exists():
        raise ConfigError(
            f"There is no catalog at {path}. Write one with `tallyd init`, or set TALLYD_CATALOG."
        )
    catalog = load_catalog(path, current_variables() if variables is None else variables)
    load_own_jobs(settings.jobs)
    check_schedules(catalog.schedules, str(path))
    return catalog


def variables_in(catalog: Catalog, path: Path, variables: Mapping[str, str]) -> dict[str, str]:
    """The variables whose values went into the stored catalog, which a warehouse's URL does not."""
    named, stored = VARIABLE.findall(read_text(path)), catalog.to_store()
    return {name: value for name, value in variables.items() if name in named and value in stored}
