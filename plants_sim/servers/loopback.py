"""A simulator has no security, so it listens on this computer only."""

import ipaddress
from contextlib import suppress

from plants_sim.errors import SetupError


def require_loopback(host: str) -> None:
    with suppress(ValueError):
        if host == "localhost" or ipaddress.ip_address(host).is_loopback:
            return
    raise SetupError(f"a simulator listens only on loopback, such as 127.0.0.1, not on {host!r}")


def cannot_listen(host: str, port: int) -> SetupError:
    return SetupError(f"cannot listen on port {port} of {host}; is another simulator running there?")
