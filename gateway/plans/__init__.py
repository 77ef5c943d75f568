"""Procedures with no I/O. A plan yields requests and the engine carries them out."""
