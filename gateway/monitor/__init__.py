"""Watches every loop between sessions. Nothing here writes to a controller."""
