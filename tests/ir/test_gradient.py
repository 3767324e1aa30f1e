"""The slopes of a query with long sums, against those worked out by hand."""

import pytest
from reference import checked

from cosimla_dsl import ir
from cosimla_dsl.ir.gradient import Gradient
from cosimla_dsl.ir.interpret import evaluator

HEAD = "ctmc m\nstate n in 0..9\nrule up when n < 9 rate 1: n += 1\n"


def slopes(query):
    """The query's slopes where its measures are 1, 2, 3 and so on."""
    model = checked(f"{HEAD}query q = {query}")
    expr = model.queries[0].value
    measures = ir.measures_in(expr)
    gradient = Gradient(expr, evaluator(model, {node: float(k) for k, node in enumerate(measures, 1)}))
    return [gradient.by(node) for node in measures]


def test_the_chain_rule_passes_through_a_long_sum():
    total = sum(k * k**2 for k in range(1, 21))
    expected = [2 * k * k / total for k in range(1, 21)]
    assert slopes("log(sum(k * mean(n + k)^2 for k in 1..20))") == pytest.approx(expected)


def test_a_long_sum_within_another_passes_on_only_its_own_slope():
    inner = " + ".join(f"mean(n + {k})" for k in range(10))
    outer = " + ".join(f"mean(n * {k})" for k in range(2, 12))
    assert (
        slopes(f"({inner})^2 + {outer} + max(0, -sum(mean(n - k) for k in 1..10))") == [110] * 10 + [1] * 10 + [0] * 10
    )
