"""What the programs that open a state folder share."""

import getpass

DAEMON_LOCK = "daemon.lock"


def local_actor() -> str:
    try:
        return f"local:{getpass.getuser()}"
    except (KeyError, OSError):
        return "local"
