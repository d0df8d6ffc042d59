"""A workbook's sheet as lines of CSV, one for each row that has a filled cell."""

import csv
import io
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Callable, Generator
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import BinaryIO

from billing.errors import suggestion
from billing.imports.files.formats import first_lines
from billing.imports.files.text import empty, first_bytes, unreadable
from billing.imports.files.values import ERROR

_PROGRAM = Path(__file__).with_name("workbook_cells.py")


def is_workbook(file: BinaryIO) -> bool:
    return first_bytes(file).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


class _Cells:
    """A workbook's filled cells, on disk for as long as one of its sheets is in use."""

    def __init__(self, file: BinaryIO, only: str | None) -> None:
        with tempfile.TemporaryDirectory() as folder:
            workbook, database = Path(folder, "workbook"), Path(folder, "cells")
            with workbook.open("wb") as copy:
                shutil.copyfileobj(file, copy)
            # Without -P, the modules beside the program would hide Python's own, such as `numbers`.
            command = [sys.executable, "-P", str(_PROGRAM), str(workbook), str(database)]
            done = subprocess.run([*command, *filter(None, [only])], capture_output=True)
            if done.returncode:
                cause = done.stdout.decode().strip(". \n") or "its reader was stopped"
                raise unreadable(f"The file is a workbook that cannot be opened: {cause}.")
            # An open file outlives its folder.
            self.db = sqlite3.connect(database, check_same_thread=False)
        weakref.finalize(self, self.db.close)


class Sheet:
    def __init__(self, cells: _Cells, id: int, name: str) -> None:
        self._cells, self._id, self.name = cells, id, name
        used = cells.db.execute("SELECT DISTINCT col FROM cells WHERE sheet = ? ORDER BY 1", (id,))
        # Empty columns are left out, so a stray cell widens each row by one.
        self._places = {col: place for place, (col,) in enumerate(used)}
        (self.size,) = cells.db.execute(
            "SELECT count(*) FROM cells WHERE sheet = ?", (id,)
        ).fetchone()

    def lines(self) -> Generator[tuple[int, str], None, None]:
        filled = self._cells.db.execute(
            "SELECT row, col, text FROM cells WHERE sheet = ? ORDER BY row, col", (self._id,)
        )
        for number, row in groupby(filled, itemgetter(0)):
            cells = [""] * len(self._places)
            for _, col, text in row:
                cells[self._places[col]] = ERROR if text is None else text
            # A comment has no other cells, in a sheet as in a file.
            if cells[0].startswith("#") and not any(cells[1:]):
                continue
            line = io.StringIO()
            csv.writer(line).writerow(cells)
            yield number, line.getvalue()


def find_sheet(
    file: BinaryIO, name: str | None, has_header: Callable[[list[tuple[int, str]]], bool]
) -> Sheet:
    """The sheet of that name, or else the one whose first lines have the header."""
    cells = _Cells(file, name)
    listed = cells.db.execute("SELECT id, name, visible FROM sheets").fetchall()
    sheets = [Sheet(cells, id, n) for id, n, visible in listed if (n == name if name else visible)]
    if name and not sheets:
        hint = suggestion(name, [each for _, each, _ in listed])
        raise unreadable(f"--sheet: the workbook has no sheet {name!r}. {hint}")
    if not sheets:
        raise unreadable("The file is a workbook with no visible sheet. Name one with --sheet.")
    if len(sheets) < len(listed) and not any(sheet.size for sheet in sheets):
        raise empty(f"The sheet {name!r}" if name else "Every visible sheet")
    fitting = [sheet for sheet in sheets if has_header(first_lines(sheet.lines()))]
    if len(fitting) > 1:
        names = ", ".join(repr(sheet.name) for sheet in fitting)
        raise unreadable(f"The sheets {names} all have the header. Import each with --sheet.")
    return fitting[0] if fitting else max(sheets, key=lambda sheet: sheet.size)
