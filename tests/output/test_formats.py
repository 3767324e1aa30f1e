import csv
import json
from dataclasses import replace
from math import inf

import numpy as np
import pytest

from cosimla_dsl import Distribution, Estimate, Result, UsageError
from cosimla_dsl.output import data, files
from cosimla_dsl.result import Work, text


def result_of(**answers):
    return Result("m", "cosimla", 7, 0.9, {"p": inf}, answers, Work(11, 1200, 40, 0.25), sets="A: 11 states")


def law_of(values, probabilities, outside=0.0):
    return Distribution(
        "estimate", np.array(values), np.array(probabilities), outside, 0.01, np.zeros(len(values), bool)
    )


def test_the_table_tells_the_kinds_apart():
    result = result_of(
        length=Estimate("estimate", 4.0123, 3.91, 4.11, 0.06),
        待ち=Estimate("exact", 1.0, 1.0, 1.0, 0.0, ">= 1", True),
        cut=Estimate("approximation", 3.5, None, None, None),
        close=Estimate("estimate", 0.5, 0.4, 0.6, 0.06, "< 0.5", None),
    )
    assert str(result).splitlines() == [
        "query   value  90% interval",
        "length   4.01  [3.91, 4.11]",
        "待ち        1  exact (>= 1 holds)",
        "cut       3.5  approximation: error unknown",
        "close   0.500  [0.400, 0.600] (< 0.5 is undecided)",
        "",
        "finished in 0.25 s; seed 7",
    ]


def test_a_partial_result_is_marked_in_every_format():
    result = replace(result_of(a=Estimate("estimate", 1.0, 0.0, 2.0, 0.5)), partial=True)
    assert all("partial" in shown for shown in (str(result), result._repr_html_(), data.to_csv(result)))
    assert result.to_dict()["partial"] is True


def test_a_distribution_prints_as_bars():
    table = result_of(law=law_of(["idle", "busy"], [0.25, 0.5], 0.25)).table()
    chart = text.render(table, blocks=False).splitlines()[4:7]
    assert [line.split() for line in chart] == [
        ["idle", "0.250", "#" * 20],
        ["busy", "0.500", "#" * 40],
        ["others", "0.250"],
    ]


def test_a_wide_distribution_is_pooled_and_loses_no_mass():
    values = np.arange(1000)[::-1]
    chart = str(result_of(law=law_of(values, 0.01 * 0.99**values, 0.99**1000))).splitlines()[4:-2]
    assert len(chart) <= 21
    assert chart[0].startswith("0..")
    assert sum(float(line.split()[1]) for line in chart) == pytest.approx(1, abs=0.003)


def test_json_spells_infinities_as_text():
    result = result_of(t=Estimate("estimate", np.float64(inf), -inf, inf, inf), law=law_of([[0, 1]], [1.0]))
    printed = json.loads(data.to_json(result))
    assert printed["params"] == {"p": "inf"}
    assert [answer.pop("errors") for answer in printed["results"].values()] == [[], []]
    assert printed["results"] == {
        "t": {"kind": "estimate", "value": "inf", "low": "-inf", "high": "inf", "stderr": "inf"},
        "law": {"kind": "estimate", "values": [[0, 1]], "probabilities": [1.0], "outside": 0.0, "tv_error": 0.01},
    }


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1", ' =A1,"x"'])
def test_text_cannot_become_a_formula_in_csv(name):
    result = result_of(**{name: Estimate("exact", -2.5, -2.5, -2.5, 0.0), "law": law_of([name], [1.0])})
    first, second, _ = csv.DictReader(data.to_csv(replace(result, warnings=(name,))).splitlines())
    assert first["query"] == first["note"] == second["x"] == "'" + name.strip()
    assert first["value"] == "-2.5"


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    target = tmp_path / "run.json"
    target.write_text(old := '{"kind": "cosimla record"}')
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(UsageError, match="No space left"):
        files.write(target, files.RECORD, "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == [old]
