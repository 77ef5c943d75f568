"""Where log lines go, and their format."""

import logging
import sys
from typing import Any

import structlog

from gateway.app.streams import never_wait_for


def configure_logging(level: str, *, daemon: bool = False) -> None:
    """One JSON object a line on standard error, the libraries' messages included."""
    if daemon:
        never_wait_for("stderr")
    logging.captureWarnings(daemon)
    shared: list[Any] = [structlog.processors.add_log_level, structlog.processors.TimeStamper(fmt="iso")]
    render: list[Any] = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    structlog.configure(
        processors=[*shared, *render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    handler = logging.StreamHandler()
    strip = structlog.stdlib.ProcessorFormatter.remove_processors_meta
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(foreign_pre_chain=shared, processors=[strip, *render]))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
