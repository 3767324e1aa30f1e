"""The bounds of --prove hold closed forms and dense solves, and give way where they cannot be had."""

import math

import numpy as np
import pytest
from lyapunov_models import read, slots
from scipy import stats

from cosimla_dsl import ir, load, loads
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.methods.proved import tails
from cosimla_dsl.methods.proved.core import unreachable_with

pytestmark = pytest.mark.usefixtures("without_moments")

TANDEM = """ctmc m; state a, b in 0..; rule arrive rate 0.8: a += 1
rule move when a > 0 rate 1: a -= 1, b += 1; rule depart when b > 0 rate 1.1: b -= 1"""
# It moves in pairs, so the states of the other parity form a closed class that it never reaches.
PAIRS = """ctmc m; param first = 0; state n in 0.. init first
rule arrive rate 0.5: n += 2; rule serve when n > 1 rate 1: n -= 2"""
# No job is ever served while there is none, but `serve` would take n below 0 there.
FLAGGED = """ctmc m; state n in 0..; state busy in bool; rule arrive rate 0.5: n += 1, busy = true
rule serve when busy rate 1: n -= 1, busy = n > 1"""
BRANCHING = "dtmc m; state n in 0.. init 3; rule breed prob 1 draw d ~ poisson(0.8 * n): n = d"


@pytest.fixture(autouse=True)
def without_levels(monkeypatch):
    """The bounds for one unbounded variable would answer the means at once."""
    monkeypatch.setattr("cosimla_dsl.control.by_levels._suits", lambda *_: False)


def proved(text, queries, **options):
    named = [f"x{number} = {query}" for number, query in enumerate(queries)]
    return loads(text.replace(";", "\n")).solve(query=named, prove=True, seed=1, **options)


def assert_bounded(text, truths, **options):
    """Assert that proved bounds hold each true value, and meet the tolerance unless the states are limited."""
    result = proved(text, truths, **options)
    assert all("proved bounds" in each for each in result.sets.split("; "))
    for number, (query, truth) in enumerate(truths.items()):
        answer = result[f"x{number}"]
        assert answer.kind == "exact", query
        assert answer.low <= truth <= answer.high, query
        assert "max_states" in options or answer.high - answer.low <= 2 * options["rtol"] * abs(truth), query
    return result


def test_the_product_form_of_a_tandem():
    truths = {
        "mean(a + b)": 20 / 3,
        "mean(b - a)": -4 / 3,
        "mean(flow(depart))": 0.8,
        "variance(a - b)": 20 + 88 / 9,
        "mean(a >= 30 and b >= 30)": (0.8 * 8 / 11) ** 30,
    }
    assert not assert_bounded(TANDEM, truths, rtol=1e-8).warnings


def test_a_difference_that_cancels_makes_the_set_grow():
    alone = assert_bounded(TANDEM, {"mean(a + b)": 20 / 3}, rtol=1e-4)
    difference = assert_bounded(TANDEM, {"mean(a + b) - 6.6666": 20 / 3 - 6.6666}, rtol=1e-4)
    assert difference.work.states > alone.work.states


def test_wide_bounds_hold_even_through_a_curved_function():
    truths = {"mean(a + b)": 20 / 3, "1 / (mean(a + b) - 6.66)^2": 150**2}
    result = assert_bounded(TANDEM, truths, rtol=1e-8, max_states=2500)
    assert abs(result["x0"].value - 20 / 3) > 1e-5  # the states that are left out do matter
    assert "--max-states" in result.warnings[0]


def test_bounds_that_are_too_wide_give_way():
    result = proved(TANDEM, ["mean(a + b)"], rtol=0.1, max_states=600)
    assert result["x0"].kind == "estimate"
    assert any("the proof gives no bounds" in reason for reason in result.reasons)


@pytest.mark.parametrize("first", [2, 5001])
def test_a_class_out_of_reach_and_a_far_start(first):
    truths = {"mean(n)": 2 + first % 2, "total(1 until n < 2)": first // 2 * 2}
    assert_bounded(PAIRS, truths, rtol=1e-8, params={"first": first})


def test_a_discount_against_a_dense_solve():
    size = 200
    moves = np.diag(np.full(size - 1, 0.5), 1) + np.diag(np.ones(size - 1), -1)
    truth = np.linalg.solve(np.diag(0.1 + moves.sum(axis=1)) - moves, 2.0 * np.arange(size) - 3)[0]
    assert_bounded(PAIRS, {"discounted(n - 3 rate 0.1)": truth}, rtol=1e-8)


def test_a_target_that_is_never_reached_gets_no_bounds():
    result = proved(PAIRS, ["total(0 until n < 0)"], max_states=1000, max_steps=10_000)
    assert any("the target may never be reached" in reason for reason in result.reasons)


def test_a_faulty_state_out_of_reach():
    assert_bounded(FLAGGED, {"mean(n)": 1}, rtol=1e-8)
    model, _ = read(FLAGGED + "; query f = mean(n)")
    assert unreachable_with(model, [(0, math.inf), (0, 1)], (3, 1)) is None


def test_draws_with_tails_in_a_dtmc():
    """Generation k has 3 × 0.8^k members on average, and the population dies out."""
    truths = {"total(n until n == 0)": 15, "total(n within 1/0)": 15, "discounted(n factor 0.5)": 5, "mean(n)": 0}
    assert_bounded(BRANCHING, truths, rtol=1e-8)


@pytest.mark.parametrize(
    ("law", "masses"), [("poisson(30)", stats.poisson(30)), ("geometric(0.1)", stats.nbinom(1, 0.1))]
)
def test_the_share_of_a_cut_tail(law, masses):
    model, (n,) = read(slots(law))
    square, draws = ir.Call(ir.Type.REAL, ir.Op.MUL, (n, n)), np.arange(masses.isf(1e-12) + 1, 2000)
    share = masses.pmf(draws) @ (99 + draws) ** 2
    assert 0 < share <= tails.cut_share(model, square, [(0, 100)], 1e-12) < 1e-2


def test_many_dimensions_give_way_by_a_forecast():
    """Six populations are nearly critical, so C is tiny but the paths go far."""
    text = """ctmc m; state q[6] in 0.. init 1; rule birth for i in 1..6 rate 0.97 * q[i]: q[i] += 1
    rule death for i in 1..6 rate q[i]: q[i] -= 1"""
    result = proved(text, ["total(sum(q) until sum(q) == 0)"], rtol=0.5, max_steps=100_000)
    assert any("in 6 dimensions they would need more than" in reason for reason in result.reasons)


def test_a_state_that_is_seldom_left_costs_no_digits():
    lazy = "dtmc m; state n in 0..; rule serve when n > 0 prob 2e-7: n -= 1; rule arrive prob 1e-7: n += 1"
    assert not assert_bounded(f"{lazy}; rule wait prob rest: n += 0", {"mean(n)": 1}, rtol=1e-10).warnings


def test_a_far_target_among_few_states_keeps_its_digits():
    """From 2k, the next two levels take 2 (2^(k+1) − 1) on average."""
    result = proved(PAIRS, ["total(1 until n == 60)"])
    assert result["x0"].low <= 2**32 - 64 <= result["x0"].high <= result["x0"].low * (1 + 2e-9)
    assert not result.warnings


def test_what_hides_in_the_rounding_leaves_a_tie_open(tmp_path):
    model, properties = tmp_path / "queue.sm", tmp_path / "queue.props"
    model.write_text("ctmc module q n : int init 0; [] true -> 0.5 : (n'=n+1); [] n>0 -> 1 : (n'=n-1); endmodule")
    properties.write_text("S>=1 [ n<100 ]\nS<1 [ n<100 ]\nS>=0.99 [ n<100 ]")
    result = load(model, props=properties).solve(prove=True, seed=1)
    assert "proved bounds" in result.sets
    assert [answer.holds for answer in result.results.values()] == [None, None, True]


def test_bounds_that_take_too_long_leave_time_for_an_estimate(monkeypatch):
    monkeypatch.setattr("cosimla_dsl.methods.proved.growth._SHARE_OF_TIME", 0.0)
    result = proved(PAIRS, ["mean(n)"], seconds=60, rtol=1e-3)
    assert result["x0"].value == pytest.approx(2, rel=1e-3)
    assert "the proof gives no bounds, because --seconds is too short for them" in result.reasons


def test_a_target_with_no_value_in_a_far_state():
    queue = PAIRS.replace("init first", "init 2")
    assert_bounded(queue, {"total(1 until n == 0 or 1 / n > 5)": 2}, rtol=1e-8)
    with pytest.raises(CosimlaError, match="n = 2002"):
        proved(queue, ["total(1 until n == 0 or sqrt(2000 - n) > 50)"])
