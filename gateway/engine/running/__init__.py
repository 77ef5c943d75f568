"""Carries out a method: preflight, sampling, guards and workers. It writes only through `writing`."""
