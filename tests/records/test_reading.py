from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from gateway.errors import InputError
from gateway.records import options as limits
from gateway.records.options import ReadOptions
from gateway.records.reading import read_record

TIMES = 30.0 * np.arange(40)
VALUES = np.column_stack([1200.25 + 1.5 * (np.arange(40) % 7), np.where(TIMES < 100, 40.0, 52.5)])
ROWS = [(t, *row) for t, row in zip(TIMES.tolist(), VALUES.tolist(), strict=True)]
START = datetime.fromisoformat("2024-03-14 23:50")
RECORDED = Path(__file__).parents[3] / "shared" / "records"


def at(seconds):
    return START + timedelta(seconds=seconds)


def table(header="Time,PV,OP", row="{t},{pv},{op}", rows=ROWS):
    def fields(t, pv, op):
        others = {"minutes": t / 60, "epoch": 1.7e9 + t, "serial": 45000.99 + t / 86400, "n": int(t / 30)}
        return {"t": t, "pv": pv, "op": op, "d": at(t), "span": timedelta(seconds=t), **others}

    return "\n".join([header, *(row.format(**fields(*each)) for each in rows)]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("PV", "OP"), time=None, **options):
        (tmp_path / "r.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_record(tmp_path / "r.csv", columns, time, ReadOptions(**options))

    return read


def assert_clean(record):
    np.testing.assert_allclose(record.times, TIMES, atol=1e-3)
    np.testing.assert_allclose(record.values, VALUES)


FORMS = {
    **{name: table("Time,PV (°C),OP").encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "doubled line ends": table().replace("\n", "\r\r\n"),
    "old line ends": table().replace("\n", "\r"),
    "tabs": table().replace(",", "\t"),
    "spaces": table("# Time PV OP").replace(",", "   ").replace("# ", "#"),
    "decimal commas": table().replace(",", ";").replace(".", ","),
    "quoted decimal commas": table(row='"{t}","{pv}","{op}"').replace(".", ","),
    "thousands": table(row='{t},"{pv:,}",{op}'),
    "points for thousands": table("Time;PV;OP", "{t};{pv:,};{op}").translate(str.maketrans(".,", ",.")),
    "units in cells": table(row="{t} s,{pv} °C,{op}%"),
    "stray NUL": table("Time,PV,OP,Note", "{t},{pv},{op},x").replace("x", "\0", 1),
    "sep line": "sep=|\n" + table().replace(",", "|"),
    "titles": table("Trend, unit 3\nFrom,2024-03-14 10:00,\n2024-03-14 10:00,by,me\n\n,Plant,Plant\nTime,PV,OP\ns,K,%"),
    "comments and gaps": table(row="{t},{pv},{op},\n,,\n\n# a, b, c, d, e") + "End of report\n",
    "unit row": table("Time,PV,OP\nmin,degC,%", "{minutes},{pv},{op}"),
    "unit in header": table("t [min], pv , Op (%)", "{minutes},{pv},{op}"),
    "row numbers": table("No,OP,PV,Time", "{n},{op},{pv},{t}"),
    "newest first": table(row="{d},{pv},{op}", rows=ROWS[::-1]),
    "overlapping exports": table(rows=ROWS[:25]) + table(rows=ROWS[15:]),
    "elapsed": table(row="{span},{pv},{op}"),
    "epoch": table(row="{epoch},{pv},{op}"),
    "epoch ms": table(row="{epoch:.0f}000,{pv},{op}"),
    "serial": table(row="{serial},{pv},{op}"),
    "date and clock": table("Date,Time,PV,OP", "{d:%d.%m.%Y},{d:%H:%M:%S},{pv},{op}"),
    "long": table("Tag,Time,Value,Quality", "PV,{d},{pv},Good\nX,{d},on,Good\nOP,{d},{op},Good"),
    "long by tag": table("", "{d},PV,{pv}") + table("", "{d},OP,{op}", ROWS[::-1]),
    "own times": table("Time,PV,Time,OP", "{d},{pv},{d},{op}"),
    "names above own times": table("PV,,OP,\nTime,Value,Time,Value", "{d},{pv},{d},{op}"),
}
SPELLINGS = [
    "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S+01:00", "%m/%d/%Y %I:%M:%S %p", "%d/%m/%Y %H:%M:%S",
    "%d-%b-%y %H:%M:%S",
    "%b %d, %Y %I:%M:%S %p", "%a %b %d %H:%M:%S %Y", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S", "%d.%m.%Y %H.%M.%S",
    "%Y年%m月%d日 %H:%M:%S", "%d. März %Y %H:%M:%S,000", "%H:%M:%S", "%I:%M:%S %p", "%M:%S.0", "%H:%M:%S %d/%m/%Y",
]  # fmt: skip


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_result(read, name):
    assert_clean(read(FORMS[name]))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_date_times_across_midnight(read, spelling):
    assert_clean(read(table(row=f'"{{d:{spelling}}}",{{pv}},{{op}}')))


@pytest.mark.parametrize("title", ["", "sep=,", "Site,North", "Trend"])
def test_columns_by_number_without_a_header(read, title):
    assert_clean(read(table(title, "{op},{pv},{t}"), ["2", "1"]))


def test_a_name_settles_the_code_page(read):
    record = read(table("Время,Уровень (м),Клапан [%]").encode("cp1251"), ["Уровень", "Клапан"])
    assert_clean(record)
    assert record.units == ["м", "%"]


@pytest.mark.parametrize("when", [at, lambda t: t, lambda t: timedelta(seconds=t), lambda t: at(t).time()])
def test_workbooks(tmp_path, when):
    book = openpyxl.Workbook()
    book.active.append(["Cover"])
    sheet = book.create_sheet("Trend")
    for row in [[], [None, "Time", "PV", "OP"], *([None, when(t), pv, op] for t, pv, op in ROWS)]:
        sheet.append(row)
    book.save(tmp_path / "r.xlsx")
    assert_clean(read_record(tmp_path / "r.xlsx", ["PV", "4"], None))
    with pytest.raises(InputError, match="not one of: Sheet, Trend"):
        read_record(tmp_path / "r.xlsx", ["PV"], None, ReadOptions(sheet="Data"))
    sheet["XFD1000000"] = 1
    sheet.parent.save(tmp_path / "r.xlsx")
    with pytest.raises(InputError, match="cells in a sheet"):
        read_record(tmp_path / "r.xlsx", ["PV"], None)


@pytest.mark.parametrize("cell", ["Bad", "I/O Timeout", "", "#N/A", "inf", "-9999", "3.4e38"])
def test_bad_cells_are_gaps(read, cell):
    record = read(table(rows=[(0, cell, 40.0), *ROWS[1:]]))
    assert np.argwhere(np.isnan(record.values)).tolist() == [[0, 0]] and "line 2" in " ".join(record.notes)


@pytest.mark.parametrize(("good", "bad"), [("Good", "Uncertain"), ("192", "0"), ("0", "0x80000000")])
def test_a_quality_column_marks_its_own_tag(read, good, bad):
    text = table("Time,PV,PV Quality,OP", f"{{t}},{{pv}},{good},{{op}}").replace(f",{good},", f",{bad},", 1)
    assert np.argwhere(np.isnan(read(text).values)).tolist() == [[0, 0]]


def test_tags_keep_their_own_times(read):
    record = read("Time,PV,Time,OP\n0,1,0.5,7\n1,2,2,8\n2,3,,\n")
    np.testing.assert_equal(record.times, [0, 0.5, 1, 2])
    np.testing.assert_equal(record.values.T, [[1, np.nan, 2, 3], [np.nan, 7, np.nan, 8]])


def local_table(start, zone, spelling="%Y-%m-%d %H:%M:%S", minutes=range(0, 240, 5)):
    first = datetime.fromisoformat(start).replace(tzinfo=UTC)
    stamps = [(first + timedelta(minutes=each)).astimezone(ZoneInfo(zone)) for each in minutes]
    return "Time,PV,OP\n" + "".join(f"{stamp:{spelling}},{n},1\n" for n, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    ("start", "zone"),
    [
        ("2024-03-30 23:00", "Europe/Berlin"),
        ("2024-10-26 23:00", "Europe/Berlin"),
        ("2024-10-26 23:00", "Europe/London"),
        ("2024-11-03 04:00", "America/Chicago"),
    ],
)
def test_daylight_saving_changes(read, start, zone):
    header, *rows = local_table(start, zone).splitlines()
    texts = [local_table(start, zone, f"%Y-%m-%d %H:%M:%S{mark}") for mark in ("", "%z", " %Z")]
    for record in [*map(read, texts), read(texts[0], timezone=zone), read("\n".join([header, *rows[::-1]]))]:
        np.testing.assert_equal(record.times, 300 * np.arange(48))
        np.testing.assert_equal(record.values[:, 0], np.arange(48))


GAP_AT_A_CHANGE = local_table("2024-03-30 23:00", "Europe/Berlin", minutes=[*range(0, 100, 5), *range(150, 240, 5)])


@pytest.mark.parametrize(
    ("text", "message", "option", "last_time"),
    [
        ("Time,PV,OP\n01/02/2024,1,2\n01/03/2024,2,3\n", "line 2.*--date-order", {"date_order": "mdy"}, 86400),
        ("Time;PV;OP\n1;1,234;2\n2;1,250;3\n", "line 2.*1,234.*--decimal", {"decimal": "comma"}, 1),
        ("Time,PV,OP\n10:00,1,2\n10:01,2,3\n", "line 2.*--time-unit", {"time_unit": "min"}, 60),
        (table(row="{d:%Y-%m-%d %H:%M},{pv},{op}", rows=ROWS[:8]), "line 3.*--repeats", {"repeats": "spread"}, 210),
        (table(rows=ROWS[20:] + ROWS[:20]), "line 22.*--sort", {"sort": True}, 1170),
        (GAP_AT_A_CHANGE, "line 22.*--timezone", {"timezone": "Europe/Berlin"}, 235 * 60),
        ("Time,PV,OP,Status\n0,1,2,1\n1,1,2,0\n2,1,2,1\n", "--good-quality", {"good_quality": "1"}, 2),
        ("Time,Tag,A,B\n0,PV,1,2\n1,OP,1,2\n", "--value-column", {"value_column": "B"}, 1),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, text, message, option, last_time):
    with pytest.raises(InputError, match=f"r.csv: .*{message}"):
        read(text)
    assert read(text, **option).times[-1] == pytest.approx(last_time)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("Time,PV,OP\n", {}, "no data rows"),
        (b"PK\x03\x04broken", {}, "not a readable xlsx"),
        (table("Time,Level,OP"), {}, "no column 'PV'; its columns are: 1 Time, 2 Level"),
        (table("Time,PV,PV"), {}, "columns 2 and 3"),
        (table().replace(".", ","), {}, "line 2: has 6 cells where 3"),
        (table().replace("\n90.0,", '\n90.0,"'), {}, "line 5: a quote is not closed"),
        (table().replace("1201.75", '"1201,75"'), {}, "line 3.*decimal point"),
        (table(), {"encoding": "klingon"}, "--encoding"),
        (table(), {"timezone": "Europe"}, "--timezone"),
        ("1," * 3000, {}, "2,000 columns"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_names_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS"])
def test_size_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 30)
    with pytest.raises(InputError, match="larger than the limit"):
        read(table())


@pytest.mark.skipif(not RECORDED.is_dir(), reason="the recorded step tests are absent")
@pytest.mark.parametrize(
    ("name", "column", "rows", "last"),
    [
        ("nd_step50_run1.csv", "T1", 901, (900.02, 61.84)),
        ("byu_siso_steps_noheader.csv", "3", 571, (572.14, 339.81)),
        ("byu_mimo_steps.csv", "temperature 2", 599, (598.900186, 37.98)),
    ],
)
def test_recorded_step_tests(name, column, rows, last):
    record = read_record(RECORDED / name, [column], None)
    assert len(record.times) == rows and (record.times[-1], record.values[-1, 0]) == pytest.approx(last)
