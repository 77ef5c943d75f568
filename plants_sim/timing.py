"""Time units, and times counted in scans."""

SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "dimensionless": 1.0}


def in_scans(time: float, scan: float) -> float:
    """Snaps to a whole number where only rounding, as in a 32-bit tag, stands in the way."""
    scans = time / scan
    return float(round(scans)) if abs(scans - round(scans)) <= 2e-7 * scans else scans
