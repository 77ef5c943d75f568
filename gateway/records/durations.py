"""Units of time, and durations as people write them."""

import re

from gateway.records.stamps import DAY, HOUR

UNIT_SECONDS = {
    "ns|nanos.*": 1e-9, "[uµμ]s|micros.*": 1e-6, "ms|msecs?|millis.*": 1e-3, "s|se[ckg]s?|se[ckg][ou]nd.*": 1.0,
    "mins?|minut.*": 60.0, "h|hrs?|hours?|std|stunden?|heures?|horas?": HOUR, "d|days?|tage": DAY,
}  # fmt: skip
_NUMBER = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d{1,2})?"
_PART = re.compile(rf"({_NUMBER})\s*([^\W\d_]+)\.?\s*")


def unit_seconds(unit: str) -> float | None:
    return next((scale for name, scale in UNIT_SECONDS.items() if re.fullmatch(name, unit.lower().strip(". "))), None)


def unit_in(heading: str) -> float | None:
    """The seconds in the unit of a heading such as `X(ms)`, `Time_min`, `ElapsedMs` or `Minutes since start`."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading))
    if re.search(r"\w:\w|\w/\w+[)\]]", heading):
        return None
    places = [*re.findall(r"[(\[](\w+)[)\]]", heading), *words[-1:], *(word for word in words[:1] if len(word) > 1)]
    return next(filter(None, map(unit_seconds, places)), None)


def bare_number(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.fullmatch(rf"(?i)[-+]?{_NUMBER}", text.strip()) else None


def duration_seconds(text: str) -> float | None:
    """Seconds in `90 s`, `1,5 min`, `1h 30m` or a PLC's `T#100ms`. None for other text, a bare number included."""
    text = text.strip().lower().removeprefix("t#").removeprefix("+")
    if not text or bare_number(text) is not None or _PART.sub("", text):
        return None
    total = 0.0
    for number, unit in _PART.findall(text):
        scale = 60.0 if unit == "m" else unit_seconds(unit)
        if scale is None:
            return None
        total += float(number.replace(",", ".")) * scale
    return total
