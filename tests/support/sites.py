"""A small, quick site for tests."""

import itertools

import tomli_w

from tests.support.ports import free_port

UNIT = "rig"
LOOPS = ("flow", "heat")
LOOP_ROLES = ("pv", "sp", "op", "mode", "gain", "reset", "derivative", "weight", "period", "load")


def small_site(loops=1, *, protocol="opcua", paced=True, mode="auto", noise=0.01, seed=0, watchdog=None, **tuning):
    """The TOML data of unit `rig`, with loop `flow` and, as the second, `heat`, whose gain is negative.

    Both rest at pv 50 and op 40 under sluggish settings. `watchdog` is a time-out in seconds.
    The blocks are declared bumpless, so that each new setting takes one write.
    Further keywords go to [unit.tuning].
    """
    names, addresses = LOOPS[:loops], itertools.count(0, 2)

    def tag(name):
        return {"node": f"nsu=urn:tunegate:sim;s={name}", "address": next(addresses)}

    def loop(name):
        return {
            "name": name,
            "pv_limits": [30.0, 70.0],
            "op_limits": [0.0, 100.0],
            "setpoint_step": 2.0,
            "load_step": 1.0,
            "relay_step": 5.0,
            "form": {"bump": "none"},
            "tags": {role: tag(f"{name}.{role}") for role in LOOP_ROLES},
        }

    elements = [
        {"pv": "flow", "op": "flow", "gain": 2.0, "lags": [2.0], "delay": 0.5},
        {"pv": "heat", "op": "heat", "gain": -1.5, "lags": [2.5], "delay": 0.45},
        {"pv": "flow", "op": "heat", "gain": 0.3, "lags": [3.0], "delay": 0.8},
        {"pv": "heat", "op": "flow", "gain": 0.4, "lags": [2.5], "delay": 0.7},
    ]
    unit = {
        "name": UNIT,
        "connection": protocol,
        "sample": 0.1,
        "scan": 0.1,
        "hold": 15.0,
        "tuning": tuning,
        "loop": [loop(name) for name in names],
        "guards": {"write_window": 1.0},
        "tags": {"interlock": tag("interlock")},
        "simulator": {
            "plant": "linear",
            "paced": paced,
            "mode": mode,
            "seed": seed,
            "kp": [0.25, -0.35][:loops],
            "ki": [0.12, -0.15][:loops],
            "pv": [50.0] * loops,
            "op": [40.0] * loops,
            "noise": [noise] * loops,
            "element": [each for each in elements if each["pv"] in names and each["op"] in names],
            "tags": {"step": tag("step"), "identity": tag("identity")},
        },
    }
    if watchdog:
        unit["tags"] |= {"heartbeat": tag("heartbeat"), "owner": tag("owner")}
        unit["guards"]["watchdog_timeout"] = watchdog
    return {
        "version": 1,
        "name": "small",
        "time_unit": "s",
        "server": {"port": free_port()},
        "connection": {
            "opcua": {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{free_port()}", "insecure": True},
            "modbus": {"protocol": "modbus", "host": "127.0.0.1", "port": free_port(), "notation": "wire"},
        },
        "unit": [unit],
    }


def write_site(path, data):
    path.write_text(tomli_w.dumps(data), encoding="utf-8")
    return path
