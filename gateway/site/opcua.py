"""An OPC UA connection, and its node ids."""

import base64
import re
import uuid
from typing import Annotated, Literal, NamedTuple
from urllib.parse import unquote, urlsplit

from pydantic import Field, field_validator

from gateway.site.base import Flag, Seconds, Table, Whole
from gateway.site.tags import Tag

NODE_ID = re.compile(r"(?:ns=([0-9]+);|nsu=([^;]+);)?([isgb])=(.+)", re.DOTALL)


class NodeAddress(NamedTuple):
    namespace: int | str
    """An index, or a URI whose index the server chooses."""
    identifier: int | str | uuid.UUID | bytes


class OpcUaConnection(Table):
    protocol: Literal["opcua"]
    url: str
    insecure: Flag = False
    timeout: Seconds = 4.0
    max_nodes_per_read: Annotated[Whole, Field(ge=1)] = 500

    @field_validator("url")
    @classmethod
    def _opc_scheme(cls, url: str) -> str:
        if not url.startswith("opc.tcp://"):
            raise ValueError("must start with opc.tcp://")
        parts = urlsplit(url)
        if "@" in parts.netloc:
            raise ValueError("must not hold a user name or password, which would show in logs")
        if not parts.hostname or parts.port == 0:
            raise ValueError("needs a host and a usable port, as in opc.tcp://plc.example:4840")
        return url

    @property
    def endpoint(self) -> tuple[str, int]:
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or 4840

    def reaches(self, tag: Tag) -> bool:
        return tag.node is not None

    def locate(self, tag: Tag) -> NodeAddress:
        """A text identifier is kept verbatim. Raises ValueError."""
        if tag.node is None:
            raise ValueError("has no node, which opcua needs")
        match = NODE_ID.fullmatch(tag.node)
        if not match:
            raise ValueError(f"{tag.node!r} is not a node id such as ns=3;s=Kp, ns=3;i=7 or nsu=urn:plc;s=Kp")
        index, uri, kind, text = match.groups()
        if int(index or 0) > 65535:
            raise ValueError(f"{tag.node!r} has a namespace index above 65535")
        try:
            return NodeAddress(unquote(uri) if uri else int(index or 0), _identifier(kind, text))
        except ValueError:
            expected = {"i": "a whole number below 2³²", "g": "a GUID", "b": "base64 text"}[kind]
            raise ValueError(f"{tag.node!r} needs {expected} after {kind}=") from None

    def check_tag(self, tag: Tag, *, written: bool = False) -> None:
        """Raises ValueError. Only the server knows whether a node can be written."""
        self.locate(tag)


def _identifier(kind: str, text: str) -> int | str | uuid.UUID | bytes:
    if kind == "s":
        return text
    if kind == "g":
        return uuid.UUID(text)
    if kind == "b":
        return base64.b64decode(text, validate=True)
    if not 0 <= int(text) < 2**32:
        raise ValueError(text)
    return int(text)
