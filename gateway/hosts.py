"""Which hosts may be spoken to without TLS."""

from ipaddress import ip_address


def is_loopback(host: str) -> bool:
    """Never asks DNS, whose answer is another party's to choose."""
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False
