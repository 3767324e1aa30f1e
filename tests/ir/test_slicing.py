"""A slice of a model has the whole model's answers, and hides none of its faults."""

import pytest
from reference import Dense, checked

from cosimla_dsl import CosimlaError, ir, loads
from cosimla_dsl.ir.slicing import Slicer

BODY = """
state a, b in 0..2
state lit in bool
state last in 0..3
rule blink {0} 5: lit = not lit
rule come when a < 2 {0} 1 draw d ~ uniform(0, 3), e ~ bernoulli(0.5): a += e, last = d
rule move when a > 0 and b < 2 {0} 2: a -= 1, b += 1
rule go when b > 0 {0} 1 + lit: b -= 1
"""
MODELS = {"ctmc": "ctmc m" + BODY.format("rate"), "dtmc": "dtmc m" + BODY.format("weight")}


def kept(text, f):
    model = checked(text, queries=[f"x = mean({f})"])
    return {model.variables[k].name for k in Slicer(model).needed(ir.measures_in(model.queries[0].value))}


@pytest.mark.parametrize(
    ("kind", "f", "names"),
    [
        ("ctmc", "lit", {"lit"}),
        ("ctmc", "a", {"a", "b", "lit"}),
        ("ctmc", "last", {"a", "b", "lit", "last"}),
        ("ctmc", "flow(go)", {"a", "b", "lit"}),
        ("dtmc", "lit", {"a", "b", "lit"}),  # every rule takes a step
    ],
)
def test_what_is_kept(kind, f, names):
    assert kept(MODELS[kind], f) == names


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("f", ["lit", "a * b", "lit + flow(blink)", "flow(go) - flow(come)"])
def test_a_slice_has_the_same_answers(kind, f):
    dense = Dense(MODELS[kind])
    result = loads(MODELS[kind]).solve(query=[f"{name} = {name}({f})" for name in ("mean", "tavc", "bias")])
    assert result.work.states < len(dense.states)
    found = [result[name].value for name in ("mean", "tavc", "bias")]
    assert found == pytest.approx([dense.mean(f), dense.tavc(f), dense.bias(f)], rel=1e-9)


@pytest.mark.parametrize(
    ("rule", "pattern"),
    [
        ("state c in 0..5 rule count rate 1: c += 1", "outside its domain"),
        ("state c in 0.. rule count rate 3.5 - c: c += 1", "negative"),
        ("state c in 0..1 rule count rate 1: c = c + 0.5", "whole"),
    ],
)
def test_a_fault_of_an_unread_variable_still_shows(rule, pattern):
    with pytest.raises(CosimlaError, match=pattern):
        loads(f"ctmc m state on in bool rule flip rate 1: on = not on {rule}").solve(query="x = mean(on)")


def test_a_counter_is_refused_only_when_it_is_asked_for():
    model = loads("ctmc m state x, used in 0.. rule make rate 10: x += 1 rule use rate x: x -= 1, used += 1")
    assert model.solve(query="y = mean(x)", seed=1)["y"].value == pytest.approx(10, rel=1e-9)
    with pytest.raises(CosimlaError, match=r"(?s)used drifts away.*mean\(flow"):
        model.solve(query="y = mean(used)", seed=1)
