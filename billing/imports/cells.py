"""Text in a CSV cell: kept from being run by a spreadsheet, and read back as it was."""

import re

# What databases and data frames write for a missing value.
MISSING = frozenset({"NULL", "null", "\\N", "N/A", "#N/A", "NaN"})
# Stands for a workbook's cell that holds an error such as #DIV/0!, or a date out of all range.
ERROR = "#\ufffd"
# The label of a row that adds up the others.
SUMS = ("total", "totals", "grand total", "sum")
# What a spreadsheet makes of a long number.
ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")
_STARTS = ("=", "+", "-", "@", "'", "\uff1d", "\uff0b", "\uff0d", "\uff20", "\ufeff", "\x1a", "#")


def _needs_guard(text: str) -> bool:
    return (
        text.startswith(_STARTS)
        or text != text.strip()
        or text in MISSING
        or ROUNDED.fullmatch(text) is not None
    )


def guard(text: str) -> str:
    """An apostrophe goes before text that a spreadsheet or the import would not take as it is."""
    return f"'{text}" if _needs_guard(text) else text


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_guard(cell[1:]) else cell.strip()


def identifier(value: object) -> object:
    """Data frames write the id 7 as 7.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    return str(value) if type(value) is int else value
