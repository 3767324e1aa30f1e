"""How tables of data are read."""

import math
import random

import numpy as np
import pytest

from cosimla_dsl import CosimlaError, Model, loads
from cosimla_dsl.fitting.columns import match_columns, vocabulary
from cosimla_dsl.fitting.observations import Design, Fitted
from cosimla_dsl.fitting.reading import doubts_on_design, read_observations
from cosimla_dsl.fitting.unknowns import read_unknowns
from cosimla_dsl.languages.spreadsheets.frames import as_source
from cosimla_dsl.languages.spreadsheets.sheet import read_sheet, sheet_of
from cosimla_dsl.study import jobs

TEXT = """ctmc m
param a = 1
param dose = 1
state n[2] in 0..9
state up in bool
state health in {well, very_ill}
let both = n[1] + n[2]
rule r when n[1] < 9 rate a * dose: n[1] += 1
"""
ROWS = [
    ("Ann", "0", "well", "true", "3", "1,5"),
    ("Ann", "1,25", "very_ill", "NA", "4", ""),
    ("Bo", "0,5", "", "false", "2", "2"),
]
HEADER = "subject", "time", "health", "up", "n[2]", "dose"


def columns_of(sheet, text=TEXT):
    model: Model = loads(text)
    document = jobs.document(model._base)
    return match_columns(sheet, vocabulary(document.check(), document.examined({}).known, {Fitted("a")}))


def read(tmp_path, content, text=TEXT, encoding="utf-8"):
    (path := tmp_path / "d.csv").write_bytes(content.encode(encoding))
    return columns_of(read_sheet(str(path)), text)


def assert_is_the_panel(columns):
    found = read_observations(columns, continuous=True)
    assert (found.design, found.observed, found.covariates) == (Design.PANEL, ("health", "n[2]", "up"), ("dose",))
    np.testing.assert_array_equal(found.values, [[0, 3, 1], [1, 4, math.nan], [math.nan, 2, 0]])
    assert (found.times.tolist(), found.subjects.tolist()) == ([0, 1.25, 0.5], [0, 0, 1])
    assert found.settings.tolist() == [[1.5], [1.5], [2]]


@pytest.mark.parametrize(("separator", "encoding"), [(";", "utf-8-sig"), ("\t", "utf-16"), (",", "cp1252")])
def test_any_way_to_save_a_table_reads_alike(tmp_path, separator, encoding):
    rows = [[f" {name.upper()} " for name in HEADER], *random.Random(encoding).sample(ROWS, 3)]
    lines = [separator.join(f'"{cell}"' for cell in row) for row in rows]
    assert_is_the_panel(read(tmp_path, "\r\n".join(["Visits, é", "", *lines]), encoding=encoding))


def test_a_dict_and_a_frame_read_like_a_file():
    table = {
        "subject": ["Ann", "Ann", "Bo"],
        "time": np.array([0, 1.25, 0.5]),
        "health": ["well", "very ill", None],
        "up": [True, None, np.False_],
        "n[2]": np.array([3.0, 4, 2]),
        "dose": [1.5, math.nan, 2],
    }
    assert_is_the_panel(columns_of(sheet_of(as_source(table))))
    frame = pytest.importorskip("pandas").DataFrame(table).convert_dtypes().set_index("subject")
    assert_is_the_panel(columns_of(sheet_of(as_source(frame))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("both\n1\nx\n", r"d.csv:3: .*`x`"),
        ("n[1]\n1\n10\n", r"d.csv:3: .*outside the domain 0..9"),
        ("n[1]\n1.5\n", r"d.csv:2: .*whole number"),
        ("health\nwell\nwel\n", r"(?s)d.csv:3: .*did you mean `well`"),
        ("up\n2\n", r"d.csv:2: .*no value of `up`"),
        ("subject,both\n1,1\n", r"d.csv:1: .*none for the time"),
        ("time,both\n1,1\n,2\n", r"d.csv:3: .*no time"),
        ("time,both\n2024-01-31,1\n", r"d.csv:2: .*no time"),
        ("dose,both\n1,1\n,2\n", r"d.csv:3: .*has no value"),
        ("a,both\n1,1\n", r"to be fitted"),
        ("n\n1\n", r"whole list"),
        ("both,Both \n1,1\n", r"both named"),
        ("boht\n1\n", r"did you mean `both`"),
        ("both\nNA\n", r"no observation"),
        ("cell,both\nx,1\ny,2\nTotal,3\n", r"d.csv:4: .*totals"),
    ],
)
def test_a_mistake_gives_its_line(tmp_path, content, message):
    with pytest.raises(CosimlaError, match=message):
        read_observations(read(tmp_path, content), continuous=True)


@pytest.mark.parametrize(
    ("header", "own", "design", "doubts"),
    [
        ("t", "", Design.LONG_RUN, 1),
        ("patient", "", Design.LONG_RUN, 1),
        ("site", "", Design.LONG_RUN, 0),
        ("Time", "", Design.AT_TIMES, 0),
        ("time", "state time in 0..9", Design.LONG_RUN, 0),
        ("subject", "state subject in 0..9", Design.LONG_RUN, 0),
        ("time", "param time = 3", Design.LONG_RUN, 1),
    ],
)
def test_a_doubtful_design_is_warned_of(tmp_path, header, own, design, doubts):
    columns = read(tmp_path, f"{header},both\n1,1\n", TEXT + own)
    assert read_observations(columns, continuous=True).design is design
    assert len(list(doubts_on_design(columns))) == doubts


def test_names_elements_and_ranges():
    found = read_unknowns(["a, m[2]", "m[1,2]=0..1,b"], {"a": 2, "b": 0, "m": [[1, 2], [3, 4]]})
    assert [(each.label, each.low, each.high) for each in found] == [
        ("a", 0, math.inf),
        ("m[2, 1]", 0, math.inf),
        ("m[2, 2]", 0, math.inf),
        ("m[1, 2]", 0, 1),
        ("b", -math.inf, math.inf),
    ]
    for wrong, message in (
        ("c", "no parameter"),
        ("a,a", "twice"),
        ("a=1", "range"),
        ("a=2..1", "rise"),
        ("a[1]", "no `a"),
    ):
        with pytest.raises(CosimlaError, match=message):
            read_unknowns([wrong], {"a": 2})
