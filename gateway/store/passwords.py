"""Argon2id password hashes. Each call takes 64 MiB and a fraction of a second, so keep it off the event loop."""

import unicodedata

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from gateway.errors import InputError

SHORTEST, LONGEST = 12, 256
# One lane, so that a login never takes more than one core from the guards.
HASHER = PasswordHasher(time_cost=3, memory_cost=64 * 1024, parallelism=1)


def _encoded(password: str) -> bytes:
    """Terminals and browsers may compose the same accented letter differently."""
    return unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")


def hash_password(password: str) -> str:
    if not SHORTEST <= len(password) <= LONGEST or not password.isprintable():
        raise InputError(f"a password needs {SHORTEST} to {LONGEST} printable characters")
    return HASHER.hash(_encoded(password))


def matches(stored: str | None, password: str) -> bool:
    """Does the same work without a stored hash, so that its time does not tell which users exist."""
    if stored is None:
        HASHER.hash(_encoded(password))
        return False
    try:
        return HASHER.verify(stored, _encoded(password))
    except (VerificationError, InvalidHashError):
        return False
