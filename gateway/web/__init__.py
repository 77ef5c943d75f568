"""The HTTP API, console, report and metrics."""
