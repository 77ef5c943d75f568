"""Vendors' PID blocks by name. None has been checked on a real controller; docs/vendor-forms.md rates each.

A preset gives mode codes only where they are known. Whatever it leaves out, the site file must state.
"""

from typing import Any, Literal

_SPAN_IDEAL = {"structure": "ideal", "scaling": "span"}
_DELTAV = {"scaling": "span", "time_unit": "s", "auto": 16, "manual": 8}
_DELTAV_CASCADE = {"cascade": 32, "initialising": 2}

CASCADE_CODES = {"deltav-standard": _DELTAV_CASCADE, "deltav-series": _DELTAV_CASCADE}
"""They hold only beside the preset's own codes for auto and manual."""

BUMPS: dict[str, Literal["integral"]] = {"openplc": "integral"}
"""These have no bumpless transfer either. They stand apart from PRESETS, whose keys are in stored plans' digests."""

PRESETS: dict[str, dict[str, Any]] = {
    "siemens-pid-compact": {
        "structure": "ideal",
        "time_unit": "s",
        "scaling": "percent_per_unit",
        "auto": 3,
        "manual": 4,
    },
    "siemens-pcs7": _SPAN_IDEAL | {"time_unit": "s"},
    "rockwell-pid-independent": {"structure": "parallel", "scaling": "span", "time_unit": "s"},
    "rockwell-pid-dependent": _SPAN_IDEAL | {"time_unit": "min", "period_unit": "s"},
    "rockwell-pide-independent": {"structure": "parallel", "scaling": "span", "time_unit": "min", "period_unit": "s"},
    "rockwell-pide-dependent": _SPAN_IDEAL | {"time_unit": "min", "period_unit": "s"},
    "deltav-standard": _DELTAV | {"structure": "ideal"},
    "deltav-series": _DELTAV | {"structure": "series"},
    "honeywell": {"scaling": "span", "time_unit": "min"},
    "yokogawa-centum": _SPAN_IDEAL | {"proportional": "band", "time_unit": "s"},
    "codesys": {"structure": "ideal", "time_unit": "s"},
    "openplc": {"structure": "ideal", "time_unit": "s"},
}
