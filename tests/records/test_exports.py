"""The layouts of vendors' trend tools, and whatever a file says about its own time axis."""

import numpy as np
import pytest

from gateway.errors import InputError
from gateway.records.loops import find_loop
from gateway.records.reading import read_record
from tests.records.test_reading import RECORDED, ROWS, TIMES, assert_clean, table

MS = "{t:.0f}000"
SCOPE = "Name;Scope\nStart;133864164000000000;Friday, March 14, 2025;09:00:00\n\nName;{};Name;{}\nComment;;Comment;\n"
SCOPE += "SampleTime[ms];{2};SampleTime[ms];{2}\nSymbolName;MAIN.a;SymbolName;MAIN.b\nPort;851;Port;851\n"
SCOPE = SCOPE.replace("{};Name;{}", "{0};Name;{1}")
SCOPE_ROW = f"{MS};{{pv}};{MS};{{op}}"
LOGIX = '"Trend Name:","T"\n"Trend Tags:",2\n"Sample Period:","30 s"\n\n"Header:","Date","Time","{}","{}"'
LOGIX_ROW = '"Data","{d:%m/%d/%Y}","{d:%H:%M:%S};250","{pv}","{op}"'
WINCC = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"'
WINCC_ROW = '"Log\\PV";"{d:%d/%m/%Y %X}";{pv};1;{serial}\n"Log\\OP";"{d:%d/%m/%Y %X}";{op};1;{serial}'
WINCC_END = '"$RT_OFF$";"15/03/2024 00:10:00";0;2;0\n"$RT_COUNT$";82;;;\n'
PLAIN = "{pv},{op}"
LAYOUTS = {
    "scope": table(SCOPE.format("PV", "OP", 30000), SCOPE_ROW).replace(";", "\t") + "EOF\n",
    "scope, thinned": table(SCOPE.format("fb.PV", "fb.OP", 10), SCOPE_ROW).replace(".", ",").replace("b,", "b."),
    "logix": table(LOGIX.format("PV", "OP"), LOGIX_ROW),
    "logix with its period": table(
        LOGIX.replace("\n\n", "\nStart:,03/14/2024,23:50:00;250\nStop:,03/15/2024,00:10:00;250\n").format("PV", "OP"),
        LOGIX_ROW,
    ),
    "logix, unquoted": table(LOGIX.format("Program:Main.TIC.PV", "Program:Main.TIC.CV"), LOGIX_ROW).replace('"', ""),
    "wincc": table(WINCC, WINCC_ROW).replace(".", ",") + WINCC_END,
    "wincc trend": table("PV Time;PV ValueY;OP Time;OP ValueY", "{d};{pv};{d};{op}"),
    "trace": table("Sample;X(ms);PV;OP", f"{{n}};{MS};{{pv}};{{op}}"),
    "trace with axes": table("Sample,X [min],Y(DB.PV),Y(DB.OP)", "{n},{minutes},{pv},{op}"),
    "trace with dates": table('Trace,"""DB"".PV[%]","""DB"".OP"', "LDT#{d:%Y-%m-%d-%H:%M:%S}.000000000,{pv},{op}"),
    "counter and bare axis": table("Sample,X,PV,OP", "{n},{t},{pv},{op}"),
    "unit in a word": table("ElapsedMs,PV,OP", f"{MS},{PLAIN}"),
    "unit in a row": table("X,PV,OP\nms,bar,%", f"{MS},{PLAIN}"),
    "unit among odd units": table("Time,PV,OP\nms,Nm3 per h,open", f"{MS},{PLAIN}"),
    "unit above": table("Time unit:,ms\nTime,PV,OP", f"{MS},{PLAIN}"),
    "unit in a comment": table("# All times are in minutes\nTime,PV,OP", "{minutes},{pv},{op}"),
    "ticks": table("Time (30 s),PV,OP", "{n},{pv},{op}"),
    "unit first": table("Minutes since start,PV,OP", "{minutes},{pv},{op}"),
    "other units above": table("Last 2 hours,,\nDead time in min,3\nTag,a,b\nTime,PV,OP"),
    "a temperature setpoint": table("Time,PV,OP,T1,Ts", "{t},{pv},{op},{pv},0.03"),
    "step above": table("Sample period: 30 s\nTime,PV,OP", f"{MS},{PLAIN}"),
    "step and no time": table("# Sampling interval = 0.5 min\nPV,OP", PLAIN),
    "step and a counter": table("TIME,PV,OP,TS", "{n},{pv},{op},30"),
    "step and seconds": table("Time,PV,OP,ts", "{t},{pv},{op},30"),
    "no seconds": table(row="{d:%d/%m/%y %H:%M},{pv},{op}"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_needs_no_options(saved, name):
    path = saved(LAYOUTS[name])
    assert_clean(read_record(path, ["PV", "OP"], None))
    loop = find_loop(path)
    assert_clean(read_record(path, [loop.pv, loop.op], None))


@pytest.mark.parametrize("row", ["{t:.0f},50.{n:03},40", "{t:.0f};50.{n:03};40.000", "{t:.0f};50,{n:03};40,000"])
def test_three_decimals(saved, row):
    record = read_record(saved(table(row[7].join(["Time", "PV", "OP"]), row)), ["PV", "OP"], None)
    assert record.values[17].tolist() == [50.017, 40]


def test_wincc_validity_and_day_count(saved):
    rows = "".join(f"PV;x;5;{int(t != 30)};{45730e6 + t / 0.0864:.4f}\n" for t in TIMES)
    record = read_record(saved(f"{WINCC}\n{rows}"), ["PV"], "Time_ms")
    np.testing.assert_allclose(record.times, TIMES)
    assert np.flatnonzero(np.isnan(record.values)).tolist() == [1]


def test_tags_in_turn_are_not_taken_for_rounded_times(saved):
    path = saved(table("Time,PV", "{n},{pv}\n{n},{op}", ROWS))
    with pytest.raises(InputError, match="--tag-column"):
        read_record(path, ["PV"], None)


def test_a_setpoint_is_not_taken_for_the_time(saved):
    with pytest.raises(InputError, match="--sample-time"):
        read_record(saved(table("SP,PV,OP", "{op},{pv},{op}")), ["PV", "OP"], None)


@pytest.mark.skipif(not RECORDED.is_dir(), reason="the plant records are absent")
@pytest.mark.parametrize(
    ("pattern", "step"),
    [
        ("faults/twincat_scope.csv", 1),
        ("faults/logix_trend.csv", 1),
        ("faults/three_decimals.csv", 1),
        ("faults/wincc.csv", 1),
        ("faults/tia_trace.csv", 1),
        ("plant/sacac/sensor-F-*", 20),
        ("plant/sacac/other-L-*", 2),
        ("plant/sacac/quantisation-F-*", 10),
        ("plant/sacac/stiction-P-oilgas-bacci*", 12),
        ("plant/sacac/tuning-F-chemical-DB-2-*", 1),
        ("plant/refinery/sticky/*FIC46005_0902*", 10),
    ],
)
def test_recorded_exports(pattern, step):
    record = read_record(min(RECORDED.glob(pattern)), ["PV", "OP"], None)
    np.testing.assert_allclose(np.diff(record.times), step)
    assert np.isfinite(record.values).all()
