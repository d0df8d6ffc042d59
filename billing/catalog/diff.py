"""The differences between two catalogs, key by key. It knows no key by name, but for hiding URLs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from billing.catalog.model import Catalog

Path = tuple[str, ...]


class Edit(NamedTuple):
    """A key's values as JSON. None is a key that is left out, or `"unlimited"`."""

    path: Path
    before: Any
    after: Any


def diff_catalogs(old: Catalog, new: Catalog) -> list[Edit]:
    """A list, or a table that was added or removed, is one edit. So is the order of the plans."""
    edits = list(_edits((), old, new))
    if [key for key in old.plans if key in new.plans] != [k for k in new.plans if k in old.plans]:
        edits.append(Edit(("plans",), list(old.plans), list(new.plans)))
    return edits


def _edits(path: Path, old: Any, new: Any) -> Iterator[Edit]:
    if isinstance(old, BaseModel) and isinstance(new, BaseModel):
        old, new = ({key: getattr(x, key) for key in type(x).model_fields} for x in (old, new))
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _edits((*path, key), old.get(key), new.get(key))
    elif old != new:
        yield Edit(path, _shown(path, old), _shown(path, new))


def _shown(path: Path, value: Any) -> Any:
    # A warehouse's URL may have a password written into it.
    if path[:1] == ("meters",) and path[2:] == ("source", "url"):
        return "(hidden)"
    if isinstance(value, BaseModel):
        value = value.model_dump(mode="json", exclude_defaults=True)
    if isinstance(value, dict):
        return {key: _shown((*path, key), item) for key, item in value.items()}
    if isinstance(value, list):
        return [_shown(path, item) for item in value]
    return to_jsonable_python(value)
