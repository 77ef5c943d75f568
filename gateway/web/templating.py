"""The templates that the console and the report share. Everything is escaped unless marked otherwise."""

from datetime import datetime
from importlib.util import find_spec
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from gateway.web.wording import advice as advice_wording
from gateway.web.wording import measured, predicted, sheets
from gateway.web.wording import plan as plan_wording
from gateway.web.wording import terms as wording

_plotly = find_spec("plotly")
assert _plotly and _plotly.origin
STATIC_FILES = {path.name: path for path in (Path(__file__).parent / "static").iterdir()}
STATIC_FILES["plotly.js"] = Path(_plotly.origin).parent / "package_data" / "plotly.min.js"


def _moment(stamp: str) -> Markup:
    """In UTC. The console's script shows it in the browser's zone instead."""
    shown = datetime.fromisoformat(stamp).strftime("%Y-%m-%d %H:%M:%S UTC")
    return Markup('<time datetime="{}">{}</time>').format(stamp, shown)


environment = Environment(
    loader=PackageLoader("gateway.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
environment.globals |= {"wording": wording, "plan_wording": plan_wording, "measured": measured, "predicted": predicted}
environment.globals["advice_wording"] = advice_wording
environment.filters |= {"moment": _moment, "amount": wording.amount, "span": wording.span, "change": sheets.change}
