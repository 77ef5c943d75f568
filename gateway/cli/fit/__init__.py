"""`tunegate fit`."""
