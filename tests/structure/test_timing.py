"""Simulation of models that depend on time: whole periods, the time after its last effect, and sample paths."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from cosimla_dsl import CosimlaError, loads

# With a server for each job, the mean count over a period is the mean rate of arrivals.
SERVERS = """ctmc servers{period}
param turn = 5
param before = 30
param after = 2
state n in 0..
rule arrive rate if time < turn then before else after: n += 1
rule leave rate n: n -= 1
"""
PERIODIC, RESTING = SERVERS.format(period=" period 2 * turn"), SERVERS.format(period="")
QUEUE = PERIODIC.replace("leave rate n:", "leave when n > 0 rate 1:")
CLASSES = """ctmc classes
param flips = 1e-3
state n in 0..
state busy in bool
rule flip when time < 1000 rate flips: busy = true
rule arrive rate 1 + 4 * busy: n += 1
rule leave rate n: n -= 1
"""
COHORT = """dtmc cohort
state s in {well, ill, dead}
rule sicken when s == well prob 0.04: s = ill
rule die when s != dead prob 0.02 + 0.01 * sin(time): s = dead
rule carry_on prob rest: stay
"""


def solved(text, query, estimator, steps=2e6, **params):
    return loads(text).solve(query=f"x = {query}", estimator=estimator, steps=steps, params=params, seed=1, threads=1)


def assert_quietly_near(result, truth, precision):
    assert not result.warnings
    assert abs(result["x"].value - truth) <= 4 * result["x"].stderr <= 4 * precision * truth


@pytest.mark.parametrize("estimator", ["time-average", "semi-regen"])
def test_an_average_is_over_whole_periods_though_a_path_holds_few(estimator):
    """A period takes 6,400 steps. Paths that were cut off anywhere in one would be ten times less precise."""
    assert_quietly_near(solved(PERIODIC, "mean(n)", estimator, 8e6, turn=100), 16, 1e-3)


def test_a_law_is_over_whole_periods():
    def mean_count(time):  # by symmetry, it starts as far above 2 as it is below 30 at the turn
        gap = 28 / (1 + math.exp(-5))
        return 30 - gap * math.exp(-time) if time < 5 else 2 + gap * math.exp(5 - time)

    law = solved(PERIODIC, "distribution(n)", "time-average", 2e7)["x"]
    masses = [
        integrate.quad(lambda t, n=n: stats.poisson.pmf(n, mean_count(t)), 0, 10, points=[5])[0] / 10
        for n in law.values
    ]
    assert sum(abs(law.probabilities - masses)) <= 2 * law.tv_error < 0.03


@pytest.mark.parametrize(("text", "goal"), [(PERIODIC, "through a period"), (RESTING, "stops having an effect")])
def test_a_long_run_that_the_steps_cannot_reach_is_refused(text, goal):
    with pytest.raises(CosimlaError, match=goal):
        solved(text, "mean(n)", "time-average", turn=1e6)


def test_a_queue_that_is_overloaded_only_at_its_peak_is_stable():
    """It is nearly a fluid: it gains 0.5 for half a period, and then loses 0.8 until it is empty."""
    result = solved(QUEUE, "mean(n)", "time-average", 1e7, turn=20_000, before=1.5, after=0.2)
    assert_quietly_near(result, 10_000 * (20_000 + 12_500) / 2 / 40_000, 0.005)


def test_a_queue_that_is_overloaded_on_average_is_refused():
    with pytest.raises(CosimlaError, match="n drifts away"):
        solved(QUEUE, "mean(n)", "time-average", turn=500, before=2, after=0.2)


def test_staff_that_come_and_go_at_fixed_times_have_no_other_mode():
    text = "ctmc m period 24\nstate staff in 0..\nrule come at 8: staff += 5\nrule go at 17: staff -= 5\n"
    result = solved(text, "mean(staff)", "time-average", 1e6)
    assert not result.warnings
    assert result["x"].value == pytest.approx(5 * 9 / 24)


def test_a_population_that_can_die_out_is_told_so_though_time_goes_on():
    text = """ctmc m period 10
state i in 0..200 init 100
rule infect rate (if time < 5 then 3 else 2) * i * (200 - i) / 200: i += 1
rule recover rate i: i -= 1
"""
    (warning,) = solved(text, "mean(i)", "time-average").warnings
    assert "absorbed in the state i = 0" in warning


def test_another_mode_is_found_and_the_advice_names_no_set():
    text = """ctmc m period 1
state x in 0..
rule make rate 3 + 2 * (time < 0.5) + 400 * x^4 / (x^4 + 150^4): x += 1
rule lose rate x: x -= 1
"""
    (warning,) = solved(text, "mean(x)", "time-average").warnings
    assert "another mode" in warning
    assert "truncation" not in warning


@pytest.mark.parametrize("estimator", ["time-average", "semi-regen"])
def test_the_long_run_begins_after_the_last_effect_of_time(estimator):
    assert_quietly_near(solved(RESTING, "mean(n)", estimator, 4e6, turn=1000), 2, 0.002)


def test_classes_that_time_closes_are_weighted_by_their_chances():
    assert_quietly_near(solved(CLASSES, "mean(n)", "semi-regen", 4e7), 1 - 4 * math.expm1(-1), 0.02)


def test_a_class_that_few_paths_from_the_start_enter_is_not_lost_silently():
    result, truth = solved(CLASSES, "mean(n)", "semi-regen", flips=1e-5), 1 - 4 * math.expm1(-0.01)
    assert result.warnings or result["x"].low <= truth <= result["x"].high


def test_clones_find_a_rare_event_at_some_times_of_the_period():
    def mean_count(time):
        return 30 - 28 / (1 + math.exp(-5)) * math.exp(-time)

    truth = integrate.quad(lambda t: stats.poisson.sf(69, mean_count(t)), 0, 5, epsabs=0)[0] / 10
    assert_quietly_near(solved(PERIODIC, "mean(n >= 70 and time < turn)", "multilevel", 1e7), truth, 0.1)


def test_a_path_ends_where_nothing_can_happen_though_time_never_repeats():
    well = np.cumprod([1, *(0.94 - 0.01 * np.sin(np.arange(1000)))])
    assert_quietly_near(solved(COHORT, "reach(s == ill)", "semi-regen", 1e6), 0.04 * well.sum(), 0.01)


def counter(timing, period=""):
    return loads(f"ctmc m {period}\nstate n in 0..\nrule count {timing}: n += 1\n")


def test_a_sample_path_has_a_row_for_each_firing_and_no_other():
    path = counter("at [0, 2, 5]", "period 7").simulate(5, seed=1)
    assert path.times == pytest.approx([0, 0, 2, 5, 7, 9])
    assert path.states.tolist() == [[n] for n in range(6)]


def test_a_sample_path_ends_when_no_rule_can_fire_any_more():
    assert counter("at [2, 5]").simulate(9, seed=1).times == pytest.approx([0, 2, 5])


def test_the_times_of_a_sample_path_follow_a_smooth_rate():
    """The integral of the rate between two firings is exponential."""
    path = counter("rate 1 + sin(time)", "period 2 * pi").simulate(2000, seed=1)
    assert path.states[:, 0].tolist() == list(range(2001))
    assert stats.kstest(np.diff(path.times - np.cos(path.times)), "expon").pvalue > 1e-3


def test_a_sample_path_of_a_dtmc_has_no_column_for_the_time():
    assert loads(COHORT).simulate(5, seed=1).states.shape == (6, 1)


def test_a_start_may_be_reachable_only_later_and_begins_at_time_0():
    model = loads("ctmc m period 5\nstate n in 0..9\nrule add at 2: n = (n + 3) % 9\n")
    table = model.solve(query="x from true = mean(n at 2)", seed=1, threads=1)["x"]
    assert [table[[n]].value for n in (0, 3, 6)] == pytest.approx([3, 6, 0])


def test_a_model_with_time_has_kernels_and_no_matrix():
    model = counter("at 1")
    assert "def transitions" in model.emit("numba")
    with pytest.raises(CosimlaError, match="no matrix"):
        model.emit("matrix")
