"""Finds the OPC UA connection that a command is pointed at."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gateway.errors import InputError
from gateway.site.loading import locate, read_toml, validate
from gateway.site.opcua import OpcUaConnection
from gateway.tables import Table

Source = Annotated[str, typer.Argument(metavar="SITE|URL", help="A site file, or opc.tcp://HOST:PORT.")]
ConnectionName = Annotated[
    str | None, typer.Option("--connection", metavar="NAME", help="Which one, if the site file has several.")
]


class _Connections(Table):
    connection: dict[str, OpcUaConnection]


def is_url(source: str) -> bool:
    return "://" in source


def from_options(url: str, keys: dict[str, Any]) -> OpcUaConnection:
    table = {"protocol": "opcua", "url": url} | keys
    return validate(_Connections, {"connection": {"options": table}}, Path("command line")).connection["options"]


def from_site_file(source: str, name: str | None) -> OpcUaConnection:
    """Reads that connection alone, so that the rest of the file may be unfinished."""
    file = locate(Path(source))
    tables = read_toml(file).get("connection")
    offered = {
        key: table
        for key, table in (tables.items() if isinstance(tables, dict) else ())
        if isinstance(table, dict) and table.get("protocol") == "opcua"
    }
    if not offered:
        raise InputError(f"{file}: has no connection with protocol opcua")
    if name is None and len(offered) == 1:
        (name,) = offered
    if name is None or name not in offered:
        raise InputError(f"{file}: choose one of {', '.join(offered)} with --connection")
    return validate(_Connections, {"connection": {name: offered[name]}}, file).connection[name]
