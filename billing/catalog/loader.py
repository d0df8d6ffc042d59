"""Reading and checking the catalog file. Every fault is given with its place."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from billing.catalog.model import (
    MAX_STRIPE_TRIAL_DAYS,
    PATTERNS,
    Catalog,
    Grandfathered,
    Plan,
    Trial,
)
from billing.catalog.products import catalog_prices
from billing.errors import ConfigError, suggestion
from billing.plumbing.config_files import odd_character, read_text

VARIABLE = re.compile(r"\$\{(\w+)\}")


def load_catalog(path: Path, variables: Mapping[str, str]) -> Catalog:
    if not (text := read_text(path)).strip():
        raise ConfigError(f"{path}: the file is empty.")
    return parse_catalog(text, variables, str(path))


def parse_catalog(text: str, variables: Mapping[str, str], origin: str = "catalog") -> Catalog:
    try:
        document = _lower_plan_keys(_expanded(tomllib.loads(text), variables, ()))
        catalog = Catalog.model_validate(document)
        faults = _inconsistencies(catalog)
    except ValidationError as error:
        faults = [_explain(fault) for fault in error.errors()]
    except RecursionError:
        faults = ["nested too deeply"]
    except tomllib.TOMLDecodeError as error:
        faults = [_explain_syntax(str(error), text)]
    except ValueError as error:
        faults = [str(error)]
    if faults:
        raise ConfigError("\n".join(f"{origin}: {fault}" for fault in faults))
    return catalog


def expand(text: str, variables: Mapping[str, str], place: str) -> str:
    """The text with each `${NAME}` filled in. Raises ValueError if one is unset."""
    for name in VARIABLE.findall(text):
        if name not in variables:
            raise ValueError(f"{place}: the environment variable {name} is not set")
    return VARIABLE.sub(lambda found: variables[found[1]], text)


def _expanded(value: Any, variables: Mapping[str, str], place: tuple[str, ...]) -> Any:
    if place[:1] == ("meters",) and place[2:] == ("source", "url"):
        return value
    if isinstance(value, dict):
        return {key: _expanded(item, variables, (*place, key)) for key, item in value.items()}
    if isinstance(value, list):
        if place[-1] == "prices":
            value = [p for p in value if all(n in variables for n in VARIABLE.findall(str(p)))]
        return [_expanded(item, variables, place) for item in value]
    return expand(value, variables, ".".join(place)) if isinstance(value, str) else value


def _lower_plan_keys(document: dict[str, Any]) -> dict[str, Any]:
    for table in ("plans", "addons"):
        if isinstance(given := document.get(table), dict):
            document[table] = {}
            for key, each in given.items():
                if key.lower() in document[table]:
                    what = table.removesuffix("s")
                    raise ValueError(
                        f"{table}.{key}: defined twice; {what} keys ignore letter case"
                    )
                document[table][key.lower()] = each
    for section, key in ((document, "default_plan"), (document.get("trial"), "plan")):
        if isinstance(section, dict) and isinstance(section.get(key), str):
            section[key] = section[key].lower()
    return document


def _keys_at(place: Sequence[int | str]) -> list[str]:
    """The keys that the table at this place may have."""
    kind: Any = Catalog
    for step in (step for step in place if isinstance(step, str)):
        kind = get_args(kind)[1] if get_origin(kind) is dict else kind.model_fields[step].annotation
        kind = next((k for k in get_args(kind) if get_origin(kind) is not dict), kind)
    return list(kind.model_fields) if issubclass(kind, BaseModel) else []


def _explain_syntax(message: str, text: str) -> str:
    if place := re.search(r"at line (\d+), column (\d+)", message):
        line = text.split("\n")[int(place[1]) - 1]
        # The parser stops at the character, or at the start of the value that contains it.
        if odd := odd_character(line[int(place[2]) - 1 :].partition("#")[0]):
            return f"{message}. {odd}"
    return message


def _explain(fault: ErrorDetails) -> str:
    place = ".".join(str(step) for step in fault["loc"] if step != "[key]")
    given = fault["input"]
    match fault["type"]:
        case "extra_forbidden":
            key = str(fault["loc"][-1])
            if key in ("currency", "window", "default_plan", "protect_customers"):
                return f"{place}: unknown key. Put {key} at the top of the file, above any [table]."
            hint = suggestion(key, _keys_at(fault["loc"][:-1]))
            return f"{place}: unknown key. {hint}"
        case "missing":
            return f"{place}: this key is required"
        case "too_short":
            return f"{place}: at least one is required"
        case "value_error":
            return f"{place}: {fault['msg'].removeprefix('Value error, ')}"
        case "string_pattern_mismatch":
            return f"{place}: {PATTERNS[fault['ctx']['pattern']]}, not {given!r}"
        case "model_type" | "dict_type":
            return f"{place}: should be a table"
    shown = "" if isinstance(given, dict | list) else f", not {given!r}"
    return f"{place}: {fault['msg'].removeprefix('Input ')}{shown}"


def _inconsistencies(catalog: Catalog) -> list[str]:
    """Where the parts of a catalog do not fit together. The model checks each part alone."""
    checks = _reference_faults, _cost_faults, _cap_faults, _seat_faults, _credit_faults
    return [fault for check in checks for fault in check(catalog)]


def _written_terms(catalog: Catalog) -> Iterator[tuple[str, Plan | Grandfathered]]:
    """Each table that gives a plan's terms, with its place."""
    for key, plan in catalog.plans.items():
        yield f"plans.{key}", plan
        for n, old in enumerate(plan.grandfathered):
            yield f"plans.{key}.grandfathered.{n}", old


def _selling_faults(catalog: Catalog) -> Iterator[str]:
    limits = catalog.limit_names()
    for key, plan in catalog.plans.items():
        if plan.quarterly and f"{key}_quarterly" in catalog.plans:
            yield (
                f"plans.{key}_quarterly: this key clashes with plans.{key}.quarterly; rename "
                "the plan"
            )
        is_listed = any(plan.per_seat in each.limits for each in catalog.plans.values())
        if plan.per_seat in catalog.meters and not is_listed:
            yield f"plans.{key}.per_seat: {plan.per_seat!r} is a meter, and this must name a limit"
    for key, addon in catalog.addons.items():
        if catalog.find_plan(key) or key.endswith(("_quarterly", "_annual")):
            yield f"addons.{key}: this key names a plan or an interval; choose another"
        for name in addon.quotas.keys() - catalog.meters.keys():
            hint = suggestion(name, catalog.meters)
            yield f"addons.{key}.quotas.{name}: there is no meter {name!r}. {hint}"
        for name in addon.limits.keys() - limits:
            yield f"addons.{key}.limits.{name}: no plan has this limit. {suggestion(name, limits)}"


def _trial_faults(trial: Trial) -> Iterator[str]:
    if trial.start != "checkout" and trial.plan is None:
        yield 'trial.plan: this key is required, unless start is "checkout"'
    if trial.start == "checkout" and trial.days > MAX_STRIPE_TRIAL_DAYS:
        yield f"trial.days: Stripe runs a trial for at most {MAX_STRIPE_TRIAL_DAYS} days"


def _reference_faults(catalog: Catalog) -> Iterator[str]:
    if catalog.trial:
        yield from _trial_faults(catalog.trial)
    trial_plan = catalog.trial.plan if catalog.trial else None
    for place, key in (("default_plan", catalog.default_plan), ("trial.plan", trial_plan)):
        if key is not None and key not in catalog.plans:
            yield f"{place}: there is no plan {key!r}. {suggestion(key, catalog.plans)}"
    for name, meter in catalog.meters.items():
        if meter.source and meter.aggregation != "sum":
            yield f"meters.{name}.source: only a `sum` meter can have a source"
    for key, plan in catalog.plans.items():
        if key.endswith("_annual"):
            yield f"plans.{key}: KEY_ANNUAL means a plan billed yearly; give that plan `annual`"
        for n, old in enumerate(plan.grandfathered):
            if old.before in (earlier.before for earlier in plan.grandfathered[:n]):
                yield f"plans.{key}.grandfathered.{n}.before: an earlier entry has the same date"
            if old.until and old.until <= old.before:
                yield f"plans.{key}.grandfathered.{n}.until: should be later than `before`"
    for place, terms in _written_terms(catalog):
        for name in terms.quotas or ():
            if name not in catalog.meters:
                hint = suggestion(name, catalog.meters)
                yield f"{place}.quotas.{name}: there is no meter {name!r}. {hint}"
    yield from _selling_faults(catalog)
    for key, pack in catalog.packs.items():
        if pack.meter not in catalog.meters_of("sum"):
            hint = suggestion(pack.meter, catalog.meters_of("sum"))
            yield f"packs.{key}.meter: there is no `sum` meter {pack.meter!r}. {hint}"
    sold_at: dict[str, str] = {}
    for listed in catalog_prices(catalog):
        place = listed.place
        if catalog.currency in listed.offer.currencies:
            yield f"{place}.currencies.{catalog.currency}: give the catalog's currency as `amount`"
        elif listed.offer.currencies and listed.offer.amount is None:
            yield f"{place}.currencies: also give `amount`, in {catalog.currency}"
        for price in listed.offer.prices:
            if "$" in price:
                yield f"{place}.prices: write a variable as ${{NAME}}, not {price!r}"
            if sold_at.setdefault(price, place) != place:
                yield f"{place}.prices: {price} is also listed under {sold_at[price]}"


def _not_a_sum(catalog: Catalog, name: str) -> str | None:
    if name not in catalog.meters:
        return f"there is no meter {name!r}. {suggestion(name, catalog.meters)}"
    return None if name in catalog.meters_of("sum") else f"{name!r} must be a `sum` meter"


def _cost_faults(catalog: Catalog) -> Iterator[str]:
    for name, meter in catalog.meters.items():
        for paid_in in meter.costs:
            place = f"meters.{name}.costs.{paid_in}"
            if fault := _not_a_sum(catalog, name) or _not_a_sum(catalog, paid_in):
                yield f"{place}: {fault}"
            elif catalog.meters[paid_in].costs:
                yield f"{place}: {paid_in!r} has costs itself, and costs cannot be chained"
            elif catalog.meters[paid_in].source:
                yield f"{place}: {paid_in!r} has a source, which would overwrite these units"


def _seat_faults(catalog: Catalog) -> Iterator[str]:
    for place, terms in _written_terms(catalog):
        for name in terms.quotas_per_seat or ():
            here = f"{place}.quotas_per_seat.{name}"
            if name not in catalog.meters:
                yield f"{here}: there is no meter {name!r}. {suggestion(name, catalog.meters)}"
            elif (terms.quotas or {}).get(name, 0) is None:
                yield f"{here}: seats cannot add to a quota that is unlimited"
    for key, plan in catalog.plans.items():
        if not plan.per_seat and any(each.quotas_per_seat for each in plan.variants):
            yield f'plans.{key}.quotas_per_seat: the plan needs per_seat, such as per_seat = "seats"'


def _credit_faults(catalog: Catalog) -> Iterator[str]:
    for place, terms in _written_terms(catalog):
        for meter in terms.rollover or ():
            if fault := _not_a_sum(catalog, meter):
                yield f"{place}.rollover.{meter}: {fault}"
        for n, key in enumerate(gives := terms.gives or []):
            if key not in catalog.packs:
                yield f"{place}.gives: there is no pack {key!r}. {suggestion(key, catalog.packs)}"
            elif key in gives[:n]:
                yield f"{place}.gives: {key!r} is listed twice, and a pack is given only once"
    for key, pack in catalog.packs.items():
        if pack.expires_days and pack.expires_months:
            yield f"packs.{key}: give either expires_days or expires_months, not both"


def _cap_faults(catalog: Catalog) -> Iterator[str]:
    for place, terms in _written_terms(catalog):
        for n, cap in enumerate(caps := terms.caps or []):
            if fault := _not_a_sum(catalog, cap.meter):
                yield f"{place}.caps.{n}.meter: {fault}"
            elif cap.limit is None and not cap.adjustable:
                yield f"{place}.caps.{n}.limit: only an adjustable cap can be unlimited"
            elif cap.kind in (earlier.kind for earlier in caps[:n]):
                yield f"{place}.caps.{n}: an earlier cap has the same meter, per and each"
