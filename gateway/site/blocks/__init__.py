"""Block types: a controller block described once, and the many loops that are instances of it."""
