"""Operators inside other operators, on a gambler's ruin: from x, a fair game reaches N with probability x / N."""

import numpy as np
import pytest
from dense import checked, refusal

import cosimla_dsl
from cosimla_dsl.control.nested.membership import membership
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.interpret import evaluate

RUIN = """\
dtmc
const int N = 10; const double p = 0.5; const double level;
module gambler
  x : [0..N] init 3;
  [] x>0 & x<N -> p : (x'=x+1) + 1-p : (x'=x-1);
endmodule
label "rich" = x=N;
rewards true : 1; endrewards
"""
FAVOURED = '"favoured": P>=0.5 [ F "rich" ]; label "safe" = P>0.85 [ F "rich" ];'


def values(text, queries, props=None, **options):
    result = cosimla_dsl.loads(text, prism=True, props=props).solve(query=list(queries), **options)
    assert not result.warnings
    return {name: answer.value for name, answer in result.results.items()}


def test_inner_operators_are_sets_of_states():
    expected = {
        'P=? [ F "favoured" ]': 3 / 5,  # from 5 the chance is exactly 1/2
        'P=? [ F P>0.5 [ F "rich" ] ]': 3 / 6,
        'P=? [ F P>0.7 [ F "favoured" ] ]': 3 / 4,
        'P=? [ F 10 * P=? [ F "rich" ] >= 8 ]': 3 / 8,
        'P=? [ P>0.15 [ F "rich" ] U S>0.65 [ "rich" ] ]': 2 / 6,
        'R=? [ F P>=1 [ G x=0 | "rich" ] ]': 3 * 7,
        'P=? [ X R<22 [ F x=0 | "rich" ] ]': 1 / 2,
        'P=? [ F "safe" ]': 3 / 9,
        'filter(min, x, "favoured")': 5,
        'P=? [ F x=filter(min, x, "favoured") + 2 ]': 3 / 7,
    }
    assert values(RUIN, expected, FAVOURED) == pytest.approx(expected)


def test_the_graph_decides_what_would_underflow_in_a_dtmc():
    expected = {
        'filter(count, P>0 [ F "rich" ])': 1000,
        "filter(count, P>=1 [ F x=0 ])": 1,
        'filter(count, true, P<1 [ G !"rich" ])': 1000,
        'filter(count, P>0 [ F<=900 "rich" ])': 901,
        "filter(count, P>0 [ F=1000000000 x=2 ])": 499,  # the even states between the ends
        'filter(count, S<=0 [ "rich" ])': 1,
        "filter(count, P>=1 [ X x<5 ])": 4,
        'filter(count, P>0 [ x>500 U[5,600] "rich" ])': 500,
    }
    assert values(RUIN, expected, params={"N": 1000, "p": 0.01}) == expected


def test_the_graph_decides_what_would_underflow_in_a_ctmc():
    expected = {
        'filter(count, P>0 [ F<=0.1 "rich" ])': 1000,
        "filter(count, P>=1 [ F<=1e9 x<3 ])": 3,
        "filter(count, P>0 [ x>500 U[1,2] x<=500 ])": 499,
    }
    assert values(RUIN.replace("dtmc", "ctmc"), expected, params={"N": 1000, "p": 0.01}) == expected


def test_a_sweep_over_an_inner_bound_solves_each_set():
    model = cosimla_dsl.loads(RUIN, prism=True)
    sweep = model.sweep({"level": [0.35, 0.55]}, query='a = P=? [ F<=100000 P>level [ F "rich" ] ]')
    assert [each["a"].value for each in sweep.results] == pytest.approx([3 / 4, 3 / 6])


def test_a_state_that_is_too_close_to_call_gets_a_warning():
    (warning,) = cosimla_dsl.loads(RUIN, prism=True).solve(query='P=? [ F P=? [ F "rich" ] - 0.5 >= 0 ]').warnings
    assert "too close to call in 1 state, such as x = 5" in warning


def test_on_too_many_states_a_file_skips_the_property_and_a_request_fails():
    props = 'P=? [ X x=4 ]; "inner": P=? [ F P>0.5 [ X x=4 ] ]; S=? [ P>level [ F x=4 ] ];'
    model, limits = cosimla_dsl.loads(RUIN, prism=True, props=props), {"params": {"N": 1000}, "max_states": 100}
    result = model.solve(**limits)
    assert list(result.results) == ["P=? [ X x=4 ]"]
    assert "`level` has no value" in result.warnings[0]
    assert "skipped the property `inner`" in result.warnings[1]
    with pytest.raises(CosimlaError, match="more than 100"):
        model.solve(query="inner", **limits)


def test_the_emitted_model_has_the_same_answer():
    text = cosimla_dsl.loads(RUIN, prism=True, props=FAVOURED).emit("chain", query='a = P=? [ F "favoured" ]')
    assert cosimla_dsl.loads(text).solve()["a"].value == pytest.approx(3 / 5)


def test_what_a_query_may_call_is_read_as_prism():
    expected = {
        "filter(count, x>3)": 7,
        "filter (+, x)": 55,
        "filter(max,x,x<5)": 4,
        "filter(exists, x>2 => x>20, x>2)": 0,
        "pow(2, 3) + mod(7, 4)": 11,
    }
    assert values(RUIN, [*expected, "n = filter(avg, x)"]) == expected | {"n": 5}


def test_a_nested_measure_has_no_derivative():
    assert "nested" in refusal(RUIN, queries=["derivative(S=? [ P>0.5 [ X x=4 ] ] wrt p)"], prism=True).message


@pytest.mark.parametrize("scale", [1, 10**14])
def test_a_set_is_right_in_each_state_however_far_apart_they_are(scale):
    model, random = checked("dtmc m\nstate a, b, c in 0..\nrule r prob 1: a += 1"), np.random.default_rng(1)
    states = np.unique(random.integers(-30, 30, (150, 3)), axis=0) * scale
    members = random.random(len(states)) < 0.5
    condition = membership(model, states, members)
    assert [evaluate(model, condition, state) for state in states.tolist()] == members.tolist()


@pytest.mark.parametrize("length", [20, 400])  # a chance of 1e-20 is lost in rounding, and one of 1e-400 underflows
def test_a_bound_of_0_or_1_sees_the_smallest_chance(length):
    text = "dtmc const int N; module m x : [-1..N] init 0; [] x>=0 & x<N -> 0.1 : (x'=x+1) + 0.9 : (x'=-1); endmodule"
    verdicts = {"P>0 [F x=N]": True, "S>=1 [x=-1]": False, "P>=1 [G x<N]": False, "P>=1 [F x=-1 | x=N]": True}
    result = cosimla_dsl.loads(text, prism=True).solve(params={"N": length}, query=list(verdicts))
    assert {name: result[name].holds for name in verdicts} == verdicts
