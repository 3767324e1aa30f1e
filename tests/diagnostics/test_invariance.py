"""What must not matter to an answer, on random pairs of queues whose means follow from their traffic equations."""

import functools
import random

import pytest
from reference import assert_close

from cosimla_dsl import loads

PARAMS = "param lam = 1 param mu = 1 param nu = 1 param back = 0 param speed = 1 param first = 0 param M = 1\n"
RULES = [
    "rule arrive rate speed * lam: a += 1{count}",
    "rule move when a > 0 rate speed * mu: a -= 1, b += 1",
    "rule leave when b > 0 rate speed * nu * (1 - back): b -= 1{count}",
    "rule again when b > 0 rate speed * nu * back: b -= 1, a += 1",
]


@functools.cache
def model(order=(0, 1, 2, 3), count="", more=""):
    rules = "\n".join(RULES[k].format(count=count) for k in order)
    return loads(f"ctmc m {PARAMS} state a in 0.. init first state b in 0..\n{rules}\n{more}")


def adding_a_query(rng):
    extra = rng.choice(["derivative(mean(a) wrt lam)", "tavc(b)", "distribution(a)", "total(1 until a > 6)"])
    return model(), {}, [f"y = {extra}"]


def adding_a_variable_that_nothing_reads(rng):
    more = "state seen in 0.. state lit in bool rule blink rate 1e9: lit = not lit"
    return model(count=", seen += 1", more=more), {}, []


def reordering_the_rules(rng):
    return model(order=rng.choice([(3, 2, 1, 0), (1, 3, 0, 2)])), {}, []


def rescaling_time(rng):
    return model(), {"speed": 10.0 ** rng.choice([-12, -3, 4, 15])}, []


def moving_the_initial_state(rng):
    return model(), {"first": rng.choice([3, 200, 5000])}, []


def changing_the_sets(rng):
    sets = rng.choice(["truncation a + b <= M", "truncation a + b <= M regeneration a + b <= 2"])
    return model(more=sets), {"M": rng.randint(4, 30)}, []


CHANGES = [
    adding_a_query,
    adding_a_variable_that_nothing_reads,
    reordering_the_rules,
    rescaling_time,
    moving_the_initial_state,
    changing_the_sets,
]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("change", CHANGES, ids=lambda change: change.__name__)
def test_a_change_that_must_not_matter(change, seed):
    rng = random.Random(f"{change.__name__} {seed}")
    loads_, back = (rng.uniform(0.3, 0.8), rng.uniform(0.3, 0.8)), rng.uniform(0.05, 0.4)
    params = {"back": back, "mu": 1 / (1 - back) / loads_[0], "nu": 1 / (1 - back) / loads_[1]}
    changed, more, queries = change(rng)
    for estimator in ("auto", "semi-regen"):
        options = {"estimator": estimator, "steps": 4e6, "seed": seed}
        result = changed.solve(params=params | more, query=["x = mean(a + b)", *queries], **options)
        assert not [warning for warning in result.warnings if warning.startswith("x:")]
        assert_close(result["x"], sum(load / (1 - load) for load in loads_), 0.03)


@pytest.mark.parametrize("seed", range(8))
def test_a_start_far_above_the_mode_is_no_second_mode(seed):
    """The first queue drains more slowly than a pilot run is long, so the drift has to be followed to the bound."""
    params = {"mu": 1.5, "nu": 2.5, "first": 5000}
    result = model().solve(params=params, query="x = mean(a + b)", estimator="semi-regen", steps=4e6, seed=seed)
    assert not result.warnings
    assert_close(result["x"], 2 + 2 / 3, 0.03)
