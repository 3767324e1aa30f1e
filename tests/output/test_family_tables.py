"""Families of queries in tables, JSON, CSV, arrays, warnings, sweeps, records and reports."""

import csv
import math

import numpy as np
import pytest

import cosimla_dsl
from cosimla_dsl import Distribution, Estimate, Result, UsageError
from cosimla_dsl.output import data
from cosimla_dsl.result import Member, Work
from cosimla_dsl.result.families import short_list

# A part fails at the rate `wear`, so it has failed by the time t with probability 1 - exp(-wear t).
PART = """\
ctmc part
param wear = 0.5
param days = 3
state failed in 0..1
rule fail when failed == 0 rate wear: failed = 1
query gone for t in 1..days = mean(failed at t)
"""


def result_of(**families):
    """Each family maps indices to answers."""
    answers, members = {}, {}
    for family, own in families.items():
        for indices, answer in own.items():
            name = f"{family}[{','.join(map(str, indices))}]"
            answers[name], members[name] = answer, Member(family, dict(zip("ijk", indices, strict=False)))
    return Result("m", "cosimla", 7, 0.9, {}, answers, Work(0, 0, 0, 0.25), members=members)


def about(value):
    return Estimate("estimate", value, value - 0.5, value + 0.5, 0.25)


def line_of(length):
    return {(i,): about(i) for i in range(1, length + 1)}


def test_families_over_one_range_stand_side_by_side():
    exact = {(i,): Estimate("exact", i / 4, i / 4, i / 4, 0.0) for i in (1, 2)}
    result = result_of(queue=line_of(2), pair={(-1, 10): about(3)}, share=exact)
    result.results["lost"] = about(1)
    assert str(result).splitlines() == [
        "query  value  90% interval",
        "lost    1.00  [0.50, 1.50]",
        "",
        "i  queue  90% interval  share  90% interval",
        "1   1.00  [0.50, 1.50]   0.25  exact",
        "2   2.00  [1.50, 2.50]    0.5  exact",
        "",
        " i   j  pair  90% interval",
        "-1  10  3.00  [2.50, 3.50]",
        "",
        "finished in 0.25 s; seed 7",
    ]


def test_many_or_long_families_stay_readable():
    wide = str(result_of(**{f"family{k}": line_of(2) for k in range(12)}))
    assert max(map(len, wide.splitlines())) <= 110
    assert wide.count("[1.50, 2.50]") == 12
    result = result_of(long=line_of(10_000))
    _, first, *between, last, _, remark, _ = str(result).splitlines()
    assert (first.split()[0], last.split()[0]) == ("1", "10000")
    assert len(between) < 50
    assert "members of long" in remark
    assert len(data.to_csv(result).splitlines()) == 1 + len(result.to_dict()["results"]) == 10_001


def test_json_and_csv_give_the_indices():
    result = result_of(a={(3,): about(1)}, b={(1, -2): about(2)}, c={(1, 2, 3): about(3)})
    entry = result.to_dict()["results"]["b[1,-2]"]
    assert (entry["family"], entry["indices"], entry["value"]) == ("b", {"i": 1, "j": -2}, 2)
    rows = [(row["query"], row["x"], row["y"]) for row in csv.DictReader(data.to_csv(result).splitlines())]
    assert rows == [("a[3]", "3", ""), ("b[1,-2]", "1", "-2"), ("c[1,2,3]", "i = 1, j = 2, k = 3", "")]


def test_names_stay_text_in_a_page():
    page = result_of(**{"<script>": line_of(2)})._repr_html_()
    assert "&lt;script&gt;" in page
    assert "<script>" not in page


def test_a_family_is_given_as_arrays():
    result = result_of(pair={(1, 5): about(15), (2, 5): about(25), (2, 6): about(26)})
    assert result["pair"].axes == {"i": (1, 2), "j": (5, 6)}
    np.testing.assert_array_equal(result["pair"].high, [[15.5, np.nan], [25.5, 26.5]])
    assert result["pair[2,6]"].value == 26
    with pytest.raises(KeyError, match=r"there are pair\[1,5\], pair\[2,5..6\]"):
        result["pair[3,5]"]


def test_a_family_of_distributions_has_few_charts_and_no_arrays():
    law = Distribution("exact", np.arange(2), np.array([0.5, 0.5]), 0.0, 0.0, np.zeros(2, bool))
    result = result_of(law={(i,): law for i in range(1, 49)})
    assert list(result.table().laws) == ["law[1]", "law[48]"]
    assert len(result.table().families[0].rows) == len(result.family("law")) == 48
    with pytest.raises(UsageError, match="take each member"):
        result["law"]


def test_a_list_of_members_is_short():
    members = result_of(q=line_of(100)).members
    assert short_list(["a", "q[1]", "q[2]", "q[3]", "q[7]", "b"], members) == "a, q[1..3], q[7], b"
    assert short_list(list(members)[::2], members) == "q[1], q[3], q[5] and 47 more of q"


def test_members_share_their_warnings():
    model = cosimla_dsl.loads("""
        ctmc burst
        state n in 1..
        rule split rate n^2: n += 1
        query small for t in 1..6 = mean(n < 5 at 1 + t)
    """)
    warnings = model.solve(seed=1, threads=1, rtol=1e-6, max_states=100, max_steps=10_000).warnings
    assert warnings
    assert all(warning.startswith("small[1..6]: ") for warning in warnings)


def test_a_sweep_may_change_the_range_and_fail_at_a_point(tmp_path):
    sweep = cosimla_dsl.loads(PART).sweep({"wear": [0.5, -1], "days": [2, 3]}, threads=1)
    curve = sweep.curve("gone")
    assert curve.axes == {"wear": (0.5, -1), "days": (2, 3), "t": (1, 2, 3)}
    truth = [1 - math.exp(-0.5 * t) for t in (1, 2, 3)]
    np.testing.assert_allclose(curve.value, [[[*truth[:2], np.nan], truth], np.full((2, 3), np.nan)], rtol=1e-4)
    np.testing.assert_array_equal(sweep.curve("gone[3]").value, curve.value[..., 2])
    with pytest.raises(KeyError, match="did you mean `gone`"):
        sweep.curve("gonne")
    table = sweep.table()
    assert [row[-1].partition(":")[0] for row in table.rows] == ["failed", "failed"]
    assert [row[1:3] for row in table.families[0].rows] == [list(pair) for pair in ("21", "22", "31", "32", "33")]
    cosimla_dsl.save_record(sweep, tmp_path / "run.json")
    assert cosimla_dsl.replay(tmp_path / "run.json", threads=1).verdict == "same"


def drawn(outcome):
    """The caption of each plot, and the points of its lines."""
    figure = pytest.importorskip("matplotlib.figure")
    for drawing in pytest.importorskip("cosimla_dsl.output.plots.choice").of_answers(outcome):
        axes = figure.Figure().add_subplot()
        yield drawing.draw(axes), [line.get_xydata().tolist() for line in axes.lines]


def test_a_family_is_drawn_against_its_longest_index():
    grid = {(i, j): about(100 * j + i) for i in range(1, 31) for j in range(1, 21)}
    result = result_of(line=line_of(2), grid=grid)
    (first, line), (second, curves) = drawn(result)
    assert line == [[[1, 1], [2, 2]]]
    assert "90% interval" in first
    assert "10 of 20 curves" in second
    assert (curves[0][0], curves[-1][-1]) == ([1, 101], [30, 2030])


def test_a_sweep_draws_a_curve_for_each_point():
    ((_, curves),) = drawn(cosimla_dsl.loads(PART).sweep({"wear": [0.5, 1]}, threads=1))
    truth = [[[t, 1 - math.exp(-wear * t)] for t in (1, 2, 3)] for wear in (0.5, 1)]
    np.testing.assert_allclose(curves, truth, rtol=1e-4)
