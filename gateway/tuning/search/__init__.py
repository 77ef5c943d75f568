"""Choosing the settings to try next."""
