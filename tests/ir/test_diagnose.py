import math

import pytest
from dense import checked

from cosimla_dsl.ir.interpret import diagnose, transitions

HEAD = "ctmc m state n in 0.. state q[2] in 0..1\n"


@pytest.mark.parametrize(
    ("rule", "n", "words"),
    [
        ("rate 10.5 - n: stay", 11, "negative: -0.5"),
        ("rate 1 / n: stay", 0, "division by zero"),
        ("when 1 // n > 0 rate 1: stay", 0, "division by zero"),
        ("rate 1: n -= 1", 0, "become -1, outside its domain 0.."),
        ("rate 1: n = n / 2", 1, "0.5, which is not a whole"),
        ("rate 1: n = n + 1e-13", 1, "1.0000000000001, which"),
        ("rate 1: q[n] = 1", 3, "index 3"),
        ("rate 1: q[n] = 1, q[1] = 0", 1, "`q[1]` is assigned twice"),
        ("rate 1 draw d ~ bernoulli(n): stay", 2, "between 0 and 1"),
        ("rate 1 draw d ~ geometric(n): stay", 0, "above 0"),
        ("rate 1 draw d ~ poisson(n - 1): stay", 0, "negative"),
        ("rate 1 draw d ~ binomial(n / 2, 0.5): stay", 1, "whole"),
        ("rate 1 draw d ~ uniform(n, 0): stay", 1, "smaller one first"),
        ("rate 1 draw d ~ categorical([n, n]): stay", 0, "positive"),
        ("rate 1 draw d ~ poisson(1): n -= d", 30, "after drawing d = 31"),
    ],
)
def test_a_fault_names_the_rule_and_the_state(rule, n, words):
    fault = diagnose(checked(f"{HEAD}rule it {rule}"), (n, 0, 0))
    assert words in fault.message
    assert f"in rule `it`, in the state n = {n}, q[1] = 0" in fault.message
    assert fault.span.line == 2
    assert not fault.overflow


@pytest.mark.parametrize(
    ("rule", "n"),
    [("rate 1: n = n * n", 2**32), ("rate 1: n += n", 2**62), ("rate exp(n): stay", 800), ("rate 1: n = 2^n", 60)],
)
def test_an_overflow_is_told_apart(rule, n):
    assert diagnose(checked(f"{HEAD}rule it {rule}"), (n, 0, 0)).overflow


def test_what_is_disabled_is_not_evaluated():
    model = checked(f"{HEAD}rule a when n > 0 rate 1 / n: stay rule b rate n: n -= 1 tilt b = 0")
    assert diagnose(model, (0, 0, 0), origin=(0, 0, 0)) is None
    assert diagnose(model, (1, 0, 0)) is None
    assert "tilt is 0" in diagnose(model, (1, 0, 0), origin=(0, 0, 0)).message


def test_probabilities_add_up_unless_the_state_is_absorbing():
    model = checked("dtmc m state n in 0..2 rule a when n > 0 prob 0.9: n = 0 rule b when n == 1 prob 0.1: stay")
    assert [diagnose(model, (n,)) for n in (0, 1)] == [None, None]
    assert "add up to 0.9, not 1, in the state n = 2" in diagnose(model, (2,)).message


def test_a_reward_must_be_finite():
    model = checked(f"{HEAD}reward r = 1 / n")
    assert "division by zero" in diagnose(model, (0, 0, 0), model.queries[0].value.args).message


def test_a_value_that_was_drawn_is_tried_however_unlikely():
    model = checked(f"{HEAD}rule it rate 1 draw d ~ poisson(1): n -= d")
    assert diagnose(model, (5000, 0, 0)) is None
    assert "become -1" in diagnose(model, (5000, 0, 0), rule=0, drawn=[5001]).message


def test_a_named_value_must_be_in_the_domain():
    model = checked("ctmc m state a in {x, y, z} state b in {x, z} rule it rate 1: b = a")
    assert [diagnose(model, (a, 0)) is None for a in range(3)] == [True, False, True]


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        ("bernoulli(0.3)", 0.3, 0.21),
        ("binomial(50, 0.2)", 10, 8),
        ("binomial(4, 1)", 4, 0),
        ("poisson(30)", 30, 30),
        ("poisson(0)", 0, 0),
        ("geometric(0.25)", 3, 12),
        ("geometric(1)", 0, 0),
        ("uniform(1, 6)", 3.5, 35 / 12),
        ("categorical([1, 0, 3])", 2.5, 0.75),
    ],
)
def test_moments_of_a_law(law, mean, variance):
    row = transitions(checked(f"{HEAD}rule it rate 1 draw d ~ {law}: n = d"), (0, 0, 0))
    moments = [math.fsum(weight * state[0] ** power for _, state, weight in row) for power in range(3)]
    assert moments == pytest.approx([1, mean, variance + mean**2], rel=1e-12)
