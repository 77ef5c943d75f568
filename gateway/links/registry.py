"""The ports by protocol. A new protocol is one file and one line here."""

import pkgutil
from collections.abc import Hashable, Mapping
from typing import Any

from gateway.links.port import Port
from gateway.site.connections import Connection
from gateway.site.tags import Tag

# By name, so that only the library of a protocol in use is imported.
PORTS = {
    "opcua": "gateway.links.opcua.port:OpcUaPort",
    "modbus": "gateway.links.modbus.port:ModbusPort",
}


def open_port(connection: Connection, tags: Mapping[str, Tag], lines: dict[Hashable, Any] | None = None) -> Port:
    """A port for these tags, by signal name. It is not yet connected.

    Ports that are given the same `lines`, at first empty, share a socket or serial line where their protocol does.
    """
    return pkgutil.resolve_name(PORTS[connection.protocol])(connection, tags, lines)
