"""Reports: an account's usage, the export of its raw events, and revenue."""

from billing.reports.usage import (
    Breakdown,
    BreakdownRow,
    History,
    HistoryRow,
    MeterUsage,
    Summary,
    breakdown,
    history,
    summary,
)

__all__ = [
    "Breakdown",
    "BreakdownRow",
    "History",
    "HistoryRow",
    "MeterUsage",
    "Summary",
    "breakdown",
    "history",
    "summary",
]
