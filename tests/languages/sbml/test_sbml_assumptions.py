"""A faulty file that is plain in meaning is read, with one warning for each kind of fault. A correct one gets none."""

import re

import pytest
from networks import checked, event, moves, parameter, reaction, sbml, species

A, LOSE = species("A", 3), reaction("lose", "A", "", "2 * A")
CLEAN = sbml(A, LOSE)
FBC = 'xmlns:fbc="http://www.sbml.org/sbml/level3/version1/fbc/version2" fbc:required="true" level='


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (re.sub(r' (constant|boundaryCondition|reversible|stoichiometry)="\w+"', "", CLEAN), 'stoichiometry="1"'),
        (sbml(species("A", 3, hasOnlySubstanceUnits=None), LOSE, size=None), 'size="1" (for `cell`)'),
        (sbml(A, LOSE, species("waste", None, boundaryCondition=True)), 'initialAmount="0" (for `waste`)'),
        (sbml(A, LOSE, version=1), 'fast="false"'),
        (CLEAN.replace('level="3" version="2"', 'level="2" version="4"'), "Level 3 Version 2"),
        (CLEAN.replace(' level="3" version="2"', ""), "Level 3 Version 2"),
        (sbml(A, LOSE, substanceUnits="item").replace("level3/version2/core", "level2/version4"), "Level 3 Version 2"),
        (re.sub(r' xmlns="http://www.sbml[^"]*"', "", CLEAN), "Level 3 Version 2"),
        (CLEAN.replace("level=", FBC), "fbc"),
    ],
    ids=range(9),
)
def test_a_faulty_header_or_a_missing_attribute_gets_one_warning(text, words):
    model = checked(text)
    assert moves(model, 3) == {(2,): 6}
    (warning,) = model.warnings
    assert words in warning


def test_an_amount_comes_before_a_concentration():
    model = checked(sbml(species("A", 3, initialConcentration=7), reaction("decay", "A", "", "A")))
    assert model.initial == (3,)
    assert "start at the amount: `A`" in model.warnings[0]


def test_a_net_rate_goes_both_ways_though_it_is_marked_irreversible():
    model = checked(sbml(species("A", 10), species("B", 0), reaction("flip", "A", "B", "A - 3 * B")))
    assert moves(model, 8, 2) == {(7, 3): 8, (9, 1): 6}
    assert "`flip`" in model.warnings[0]


@pytest.mark.parametrize(
    ("reversible", "rates", "words"),
    [(False, {(4,): 4}, None), (None, {(4,): 4}, "one way"), (True, {(4,): 10, (2,): 6}, "free molecules")],
)
def test_a_difference_that_may_count_free_molecules_follows_the_mark(reversible, rates, words):
    model = checked(sbml(A, parameter("N", 5), reaction("fill", "", "A", "2 * (N - A)", reversible)))
    assert moves(model, 3) == rates
    assert words in model.warnings[-1] if words else not model.warnings


def test_a_reaction_does_not_fire_without_its_reactants():
    pairs = [reaction(f"join{number}", "A A", "", "A^2") for number in range(5)]
    model = checked(sbml(A, *pairs))
    assert (moves(model, 3), moves(model, 1)) == ({(1,): 45}, {})
    (warning,) = model.warnings
    assert "`join0` with too few `A`" in warning
    assert "and 2 more" in warning


def test_a_stoichiometry_that_is_a_parameter_is_needed_too():
    text = sbml(A, parameter("n", 2), LOSE, conversionFactor="n")
    assert (moves(checked(text), 3), moves(checked(text), 1)) == ({(1,): 6}, {})
    assert [len(checked(text, {"n": n}).warnings) for n in (1, 2, 3)] == [0, 1, 0]


@pytest.mark.parametrize(
    "parts",
    [
        [species("A", 4), reaction("join", "A A", "", "A^2")],
        [A, reaction("make", "", "A", "1"), reaction("serve", "A", "", "piecewise(2, A > 0, 0)")],
        [A, reaction("make", "", "A", "1"), reaction("serve", "A", "", "min(A, 2) + 1 - exp(-A)")],
        [species("A", 0), species("B", 2), reaction("on", "B", "A", "B"), reaction("off", "A", "B", "2 - B")],
        [
            *(species(id, 0) for id in "BCX"),
            A,
            reaction("split", "A", "B C", "A"),
            reaction("join", "B C", "A X", "B"),
        ],
        [A, reaction("use", "A", "", "1"), event("refill", "A < 1", {"A": "3"})],
    ],
    ids=["even", "piecewise", "servers", "conserved", "in step", "refilled"],
)
def test_a_law_that_is_0_in_time_gets_no_warning(parts):
    model = checked(sbml(*parts))
    assert model.warnings == ()
    assert len(model.variables) >= sum(part.startswith("<species") for part in parts)


@pytest.mark.parametrize(("nothing", "amount"), [("s1", 0), ("EmptySet", 4)])
def test_a_sign_for_nothing_is_no_species(nothing, amount):
    parts = reaction("make", nothing, "X", "10"), reaction("lose", "X", nothing, "X")
    model = checked(sbml(species(nothing, 0), species("X", amount), *parts))
    assert moves(model, 2) == {(3,): 10, (1,): 2}
    (warning,) = model.warnings
    assert f"`{nothing}`" in warning


def test_a_queue_that_is_served_at_a_constant_rate_is_no_sign_for_nothing():
    parts = reaction("serve", "Q", "", "2"), reaction("arrive", "s1", "Q", "1")
    model = checked(sbml(species("Q", 0), species("s1", 0), *parts))
    assert (moves(model, 0), moves(model, 1)) == ({(1,): 1}, {(2,): 1, (0,): 2})
    assert len(model.warnings) == 2
