"""When each job is next due."""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache

from cronsim import CronSim, CronSimError

from billing.catalog.model import Catalog
from billing.errors import BillingError, ConfigError
from jobs import find_job, job_names
from schedules.timetable import TIMETABLE


def cron_lines(catalog: Catalog) -> dict[str, str]:
    lines = TIMETABLE | catalog.schedules
    # The catalog may come from a newer build, with a job that this one lacks.
    return {
        job: line for job, line in lines.items() if line.lower() != "off" and job in job_names()
    }


@lru_cache(maxsize=256)
def _first_after(line: str, moment: datetime) -> datetime:
    return next(CronSim(line, moment))


def next_due(line: str, claimed_at: datetime | None, now: datetime) -> datetime:
    """When a job is next due: at once if it never ran, and only once for any missed ticks."""
    return now if claimed_at is None else _first_after(line, claimed_at)


def check_schedules(schedules: Mapping[str, str], origin: str) -> None:
    for name, line in schedules.items():
        try:
            job = find_job(name)
            if line.lower() != "off":
                _first_after(line, datetime(2000, 1, 1, tzinfo=UTC))
                job.parse({})
        except BillingError as error:
            raise ConfigError(f"{origin}: schedules.{name}: {error.message}") from None
        except (CronSimError, StopIteration, ValueError) as error:
            raise ConfigError(
                f"{origin}: schedules.{name}: {line!r} is neither a cron line, such as "
                f'"0 * * * *", nor "off" ({str(error) or "it never comes due"}).'
            ) from None
