"""The demo's processes and accounts."""
