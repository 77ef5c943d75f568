"""Stability, disk margins and μ certificates of a sampled PID matrix on a linear model."""
