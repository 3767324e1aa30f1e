"""Species, parameters and reactions mean what SBML says."""

import json
import math

import mpmath
import pytest
from networks import checked, document, moves, parameter, reaction, refusal, sbml, species, tag
from networks import math as mathml
from reference import checked as checked_chain

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.dump import dump


def rate_of(law, amount=6, *parts):
    return moves(checked(sbml(species("A", amount), reaction("make", "", "A", law), *parts)), amount)[amount + 1,]


@pytest.mark.parametrize("level", [2, 3])
def test_a_law_reads_concentrations_and_gives_firings(level):
    text = sbml(
        species("A", None, initialConcentration=0.1, hasOnlySubstanceUnits=False),
        species("B", 5),
        reaction("bind", "A B", "", "7 * A * B", level=level),
        size=30,
        level=level,
    )
    assert checked(text).initial == (3, 5)
    assert moves(checked(text), 3, 5) == {(2, 4): pytest.approx(7 * 0.1 * 5)}
    assert checked(text, {"cell": 50}).initial == (5, 5)


@pytest.mark.parametrize("level", [2, 3])
def test_a_local_parameter_hides_a_global_one_in_its_own_law(level):
    text = sbml(
        species("A", 1),
        parameter("k", 2),
        reaction("make", "", "A", "k", local=[("k", 5)], level=level),
        reaction("lose", "A", "", "k * A", level=level),
        level=level,
    )
    assert moves(checked(text), 1) == {(2,): 5, (0,): 2}
    assert moves(checked(text, {"make_k": 9, "k": 3}), 1) == {(2,): 9, (0,): 3}


def test_reactions_leave_boundary_and_constant_species_alone():
    model = checked(
        sbml(
            species("food", 2.5, boundaryCondition=True),
            species("waste", 1, boundaryCondition=True, constant=True),
            species("A", 0),
            reaction("eat", "food", "A A waste", "2 * food"),
        )
    )
    assert moves(model, 0) == {(2,): 5}
    assert [query.name for query in model.queries] == ["food", "waste", "A"]


def test_initial_assignments_see_the_initial_state_and_rules_the_present_one():
    text = sbml(
        species("A", 0),
        species("B", 4),
        species("both", None, hasOnlySubstanceUnits=False),
        parameter("n", 3),
        parameter("k"),
        tag("initialAssignment", mathml("n * B + time"), symbol="A"),
        tag("initialAssignment", mathml("both"), symbol="k"),
        tag("assignmentRule", mathml("(A + B) / cell"), variable="both"),
        reaction("make", "", "A", "k * both"),
        size=2,
    )
    assert checked(text).initial == (12, 4)
    assert moves(checked(text), 20, 4) == {(21, 4): 8 * 12}
    assert checked(text, {"n": 1}).params["k"] == 4


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("1 / 2 + A / 4", 2),
        ("2^-1 * sqrt(A + 3) * root(3, 8)", 3),
        ("log10(1000) + ln(exponentiale) + log(2, 8)", 7),
        ("floor(log10(1000)) + ceil(log(5, 125)) + floor(root(3, 1000)) + floor(log(2, 7))", 18),
        ("3000000000 + (1 < 2 < A) + (1 < A < 2)", 3000000001),
        ("factorial(A - 2) + floor(A / 4) + ceil(A / 4) + abs(-A)", 33),
        ("piecewise(1, A < 3, 2, A < 7, 3)", 2),
        ("piecewise(4, xor(A > 1, A > 2, A > 3) && !(A == 5))", 4),
        ("10 + quotient(-7, 2) + rem(-7, 2) + max(1, A) - min(1, A)", 11),
        ("avogadro * 1.1e-23 * pi", 6.02214179 * 1.1 * math.pi),
        ("100000 * 100000 * 100000 * 100000 * A", 6e20),
        (" + ".join(["A"] * 500), 3000),
    ],
    ids=lambda each: str(each)[:20],
)
def test_formulas(law, expected):
    assert rate_of(law) == pytest.approx(expected, rel=1e-14)


def test_a_piecewise_in_which_no_case_holds_is_an_error():
    assert rate_of("piecewise(1, A < 3, 2, A < 7)") == 2
    with pytest.raises(CosimlaError, match="<otherwise>"):
        rate_of("piecewise(1, A < 3, 2, A < 7)", 7)


def test_a_formula_may_call_a_function_or_name_a_reaction():
    hill = tag("functionDefinition", mathml("lambda(A, k, A^2 / (k^2 + A^2))"), id="hill")
    assert rate_of("hill(3, A) * idle", 4, hill, reaction("idle", "", "", "A + 1")) == pytest.approx(9 / 25 * 5)


def test_ids_that_are_words_of_the_language_get_an_underscore():
    text = sbml(
        tag("functionDefinition", mathml("lambda(if, 2 * if)"), id="mean"),
        species("in", 1),
        parameter("rest", 3),
        parameter("rest_", 5),
        reaction("rule", "in", "", "mean(rest) * rest_ * in"),
    )
    assert moves(checked(text, {"rest__": 7}, ["mean(in_)"]), 1) == {(0,): 70}
    assert dump(checked_chain(document(text).tidy())) == dump(checked(text))


NET = tag("functionDefinition", mathml("lambda(x, y, (2 * x - 3 * y) / 5)"), id="net")


@pytest.mark.parametrize(
    ("law", "forward", "reverse"),
    [
        ("2 * A - 3 * B", 8, 15),
        ("-3 * B + 2 * A", 8, 15),
        ("cell * (2 * A - 3 * B)", 80, 150),
        ("cell * net(A, B)", 16, 30),
        ("(A - B / 2) * (1 - 0.5) / (1 + A + B)", 0.2, 0.125),
        ("A * (A - 1) / 2 - B", 6, 5),
        ("A * (A - 1) / 2", 6, None),
    ],
)
def test_a_reversible_reaction_is_split_into_its_directions(law, forward, reverse):
    model = checked(sbml(NET, species("A", 4), species("B", 5), reaction("turn", "A", "B", law, True), size=10))
    assert moves(model, 4, 5) == pytest.approx({(3, 6): forward} | ({(5, 4): reverse} if reverse else {}))


def test_a_difference_that_may_be_no_reverse_rate_is_not_guessed_at():
    def text(reversible):
        return sbml(species("A", 4), species("B", 5), reaction("turn", "", "B", "2 * (10 - A)", reversible))

    assert "reversible" in refusal(text(True)).message
    assert moves(checked(text(False)), 4, 5) == {(4, 6): 12}


def test_a_negative_law_fails_in_the_state_that_shows_it():
    model = checked(sbml(species("A", 3), reaction("make", "", "A", "3.5 - A")))
    assert moves(model, 3) == {(4,): 0.5}
    with pytest.raises(CosimlaError, match="negative") as caught:
        moves(model, 4)
    assert caught.value.span.text in ("<kineticLaw", "<reaction")


@pytest.mark.parametrize("reversible", [None, True, False])
@pytest.mark.parametrize("law", ["3 * A * (9 - B)", "27 * A - 3 * A * B", "27 * A * (1 - B / 9)"])
def test_a_count_of_free_sites_is_no_reverse_rate(law, reversible):
    text = sbml(species("A", 4), species("B", 5), reaction("bind", "A", "B", law, reversible, level=2), level=2)
    assert moves(checked(text), 4, 5) == pytest.approx({(3, 6): 48})


def test_a_reverse_rate_may_have_a_reactant_that_cancels():
    text = sbml(species("A", 4), species("B", 5), reaction("turn", "A", "B", "A * (1 - B / (2 * A))", True))
    assert moves(checked(text), 4, 5) == {(3, 6): 4, (5, 4): 2.5}


@pytest.mark.parametrize(("level", "rate"), [(2, 6), (3, 3)])
def test_a_compartment_of_no_dimensions_is_special_only_in_level_2(level, rate):
    parts = species("A", 6, hasOnlySubstanceUnits=False), reaction("lose", "A", "", "A", level=level)
    text = sbml(*parts, size=2, level=level).replace('id="cell"', 'id="cell" spatialDimensions="0"')
    assert moves(checked(text), 6) == {(5,): rate}


def test_parameters_are_reals_and_may_be_infinite():
    law = "piecewise(n * n * n * n * n, A < cap, 0)"
    text = sbml(species("A", 0), parameter("n", 10000), parameter("cap", "INF"), reaction("make", "", "A", law))
    assert moves(checked(text), 0) == {(1,): 1e20}
    assert moves(checked(text, {"n": 100000}), 0) == {(1,): pytest.approx(1e25)}


@pytest.mark.parametrize("power", [4, 12])
def test_a_product_of_counts_does_not_overflow(power):
    assert rate_of(" * ".join("A" * power), 10**6) == pytest.approx(1e6**power)


ROOTS = ("sin", "cos", "tan", "sec", "csc", "cot")


@pytest.mark.parametrize("name", [f"{arc}{root}{h}" for arc in ("", "arc") for root in ROOTS for h in ("", "h")])
def test_trigonometric_functions_keep_their_digits(name):
    exact = getattr(mpmath, name.replace("arc", "a"))
    with mpmath.workdps(40):
        points = {x: exact(x) for x in (-30.0, -0.6, 1e-9, 0.6, 1 - 2**-30, 1 + 2**-30, 30.0)}
    parts = parameter("x", 1), parameter("y"), tag("initialAssignment", mathml(f"{name}(x)"), symbol="y")
    parsed = document(sbml(species("A", 0), *parts))
    for x, expected in points.items():
        if isinstance(expected, mpmath.mpc):
            with pytest.raises(CosimlaError, match="not a number"):
                parsed.check({"x": x})
        else:
            # Near 1, the inverses of 1 / x magnify the rounding of that quotient.
            slack = 1e-7 if abs(x - 1) < 1e-3 and name.startswith(("arcsec", "arccsc", "arccot")) else 1e-14
            assert parsed.check({"x": x}).params["y"] == pytest.approx(float(expected), rel=slack, abs=0)


def test_an_element_without_math_has_no_effect():
    parts = tag("assignmentRule", variable="k"), tag("initialAssignment", symbol="A"), tag("constraint")
    never = tag("event", id="never", useValuesFromTriggerTime=True)
    model = checked(sbml(species("A", 3), parameter("k", 2), *parts, never, reaction("lose", "A", "", "k * A")))
    assert (model.initial, moves(model, 3), model.warnings) == ((3,), {(2,): 6}, ())


def test_constraints_are_conditions_and_unreadable_ones_are_skipped():
    constraints = [
        tag("constraint", mathml("A < 3"), id="low"),
        tag("constraint", mathml("A > 1")),
        tag("constraint", mathml("unknown > 1")),
        tag("constraint", mathml("A > 1").replace("gt/", "subset/")),
    ]
    text = sbml(species("A", 0), reaction("make", "", "A", "1"), *constraints)
    chain = document(text).tidy(queries=["p = reach(constraint_2 and not low within 2)"])
    assert "let low = A < 3\nlet constraint_2 = A > 1\n" in chain
    assert moves(checked(text), 5) == {(6,): 1}
    (warning,) = checked(text).warnings
    assert "`constraint_3`" in warning
    assert "`constraint_4`" in warning


def test_stoichiometries_may_be_computed_or_converted():
    burst = tag("speciesReference", tag("stoichiometryMath", mathml("2 * n")), species="A")
    old = sbml(species("A", 0), parameter("n", 2), reaction("make", "", [burst], "1", level=2), level=2)
    assert moves(checked(old, {"n": 1.5}), 0) == {(3,): 1}
    assert "stoichiometry" in refusal(old, {"n": 1.25}).message
    new = sbml(
        species("A", 0),
        species("B", 0, conversionFactor="m"),
        parameter("n", 2),
        parameter("m", 7),
        tag("initialAssignment", mathml("3"), symbol="size"),
        reaction("make", "", [tag("speciesReference", id="size", species="A", constant=True)], "1"),
        reaction("other", "", "B", "size"),
        conversionFactor="n",
    )
    assert moves(checked(new), 0, 0) == {(6, 0): 1, (0, 7): 3}


def test_amounts_in_another_unit_are_warned_of():
    parts = species("A", 1), reaction("lose", "A", "", "A")
    assert checked(sbml(*parts, substanceUnits="item")).warnings == ()
    assert "number of molecules" in checked(sbml(*parts, substanceUnits="mole")).warnings[0]


def test_a_species_is_a_query_only_when_it_is_asked_for():
    text = sbml(species("A", 1), species("B", 1), reaction("turn", "A", "B", "A"))
    assert [query.name for query in checked(text, queries=["B"]).queries] == ["B"]
    with pytest.raises(CosimlaError, match="cannot depend on the state"):
        checked(text, queries=["q = A"])


def test_the_command_solves_sweeps_records_and_reports(tmp_path, cosimlac):
    path, record, report = tmp_path / "gate.xml", tmp_path / "run.json", tmp_path / "run.html"
    text = sbml(
        species("A", 6, name="&lt;script&gt;alert(1)&lt;/script&gt;"),
        species("B", 0),
        parameter("k", 1),
        reaction("turn", "A", "B", "k * A - 2 * B", True),
    )
    path.write_text(text.replace("<listOfSpecies>", "<listOfSpecies><notes><script>alert(2)</script></notes>"))
    done = cosimlac(path, "--sweep", "k=1,4", "--json", "--record", record, "--report", report)
    # Each molecule is a B with the chance k / (k + 2).
    assert [run["results"]["B"]["value"] for run in json.loads(done.out)] == pytest.approx([2, 4])
    assert "<script>alert" not in report.read_text(encoding="utf-8")
    path.unlink()
    assert cosimlac("--replay", record).status == 0
