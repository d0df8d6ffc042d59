"""A mail's subject, plain text and HTML, from templates that an operator can replace."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

from jinja2 import Environment

from billing.catalog.model import Catalog
from billing.catalog.products import lacks_currency
from billing.errors import ConfigError
from billing.plumbing import formatting
from billing.plumbing.formatting import format_money
from billing.plumbing.settings import Settings
from billing.plumbing.templates import (
    BrokenTemplate,
    open_templates,
    require_folder,
    template_errors,
)
from billing.quotas.offers import Reduction, describe_reduction
from tallyd_client.events import storable

__all__ = ["BUILT_IN", "BrokenTemplate", "Rendered", "render"]

BUILT_IN = Path(__file__).with_name("templates")
MAX_SUBJECT = 200


@dataclass(frozen=True)
class Rendered:
    subject: str
    text: str
    html: str


@lru_cache(64)
def _environment(folder: Path | None, locale: str) -> Environment:
    def date(value: str) -> str:
        return formatting.format_date(datetime.fromisoformat(value), locale, "long")

    def time(value: str) -> str:
        return f"{date(value)} at {datetime.fromisoformat(value).astimezone(UTC):%H:%M} UTC"

    filters: dict[str, Any] = {
        "number": lambda value: formatting.format_number(value, locale),
        "money": lambda amount, currency: format_money(amount, currency, locale),
        "date": date,
        "time": time,
        "web_link": lambda url: url if url and url.startswith(("https://", "http://")) else None,
    }
    return open_templates(folder, BUILT_IN, filters)


def render(
    settings: Settings,
    catalog: Catalog,
    kind: str,
    account: str,
    data: Mapping[str, Any],
    name: str | None = None,
    locale: str | None = None,
) -> Rendered:
    folder, locale = settings.templates, locale or catalog.locale or formatting.DEFAULT_LOCALE
    variables = {
        "runs_out_at": None,
        "plan_quota": None,
        "can_upgrade": True,
        "seats": None,
        "addons": {},
        **data,
        "upgrade_url": settings.upgrade_link(account, data.get("suggested_plan")),
        "kind": kind,
        "account": account,
        "account_name": name or account,
        "locale": locale,
        "product": catalog.name,
        "app_url": settings.app_url,
        "enforced": settings.enforce,
        "default_plan": catalog.default_plan,
        "plan_name": catalog.plan_name,
        "addon_name": catalog.addon_name,
        "has_packs": any(
            pack.is_sold
            and pack.meter == data.get("meter")
            and not lacks_currency(catalog, [pack], data.get("billed_in"))
            for pack in catalog.packs.values()
        ),
        "meter_label": catalog.meter_label,
        "reduction": lambda each: describe_reduction(Reduction(**each), catalog, locale),
    }
    with template_errors(kind, folder, BUILT_IN):
        require_folder(folder)
        template = _environment(folder, locale).get_template(f"{kind}.txt")
        subject, _, text = template.render(variables).strip().partition("\n")
        # Folding every kind of space leaves no way to begin another header.
        subject = "".join(filter(str.isprintable, " ".join(subject.split())))[:MAX_SUBJECT]
        if not (subject and text.strip()):
            raise ConfigError(f"{template.filename}: needs the subject on line 1, then the text.")
        page = _environment(folder, locale).get_template(f"{kind}.html")
        html = page.render(variables, subject=subject)
    return Rendered(subject, storable(text.strip()) + "\n", storable(html))
