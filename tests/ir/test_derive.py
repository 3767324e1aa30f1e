import pytest
from dense import checked, refusal

from cosimla_dsl import ir
from cosimla_dsl.ir.derive import ZERO, derivative
from cosimla_dsl.ir.interpret import evaluate

HEAD = """dtmc m param p = 0.7 param twice = 2 * p param v = [p^2, 3] param other = 2
state n in 0..5
rule up when n < 5 weight p * n + 1: n += 1
rule down when n > 0 weight twice^2: n -= 1
"""


def slope_of(expression, p=0.7):
    model = checked(HEAD, {"p": p}, [f"derivative(mean({expression}) wrt p)"])
    reward, param = model.queries[0].value.args
    return model, reward, derivative(reward, param)


@pytest.mark.parametrize(
    "expression",
    [
        "p * n - twice / (1 + p * n)",
        "(n * p)^2.5 + n^p + p^p + (n * p)^n",
        "sqrt(n * p) + exp(-p * n) + log(p + n)",
        "abs(p - n) + min(p * n, 2, twice) + max(p, n)",
        "if n > 1 then v[1] else v[2] * p",
        "v[1 + n % 2]",
        "sum(p^i for i in 1..n) + prod(p + i for i in 0..n)",
        "max(p * i * (3 - i) + i / 9 for i in 0..n)",
        "sum(min(p * j + i for j in 1..i) for i in 1..n)",
        "flow(up) + p * flow(down)",
    ],
)
@pytest.mark.parametrize("n", [0, 1, 4])
def test_against_a_difference_quotient(expression, n):
    model, _, slope = slope_of(expression)
    step = 1e-5
    low, high = (evaluate(*slope_of(expression, 0.7 + move)[:2], (n,)) for move in (-step, step))
    assert evaluate(model, slope, (n,)) == pytest.approx((high - low) / (2 * step), rel=1e-8, abs=1e-9)


def test_what_does_not_move_has_no_slope():
    assert slope_of("other * n + v[2]")[2] is ZERO


def test_a_rate_at_the_edge_of_vanishing_moves():
    model, _, slope = slope_of("max(0, 1 - p)", p=1)
    assert evaluate(model, slope, (0,)) == -1


def test_arithmetic_on_means_follows_the_chain_rule():
    model = checked(HEAD + "query ratio = p * mean(n) / mean(n^2)", queries=["derivative(ratio wrt p)"])
    value = model.queries[0].value
    given = {("mean", True): 2, ("mean", False): 5, ("derivative", True): 3, ("derivative", False): 7}
    measures = [node for node in ir.walk(value) if isinstance(node, ir.Measure)]
    known = {node: given[node.kind, isinstance(node.args[0], ir.Var)] for node in measures}
    assert evaluate(model, value, known=known) == pytest.approx(2 / 5 + 0.7 * (3 * 5 - 2 * 7) / 25)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("rule r when n < k rate 1: stay", "condition of rule `r`"),
        ("rule r rate 1: n = k", "an update"),
        ("state b in 0..k", "a bound"),
        ("state b[k] in 0..1", "size"),
        ("rule r rate [1, 2][k]: stay", "an index"),
        ("rule r rate [1, 2][k - n]: stay", "an index"),
        ("rule r rate floor(k * n): stay", "`floor`"),
        ("param j = k // 2 rule r rate j: stay", "`//`"),
        ("rule r rate if n < k then 1 else 2: stay", "comparison"),
        ("rule r rate sum(i for i in 1..k): stay", "range"),
        ("rule r rate sum(i for i in n..k): stay", "range"),
        ("rule r rate 1 draw d ~ binomial(k, 0.5): stay", "binomial"),
        ("rule r rate 1 draw d ~ uniform(0, k): stay", "uniform"),
    ],
)
def test_a_parameter_that_decides_has_no_derivative(statement, words):
    text = f"ctmc m param p = 1 param k = 2 * p state n in 0..3 {statement} query d = derivative(mean(n) wrt p)"
    message = refusal(text).message
    assert "no derivative with respect to `p`" in message
    assert words in message


def test_sets_tilts_and_rounding_do_not_decide():
    text = """ctmc m param p = 0.5 state n in 0..3 rule r rate 1 - p + 0.1 draw d ~ binomial(n, p): n = d
    truncation n < p tilt r = floor(p) + 1 query d = derivative(mean(n) wrt p)"""
    assert checked(text).queries[0].value.kind == "derivative"
    assert "comparison" in refusal(text, queries=["derivative(mean(n > p) wrt p)"]).message
