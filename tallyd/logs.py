"""Logs on standard error: for people on a terminal, JSON lines elsewhere, and never a secret."""

import json
import logging
import sys
from typing import Any

import orjson
import structlog

from billing.plumbing.retry import transient_reason
from billing.plumbing.settings import Settings


def _json(_: Any, __: str, event: Any) -> str:
    try:
        return orjson.dumps(event, default=str).decode()
    except TypeError:  # A sum beyond 64 bits, or a lone surrogate.
        return json.dumps(event, default=str)


class _Forward(logging.Handler):
    """Passes the libraries' log records to structlog."""

    def emit(self, record: logging.LogRecord) -> None:
        log, text = structlog.get_logger().bind(logger=record.name), record.getMessage().strip()
        error = record.exc_info and record.exc_info[1]
        # The drivers close connections in tasks of their own, whose end nobody waits for.
        if record.name == "asyncio" and error and (reason := transient_reason(error)):
            log.warning("a connection failed in the background", reason=reason)
        else:
            log.log(min(record.levelno, logging.ERROR), text, exc_info=record.exc_info or False)


def configure_logs(settings: Settings, level: str | None = None) -> None:
    terminal = structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
    structlog.configure(
        processors=[
            structlog.contextvars.merge_contextvars,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            terminal if sys.stderr.isatty() else _json,
            lambda _, __, line: settings.redact(str(line)),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level or settings.log_level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=True,
    )
    # Below warnings, arq logs each job's arguments and the SDKs their requests.
    logging.basicConfig(handlers=[_Forward()], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
