"""The small site as a cascade."""

from tests.support.sites import small_site

CASCADE, INITIALISING = 2, 9


def cascade_site(*, back_initialisation=False, initialising=False, scaled=False, **keys):
    """`heat` feeds `flow`. The keywords are `small_site`'s. If scaled, an output of 25 asks for a flow of 50."""
    data = small_site(2, **keys)
    unit = data["unit"][0]
    (flow, heat), per_output = unit["loop"], 2.0 if scaled else 1.0
    flow["form"] = {"cascade": CASCADE}
    heat |= {"feeds": "flow", "form": {"initialising": INITIALISING} if initialising else {}}
    if scaled:
        heat |= {"feed_scaling": "span", "op_span": [0.0, 100.0]}
        flow["pv_span"] = [0.0, 200.0]
    heat["relay_step"] /= per_output
    unit["simulator"] |= {
        "back_initialisation": back_initialisation,
        "op": [40.0, 50.0 / per_output],
        "kp": [0.25, 0.35 / per_output],
        "ki": [0.12, 0.04 / per_output],
        "element": [
            {"pv": "flow", "op": "flow", "gain": 2.0, "lags": [2.0], "delay": 0.5},
            {"pv": "heat", "op": "heat", "gain": per_output, "lags": [8.0], "delay": 1.0},
        ],
    }
    return data
