"""An OPC UA connection, and its node ids."""

import base64
import re
import uuid
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from gateway.site.tags import Place, Tag
from gateway.tables import Flag, Name, Seconds, SecondsOrZero, Table, Whole

NODE_ID = re.compile(r"(?:ns=([0-9]+);|nsu=([^;]+);)?([isgb])=(.+)", re.DOTALL)
PASSWORD_KEYS = {"user", "password_env", "password_file"}
CERTIFICATE_KEYS = {
    "policy", "mode", "certificate", "private_key", "server_certificate", "trust_folder", "user_certificate",
    "user_private_key",
}  # fmt: skip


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
    standby_url: str | None = None
    """The other server of a redundant pair. Whichever of the two is active is used."""
    min_service_level: Annotated[Whole, Field(ge=0, le=255)] = 200
    """A server that reports less is taken for a standby."""
    insecure: Flag = False
    allow_plain_password: Flag = False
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
    busy_time: SecondsOrZero = 3.0
    """How long the server may answer that it is busy, after a write."""
    max_nodes_per_read: Annotated[Whole, Field(ge=1)] = 500

    @field_validator("url", "standby_url")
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
            refused = CERTIFICATE_KEYS | (set() if self.allow_plain_password else PASSWORD_KEYS)
            if keys := sorted(self.model_fields_set & refused):
                hint = "; if the server offers nothing better, set allow_plain_password = true"
                raise ValueError(
                    f"insecure = true protects nothing, so it cannot go with {', '.join(keys)}"
                    + (hint if PASSWORD_KEYS.issuperset(keys) else "")
                )
            return self
        if not (self.certificate and self.private_key):
            raise ValueError(
                "needs certificate and private_key, which `tunegate cert create` makes; "
                "or set insecure = true to go without encryption"
            )
        if bool(self.server_certificate) == bool(self.trust_folder):
            raise ValueError("needs either server_certificate or trust_folder, to know the server from an impostor")
        if bool(self.user_certificate) != bool(self.user_private_key):
            raise ValueError("user_certificate and user_private_key go together")
        if self.user and self.user_certificate:
            raise ValueError("takes either user or user_certificate, not both")
        if self.user and self.mode == "Sign":
            raise ValueError('a password needs mode = "SignAndEncrypt", or it could travel in clear')
        return self

    @model_validator(mode="after")
    def _whole_login(self) -> Self:
        if bool(self.password_env) + bool(self.password_file) != bool(self.user):
            raise ValueError("user goes with exactly one of password_env and password_file")
        if self.allow_plain_password and not (self.insecure and self.user):
            raise ValueError("allow_plain_password goes with insecure = true and a user")
        return self

    @property
    def warnings(self) -> list[str]:
        plain = (
            f"The password of user {self.user!r} goes to {self.url} without encryption. "
            "Anyone on that network can read it, and then write to the controller."
        )
        return [plain] if self.allow_plain_password else []

    @property
    def servers(self) -> list[Self]:
        """One connection for each server of a redundant pair, or else just this one."""
        return [self.model_copy(update={"url": url}) for url in (self.url, self.standby_url) if url]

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

    def places(self, tag: Tag) -> set[Place]:
        """The node, its member or element, or each of a field's bits."""
        members = tag.member.split(".") if tag.member else ()
        place = (*self.locate(tag), *members, *(() if tag.index is None else (f"[{tag.index}]",)))
        return {(*place, bit) for bit in tag.bit_numbers} or {place}

    def check_tag(self, tag: Tag, *, written: bool = False) -> None:
        """Raises ValueError. Only the server knows whether a node can be written."""
        self.locate(tag)
        if tag.texts and (tag.bit is not None or (tag.scale, tag.offset) != (1, 0)):
            raise ValueError("holds text, by form.auto and form.manual, so it takes no bit, scale or offset")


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
