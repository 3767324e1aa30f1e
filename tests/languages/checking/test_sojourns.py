"""What `sojourn` and `left_by` mean, what is refused about them, and the warning about several servers."""

import pytest
from dense import checked, refusal

from cosimla_dsl import CosimlaError, ir, loads

START = """gsmp m param p = 2 state a, b, plain in 0.. state s in 0..1 state q[2] in 0.. state k in 1..2
rule come rate 1: -> a, plain += 1
rule pass rate 1: first a -> b
rule pair rate 1: first a ->, first b -> q[1]
rule drain for i in 1..2 rate 1: first q[i] ->
rule seat when s == 0 rate 1: -> s
"""


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("rule r rate sojourn(a): -> a", "`sojourn` is for queries"),
        ("query x = mean(sojourn())", "write `sojourn(place, …)`"),
        ("query x = mean(sojourn(a + b))", "`sojourn` takes places"),
        ("query x = mean(sojourn(p))", "`sojourn` takes places"),
        ("query x = mean(sojourn(q[k]))", "`sojourn` takes places"),
        ("query x = mean(sojourn(a, plain))", "`plain` is a plain count"),
        ("query x = mean(left_by(come))", "rule `come` takes no job from a place"),
        ("query x = mean(sojourn(a) at 1)", "not read `at` a time"),
        ("query x = quantile(sojourn(a), 0.5 at 1)", "not read `at` a time"),
        ("query x = mean(sojourn(a) * flow(pass))", "a function of a sojourn"),
        ("query x = mean(sojourn(a) given flow(pass) > 0)", "a function of a sojourn"),
        ("query x = mean(sojourn(a) within 0)", "must be above 0"),
        ("query x = variance(sojourn(a) within 1 / 0)", "and finite"),
        ("query x = mean(sojourn(a) + sojourn(b))", "one `mean` is about one set of places"),
        ("query x = variance(sojourn(a) given sojourn(a, b) > 1)", "one `variance` is about one set of places"),
        ("query x = mean(left_by(pass) or left_by(drain))", "one set of places"),
        ("query x = mean(sojourn(b) given left_by(pass))", "takes no job from the places of the sojourn"),
        ("query x = mean(left_by(pair))", "takes jobs from several places"),
    ],
)
def test_a_refusal_names_its_cause(text, words):
    assert words in str(refusal(START + text))


@pytest.mark.parametrize(
    ("function", "names"),
    [
        ("sojourn(b, a, b) + sojourn(a, b)", ["a", "b"]),
        ("sojourn(q)", ["q[1]", "q[2]"]),
        ("left_by(pass)", ["a"]),
        ("left_by(drain)", ["q[1]", "q[2]"]),
        ("left_by(drain[2])", ["q[2]"]),
        ("left_by(pair) and sojourn(b) >= 0", ["b"]),
    ],
)
def test_a_measure_is_about_these_places(function, names):
    model = checked(f"{START} query x = mean({function})")
    (sojourn,) = {part for part in ir.walk(model.queries[0].value) if isinstance(part, ir.Sojourn)}
    assert [model.variables[place].name for place in sojourn.places] == names


@pytest.mark.parametrize(
    ("rule", "place", "warns"),
    [
        ("rate min(a, 3): first a ->", "a", True),
        ("rate a: last a -> b", "a, b", True),
        ("after 1 copies min(a, 3): first a ->", "a", True),
        ("for i in 1..2 rate i * a: first a ->", "a", True),
        ("rate min(a, 3): first a ->", "b", False),
        ("rate min(a, 3): any a ->", "a", False),
        ("rate 3: first a ->", "a", False),
        ("rate b: first a ->", "a", False),
        ("rate 1 + 3.5 / a: first a ->", "a", False),
        ("rate b * min(a, 2): first a ->", "a", True),
        ("each a rate 1: a ->", "a", False),
        ("rate 2 * s: first s ->", "s", False),
    ],
)
def test_several_servers_that_finish_in_order_get_one_warning(rule, place, warns):
    start = "gsmp m state a, b in 0.. state s in 0..1 rule come when s == 0 rate 1: -> a, -> b, -> s"
    model = checked(f"{start} rule serve {rule} query x = mean(sojourn({place})) query y = variance(sojourn({place}))")
    assert sum("several servers" in warning for warning in model.warnings) == warns


def test_a_measure_of_sojourns_has_no_derivative():
    text = "ctmc m param mu = 2 state n in 0.. rule come rate 1: -> n rule go rate mu: first n ->"
    with pytest.raises(CosimlaError, match="sojourns has no `derivative`"):
        loads(text + " query slope = derivative(mean(sojourn(n)) wrt mu)").check()
