"""What makes the front end fast must leave no trace: in what the IR means, in the limits, or in the process."""

import contextlib
import gc
from collections import defaultdict

import pytest
from dense import checked, document

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.dump import dump
from cosimla_dsl.languages.checking.expressions import ExpressionChecker

FAMILY = """ctmc m param c = 1 param w = [[1, 2, 3], [4, 5, 6], [7, 8, 9]] state q[3] in 0..
let k = c + 1 let wrap(i) = i % 3 + 1
rule a for i in 1..3, j in 1..4 when j <= 3 and w[i, j] > q[wrap(i)] rate w[i, k] draw d ~ poisson(w[i, 1]):
    q[i] += d, q[wrap(j)] -= 1
rule b for i in 1..3, j in 1..3 rate q[q[i]] + sum(w[i, l] * q[l] for l in 1..3): q[q[i]] += 1, q[i] -= c, q[j] += i
"""


def outcome():
    try:
        return dump(checked(FAMILY))
    except limits.Exceeded as error:
        return str(error)


@pytest.mark.parametrize("terms", [*range(50, 900, 97), limits.MODEL_TERMS])
def test_recalling_a_part_is_the_same_as_checking_it_again(terms, monkeypatch):
    monkeypatch.setattr(limits, "MODEL_TERMS", terms)
    monkeypatch.setattr("cosimla_dsl.ir.dump.Counter", lambda _: defaultdict(lambda: 1))  # write shared parts out
    memoised = outcome()
    monkeypatch.setattr(ExpressionChecker, "memoised", lambda self, lower, node, scope: lower(self, node, scope))
    assert outcome() == memoised


def test_a_span_has_the_parentheses_of_its_operands_but_not_its_own():
    (statement,) = document("ctmc m let a = (((1 + 2)) * (3))").statements
    assert statement.span.text == "let a = (((1 + 2)) * (3))"
    assert statement.value.span.text == "((1 + 2)) * (3)"
    assert [operand.span.text for operand in statement.value.operands] == ["1 + 2", "3"]


@pytest.mark.parametrize("enabled", [True, False])
@pytest.mark.parametrize("text", [FAMILY, "ctmc m state", "ctmc m state x in 1..0"], ids=["sound", "syntax", "domain"])
def test_the_collector_is_left_as_it_was(text, enabled):
    if not enabled:
        gc.disable()
    try:
        with contextlib.suppress(CosimlaError):
            checked(text)
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
