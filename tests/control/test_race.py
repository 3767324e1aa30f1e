"""`auto` races a costly method against its rival. The races here open early, so that small models show them."""

import math

import pytest
from scipy import stats

from cosimla_dsl import loads
from cosimla_dsl.control import race
from cosimla_dsl.control.entrant import Look, work_ahead
from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla
from cosimla_dsl.methods.selection import starting

MODEL = loads("""ctmc queues
param load = 0.4
param slow = 0
state q[4] in 0..
rule arrive rate load: q[1] += 1
rule pass for i in 1..3 when q[i] > 0 rate 1: q[i] -= 1, q[i + 1] += 1
rule leave when q[4] > 0 rate 1: q[4] -= 1
rule flood rate slow: q[1] += 30
""")


@pytest.fixture(autouse=True)
def _early_opening(monkeypatch):
    monkeypatch.setattr(race, "OPENING_WORK", 0.0)


def solve(query, load, slow=0, **options):
    return MODEL.solve(query=f"x = {query}", params={"load": load, "slow": slow}, **{"seed": 1, **options})


def told(result, words):
    return [reason for reason in result.reasons if words in reason]


def assert_holds(result, truth):
    x = result["x"]
    assert not result.warnings
    assert abs(x.value - truth) <= 2 * max(x.high - x.value, x.value - x.low)


def test_a_control_overtakes_a_set_on_any_number_of_threads():
    one, three = (solve("mean(sum(q))", 0.78, rtol=2e-3, threads=threads) for threads in (1, 3))
    assert told(one, "control-variates was raced against it")
    assert told(one, "control-variates won the race")
    assert one.estimator == "control-variates"
    assert_holds(one, 4 * 0.78 / 0.22)
    assert (one["x"], one.work.steps) == (three["x"], three.work.steps)


def test_a_set_overtakes_clones_and_no_time_average_enters():
    result = solve("mean(sum(q) >= 22)", 0.4, rtol=3e-3)
    assert told(result, "multilevel, because")
    assert told(result, "cosimla won the race")
    assert not told(result, "control-variates")
    assert_holds(result, stats.nbinom.sf(21, 4, 0.6))


def test_a_rival_takes_over_from_a_favourite_that_runs_out_of_memory(monkeypatch):
    def solve_too_much(*_):
        raise MemoryError

    monkeypatch.setattr(Cosimla, "solve", solve_too_much)
    result = solve("mean(sum(q))", 0.4, rtol=1e-9, max_steps=2e6)
    assert told(result, "the race was left to control-variates, because cosimla ran out of memory")
    assert not told(result, "began again")
    assert abs(result["x"].value - 4 * 0.4 / 0.6) < 4 * result["x"].stderr


@pytest.mark.parametrize(("rtol", "winner"), [(0.1, "control-variates"), (1e-4, "exact")])
def test_a_finite_chain_is_listed_only_if_no_simulation_is_quicker(monkeypatch, rtol, winner):
    monkeypatch.setattr(starting, "SOLVED_AT_ONCE", 1e8)
    switches = loads("""ctmc switches
    state s[17] in 0..1
    rule flip for i in 1..17 rate 1: s[i] = 1 - s[i]
    query x = mean(sum(s) > 10)
    """)
    result = switches.solve(rtol=rtol, seed=1)
    assert told(result, f"{winner} won the race")
    assert (result["x"].kind == "exact") == (winner == "exact")
    assert result["x"].value == pytest.approx(stats.binom.sf(10, 17, 0.5), rel=rtol / 4)


def test_a_time_average_does_not_enter_where_it_would_miss_a_slow_rule():
    assert not told(solve("mean(sum(q))", 0.4, slow=1e-7, rtol=1e-2), "race")


def test_a_time_average_does_not_enter_where_remote_states_carry_the_reward():
    result = solve("mean(sum(q) + exp(q[1] / 3))", 0.4, rtol=1e-2)
    assert told(result, "cosimla, because")
    assert not told(result, "raced")


@pytest.mark.parametrize("options", [{"estimator": "cosimla", "rtol": 1e-2}, {"steps": 1e5}])
def test_a_named_estimator_or_a_fixed_length_is_not_raced(options):
    assert not told(solve("mean(sum(q))", 0.4, **options), "race")


def test_a_short_run_is_not_raced(monkeypatch):
    monkeypatch.undo()
    assert not told(solve("mean(sum(q))", 0.4, rtol=1e-3), "race")


def test_a_forecast_follows_a_trend_only_as_far_as_it_pays():
    assert work_ahead([Look(1, 100), Look(2, 100)]) == 100
    # The need falls with the square of the work: 6 more bring it from 100 to 100 / 16.
    assert work_ahead([Look(1, 400), Look(2, 100)]) == pytest.approx(6 + 100 / 16)
    assert work_ahead([Look(1, 4), Look(2, 1)]) == 1
    assert work_ahead([Look(1, math.inf), Look(2, math.inf)]) == math.inf
