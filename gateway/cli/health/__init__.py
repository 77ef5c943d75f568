"""`tunegate health`."""
