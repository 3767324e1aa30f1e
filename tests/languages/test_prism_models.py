import itertools
import math
import random

import pytest
from dense import answers, checked, document, refusal

from cosimla_dsl import ir
from cosimla_dsl.errors import UsageError
from cosimla_dsl.ir.interpret import diagnose, transitions
from cosimla_dsl.languages import format_of

# Up for 1/2 on average, then down for 1/6.
SERVER = """\
stochastic
const double fail; const rate fix = 3; const N = 1;
formula working = up = N;
module server
  up : [0..N] init N;
  [] working -> fail : (up'=0);
  [mend] !working -> fix : (up'=up+1);
endmodule
module crew
  [mend] true -> 2 : true;
endmodule
label "up" = working;
rewards "cost" !working : 8; [mend] true : 10; [] up=1 : 1 / up; endrewards
rewards working : 1; endrewards
"""
# From 1: to 0 or 2 by one command, or to 3 by another. 0 is a deadlock; 2 goes back; 3 stays.
WALK = """\
probabilistic
module walk
  x : [0..3] init 1;
  [] x=1 -> 0.5 : (x'=0) + 0.5 : (x'=2);
  [jump] x=1 -> (x'=3);
  [] x=2 -> (x'=1);
  [] x=3 -> true;
endmodule
rewards "jumps" [jump] true : 1; endrewards
rewards "stuck" x=0 : 3; endrewards
"""


def answer(text, query, **params):
    (found,) = answers(checked(text, params, [query], prism=True)).values()
    return found


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ('S=? [ "up" ]', 3 / 4),
        ("R=? [ S ]", 2 + 15 + 1.5),
        ('R{"cost"}min=? [ F !"up" ]', 1),
        ("R{2}=? [ S ]", 3 / 4),
        ("R{N+1}=? [ S ]", 3 / 4),
        ("T=? [ F up=0 ]", 1 / 2),
        ('S=? [ "init" ] / (1 - S=? [ working ]) + fix', 6),
        ("x = mean(flow(mend))", 1.5),
        ("mean(up == 0)", 1 / 4),
        ("mean(up = 0)", 1 / 4),
        ('y = total(cost until !"up")', 1),
        ("cost", 18.5),
    ],
)
def test_a_ctmc(query, expected):
    assert answer(SERVER, query, fail=2) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("P=? [ F x=3 ]", 2 / 3),
        ('P=? [ F "deadlock" ]', 1 / 3),
        ("S=? [ x=0 ]", 1 / 3),
        ("P=? [ x=1 U x=3 ]", 1 / 2),
        ("P=? [ G x>0 ]", 2 / 3),
        ("P=? [ x=1 | x=3 W x=2 ]", 3 / 4),
        ("P=? [ x=2 R x>0 ]", 3 / 4),
        ("Pmax=? [ F x=2 ]", 1 / 4),
        ("P min=? [ F x=2 ]", 1 / 4),
        ("Pminmax=? [ F x=2 ]", 1 / 4),
        ("P=? [ (F x=3) ]", 2 / 3),
        ("P=? [ ((G (x>0))) ]", 2 / 3),
        ("P=? [ ((x=1) U (x=3)) ]", 1 / 2),
        ("P=? [ (x=1) U (x=3) ]", 1 / 2),
        ("floor(2.5) * P=? [ F x=2 ]", 1 / 2),
        ("R=? [ F x=0 | x=3 ]", 2 / 3),
        ('R{"stuck"}=? [ S ]', 1),
        ("T=? [ F x=3 ]", math.inf),
    ],
)
def test_a_dtmc(query, expected):
    assert answer(WALK, query) == pytest.approx(expected)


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


PROPERTIES = """\
const double T; const int unused;
const double fee = 2; // a comment; with a semicolon
label "down" = !"up";
"soon": P=? [ F<=T "down" ];
"share": S=? [ "down" ]
"fee": fee * "share"
"twice":
   fee *
   "fee";
S>=0.25 [ "up" ]
"late": 1 - "soon";
"""


def test_a_property_file():
    model = checked(SERVER, {"fail": 2}, props=PROPERTIES)
    expected = {"share": 1 / 4, "fee": 1 / 2, "twice": 1, 'S>=0.25 [ "up" ]': 3 / 4}
    assert answers(model) == pytest.approx(expected)
    assert model.queries[-1].bound == (ir.Op.GE, 0.25)
    assert [warning.split(":")[1] for warning in model.warnings] == ["4", "11"]
    assert all("`T` has no value" in warning for warning in model.warnings)
    tidy = checked(document(SERVER, PROPERTIES).tidy({"fail": 2}))
    assert list(answers(tidy).values()) == pytest.approx(list(expected.values()))


def test_properties_are_asked_for_by_name_or_number():
    model = checked(SERVER, {"fail": 2}, ["2", "half = share / 2"], props=PROPERTIES)
    assert answers(model) == pytest.approx({"share": 1 / 4, "half": 1 / 8})
    assert not model.warnings
    error = refusal(SERVER, {"fail": 2}, ["soon"], props=PROPERTIES)
    assert str(error).startswith("m.props:1:")
    assert not isinstance(error, UsageError)
    assert isinstance(refusal(SERVER, {"fail": 2}, ["shore"], props=PROPERTIES), UsageError)


def test_names_that_the_chain_language_reserves():
    text = """ctmc const double param = 1; module rule R : bool; state : bool; S : bool; I : [0..1];
    [in] !state -> param : (state'=true); [] state -> 3 : (state'=false); endmodule
    label "state" = state; rewards "state" R | state : 2; endrewards"""
    parsed = document(text, '"my state": R=? [ S ] + S=? [ "state" & !S & I=0 ];')
    assert answers(parsed.check()) == pytest.approx({"my state": 3 / 4})
    assert answers(checked(parsed.tidy())) == pytest.approx({"my_state": 3 / 4})


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("P=? [ G F x=0 ]", "path formulas"),
        ("P=? [ X X x=0 ]", "path formulas"),
        ("P=? [ F<=2 G[1,2] x=0 ]", "path formulas"),
        ("P=? [ (F x=0) & (G x<3) ]", "path formulas"),
        ("P=? [ x=0 R (x=1 R x=2) ]", "path formulas"),
        ("P=? [ (x=0 U (x=1)) | x=2 ]", "path formulas"),
        ('P=? [ F{"jumps"}<=2 x=0 ]', "bounds on a reward"),
        ("S=? [ P>0.5 [ F x=0 ] ]", "nested"),
        ("P=? [ F<=2 x=filter(max, x) ]", "nested"),
        ("E [ F x=0 ]", "quantifiers"),
        ('R{"jumps"}/{"stuck"}=? [ S ]', "ratios"),
        ("R(path)=? [ S ]", "options"),
        ("[[1]] P>0 [ F x=2 ]", "games"),
        ('P=? [ HOA: { "a.hoa" } ]', "automata"),
    ],
)
def test_an_unsupported_property_is_skipped_by_name(query, words):
    model = checked(WALK, props=f"{query}\nS=? [ x=0 ]")
    assert len(model.queries) == 1
    assert words in model.warnings[0]
    assert words in refusal(WALK, queries=[query], prism=True).message


def random_property(choose):
    """A property drawn from PRISM's grammar."""

    def condition(depth):
        if depth <= 0:
            return choose(["x=0", "x>1", '"init"', "true", "(x<2)", "min(x,1)=0"])
        return choose(
            [
                lambda: condition(0),
                lambda: f"!{condition(depth - 1)}",
                lambda: f"({condition(depth - 1)}) {choose(['&', '|', '=>', '<=>'])} {condition(depth - 1)}",
                lambda: operator(depth - 1, choose([">=0.5", "<1"])),
                lambda: f"{choose('EA')} [ {path(depth - 1)} ]",
            ]
        )()

    def bound():
        return choose(["", "", "", "", "<=2", "<t", ">=(t+1)", "=1", "[1,t]"])

    def unary(depth):
        if depth <= 0 or choose([True, False]):
            return condition(depth - 1)
        return choose(
            [
                lambda: f"{choose('FGX')}{bound()} {unary(depth - 1)}",
                lambda: f"{choose(['', '!', 'x=0 & '])}({path(depth - 1)}){choose(['', ' | x=1'])}",
            ]
        )()

    def path(depth):
        until = f"{unary(depth)} {choose('UWR')}{bound()} {unary(depth)}"
        return choose([until, f"{choose('FGX')}{bound()} {unary(depth)}"])

    def operator(depth, asks):
        extreme = choose(["", "min", " max"]) * (asks == "=?")
        reward = choose(["R", 'R{"jumps"}', "R{2}", "R{1}/{2}"])
        summed = choose(["S", "C", "C<=t", "I=2", f"F {condition(depth)}", path(depth)])
        head, body = choose([(f"P{extreme}", path(depth)), ("S", condition(depth)), (reward + extreme, summed)])
        return f"{head}{asks} [ {body} {choose([''] * 9 + ['{x=1}', '{true}{max}'])} ]"

    forms = ["{}", "{}", "1 - {}", "ceil({})", "max({}, t)", "({}) < 1 ? 1 : 0", "filter(+, {})", "<<1>> {}"]
    return choose(forms).format(operator(choose([0, 1, 2]), "=?"))


@pytest.mark.parametrize("separator", [";\n", "\n", ";;"])
def test_no_valid_property_stops_the_others_or_shifts_their_numbers(separator):
    choose = random.Random(separator).choice
    drawn = [random_property(choose) for _ in range(200)]
    parsed = document(WALK, "const t = 2;\n" + separator.join([*drawn, '"last": P=? [ F x=3 ]']))
    model = parsed.check()
    assert len(model.queries) + len(model.warnings) == len({" ".join(each.split()) for each in drawn}) + 1
    assert answers(parsed.check(queries=["201"])) == pytest.approx({"last": 2 / 3})


def test_a_property_keeps_its_number():
    props = 'rate r = 2; P=? [ F x=2 ] P=? [ F x=2 ] "third": r * P=? [ F x=3 ]; 1;'
    found = [answers(checked(WALK, queries=[number], props=props)) for number in "1234"]
    assert [value for each in found for value in each.values()] == pytest.approx([1 / 4, 1 / 4, 4 / 3, 1])


@pytest.mark.parametrize("mistyped", ["P=? [ F x= ]", "P=? [ (x=0) U (x=) ]", "P=? [ F x=1", "P=? [ F y=1 ]"])
def test_a_mistyped_property_is_not_skipped(mistyped):
    assert str(refusal(WALK, props=f"{mistyped}\nS=? [ x=0 ]")).startswith("m.props:")


def test_a_variable_may_have_the_name_of_an_operator():
    assert answer("ctmc module m G : [0..1]; [] true -> (G'=1-G); endmodule", "S=? [ (G=1) ]") == pytest.approx(1 / 2)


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
