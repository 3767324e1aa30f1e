"""Splitting over several steps, and the second tilt."""

import pytest
from reference import Dense

from cosimla_dsl import CosimlaError, UsageError, loads

# A register that forgets in two steps. The reward in the middle of a split depends on where that ends.
REGISTER = """dtmc register
state old, new in 0..3
rule shift prob 1 draw z ~ binomial(3, 0.4 + old / 20): old = new, new = z
"""
RARE = """ctmc rare
param calm = 0.4
state n in 0..
rule arrive rate 0.5: n += 1
rule serve when n > 0 rate 1: n -= 1
regeneration n == 0
tilt arrive = 1
tilt serve = 0.5
tilt until n >= 30
tilt arrive = calm for time
tilt until n >= 3 for time
query p = mean(n >= 30)
"""


@pytest.mark.parametrize("steps", [2, 3])
@pytest.mark.parametrize("measure", ["mean", "tavc"])
def test_splits_of_several_steps(measure, steps):
    truth = getattr(Dense(REGISTER), measure)("old + new")
    result = loads(REGISTER).solve(query=f"x = {measure}(old + new)", split_steps=steps, steps=1e6, seed=1)
    assert (result.estimator, result.warnings) == ("splitting", ())
    assert abs(result["x"].value - truth) <= 4 * result["x"].stderr < 0.03 * truth


def test_two_steps_make_shorter_cycles_there():
    """One step shares its targets only with the tenth of the states that have the same `new`."""
    model = loads("dtmc m state old, new in 0..9 rule shift for z in 0..9 weight 9 + (z == old): old = new, new = z")
    works = [
        model.solve(query="x = mean(old)", estimator="splitting", split_steps=m, steps=1e6, seed=1).work for m in (1, 2)
    ]
    assert works[1].paths > 2 * works[0].paths


def test_a_start_in_the_other_half_of_a_period():
    text = "dtmc m state x in 0..3 init 1 rule go for d in 0..1 prob 0.5: x = (x + 1 + 2 * d) % 4 regeneration x == 0"
    answer = loads(text).solve(query="x = mean(x)", split_steps=2, steps=1e5, seed=1)["x"]
    assert abs(answer.value - 1.5) <= 4 * answer.stderr < 0.03


def test_split_steps_is_for_splitting():
    with pytest.raises(UsageError, match="for --estimator splitting"):
        loads(REGISTER).solve(query="x = mean(old)", estimator="regen", split_steps=2)


def test_the_second_tilt_gives_the_times():
    answers = [loads(RARE).solve(params={"calm": calm}, estimator="regen", paths=50_000, seed=1) for calm in (0.4, 0.6)]
    assert answers[0]["p"].value != answers[1]["p"].value
    for result in answers:
        assert not result.warnings
        assert abs(result["p"].value - 2**-30) <= 4 * result["p"].stderr < 0.1 * 2**-30


def test_a_bad_second_tilt_is_named():
    with pytest.raises(CosimlaError, match=r"the tilt is -1.*rule `arrive`"):
        loads(RARE).solve(params={"calm": -1}, estimator="regen", paths=100, seed=1)
