import math

import pytest
from dense import checked

from cosimla_dsl import ir
from cosimla_dsl.ir.interpret import Fault, evaluate, weights

HEAD = """ctmc m
param c = [2, 3, 5]
param route = [[1, 2, 3], [4, 5, 6]]
let hill(x) = x^2 / (1 + x^2)
state n in ..
state q[3] in 0..9 init [4, 0, 7]
"""


def value(expression, n=0):
    model = checked(f"{HEAD}query it = mean({expression})")
    return evaluate(model, model.queries[0].value.args[0], (n, 4, 0, 7))


@pytest.mark.parametrize(
    ("expression", "n", "expected"),
    [
        ("1/2", 0, 0.5),
        ("n % 4", -1, 3),
        ("n // 2", -7, -4),
        ("-2^2", 0, -4),
        ("2^-1", 0, 0.5),
        ("2^3**2", 0, 512),
        ("12 / 2 * 3 - 4 - 1", 0, 13),
        ("1_000 + .5 + 1e-1 + 2.", 0, 1002.6),
        ("0 < n <= 3", 3, True),
        ("0 < n <= 3", 4, False),
        ("not n == 1 and n > 0 or false", 2, True),
        ("(n > 0) + (n > 1)", 5, 2),
        ("if n > 0 then 1 else if n < 0 then 2 else 3", -1, 2),
        ("n != 0 and 6 // n == 2", 0, False),
        ("n * n + 1", 2**31 + 1, (2**31 + 1) ** 2 + 1),
        ("hill(n)", 2, 0.8),
        ("min(n, 2, 3.5) + max(q) + abs(n)", -1, 7),
        ("floor(n / 2) + ceil(n / 2)", -3, -3),
        ("sqrt(n) + log(exp(2))", 9, 5),
        ("choose(n, 2)", 5, 10),
        ("choose(n, 2)", 1, 0),
        ("choose(n, 3)", -2, -4),
        ("sum(c[i] * q[i] for i in 1..3)", 0, 43),
        ("prod(c) + sum(route)", 0, 51),
        ("sum(i * j for i in 1..3, j in i..3 when j != 2)", 0, 19),
        ("min(c[j] - c[i] for i in 1..3, j in i + 1..3)", 0, 1),
        ("max(q[i] for i in 1..3 when i != 3)", 0, 4),
        ("any(q[i] == n for i in 1..3) and not all(q[i] > 0 for i in 1..3)", 7, True),
        ("sum(i for i in 1..n)", 100, 5050),
        ("sum(prod(j for j in 1..i) for i in 1..n)", 4, 33),
        ("max(q[i] for i in 1..n)", 2, 4),
        ("all(q[i] > 0 for i in 1..n)", 9, False),
        ("q[n] + c[n]", 3, 12),
        ("route[n, n + 1] + route[n][1] + route[1, n]", 2, 12),
        ("sum(route[n])", 2, 15),
        ("[i^2 for i in 1..4][n]", 3, 9),
        ("sum(if i < 3 then q[i + 1] else 100 for i in 1..3)", 0, 107),
        ("if n > 0 then q[4] else 8", 0, 8),
        ("3 × 2 − 1 ≥ 5 ≠ 4", 0, True),
    ],
)
def test_value(expression, n, expected):
    assert value(expression, n) == (pytest.approx(expected, rel=1e-15) if isinstance(expected, float) else expected)


@pytest.mark.parametrize(
    ("expression", "n", "words", "overflow"),
    [
        ("n * n", 2**32, "64-bit", True),
        ("-n", -(2**63), "64-bit", True),
        ("n / n", 0, "division by zero", False),
        ("1 % n", 0, "division by zero", False),
        ("exp(n) - exp(n)", 1000, "exp.1000. overflows", True),
        ("sqrt(n)", -1, "not a number", False),
        ("n^0.5", -1, "not a number", False),
        ("choose(n / 2, 1)", 1, "whole", False),
        ("q[n]", 0, r"1\.\.3", False),
        ("route[1 + 0 * n, n]", 4, r"1\.\.3", False),
        ("if n > 0 then q[4] else 8", 1, "index 4", False),
        ("min(i for i in 1..n)", 0, "empty", False),
    ],
)
def test_fault(expression, n, words, overflow):
    with pytest.raises(Fault, match=words) as caught:
        value(expression, n)
    assert caught.value.overflow is overflow


def test_an_infinity_is_a_value():
    assert value("min(1, 3 / n)") == 1
    assert value("log(n)") == -math.inf


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("1 - (0.33 + 0.56 + 0.11)", 0),
        ("1 - 0.7 - 0.2 - 0.1", 0),
        ("-1 + 0.33 + 0.56 + 0.11", 0),
        ("2 * (1 - taken)", 0),
        ("left", 0),
        ("1 - sum(p)", 0),
        ("1 - one + 1e-20", 1e-20),
        ("1 - n + 1e-20", 1e-20),
        ("1 - (1 - 2^-40)", 2**-40),
    ],
)
def test_a_difference_that_cancels_is_zero(rate, expected):
    model = checked(
        "ctmc m param p = [0.33, 0.56, 0.11] param left = 1 - sum(p) param one = 1.0 let taken = sum(p)\n"
        f"state n in 0..1 init 1 rule r rate {rate}: stay"
    )
    assert weights(model, model.initial) == [expected]


def test_any_word_that_is_not_reserved_is_a_name():
    names = [
        "rate",
        "prob",
        "weight",
        "draw",
        "until",
        "before",
        "wrt",
        "factor",
        "mean",
        "class",
        "λ",
        "दर",
        "率",
        "x₁",
    ]
    params = " ".join(f"param {name} = {number}" for number, name in enumerate(names))
    model = checked(f"ctmc rate {params} state n in 0..1 rule until rate {' + '.join(names)}: stay tilt until = 2")
    assert weights(model, (0,)) == [sum(range(len(names)))]
    assert evaluate(model, model.rules[0].tilt) == 2


def test_a_function_hides_a_built_in_one_but_a_parameter_does_not():
    model = checked("ctmc m let max(a) = 7 param exp = 0 state n in 0..1 rule r rate max(1) + exp(exp): stay")
    assert weights(model, (0,)) == [8]


def test_the_means_of_rewards_survive_a_function_called_mean():
    (query,) = checked("ctmc m let mean(a, b) = (a + b) / 2 state n in 0..1 reward r = mean(n, 1)").queries
    assert isinstance(query.value, ir.Measure)
