"""Procedures with no I/O. A method yields requests and the engine carries them out."""
