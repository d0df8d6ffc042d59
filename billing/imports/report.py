"""What an import keeps track of: bad lines, warnings, and the keys that its file has had so far."""

import sqlite3
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from billing.plumbing.tally import SHOWN


@dataclass(frozen=True)
class BadLine:
    """A line that is skipped."""

    line: int
    error: str


@dataclass(frozen=True)
class LineWarning:
    """A line that is imported, but perhaps not as it was meant."""

    line: int
    warning: str


Remark = BadLine | LineWarning
# Called after each batch, with the number of its rows and the remarks about them.
AfterBatch = Callable[[int, list[Remark]], object]


def warn_or_reject(line: int, what: str, outcome: str, *, strict: bool) -> Remark:
    return BadLine(line, what) if strict else LineWarning(line, f"{what}, so {outcome}")


@dataclass
class Report:
    """The fields that every import's result has."""

    bad: int = 0
    first_bad_lines: list[BadLine] = field(default_factory=list)
    warnings: int = 0
    first_warnings: list[LineWarning] = field(default_factory=list)
    encoding: str = "utf-8"
    ignored_columns: list[str] = field(default_factory=list)
    dry_run: bool = False

    def note(self, remarks: Iterable[Remark]) -> None:
        for remark in remarks:
            if isinstance(remark, BadLine):
                self.bad += 1
                self.first_bad_lines += [remark] * (self.bad <= SHOWN)
            else:
                self.warnings += 1
                self.first_warnings += [remark] * (self.warnings <= SHOWN)


class Seen:
    """The keys that a file has had so far, each with a number."""

    def __init__(self) -> None:
        # A nameless database is a temporary file, which keeps memory bounded.
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE seen (key PRIMARY KEY, value) WITHOUT ROWID")

    def get(self, key: str | bytes) -> int | None:
        found = self._db.execute("SELECT value FROM seen WHERE key = ?", (key,)).fetchone()
        return int(found[0]) if found else None

    def put(self, key: str | bytes, value: int) -> None:
        self._db.execute("INSERT OR REPLACE INTO seen VALUES (?, ?)", (key, value))

    def count(self, key: str | bytes) -> int:
        """How often the key has been counted, this time included."""
        if self._db.execute("INSERT OR IGNORE INTO seen VALUES (?, 1)", (key,)).rowcount:
            return 1
        self.put(key, times := (self.get(key) or 0) + 1)
        return times

    def close(self) -> None:
        self._db.close()
