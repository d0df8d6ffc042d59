"""Which column gives which field."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import lru_cache

from billing.imports.files.text import unreadable

IGNORE = "ignore"
# A file's titles, each with the filled cells of its first rows.
Sample = Mapping[str, list[str]]


@lru_cache(256)
def normalise_title(title: str) -> str:
    return re.sub(r"[\W_]", "", title).casefold()


@dataclass(frozen=True)
class Layout:
    """The fields of one kind of file."""

    # What a row is, as in "an event".
    noun: str
    fields: tuple[str, ...]
    required: tuple[str, ...]
    # Other titles, bare, and the field that each gives.
    titles: Mapping[str, str]
    # A row may stop short of these, or say NULL. Without any other, it would be misread.
    dispensable: frozenset[str]
    identifiers: frozenset[str]
    times: tuple[str, ...]
    quantities: tuple[str, ...] = ()
    # While such a field is absent, an unknown column whose title matches may have been meant.
    suspects: Mapping[str, str] = field(default_factory=dict)
    # A field that completes another, and stands for it where that one is absent.
    completes: Mapping[str, str] = field(default_factory=dict)
    # Fields that an option gives for every row, so that the file needs no column for them.
    supplied: frozenset[str] = frozenset()
    # What to do about a file in which no header is found.
    advice: str = ""

    def fits(self, titles: Sequence[str]) -> bool:
        known = set(self.names(titles)) - {None}
        return bool(known) and (known | self.supplied).issuperset(self.required)

    def renamed(self, columns: Mapping[str, str]) -> "Layout":
        known = (*self.fields, *self.completes)
        for title, name in columns.items():
            if name not in (*known, IGNORE):
                raise unreadable(
                    f"--column {title}: must be one of {', '.join(known)} or {IGNORE}."
                )
        titles = {normalise_title(name): name for name in known} | dict(self.titles)
        return replace(
            self, titles=titles | {normalise_title(t): name for t, name in columns.items()}
        )

    def names(self, titles: Sequence[str]) -> list[str | None]:
        """The field that each title gives, or None if it is unknown."""
        names = [self.titles.get(normalise_title(title)) for title in titles]
        for part, whole in self.completes.items():
            if part in names and whole not in names:
                names = [whole if name == part else name for name in names]
        return names

    def columns(self, line: int, titles: Sequence[str]) -> list[str]:
        """Each column's field. An unknown one is ignored, unless its absence may do harm."""
        names = self.names(titles)
        absent = [name for name in self.fields if name not in (*names, *self.supplied)]
        for title, name in zip(titles, names, strict=True):
            if name not in (None, IGNORE) and names.count(name) > 1:
                raise unreadable(
                    f"Line {line}: more than one column gives {name}. Leave one out, like this: "
                    f"--column '{title}={IGNORE}'."
                )
            if (
                name is None
                and normalise_title(title)
                and (meant := self._meant(normalise_title(title), absent))
            ):
                others = [t for t, n in zip(titles, names, strict=True) if n is None and t != title]
                listed = ", ".join(repr(other) for other in others[:20] if other)
                raise unreadable(
                    f"Line {line}: the column {title!r} is not known, and there is no {meant}. "
                    f"Give --column '{title}={meant}' or --column '{title}={IGNORE}'."
                    + f" Other unknown columns: {listed}."
                    * bool(listed)
                )
        return [name or IGNORE for name in names]

    def _meant(self, title: str, absent: list[str]) -> str | None:
        suspected = [n for n in absent if n in self.suspects and re.search(self.suspects[n], title)]
        return next(iter(get_close_matches(title, absent, 1, 0.7) or suspected), None)
