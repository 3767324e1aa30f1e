"""Every query gets an answer when the time, the budget or Ctrl-C ends a run early. No test reads the real clock."""

import itertools
import math

import pytest
from reference import assert_close

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.simulation import wall_clock

# Each pool holds a Poisson number with the mean 4 (1 − exp(−t)); its bound is too far out to matter.
POOLS = """ctmc pools
param T = 1
state q[8] in 0..40
rule come for i in 1..8 when q[i] < 40 rate 4: q[i] += 1
rule go for i in 1..8 rate q[i]: q[i] -= 1
"""
AT_ONE = 1 - math.exp(-1)


@pytest.fixture(autouse=True)
def ticking(monkeypatch):
    """A clock that moves by 20 ms each time that it is read."""
    ticks = itertools.count()
    monkeypatch.setattr(wall_clock, "now", lambda: next(ticks) / 50)


def interrupting(phase, times=1):
    """A display of progress at which Ctrl-C is pressed in this phase, once the run is over a second old."""
    presses = iter(range(times))

    def progress(shown, share):
        if shown == phase and next(presses, None) is not None:
            for _ in range(60):
                wall_clock.now()
            raise KeyboardInterrupt

    return progress


LONG_RUN = "auto cosimla exact semi-regen regen splitting time-average control-variates multilevel"
CASES = [(name, "mean(sum(q))", 32) for name in LONG_RUN.split()]
CASES += [(name, "mean(sum(q) at 1)", 32 * AT_ONE) for name in ("auto", "cosimla", "exact", "multilevel", "simulation")]


@pytest.mark.parametrize(("estimator", "query", "truth"), CASES)
def test_each_method_gives_an_interval_in_a_short_time_on_a_large_model(estimator, query, truth):
    result = loads(POOLS).solve(query=f"x = {query}", estimator=estimator, seconds=1, seed=1, threads=1)
    x = result["x"]
    assert result.out_of_time
    assert x.low < x.high
    assert abs(x.value - truth) <= 2 * (x.high - x.low)
    was_used = estimator in ("auto", result.estimator)
    assert was_used or f"--estimator {estimator} had no answer in time" in " ".join(result.warnings)


def test_a_slow_query_leaves_a_quick_one_its_exact_answer():
    queries = ["quick = mean(q[1])", "slow = mean(sum(q))"]
    result = loads(POOLS).solve(query=queries, estimator="exact", seconds=2, seed=1, threads=1)
    assert list(result) == ["quick", "slow"]
    assert (result["quick"].kind, result["quick"].value) == ("exact", pytest.approx(4))
    assert_close(result["slow"], 32, 0.1)


@pytest.mark.parametrize("limit", [{"seconds": 2}, {"max_steps": 1e6}])
def test_a_deadline_out_of_reach_does_not_cost_an_earlier_one_its_answer(limit):
    queries = ["soon = mean(sum(q) at 1)", "late = mean(sum(q) at 1e12)"]
    result = loads(POOLS).solve(query=queries, estimator="simulation", seed=1, threads=1, **limit)
    assert_close(result["soon"], 32 * AT_ONE, 0.1)
    assert list(result) == ["soon"]
    assert list(result.to_dict()["unanswered"]) == ["late"]
    assert "late: no answer, because" in " ".join(result.warnings)
    with pytest.raises(KeyError, match="late"):
        result["late"]


def test_a_run_in_which_no_query_has_an_answer_is_an_error():
    with pytest.raises(CosimlaError, match=r"steps|seconds"):
        loads(POOLS).solve(query="mean(sum(q) at 1e12)", estimator="simulation", seconds=1, seed=1, threads=1)


def test_a_sweep_that_shares_a_run_keeps_its_early_points():
    options = {"query": "x = mean(sum(q) at T)", "estimator": "simulation", "seconds": 2, "seed": 1, "threads": 1}
    early, late = loads(POOLS).sweep({"T": [1, 1e12]}, **options)
    assert_close(early.result["x"], 32 * AT_ONE, 0.1)
    assert late.result is None
    assert late.error


@pytest.mark.parametrize(("query", "truth"), [("mean(sum(q))", 32), ("mean(sum(q) at 1)", 32 * AT_ONE)])
def test_ctrl_c_before_the_first_answer_leaves_a_rough_one(query, truth):
    result = loads(POOLS).solve(query=f"x = {query}", progress=interrupting("solving"), seed=1, threads=1)
    assert result.partial
    assert not result.out_of_time
    assert_close(result["x"], truth, 0.2)


def test_ctrl_c_leaves_a_quantile_a_rough_answer_too():
    queries = ["x = mean(q[1])", "median = quantile(q[1], 0.5)"]
    result = loads(POOLS).solve(query=queries, progress=interrupting("solving"), seed=1, threads=1)
    assert result.partial
    assert result["median"].low <= 4 <= result["median"].high


def test_a_second_ctrl_c_ends_the_run():
    with pytest.raises(KeyboardInterrupt):
        loads(POOLS).solve(query="mean(sum(q))", progress=interrupting("solving", times=2), seed=1, threads=1)


def test_a_small_chain_is_solved_even_if_most_of_the_time_is_gone():
    def slow_start(phase, share):
        for _ in range(150 * (phase == "compiling")):
            wall_clock.now()

    result = loads(POOLS).solve(query="x = mean(q[1] at 1)", seconds=6, progress=slow_start, seed=1, threads=1)
    assert (result["x"].kind, result["x"].value) == ("exact", pytest.approx(4 * AT_ONE, rel=1e-4))
