import itertools

import pytest
from dense import answers, checked, document, refusal
from prism_samples import WALK, answer

from cosimla_dsl.ir.interpret import diagnose, transitions
from cosimla_dsl.languages import format_of


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("22/7", 22 / 7),
        ("-2^2", 4),
        ("2^3^2", 512),
        ("(2^3)^2 + 2^-1^2", 66),
        ("1-2-3*2/4", -2.5),
        ("!1=2 ? 1 : 0", 1),
        ("true | false & false ? 1 : 0", 1),
        ("false => false => false ? 1 : 0", 1),
        ("false <=> true => true ? 1 : 0", 1),
        ("1<2 = 3<4 ? 1 : 0", 1),
        ("false ? 1 : true ? 2 : 3", 2),
        ("round(-1.5) + round(2.5)", 2),
        ("mod(-1, 4) + pow(9, 0.5) + log(8, 2)", 9),
        ("func(max, 1, 2, 3) + func(floor, 13.5) + ceil(.5) + min(1e1, 4)", 21),
    ],
)
def test_an_expression(expression, expected):
    text = f"const double k = {expression};{WALK}"
    assert checked(text, prism=True).params["k"] == pytest.approx(expected)
    assert checked(document(text, prism=True).tidy()).params["k"] == pytest.approx(expected)


def test_formulas_are_written_out_before_renaming():
    text = """ctmc const a = 1; const b = 3;
    formula idle = !x; formula speed = idle ? a : 0;
    module one x : bool; [] idle -> speed : (x'=true); [off] x -> (x'=false); endmodule
    module two = one [x=y, a=b, off=stop] endmodule"""
    assert answer(text, "S=? [ x & y ]") == pytest.approx(1 / 2 * 3 / 4)


def test_a_renaming_swaps_names_all_at_once():
    text = "ctmc module a x : bool; [] !x & !y -> (x'=true); endmodule module b = a [x=y, y=x] endmodule"
    assert answer(text, "P=? [ F y ]") == pytest.approx(1 / 2)


def test_synchronisation_does_not_blow_up():
    copies = "".join(f"module m{i} = m0 [x0=x{i}] endmodule\n" for i in range(1, 70))
    text = f"dtmc module m0 x0 : [0..1]; [t] x0=0 -> .25:(x0'=1) + .75:true; [t] x0=1 -> true; endmodule {copies}"
    model = checked(text, prism=True)
    assert len(model.rules) == 1
    row = {state[:3]: weight for _, state, weight in transitions(model, (0, 0, 0, *[1] * 67))}
    assert row == {bits: 0.25 ** sum(bits) * 0.75 ** (3 - sum(bits)) for bits in itertools.product((0, 1), repeat=3)}


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ("x=N-1 & !b & k=-4", (2, 0, -4)),
        ("b & 0=k & x>=N", (3, 1, 0)),
        ("start & (k>6 & k<8)", (0, 0, 7)),
    ],
)
def test_init_fixes_one_state(block, expected):
    text = f"""dtmc const N=3; formula start = x+(b?1:0)=0; global x : [0..N];
    module m b : bool; k : int; endmodule init {block} endinit"""
    assert checked(text, prism=True).initial == expected


def test_names_that_the_chain_language_reserves():
    text = """ctmc const double param = 1; module rule R : bool; state : bool; S : bool; I : [0..1];
    [in] !state -> param : (state'=true); [] state -> 3 : (state'=false); endmodule
    label "state" = state; rewards "state" R | state : 2; endrewards"""
    parsed = document(text, '"my state": R=? [ S ] + S=? [ "state" & !S & I=0 ];')
    assert answers(parsed.check()) == pytest.approx({"my state": 3 / 4})
    assert answers(checked(parsed.tidy())) == pytest.approx({"my_state": 3 / 4})


@pytest.mark.parametrize(
    ("power", "count"),
    [
        *[("2^3^2", 1), ("2^(1)^2^2", 1), ("(1=2 => 1=2 => 1=2 ? 1 : 0)", 1)],
        *[("2^(3^2)", 0), ("(2^3)^2", 0), ("(1=2 => (1=2 => 1=2) ? 1 : 0)", 0)],
    ],
)
def test_a_chain_of_powers_or_implications_needs_parentheses(power, count):
    in_model = checked(f"const k = {power};{WALK}", prism=True)
    in_property = checked(WALK, props=f"S=? [ x < {power} ]")
    for model in (in_model, in_property):
        assert ["parentheses" in warning for warning in model.warnings] == [True] * count


@pytest.mark.parametrize("new", ["min(1, 2)", "func(min, 1, 2)", "least"])
def test_a_renaming_reaches_functions(new):
    text = f"""ctmc formula least = min(1, 2); module a x : [0..2]; [] true -> (x'={new}); endmodule
    module b = a [x=y, min=max] endmodule"""
    assert answer(text, "S=? [ x=1 & y=2 ]") == pytest.approx(1)


MODULE = "module m x : [0..1]; [] x=0 -> (x'=1); endmodule"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"§mdp {MODULE}", "`mdp` is not supported"),
        (f"§pta {MODULE}", "`pta` is not supported"),
        (f"§{MODULE}", "states no type"),
        (f"dtmc {MODULE} §system m endsystem", "endsystem` is not supported"),
        (f"dtmc {MODULE} §init x=0 & x=1 endinit", "no state satisfies"),
        ("dtmc const §n; const k; module m x : [k..n]; endmodule", "--set n=VALUE,k=VALUE"),
        (f"dtmc const n = §5/2; {MODULE}", "must be whole, not 2.5"),
        (f"dtmc {MODULE} module n [] true -> (§x'=0); endmodule", "belongs to module `m`"),
        (f"dtmc {MODULE} §module n = m [y=z] endmodule", "needs a new name"),
        (f"dtmc {MODULE} module n = §mm [x=z] endmodule", "no module"),
        (f"dtmc {MODULE} rewards [§go] true : 1; endrewards", "no command has the action"),
        ("dtmc module m x : bool; §[] x -> .5 : true + .4 : true; endmodule", "add up to 1, not 0.9"),
        ("dtmc module m x : bool; [] x -> §[.4,.6] : true; endmodule", "intervals"),
        ("dtmc module m x : bool; [] x &§& x -> true; endmodule", "one `&`"),
        ("dtmc module m x : bool; [] §y -> true; endmodule", "unknown name `y`"),
        ("dtmc module m x : bool; [] x -> true §endmodule", "`;`"),
        ("dtmc module m x : bool; [] x -> (x'=true) & (§x'=true); endmodule", "twice"),
        ("ctmc global g : int; module a [t] true -> (g'=g+1); endmodule module b = a [g=§g] endmodule", "twice"),
    ],
)
def test_a_refusal_points_into_the_prism_file(text, words):
    message = str(refusal(text.replace("§", ""), prism=True))
    assert message.startswith(f"m.prism:1:{text.index('§') + 1}:")
    assert words in message


def test_probabilities_that_depend_on_the_state_are_checked_there():
    model = checked("dtmc module m x : [0..2]; [] true -> x/2 : (x'=0) + .5 : true; endmodule", prism=True)
    assert diagnose(model, (1,)) is None
    assert "add up to 1" in diagnose(model, (0,)).message


def test_derivatives_pass_through_the_check_of_probabilities():
    text = "dtmc const double p = .2; module m x : [0..2]; [] true -> p*x : (x'=0) + 1-p*x : (x'=2); endmodule"
    assert checked(text, queries=["derivative(S=? [ x=0 ] wrt p)"], prism=True).queries[0].value.kind == "derivative"


def test_the_ending_picks_the_language():
    assert list(map(format_of, ("a.prism", "a.PM", "a.sm", "a.chain", "prism"))) == ["prism"] * 3 + ["chain"] * 2
