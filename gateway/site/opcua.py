"""An OPC UA connection, and its node ids."""

import base64
import re
import uuid
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from gateway.site.tags import Tag
from gateway.tables import Flag, Name, Seconds, Table, Whole

NODE_ID = re.compile(r"(?:ns=([0-9]+);|nsu=([^;]+);)?([isgb])=(.+)", re.DOTALL)
PLAIN_KEYS = {"protocol", "url", "insecure", "timeout", "max_nodes_per_read"}


def _beside_site_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path) or "-----BEGIN" in str(path):
        raise ValueError("must be the path of a file, not its content")
    return ((info.context or {}).get("folder", Path()) / path).absolute()


SitePath = Annotated[Path, AfterValidator(_beside_site_file)]


class NodeAddress(NamedTuple):
    namespace: int | str
    """An index, or a URI whose index the server chooses."""
    identifier: int | str | uuid.UUID | bytes


class OpcUaConnection(Table):
    """Holds where the secrets are, never the secrets."""

    model_config = ConfigDict(hide_input_in_errors=True)

    protocol: Literal["opcua"]
    url: str
    insecure: Flag = False
    policy: Literal["Aes256Sha256RsaPss", "Aes128Sha256RsaOaep", "Basic256Sha256"] | None = None
    """By default the first of these that the server offers."""
    mode: Literal["SignAndEncrypt", "Sign"] = "SignAndEncrypt"
    certificate: SitePath | None = None
    private_key: SitePath | None = None
    server_certificate: SitePath | None = None
    trust_folder: SitePath | None = None
    user: Name | None = None
    password_env: str | None = None
    password_file: SitePath | None = None
    user_certificate: SitePath | None = None
    user_private_key: SitePath | None = None
    timeout: Seconds = 4.0
    max_nodes_per_read: Annotated[Whole, Field(ge=1)] = 500

    @field_validator("url")
    @classmethod
    def _opc_scheme(cls, url: str) -> str:
        """No message repeats the URL, which may hold a password."""
        if not url.startswith("opc.tcp://"):
            raise ValueError("must start with opc.tcp://")
        if "@" in url:
            raise ValueError("must not hold a user name or password, which would show in logs")
        parts = urlsplit(url)
        if not parts.hostname or parts.port == 0:
            raise ValueError("needs a host and a usable port, as in opc.tcp://plc.example:4840")
        return url

    @field_validator("password_env")
    @classmethod
    def _variable_name(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Z_][A-Z0-9_]*", name):
            raise ValueError("must name an environment variable in capitals, such as PLC_PASSWORD, not hold a password")
        return name

    @model_validator(mode="after")
    def _secure_unless_asked(self) -> Self:
        if self.insecure:
            if keys := sorted(self.model_fields_set - PLAIN_KEYS):
                raise ValueError(f"insecure = true protects nothing, so it cannot go with {', '.join(keys)}")
            return self
        if not (self.certificate and self.private_key):
            raise ValueError(
                "needs certificate and private_key, which `tunegate cert create` makes; "
                "or set insecure = true to go without encryption"
            )
        if bool(self.server_certificate) == bool(self.trust_folder):
            raise ValueError("needs either server_certificate or trust_folder, to know the server from an impostor")
        if bool(self.password_env) + bool(self.password_file) != bool(self.user):
            raise ValueError("user goes with exactly one of password_env and password_file")
        if bool(self.user_certificate) != bool(self.user_private_key):
            raise ValueError("user_certificate and user_private_key go together")
        if self.user and self.user_certificate:
            raise ValueError("takes either user or user_certificate, not both")
        if self.user and self.mode == "Sign":
            raise ValueError('a password needs mode = "SignAndEncrypt", or it could travel in clear')
        return self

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
