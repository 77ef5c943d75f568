"""An outlook as the page's script shows it: plain text, and curves."""

from typing import Any

from gateway.engine.documents import Plan
from gateway.methods.what_if.outlook import Outlook
from gateway.web.what_if.words import figures_of, label_of, margin_of
from gateway.web.wording.terms import amount, time_scale


def view_of(outlook: Outlook, plan: Plan) -> dict[str, Any]:
    per, unit = time_scale(outlook.times[-1], plan.time_unit)
    loops = [
        {
            "fields": [
                {"name": each.name, "label": label_of(each, plan), "running": f"{each.running:.4g}"}
                | {"value": f"{each.value:.4g}"}
                for each in outlook.faceplate
                if each.loop == i
            ],
            "figures": figures_of(loop, expected),
            "captions": {
                "setpoint": f"Setpoint step of {amount(outlook.setpoint_steps[i], loop.pv_unit, digits=3)}",
                "load": f"Load step worth {amount(outlook.load_steps[i], loop.op_unit, digits=3)} of output",
            },
            "before": outlook.before[i].to_json(),
            "after": outlook.after[i].to_json() if outlook.after else None,
        }
        for i, (loop, expected) in enumerate(zip(plan.loops, outlook.prediction.loops, strict=True))
    ]
    return {
        "margin": margin_of(outlook),
        "obstacle": outlook.obstacle,
        "warning": outlook.warning,
        "duration": outlook.times[-1] / per,
        "times": [time / per for time in outlook.times],
        "time_unit": unit,
        "loops": loops,
    }
