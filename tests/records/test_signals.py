"""Sample time, time range, modes, and loops found by name."""

import numpy as np
import pytest

from gateway.errors import InputError
from gateway.records.loops import find_loop, find_loops
from gateway.records.naming import LoopColumns
from gateway.records.options import ReadOptions
from gateway.records.reading import read_record
from tests.records.test_reading import ROWS, VALUES, assert_clean, local_table, table


@pytest.mark.parametrize("step", ["30", "0,5 min", "30000ms", "T#30s"])
@pytest.mark.parametrize(
    "text",
    [table("PV,OP", "{pv},{op}"), table(row="{n},{pv},{op}"), table(row="{d},{pv},{op}", rows=ROWS[::-1])],
    ids=["no time", "row numbers", "newest first"],
)
def test_sample_time(saved, text, step):
    assert_clean(read_record(saved(text), ["PV", "OP"], None, ReadOptions(sample_time=step)))


@pytest.mark.parametrize(
    ("header", "stamp", "start", "end"),
    [
        ("Time", "{t}", "300", "15 min"),
        ("Time (min)", "{minutes}", "5", "15"),
        ("Time", "{epoch}", "1700000300", "0:15:00"),
        ("Time", "{d}", "2024-03-14 23:55", "00:05"),
        ("Time", "{d}", "300", "2024-03-15T00:05:00"),
        ("Time", "{d:%m/%d/%y %H:%M:%S}", "3/14/24 11:55 PM", "03/15/24 00:05:00"),
        ("Time", "{d}+01:00", "23:55:00", "2024-03-15 00:05"),
        ("Time", "{d}+01:00", "2024-03-14 22:55Z", "0.25h"),
        ("Time", "{d:%H:%M:%S}", "23:55:00", "00:05:00"),
    ],
)
def test_a_time_range(saved, header, stamp, start, end):
    path = saved(table(f"{header},PV,OP", stamp + ",{pv},{op}"))
    record = read_record(path, ["PV", "OP"], None, ReadOptions(start=start, end=end))
    np.testing.assert_allclose(record.values, VALUES[10:31])
    assert (record.start, record.times[0], record.times[-1]) == (300, 0, 600)


def test_a_range_after_a_clock_change(saved):
    path = saved(local_table("2024-03-30 23:00", "Europe/Berlin"))
    assert read_record(path, ["PV"], None, ReadOptions(start="2024-03-31 04:00")).start == 3 * 3600


def test_a_range_starts_with_the_last_stored_value(saved):
    record = read_record(saved("t,PV,OP\n0,1,7\n1,2,\n2,3,8\n"), ["PV", "OP"], None, ReadOptions(start="1"))
    assert record.values.tolist() == [[2, 7], [3, 8]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_time": "0"}, "--sample-time '0'"),
        ({"sample_time": "nan"}, "--sample-time 'nan'"),
        ({"start": "noon"}, "--from 'noon'"),
        ({"end": "2024-13-40 10:00"}, "--to '2024-13-40 10:00'"),
        ({"start": "2 h"}, "7200 s.*1170 s long"),
    ],
)
def test_bad_times_name_their_option(saved, options, message):
    with pytest.raises(InputError, match=message):
        read_record(saved(table(row="{d},{pv},{op}")), ["PV"], None, ReadOptions(**options))


@pytest.mark.parametrize(
    ("name", "cells", "auto", "expected"),
    [
        ("Mode", "AUTO,MAN,Cas,AUT IMAN,,Bad", None, [1, 0, 1, 0, np.nan, np.nan]),
        ("Mode", "1,0,1.0", None, [1, 0, 1]),
        ("FIC.Manual", "TRUE,false", None, [0, 1]),
        ("Mode", "AUTO,#N/A,n.a.,Scan Off,MAN", None, [1, np.nan, np.nan, np.nan, 0]),
        ("Mode", "1,I/O Timeout,0,-9999", None, [1, np.nan, 0, np.nan]),
        ("FIC.Manual", "On,Bad,Off", None, [0, np.nan, 1]),
        ("Mode", "8,Bad,16", "16", [0, np.nan, 1]),
        ("Mode", "16,8,32", None, [np.nan] * 3),
        ("Mode", "16,8,32.0", "8, 32", [0, 1, 1]),
    ],
)
@pytest.mark.parametrize("long", [False, True])
def test_modes(saved, name, cells, auto, expected, long):
    header, row = ("Time,Tag,Value", "{0},PV,5\n{0},{2},{1}") if long else (f"Time,PV,{name}", "{0},5,{1}")
    text = "\n".join([header, *(row.format(at, cell, name) for at, cell in enumerate(cells.split(",")))])
    record = read_record(saved(text), ["PV"], None, ReadOptions(auto_modes=auto), modes=[name])
    np.testing.assert_equal(record.values[:, 1], expected)


@pytest.mark.parametrize(
    "names",
    [
        "PV,OP,SP,Mode",
        "FIC1.PV (t/h),FIC1.MV,FIC1.SV,FIC1.MODE",
        "Process Value,CO [%],Setpoint,Auto/Man",
        "T1/PID1/PV.CV,T1/PID1/OUT.CV,T1/PID1/SP.CV,T1/PID1/MODE.ACTUAL",
        "CV,MV,Set point,Auto",
        "L_2_MV,L_2_OUT,L_2_WSP,L_2_Mode",
        "PV1,CV1,SP1,Mode1",
    ],
)
def test_a_loop_is_found_by_its_names(saved, names):
    path = saved(table(f"Time,{names}", "{t},{pv},{op},1,1"))
    (loop,) = find_loops(path)
    assert [loop.pv, loop.op, loop.sp, loop.mode] == names.split(",")
    assert find_loop(path) == find_loop(path, pv=loop.pv, op=None) == loop


def test_many_loops(saved):
    path = saved(table("Time,A.PV,B_PV,TI3.PV,B_OP,A.OP,B_SP", "{t},1,2,3,4,5,6"))
    assert find_loops(path) == [LoopColumns("A", "A.PV", "A.OP"), LoopColumns("B", "B_PV", "B_OP", "B_SP")]
    assert find_loop(path, pv="3") == LoopColumns("B", "3", "B_OP", "B_SP")
    with pytest.raises(InputError, match=r"r\.csv: give --pv and --op; it holds the loops A, B"):
        find_loop(path)
    path = saved(table(",A,,B,\nTime,PV,OP,PV,OP", "{t},1,2,3,4"))
    assert find_loops(path) == [LoopColumns("A", "2", "3"), LoopColumns("B", "4", "5")]
    path = saved(table("Time,Tag,Value", "{t},A.PV,1\n{t},A.OP,2"))
    assert find_loops(path) == [LoopColumns("A", "A.PV", "A.OP")]
