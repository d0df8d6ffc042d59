"""Usage as people read it: a summary, a history, a breakdown, and the raw events."""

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
