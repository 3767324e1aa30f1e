"""A few random models, and checks of the simulator and the comparison themselves."""

import math
from dataclasses import replace

import numpy as np
import pytest

from cosimla_dsl.codegen.sums import Impulse
from mixed import comparison
from mixed.comparison import Comparison, Number, examine
from mixed.description import Clock, Description, Law, Rule
from mixed.measures import LongRunMean, MeanAt, MeanWithin, Reach, Total
from mixed.models import FAMILIES, random_case
from mixed.simulator import simulate

# The first seed of each family. A model that is solved by linear algebra is cheap enough for every way.
WAYS = {
    "ctmc": comparison.WAYS,
    "dtmc": (comparison.in_company, comparison.by_named_estimators),
    "phases": (comparison.in_a_sweep_of_the_deadline,),
    "one clock": (comparison.in_company,),
    "many clocks": (comparison.in_company,),
    "ctmc in time": (comparison.by_named_estimators,),
    "dtmc in time": (comparison.in_company,),
    "many clocks in time": (comparison.in_company,),
}


@pytest.mark.parametrize("seed", range(len(FAMILIES)), ids=FAMILIES)
def test_all_ways_to_a_number_agree(seed):
    case = random_case(seed)
    outcome = examine(case, WAYS[case.family])
    assert not outcome.disagreements, case.text()
    against_simulator = [each.resolution for each in outcome.comparisons if each.kind.endswith("simulator")]
    assert np.median(against_simulator) < 0.08


def test_a_flow_that_is_paid_once_for_each_deadline_is_caught(monkeypatch):
    monkeypatch.setattr(Impulse, "__eq__", object.__eq__)
    monkeypatch.setattr(Impulse, "__hash__", object.__hash__)
    case = random_case(FAMILIES.index("many clocks"))
    sharing = {name: case.queries[name] for name in ("out_by", "out_by_twice")}
    outcome = examine(replace(case, queries=sharing), (comparison.in_company, comparison.alone))
    assert [each.agrees for each in outcome.comparisons] == [False] * 4


@pytest.mark.parametrize(
    ("number", "agrees"),
    [
        (Number(1.24, 0.04), True),
        (Number(1.26, 0.04), False),
        (Number(1, math.inf), False),
        (Number(math.inf, 0), False),
        (Number(math.nan, 0), False),
    ],
)
def test_numbers_agree_within_five_joint_standard_errors_that_are_finite(number, agrees):
    assert Comparison("kind", "subject", Number(1, 0.03), number).agrees == agrees


def simulated(rules, *measures, paths):
    model = Description("gsmp", "rate", {"unit": 1}, {"n": None}, {"n": 0}, {}, rules)
    return simulate(model, measures, paths, np.random.default_rng(1))


def test_the_simulator_on_a_queue_with_a_server_for_each_job():
    """Each job stays for 2 units of time, so the jobs present are the last 2 units' arrivals: a Poisson number."""
    arrive = Rule("arrive", {"n": "n + 1"}, weight="1.5")
    leave = Rule("leave", {"n": "n - 1"}, clock=Clock(Law("fixed", ("4",)), copies="n", speed="2"))
    measures = LongRunMean("n"), MeanAt("n", "1"), Total("flow(leave)", deadline="5"), Reach("n > 0", deadline="1")
    samples = simulated([arrive, leave], *measures, paths=2000)
    for number, truth in zip(map(Number.of_sample, samples), (3, 1.5, 4.5, 1 - math.exp(-1.5)), strict=True):
        assert abs(number.value - truth) <= 5 * number.stderr < 0.1 * truth


def test_the_simulator_fires_clocks_that_end_together_in_the_order_of_the_file():
    """At time 1, n goes from 0 to 1 and at once to 3. At time 2 it goes to 4, and then 12."""
    every_unit = Clock(Law("fixed", ("1",)))
    rules = [Rule("add", {"n": "n + 1"}, clock=every_unit), Rule("triple", {"n": "3 * n"}, clock=every_unit)]
    measures = MeanAt("n", "2"), Total("n", deadline="2"), Reach("n == 1", deadline="1"), Total("flow(add)", "n == 4")
    assert [values[0] for values in simulated(rules, *measures, paths=1)] == [12, 3, 1, 2]


def test_the_simulator_on_rates_that_change_with_time():
    """Nothing leaves, so the mean count is the integral of the rate, plus 2 for each firing at a time."""
    rules = [
        Rule("arrive", {"n": "n + 1"}, "time < 1", "wave * schedule([1, 3], 0.5)"),
        Rule("deliver", {"n": "n + 2"}, at=(0, 1.5)),
    ]
    lets = {"wave": "1 + 0.75 * sin(pi * time)"}
    model = Description("ctmc", "rate", {"unit": 1}, {"n": None}, {"n": 0}, lets, rules, period=2, grid=0.5)
    measures = MeanAt("n", "2"), Total("flow(arrive)", deadline="4"), MeanWithin("time", "2", given="time >= 1")
    arrivals = 4 * (0.5 + 0.75 / math.pi)
    samples = simulate(model, measures, 2000, np.random.default_rng(1))
    for number, truth in zip(map(Number.of_sample, samples), (arrivals + 6, 2 * arrivals, 1.5), strict=True):
        assert abs(number.value - truth) <= 5 * number.stderr < 0.05 * truth
