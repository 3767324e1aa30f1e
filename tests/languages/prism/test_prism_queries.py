import math
import random

import pytest
from dense import answers, checked, document, refusal
from prism_samples import PROPERTIES, SERVER, WALK, answer

from cosimla_dsl import ir
from cosimla_dsl.errors import UsageError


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
        ("S=? [ P=? [ F x=0 ] ]", "nested"),
        ("P=? [ F<=filter(max, x) x=0 ]", "time bound"),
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
