"""Text logs as people save them give the numbers that were written, or a message with the cause."""

import dataclasses
import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rhpg_jax._files.logs import text
from rhpg_jax._files.logs.load import load_log

pytestmark = pytest.mark.filterwarnings("error")

T = np.arange(40) / 4
U = 1200 + np.arange(40) % 7 * 10.5
Y = np.arange(40) / 8 - 1.5
HEADER = "Time (s),Valve,Temp °C"
ROWS = [f"{t},{u},{y}" for t, u, y in zip(T, U, Y, strict=True)]
CLEAN = "\n".join([HEADER, *ROWS, ""])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part)) + "\n"


def table(row, header=HEADER):
    return lines(header, [row(*values) for values in zip(T, U, Y, strict=True)])


@pytest.fixture
def read(tmp_path):
    def read(content, inputs="Valve", outputs="Temp °C", **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_log(tmp_path / "log.csv", inputs, outputs, **options)

    return read


def assert_rows(log, kept=slice(None), gaps=(), dt=0.25):
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), np.column_stack([U, Y])[kept])
    assert (log.gaps, log.dt) == (gaps, dt)


SAME = {
    "clean": CLEAN,
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "commas and tabs": CLEAN.replace(",", ",\t"),
    "lined up": table(lambda t, u, y: f"{t:8} {u:9} {y:9}", "Time (s)   Valve   Temp °C"),
    "quoted decimal commas": table(lambda *row: ",".join(f'"{value}"'.replace(".", ",") for value in row)),
    "thousands commas": table(lambda t, u, y: f'{t},"{u:,}",{y}'),
    "thousands points": table(lambda t, u, y: f"{t};{u:_};{y}".replace(".", ",").replace("_", "."), "t;Valve;Temp °C"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "separator line": "sep=;\n" + GERMAN,
    "title": "Run 7, on Tuesday\n\n" + CLEAN,
    "settings": "Device,DAQ 6009\nChannels,2,2\nSamples,40,40\n2024-03-04\n" + CLEAN,
    "NumPy's header": "# " + CLEAN,
    "group names": "Clock,Input,Output\n" + CLEAN,
    "units": lines("Time,Valve,Temp °C", "ms,%,°C", [f"{1000 * t},{u},{y}" for t, u, y in zip(T, U, Y, strict=True)]),
    "unit in the name": table(lambda t, u, y: f"{t * 1e6},{u},{y}", "time_us,valve [%],TEMP  °C"),
    "units in cells": table(lambda t, u, y: f"{1000 * t} ms,{u}%,{y} °C", "t,Valve,Temp °C"),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "blank rows": lines(HEADER, ROWS[:1], "", ROWS[1:9], ",,", "  ", ROWS[9:], ",,"),
    "footer": CLEAN + "Rows,40,40\n",
    "serial monitor": "".join(f"10:15:02.123 -> {line}\n" for line in CLEAN.splitlines()),
    "units that are rare or 1": table(lambda t, u, y: f"{1000 * t},{u},{y}", "Time,Valve,Temp °C\nmsec,1,1"),
    "units that are words": table(lambda t, u, y: f"{1000 * t},{u},{y}", "Time,Valve,Temp °C\nms,turns,Kelvin"),
    "totals": CLEAN + "Total,49000,37\n",
    "message": lines(HEADER, ROWS[:9], "Heater is on", "# 3,4,5", ROWS[9:]),
    "pandas' index": table(lambda t, u, y: f"{int(4 * t)},{t},{u},{y}", "," + HEADER),
    "ragged notes": lines(HEADER + ",Note", ROWS[:5], ROWS[5] + ',"door, open\nagain"', ROWS[6] + ",a,b", ROWS[7:]),
    "notes with a number": lines(HEADER + ",Note", [row + ",ok" for row in ROWS[:-1]], ROWS[-1] + ",5"),
    "newest first": lines(HEADER, ROWS[::-1]),
    "rate in the first row": lines("n,Valve,Temp °C,fs", ROWS[0] + ",4", ROWS[1:]),
}


@pytest.mark.parametrize("case", SAME)
def test_logs_as_people_save_them(read, case):
    assert_rows(read(SAME[case]))


@pytest.mark.parametrize("above", [[], ["My run"], ["2024-03-04"], ["Run 7, Tuesday", ""], ["0,1,2"], [HEADER]])
def test_columns_by_number_keep_the_first_row(read, above):
    assert_rows(read(lines(above, ROWS), [1], "2", time=0))


@pytest.mark.parametrize(("name", "encoding"), [("温度", "gbk"), ("温度表", "cp932"), ("Нагрев", "cp1251")])
def test_names_in_a_code_page(read, name, encoding):
    log = read(CLEAN.replace("Temp °C", name).encode(encoding), outputs=name)
    assert_rows(log)
    assert log.outputs == (name,)


def test_with_semicolons_a_comma_is_the_decimal_mark(read):
    assert read("u;y\n1,250;1\n2,500;2\n", "u", "y").u.ravel().tolist() == [1.25, 2.5]


def test_a_relay_is_one_or_zero(read):
    assert read("u,y\nON,1\noff,2\nTrue,3\n", "u", "y").u.ravel().tolist() == [1, 0, 1]


@pytest.mark.parametrize("row", ["2.25,,-0.375", "2.25,#N/A,1", "2.25,1221,inf", "2.25,1221", "2.25,12,21,-0.3", "2.2"])
@pytest.mark.parametrize("time", [None, False])
def test_a_damaged_row_leaves_a_gap(read, row, time):
    with pytest.warns(UserWarning) as heard:
        log = read(lines(HEADER, ROWS[:9], row, ROWS[10:]), time=time, dt=0.25)
    assert_rows(log, np.arange(40) != 9, gaps=(9,))
    assert "line 11" in str(heard[0].message) and "1 gap, before line 12" in log.notes[-1]


def test_a_capture_that_starts_and_stops_within_a_row(read):
    rows = [f"{u},{y + 100:.3f},{y + 200:.3f}" for u, y in zip(U, Y, strict=True)]
    with pytest.warns(UserWarning, match="lines 1, 40"):
        log = read(lines(rows[0][8:], rows[1:])[:-7], 0, 2)
    np.testing.assert_array_equal(log.y.ravel(), Y[1:-1] + 200)


def test_a_second_header_starts_a_new_run(read):
    with pytest.warns(UserWarning, match="1 gap"):
        assert_rows(read(CLEAN + CLEAN), np.arange(80) % 40, gaps=(40,))


REFUSED = {
    "empty": (" \n", "is empty"),
    "only a header": (HEADER, "no rows but 'Time"),
    "prose": ("Dear Ann,\nhere is the log.\n", "No table was found"),
    "other name": (CLEAN.replace("Valve", "Pump"), """No column is named 'Valve'.*0 "Time .s.", 1 "Pump\""""),
    "no header": (lines(ROWS), "no names, so choose them by number, from 0 to 2"),
    "name twice": (CLEAN.replace("Time (s)", "Valve"), 'Columns 0, 1 are all named "Valve"'),
    "word": (CLEAN.replace("2.25,1221.0", "2.25,open"), """line 11, "Valve" is 'open'.*The columns are"""),
    "word in the first row": ("Valve,Temp °C\nabout 1,2\n3,4\n5,6\n7,8\n", "line 2, .*'about 1'"),
    "accountants' minus": (table(lambda t, u, y: f"{t},{u},{f'({-y})' if y < 0 else y}"), r"line 2, .*'\(1.5\)'"),
    "two units": (CLEAN.replace("2.25,1221.0", "2.25,1.221k"), "'1.221k' in line 11"),
    "two decimal marks": (GERMAN.replace("2,25;1221,0", "2,25;1221.0"), "line 11.*decimal mark"),
    "commas for both": (CLEAN.replace(".", ","), "3 names .* 6 fields. If commas are also the decimal mark"),
    "a name too few": (table(lambda t, u, y: f"{t},{u},{y}", "Valve,Temp °C"), "2 names .* 3 fields"),
    "open quote": (lines(HEADER, ROWS[:9], ROWS[9] + ',"oh', ROWS[10:]), "quotation mark in line 11"),
    "slower sensor": (table(lambda t, u, y: f"{t},{u},{'' if t % 1 else y}"), "value in only 10 of 40 rows"),
    "long line": (CLEAN + "1," * 60_000, "Line 42 is longer than the limit"),
    "spreadsheet": (b"PK\x03\x04[Content_Types].xml", "Save its table as CSV"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals_name_the_cause(read, case):
    content, complaint = REFUSED[case]
    with pytest.raises(ValueError, match=f"log.csv.*{complaint}"):
        read(content)


@pytest.mark.parametrize(("mark", "other", "separator"), [".,;", ",.\t"])
def test_a_mark_that_may_part_thousands_is_not_guessed(read, mark, other, separator):
    content = f"u|y\n1{mark}250|1\n2{mark}500|2\n".replace("|", separator)
    with pytest.raises(ValueError, match=r"line 2.*may part thousands.*--decimal"):
        read(content, "u", "y")
    assert read(content, "u", "y", decimal=mark).u.ravel().tolist() == [1.25, 2.5]
    assert read(content, "u", "y", decimal=other).u.ravel().tolist() == [1250, 2500]
    assert read(content + f"3{separator}0{mark}5\n", "u", "y").u.ravel().tolist() == [1.25, 2.5, 3]


@pytest.mark.parametrize(
    ("options", "error", "complaint"),
    [
        ({"inputs": []}, ValueError, "No input is chosen.*record again"),
        ({"inputs": 3}, ValueError, "no column 3"),
        ({"inputs": 2}, ValueError, "chosen twice"),
        ({"inputs": 0, "time": 0}, ValueError, "chosen twice"),
        ({"inputs": [1.0]}, TypeError, "inputs must name columns"),
        ({"decimal": ";"}, ValueError, "decimal must be"),
        ({"dt": 0}, ValueError, "dt must be positive"),
    ],
)
def test_bad_arguments(read, options, error, complaint):
    with pytest.raises(error, match=complaint):
        read(CLEAN, **options)


def test_the_limit_on_rows(read, monkeypatch):
    monkeypatch.setattr(text, "TUNING", dataclasses.replace(text.TUNING, max_rows=39))
    with pytest.raises(ValueError, match="limit of 39 rows"):
        read(CLEAN)


def test_several_files_are_several_logs(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, rows in zip(paths, (ROWS[:10], ROWS[10:]), strict=True):
        path.write_text(lines(HEADER, rows), "utf-8")
    first, second = load_log(paths, "Valve", "Temp °C")
    assert_rows(first, slice(10))
    assert_rows(second, slice(10, None))


@given(
    values=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=2, max_size=8),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    style=st.sampled_from([".2f", ".17e", ".4f"]),
    header=st.booleans(),
)
def test_any_numbers_come_back(tmp_path_factory, values, dialect, ending, style, header):
    cells = [[format(value, style) for value in row] for row in values]
    rows = [dialect[0].join(cell.replace(".", dialect[1]) for cell in row) for row in [["a", "b"]] * header + cells]
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_bytes((ending.join(rows) + ending).encode())
    log = load_log(path, 0, 1)
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), np.array(cells, float))


@pytest.mark.parametrize("digits", [1, 2, 6])
def test_commas_for_both_are_refused_without_a_header_too(read, digits):
    values = np.random.default_rng(0).normal(20, 5, (60, 3))
    content = lines([",".join(f"{value:.{digits}f}" for value in row) for row in values]).replace(".", ",")
    with pytest.raises(ValueError, match=r"In line \d+, .* one number with a decimal comma"):
        read(content, 1, 2)
    assert read(content, 0, 2, decimal=".").u.ravel().tolist() == np.floor(values[:, 0].round(digits)).tolist()


def test_whole_numbers_need_no_header(read):
    values = np.random.default_rng(0).integers([0, 0, -500], [2, 1024, 500], (60, 3))
    log = read(lines([",".join(map(str, row)) for row in values]), 0, [1, 2])
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), values)
