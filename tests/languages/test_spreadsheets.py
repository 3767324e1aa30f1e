"""`--set NAME=@FILE:COLUMN`: a file as it is saved gives the numbers of a clean one, or a message with the cause."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import cosimla_dsl
from cosimla_dsl import CosimlaError, UsageError
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import split_settings
from cosimla_dsl.languages.chain.settings import file_reference, with_files_read

CLEAN = "Start,Calls,Agents\n08:00,2.5,12\n08:30,8.25,24\n09:00,4,18\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
# The machine is up for a share sum(calls) / (sum(calls) + speed) of the time.
MODEL = """\
ctmc machine
param calls = [1, 1]
param speed = 1
state up in 0..1
rule mend when up == 0 rate sum(calls): up = 1
rule fail when up == 1 rate speed: up = 0
query share = mean(up)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("machine.chain").write_text(MODEL)


def read(content, column=None):
    Path("f.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return with_files_read({"x": f"@f.csv:{column}" if column else "@f.csv"})["x"]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        CLEAN.replace(",", "\t"),
        GERMAN.replace(";", "\t").encode("utf-16"),
        "sep=|\n" + GERMAN.replace(";", "|"),
        "\ufeffForecast, Monday;;\r\n;;\r\n" + GERMAN.replace("\n", ";;\r\n") + ";;\r\n",
        "Week,12\n" + CLEAN,
        "Calls;;\n" + GERMAN,
        "# made; by hand\n" + CLEAN.replace(",", ", "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("12\n", "12\n\n,,\n").rstrip(),
        CLEAN.replace("Calls", '"\xa0CALLS\n"').replace("2.5", '"2,5"').replace("8.25", '"8,25"'),
        CLEAN.replace("Start", "Début").encode("cp1252"),
        CLEAN.replace("Agents", "Agents,").replace("12", "12,late; call Ann"),
        CLEAN + "09:30,,7\nSource: the switchboard\n",
        "Calls\r\r\n2.5\r\r\n8.25\r\r\n4\r\r\n",
        "Calls\n2.5\n8.25\n4\n\n\n",
    ],
)
def test_a_saved_file_gives_the_numbers_of_a_clean_one(content):
    assert repr(read(content, "calls")) == "[2.5, 8.25, 4]"


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1\xa0234,5", "1'234.5", "1 234"], [1234.5, 1234.5, 1234]),
        (["−2", "+,5", "1,5E-03", "9007199254740993", "1" + "0" * 20], [-2, 0.5, 0.0015, 2**53 + 1, 1e20]),
    ],
)
def test_the_ways_to_write_a_number(cells, numbers):
    assert repr(read("a;b\n" + "".join(f"x;{cell}\n" for cell in cells), "b")) == repr(numbers)


@pytest.mark.parametrize(
    ("content", "column", "values"),
    [
        ("a,b\nx,1.234\n", "b", [1.234]),
        ("a;b\n2,5;1,234\n", "b", [1.234]),
        ("Start,2024,2025\n08:00,1,2\n", "2025", [2]),
        ("a,b\n1,1\n2,1\n3,2\n", "b", [1, 1, 2]),
        ("1\n2.5\n", None, [1, 2.5]),
        ("Forecast\n\nCalls\n1\n2.5\n", None, [1, 2.5]),
        ("sep=;\n2,5\n3\n", None, [2.5, 3]),
        ("sep=,\n2,5\n3,5\n", None, [[2, 5], [3, 5]]),
        ("a,b\n2,5\n3,5\n", None, [[2, 5], [3, 5]]),
        ("0,0.5\n\n0.3,0\n", None, [[0, 0.5], [0.3, 0]]),
        ("Routing;;;\n;0;0,5;\n;0,3;0;\n", None, [[0, 0.5], [0.3, 0]]),
        ("Routing\n,a,b\na,0,0.5\nb,0.3,0\n", None, [[0, 0.5], [0.3, 0]]),
        ("from,a,b\na,0,0.5\nb,0.3,0\n", None, [[0, 0.5], [0.3, 0]]),
        (",calls\n0,2.5\n1,4\n", None, [2.5, 4]),
    ],
)
def test_lists_and_matrices(content, column, values):
    assert repr(read(content, column)) == repr(values)


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        *[
            (CLEAN.replace("8.25", cell), "calls", "f.csv:3: row 3, column `Calls` holds .* not a finite number")
            for cell in ("nan", "inf", "12%", "1e999", "#DIV/0!", "1_000", "1.2.3", "1 2", "2²", "(3)")
        ],
        ('a,"b\nc"\n1,x\n', "b c", "f.csv:3: row 2, column `b c`"),
        (CLEAN.replace("8.25", ""), "calls", "row 3, column `Calls` is empty"),
        (CLEAN.replace("2.5", ""), "calls", "row 2, column `Calls` is empty"),
        ("a,b\n1,\n2,\n", "b", "row 2, column `b` is empty"),
        ("Calls\n1\n\n2\n", "calls", "f.csv:3: row 3, column `Calls` is empty"),
        ("\n2\n3\n", None, "f.csv:1: row 1, column 1 is empty"),
        ("about 2.5\n3\n", None, "row 1, column 1 holds `about 2.5`"),
        ("1\n\n2\n3\n", None, "row 2, column 1 is empty"),
        (CLEAN, "cals", "no column `cals`\nhint: did you mean `Calls`. The columns are `Start`, `Calls`, `Agents`"),
        ("Monday;;\n" + GERMAN, "x", "the columns are `Start`, `Calls`, `Agents`"),
        ("08:00,2\n08:30,6\n", "2", "position of a column"),
        (CLEAN.replace("Agents", "calls "), "Calls", "columns 2 and 3 are both named"),
        ("a;b\nx;1,234\n", "b", "`1,234`, whose comma could be decimal or mark thousands"),
        ('a,b\nx,"1,234"\ny,2.5\n', "b", "thousands"),
        ("Calls\n987\n1.234\n", "calls", "thousands"),
        ("a;b\n8.30;1.234\n", "b", "thousands"),
        ("a;b\nx;1.234\ny;2,5\n", "b", "thousands"),
        ("2,5\n3,5\n", None, "`2,5` could be one number with a decimal comma"),
        ("Calls\n4\n2,5\n", "calls", "f.csv:3: `2,5` could be one number"),
        ("Calls\n4\n2,5\n", None, "could be one number"),
        (CLEAN.replace("8.25", "8,25"), "calls", "row 3 has 4 cells, but the header has 3"),
        (CLEAN + "Total,14.75,54\n", "calls", "row 5 is labelled `Total`"),
        (CLEAN + "Yhteensä,14.75,54\n", "calls", "row 5 holds the sum"),
        (CLEAN + ",14.8,54\n", "calls", "row 5 holds the sum"),
        (CLEAN + "\n" + CLEAN, "calls", "row 6, column `Calls` holds `Calls`"),
        (CLEAN.replace("12", '"12'), "calls", "f.csv:2: cannot split this row"),
        (CLEAN, None, "row 2, column `Start` holds `08:00`.*\n.*to read one column"),
        ("n/a\n1\n", None, "row 1, column 1 holds `n/a`"),
        ("12%\n1\n", None, "row 1, column 1 holds `12%`"),
        ("Calls\nmany\n1\n", None, "row 2, column `Calls` holds `many`"),
        ("n/a,\n1.5,2\n", None, "row 1, column 1 holds `n/a`"),
        (",0.5\n0.3,0\n", None, "row 1, column 1 is empty"),
        ("0,0.5\n0.3\n", None, "row 2, column 2 is empty"),
        ("Start,Calls\n", "calls", "no values below the header"),
        ("Start,Calls\n", None, "no values below the header"),
        (";;\n\n", None, "f.csv is empty"),
        (b"PK\x03\x04\0\0", None, "Office file.*\n.*as CSV"),
    ],
)
def test_a_doubt_is_refused_with_its_cause(content, column, message):
    with pytest.raises(CosimlaError, match=message):
        read(content, column)


def test_what_is_too_large_or_no_file_is_refused(monkeypatch):
    with pytest.raises(CosimlaError, match="too many bytes: the limit is 4,000,000"):
        read("1\n" * limits.FILE_BYTES)
    monkeypatch.setattr(limits, "ELEMENTS", 5)
    for content, message in (("1\n" * 6, "too many rows"), ("1,2,3\n" * 2, "too many cells")):
        with pytest.raises(CosimlaError, match=message):
            read(content)
    os.mkfifo("pipe")
    for path, message in ((".", "a folder"), ("pipe", "a pipe"), (r"C:\no.csv:a", r"read C:\\no.csv: no such file")):
        with pytest.raises(CosimlaError, match=message):
            with_files_read({"x": f"@{path}"})


@pytest.mark.parametrize("path", [r"C:\data\f.csv", "May 3, 08:00 (copy – 2.csv"])
def test_paths_and_names_may_hold_colons_commas_and_brackets(path):
    Path(path).touch()
    settings = split_settings(f"a=[1,2],b=@{path}:Calls: in, out,c[1,2]=3, d = @{path},")
    assert list(settings) == ["a", "b", "c[1,2]", "d"]
    assert list(map(file_reference, settings.values())) == [None, (path, "Calls: in, out"), None, (path, None)]


def test_the_values_outlive_the_file(cosimlac):
    Path("f.csv").write_text(GERMAN)
    given = ["machine.chain", "--set", "calls=@f.csv:calls,speed=2"]
    assert cosimlac(*given, "--check").status == 0
    assert "param calls = [2.5, 8.25, 4]" in cosimlac(*given, "--emit", "chain").out
    assert "uses that file" in cosimlac(*given, "--record", "f.csv").err
    answer = cosimlac(*given, "--json", "--record", "run.json").json
    assert answer["params"]["calls"] == [2.5, 8.25, 4]
    assert answer["results"]["share"]["value"] == pytest.approx(14.75 / 16.75)
    points = cosimlac("machine.chain", "--set", "calls=@f.csv:agents", "--sweep", "speed=6,54", "--json").json
    assert [point["results"]["share"]["value"] for point in points] == pytest.approx([0.9, 0.5])
    Path("f.csv").unlink()
    assert cosimla_dsl.replay("run.json").verdict == "same"


def test_neither_a_model_nor_a_record_can_name_a_file(cosimlac):
    Path("f.csv").write_text("1\n2\n")
    with pytest.raises(CosimlaError, match="@"):
        cosimla_dsl.loads(MODEL.replace("[1, 1]", "@f.csv"))
    cosimlac("machine.chain", "--record", "run.json")
    Path("run.json").write_text(json.dumps(json.loads(Path("run.json").read_text()) | {"params": {"calls": "@f.csv"}}))
    with pytest.raises(CosimlaError, match="only --set"):
        cosimla_dsl.replay("run.json")


def test_python_takes_files_and_arrays():
    Path("f.csv").write_text(CLEAN)
    model = cosimla_dsl.loads(MODEL)
    for value in ("@f.csv:calls", np.array([2.5, 8.25, 4])):
        assert model.parameters(params={"calls": value})["calls"] == [2.5, 8.25, 4]
    with pytest.raises(UsageError, match=r"calls\[2\] must be a number"):
        model.parameters(params={"calls": np.array([1, np.nan])})
    with pytest.raises(UsageError, match="durations"):
        model.parameters(params={"calls": np.array([1, 2], dtype="timedelta64[ns]")})


def test_python_takes_pandas_objects():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"day": ["2024-10-11", "2024-10-12"], "a": [2.5, 4], "b": [1, 2]}, index=[7, 3])
    model = cosimla_dsl.loads(MODEL + "param other = 0\n")

    def taken(value):
        return model.parameters(params={"other": value})["other"]

    assert repr(taken(frame["b"])) == repr(taken(frame[["b"]])) == repr(taken(frame["b"].astype("Int64"))) == "[1, 2]"
    assert taken(frame[["a", "b"]]) == [[2.5, 1], [4, 2]]
    for wrong in (frame, frame["day"], pandas.to_datetime(frame["day"]), pandas.Series([1, None], dtype="Int64")):
        with pytest.raises(UsageError, match="the parameter other"):
            taken(wrong)
