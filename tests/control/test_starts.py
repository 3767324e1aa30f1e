"""Answers from several starts, and summaries of them."""

import csv
import io

import numpy as np
import pytest

from cosimla_dsl import CosimlaError, loads, replay, save_record, save_report
from cosimla_dsl.output.data import to_csv

# A fair game: from x it lasts x (top − x) steps, and is won with the chance x / top.
GAME = loads("""dtmc game
param top = 10
state x in 0..top init 5
rule up when 0 < x < top prob 0.5: x += 1
rule down when 0 < x < top prob 0.5: x -= 1
regeneration x % 2 == 1
query length from true = total(1 until x == 0 or x == top)
query won from x >= 5 = reach(x == top)
""")
QUEUE = loads("ctmc queue state n in 0.. rule arrive rate 0.5: n += 1 rule serve when n > 0 rate 1: n -= 1")


@pytest.mark.parametrize("top", [10, 3000])
def test_every_start_of_a_finite_chain(top):
    result, x = GAME.solve(params={"top": top}), np.arange(top + 1)
    length, won = result["length"], result["won"]
    assert (length.kind, length.variables, length.starts.tolist()) == ("exact", ("x",), x[:, None].tolist())
    assert np.all((length.low <= x * (top - x)) & (x * (top - x) <= length.high))
    assert length.value == pytest.approx(x * (top - x), rel=1e-9)
    assert won.value == pytest.approx(x[5:] / top, rel=1e-9)
    assert won[7].value == pytest.approx(7 / top, rel=1e-9)
    with pytest.raises(KeyError, match="not one of the starts"):
        won[4]


@pytest.mark.parametrize(("estimator", "top"), [("semi-regen", 10), ("semi-regen", 40), ("regen", 10)])
def test_simulated_starts(estimator, top):
    table = GAME.solve(params={"top": top}, query="length", estimator=estimator, paths=20_000, seed=1)["length"]
    x = np.arange(top + 1)
    assert np.all(np.abs(table.value - x * (top - x)) <= 4.5 * table.stderr + 1e-9)
    assert np.all(table.stderr <= 0.05 * table.value)
    assert np.all(table.stderr[1:-1] > 0)


def test_starts_in_an_infinite_chain():
    query = ["empty from n <= 200 = total(1 until n == 0)", "soon from n <= 200 = mean(n at 1) - n"]
    result, n = QUEUE.solve(query=query, seed=1), np.arange(201)
    assert not result.warnings
    assert np.all(np.abs(result["empty"].value - 2 * n) <= 4.5 * result["empty"].stderr + 1e-9 * n)
    assert np.all(result["empty"].high - result["empty"].low <= 2e-4 * 2 * n)
    assert result["soon"].value[30:] == pytest.approx(-0.5, abs=1e-8)  # the queue does not empty by then


@pytest.mark.parametrize(
    ("query", "truth"),
    [
        ("max(total(1 until x == 0 or x == top) from true)", 25),
        ("min(reach(x == top) from x > 2)", 0.3),
        ("sum(reach(x == top) >= 0.5 from true)", 6),  # a tie is not left to rounding
        ("all(floor(10 * reach(x == top)) == x from true)", 1),
        ("any(reach(x == top) >= 1 from x < top)", 0),
        ("first(x + reach(x == top) from x > 6)", 7.7),
        ("sum(x from x > top)", 0),
    ],
)
def test_a_summary(query, truth):
    answer = GAME.solve(query=f"a = {query}")["a"]
    assert (answer.low, answer.value, answer.high) == pytest.approx([truth] * 3, rel=1e-9)


def test_only_reachable_states_are_starts_and_a_slice_may_merge_them():
    model = loads("""ctmc m state a in 0..4 state b in bool
    rule up when a < 4 rate 1: a += 2
    rule flip rate 1: b = not b""")
    table = model.solve(query="t from true = total(1 until a == 4)")["t"]
    assert [(start, each.value) for start, each in table] == [
        ((a, b), 2 - a / 2) for a in (0, 2, 4) for b in (False, True)
    ]


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("a from n > 3 = mean(n)", "nothing bounds n"),
        ("a from n < 0 = mean(n)", "no reachable state"),
        ("a from n <= 100000 = mean(n)", "more than the 100,000"),
        ("a from n < 3 = distribution(n)", "distribution"),
        ("a = only(mean(n) from n < 3)", "one start is expected"),
    ],
)
def test_a_refusal(query, words):
    with pytest.raises(CosimlaError, match=words):
        QUEUE.solve(query=query)


def test_a_table_in_every_format(tmp_path):
    result = GAME.solve(query="won")
    assert "won from x = 7" in str(result)
    fields = ["kind", "variables", "starts", "value", "low", "high", "stderr", "errors"]
    assert list(result.to_dict()["results"]["won"]) == fields
    rows = list(csv.DictReader(io.StringIO(to_csv(result))))
    assert [float(row["value"]) for row in rows] == pytest.approx([int(row["x"]) / 10 for row in rows])
    save_report(result, tmp_path / "won.html")
    assert "from each of 6 starts" in (tmp_path / "won.html").read_text()
    sweep = GAME.sweep({"top": [6, 8]}, query="won")
    assert len(sweep.table().rows) == 2 + 4
    save_record(sweep, record := tmp_path / "won.json")
    assert replay(record).verdict == "same"
    record.write_text(record.read_text().replace("0.75", "0.76").replace("0.74999", "0.75999"))
    assert "won from [6]" in replay(record).differences[0]


def test_a_start_that_is_reached_only_from_far_away():
    text = """dtmc laps state x in 0..100000 state lap in 0..1
    rule on when x < 100000 prob 1: x += 1
    rule round when x == 100000 prob 1: x = 0, lap = 1"""
    query = "a = max(mean(lap at 1) from x == 0)"
    assert loads(text).solve(query=query)["a"].value == 1
    unsure = loads(text).solve(query=query, max_states=70_000)
    assert "x = 0, lap = 1" in unsure.warnings[0]
