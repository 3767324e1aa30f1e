"""PRISM's time bounds, filters and sets of initial states, with values worked out by hand."""

from math import exp

import pytest

from cosimla_dsl import loads

# From 1: to 0 or 2 with 1/4 each, or to 3 with 1/2. 0 is a deadlock; 2 goes back; 3 stays.
WALK = """dtmc
const T = 2;
module walk
  x : [0..3] init 1;
  [] x=1 -> 0.5 : (x'=0) + 0.5 : (x'=2);
  [jump] x=1 -> (x'=3);
  [] x=2 -> (x'=1);
  [] x=3 -> true;
endmodule
rewards "both" [jump] true : 4; x=2 : 8; endrewards
"""
STEPS = {
    "P=? [ F<=3 x=3 ]": 1 / 2 + 1 / 8,
    "P=? [ F<3 x=3 ]": 1 / 2,
    "P=? [ F<=2*T-1 (x=3) ]": 1 / 2 + 1 / 8,
    "P=? [ F=T x=1 ]": 1 / 4,
    "P=? [ F[2,min(T+1,9)] x=1 ]": 1 / 4,
    "P=? [ F>2 x=1 ]": 1 / 16,
    "P=? [ F>=2 x=1 ]": 1 / 4,
    "P=? [ x!=2 U[2,3] x=3 ]": 1 / 2,
    "P=? [ x=1 U[1,3] x=3 ]": 1 / 2,
    "P=? [ x=1 U[2,3] x=3 ]": 0,
    "P=? [ G<=3 x>0 ]": 1 - 1 / 4 - 1 / 16,
    "P=? [ (G>=1 x!=1) ]": 3 / 4,
    "P=? [ x=1 W<=1 x=3 ]": 1 / 2,
    "P=? [ x=2 R<=3 x>0 ]": 3 / 4,
    "P=? [ X x=3 ]": 1 / 2,
    "R=? [ C<=T ]": 2 + 2,
    "R=? [ I=1 ]": 2,
    "R=? [ I=0 ]": 0,
    "R=? [ C ]": 4 * 4 / 3,
}
# The chance of ending in 3 is 0, 2/3, 2/3 and 1.
FILTERS = {
    "filter(max, P=? [ F x=3 ], x<3)": 2 / 3,
    "filter(min, P=? [ F x=3 ])": 0,
    "filter(avg, P=? [ F x=3 ])": 7 / 12,
    "filter(+, P=? [ F x=3 ], x>1)": 5 / 3,
    "filter(count, P>=2/3 [ F x=3 ])": 3,
    "filter(first, P=? [ F x=3 ], x>0)": 2 / 3,
    "filter(state, x + P=? [ F x=3 ], x=3)": 4,
    "filter(forall, x=3 => P>=1 [ F x=3 ])": 1,
    "filter(|, P>0 [ F x=3 ], x=0)": 0,
    "filter(argmax, P=? [ F x=3 ], x<3)": 1,
    "filter(argmin, P=? [ F x=3 ])": 0,
    "filter(print, P=? [ F x=3 ], x>1)": 2 / 3,
    "P=? [ F x=3 {x=3} ]": 1,
    "P=? [ F x=3 {x>0}{min} ]": 2 / 3,
    "P>0.5 [ F x=3 {x>0} ]": 1,
    "x + round(P=? [ F x=3 ])": 2,
    "(P=? [ F x=3 ]) > 0.7 ? 5 : 6": 6,
}


def values(text, properties):
    result = loads(text, prism=True, props=";\n".join(properties)).solve()
    assert not result.warnings
    return {name: result[name].value for name in properties}


def test_bounds_on_the_steps_of_a_dtmc():
    assert values(WALK, STEPS) == pytest.approx(STEPS, rel=1e-9)


def test_filters_and_expressions():
    assert values(WALK, FILTERS) == pytest.approx(FILTERS, rel=1e-9)
    result = loads(
        WALK, prism=True, props='"r": filter(range, P=? [ F x=3 ], x>0); "p": filter(printall, P=? [ F x=3 ], x>1)'
    ).solve()
    assert result["r"].value == pytest.approx([2 / 3, 1])
    assert result["p printed"].starts.tolist() == [[2], [3]]


def test_the_translation_gives_the_same_answers():
    model = loads(WALK, prism=True, props=";\n".join([*STEPS, *FILTERS]))
    again = loads(model.emit("chain")).solve()
    assert [each.value for each in again.results.values() if not hasattr(each, "starts")] == pytest.approx(
        [*STEPS.values(), *FILTERS.values()], rel=1e-9
    )


def test_bounds_on_the_time_of_a_ctmc():
    text = """ctmc module m x : [0..2]; [go] x=0 -> 2 : (x'=1); [] x=0 -> 1 : true; [] x=1 -> 1 : (x'=2); endmodule
    rewards [go] true : 5; x=1 : 1; endrewards"""
    in_one = 2 * (exp(-1) - exp(-2))
    expected = {
        "P=? [ F<1 x=1 ]": 1 - exp(-2),
        "P=? [ x=0 U[1,2] x=1 ]": exp(-2) - exp(-4),
        "P=? [ F>1 x=1 ]": exp(-2) + in_one,
        "P=? [ X x=1 ]": 2 / 3,
        "R=? [ I=1 ]": in_one,
        "R=? [ C ]": 6,
    }
    assert values(text, expected) == pytest.approx(expected, rel=1e-9)


def test_several_initial_states():
    text = WALK.replace(" init 1;", ";") + "init x=1 | x=3 endinit"
    props = '"each": P=? [ F x=3 ]; "all": P>0.7 [ F x=3 ]; "worst": filter(min, P=? [ F x=3 ], "init"); "up": x>0'
    result = loads(text, prism=True, props=props).solve()
    assert {start: each.value for start, each in result["each"]} == pytest.approx({(1,): 2 / 3, (3,): 1})
    assert result["all"].holds is False
    assert (result["worst"].value, result["up"].value) == pytest.approx((2 / 3, 1))


def test_a_bound_is_not_decided_by_what_the_projection_left_out():
    text = "ctmc module m n : int; [] true -> 1 : (n'=n+1); endmodule"
    result = loads(text, prism=True, props='"safe": P>=1 [ G<=1 n<40 ]; "possible": P>0 [ F<=1 n=40 ]').solve()
    assert (result["safe"].holds, result["possible"].holds) == (False, True)


def test_a_tiny_chance_neither_cancels_nor_passes_for_none():
    coin = "dtmc module m x : [0..1]; [] x=0 -> 0.5 : true + 0.5 : (x'=1); endmodule"
    expected = {
        "filter(max, P=? [ G<=100 x=0 ])": 0.5**100,
        "filter(exists, P>0 [ G<=100 x=0 ])": 1,
        "filter(forall, P>=1 [ F<=2000 x=1 ])": 0,
    }
    assert values(coin, expected) == pytest.approx(expected, rel=1e-9, abs=0)
    assert loads(coin, prism=True, props='"sure": P>=1 [ F<=2000 x=1 ]').solve()["sure"].holds is False
