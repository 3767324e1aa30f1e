"""Places, moves and `each`, as counts."""

import math

import numpy as np
import pytest
from dense import answers, checked, document, refusal

from cosimla_dsl import loads
from cosimla_dsl.errors import CosimlaError, Source
from cosimla_dsl.ir.dump import dump
from cosimla_dsl.ir.interpret import diagnose, evaluate, transitions
from cosimla_dsl.languages.printer import tidy
from cosimla_dsl.languages.review import review

START = "gsmp m param p = 2 state a, b in 0.. state s in 0..1 state q[2] in 0.. state k in 1..2\n"
NAMES = ("a", "b", "s", "q1", "q2", "k")


def state(**counts):
    return tuple(({"k": 1} | counts).get(name, 0) for name in NAMES)


def steps(rules, **counts):
    """The total weight of each next state."""
    found = {}
    for _, target, weight in transitions(checked(START + rules), state(**counts)):
        found[target] = found.get(target, 0) + weight
    return found


@pytest.mark.parametrize(
    ("moves", "counts"),
    [
        ("rate p: -> a", "rate p: a += 1"),
        ("rate p: first a -> b", "when a > 0 rate p: a -= 1, b += 1"),
        ("when b < 3 rate p: last a -> a", "when a > 0 and b < 3 rate p: a -= 1, a += 1"),
        ("at [1, 2]: any a ->", "when a > 0 at [1, 2]: a -= 1"),
        ("when time < 3 rate p: all a -> b", "when time < 3 rate p: a = 0, b += a"),
        ("after 2: s -> q[k]", "when s > 0 after 2: s -= 1, q[k] += 1"),
        ("rate p draw d ~ poisson(2): -> a, a += d", "rate p draw d ~ poisson(2): a += 1, a += d"),
        ("each a rate p: a -> b", "when a > 0 rate a * p: a -= 1, b += 1"),
        ("each a rate p: -> a", "when a > 0 rate a * p: a += 1"),
        ("each a after gamma(2, p) speed 2: a ->", "when a > 0 after gamma(2, p) copies a speed 2: a -= 1"),
        ("each s after 1: s ->", "when s > 0 after 1: s -= 1"),
    ],
)
def test_a_move_is_the_same_rule_as_its_counts(moves, counts):
    assert dump(checked(f"{START} rule r {moves}")) == dump(checked(f"{START} rule r {counts}"))


@pytest.mark.parametrize(
    ("rule", "before", "after"),
    [
        ("rate 1: first a ->, last a -> b", {"a": 1}, []),
        ("rate 1: first a ->, last a -> b", {"a": 2}, [({"b": 1}, 1)]),
        ("rate 1: -> a, first a -> b", {}, []),
        ("rate 1: all a -> b, -> s", {}, [({"s": 1}, 1)]),
        ("rate 1: first a -> s, all a -> b, -> a", {"a": 4}, [({"a": 1, "b": 3, "s": 1}, 1)]),
        ("rate 1: all a -> b, all b -> a", {"a": 4, "b": 1}, [({"a": 1, "b": 4}, 1)]),
        ("rate 1: all a -> a", {"a": 4}, [({"a": 4}, 1)]),
        ("rate 1: s -> s", {"s": 1}, [({"s": 1}, 1)]),
        ("when b / a > 1 rate 1: first a ->", {}, []),
        ("when k < 2 rate 1: first q[k + 1] ->", {"k": 2}, []),
        ("rate 1: first q[k] ->, first q[1] ->", {"q1": 1, "q2": 1}, []),
        ("rate 1: first q[k] ->, first q[1] ->", {"q1": 1, "q2": 1, "k": 2}, [({"k": 2}, 1)]),
        ("rate 1: all q[k] -> a, first q[1] ->", {"q1": 3}, []),
        ("rate 1: first q[1] ->, all q[k] -> a", {"q1": 3}, [({"a": 2}, 1)]),
        ("rate 1 draw d ~ categorical(q): any q[d] ->", {}, []),
        ("rate 1 draw d ~ categorical(q): any q[d] ->", {"q2": 1}, [({}, 1)]),
        ("each a rate 6 / a: a ->", {}, []),
        ("each a rate 1: a ->, first a ->", {"a": 1}, []),
        ("each q[k] rate 2: q[k] -> a", {"q2": 3, "k": 2}, [({"q2": 2, "k": 2, "a": 1}, 6)]),
        ("each (a, q) rate 2: (q, a) ->", {"a": 1, "q2": 3}, [({"q2": 3}, 2), ({"a": 1, "q2": 2}, 6)]),
        ("each q rate 2: -> a", {"q1": 1, "q2": 3}, [({"q1": 1, "q2": 3, "a": 1}, 8)]),
    ],
)
def test_the_steps_of_a_rule(rule, before, after):
    assert steps(f"rule r {rule}", **before) == {state(**counts): weight for counts, weight in after}


def test_a_column_of_a_matrix_leaves_the_other_columns_plain():
    model = checked("ctmc m state g[2, 2] in 0.. state k in 1..2 rule r rate 1: first g[k, 1] ->, g[k, 2] = 5")
    assert transitions(model, (0, 0, 1, 0, 2)) == [(0, (0, 0, 0, 5, 2), 1)]


def test_the_places_of_a_set_share_the_tilt():
    model = checked(START + "rule r each (a, b) rate 1: (a, b) -> tilt r = 8")
    assert [evaluate(model, rule.tilt, state(a=1, b=3)) for rule in model.rules] == [2, 6]


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ("rule r rate 1: a -> b", "which of them moves"),
        ("rule r rate 1: (a, b) ->", "only a rule with `each`"),
        ("rule r rate 1: first q ->", "is an array"),
        ("rule r rate 1: -> p", "not a state variable"),
        ("rule r each nope rate 1: stay", "unknown name `nope`"),
        ("rule r each q[d] rate 1 draw d ~ uniform(1, 2): stay", "is drawn after"),
        ("rule r rate 1: -> q[3]", "outside 1..2, in rule `r`"),
        ("rule r rate 1: -> q[1 + (sin(time) > 0)]", "only in steps"),
        ("state z in -1..1 rule r rate 1: -> z", "counts jobs"),
        ("state z in bool rule r each z rate 1: stay", "counts jobs"),
        ("rule r rate 1: -> a rule t rate 1: a -= 1", "`a` is a place of jobs, so `-=`"),
        ("rule t rate 1: q = [0, 0] rule r rate 1: -> q[1]", "so `=` cannot"),
        ("rule r rate 1: -> a, a += -p", "negative number of jobs"),
        ("rule r rate 1: all a ->, first a ->", "leaves no job"),
        ("rule r each a at 1: a ->", "not with `at`"),
        ("rule r each a after 1 copies 2: a ->", "does not go with `copies`"),
        ("rule r each (q[1], q[k]) rate 1: stay", "must differ"),
        ("rule r each (a, s) rate 1: s ->", "not the places after `each`"),
        ("rule r each a rate 1: a ->, a -> b", "only once"),
        ("rule r each q[k] after 1: q[k] ->", "that can change"),
    ],
)
def test_a_mistake_is_named(rules, words):
    assert words in refusal(START + rules).message
    assert [words in each.message for each in review(Source("m.chain", START + rules)).mistakes] == [True]


@pytest.mark.parametrize(
    ("rule", "hint"),
    [
        ("rule r rate 1: a - > b", "arrow of a move"),
        ("rule r rate 1: first a => b", "arrow of a move"),
        ("rule r rate 1: first a → b", "arrow of a move"),
        ("rule r rate 1: oldest a -> b", "a move is written"),
        ("rule r rate 1: first a", "a move is written"),
        ("rule r rate 1: s -> a -> b", "a move is written"),
        ("rule r when b > 0 each a rate 1: a ->", "before `when`"),
        ("rule r each a, b rate 1: stay", "`each (a, b)`"),
        ("rule r rate 1: first a ->\nmu = 3", "write `param mu = 3`"),
    ],
)
def test_a_slip_has_a_hint(rule, hint):
    assert hint in refusal(START + rule).hint


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("rate 1: first a -> s", "the place `s` is full: it would hold 2 jobs"),
        ("rate 1: -> a, a += b - 1", "a negative number of jobs cannot enter the place `a`"),
        ("rate 1 draw d ~ uniform(1, 2): first q[d] -> q[d]", "has no job to move"),
    ],
)
def test_a_fault_names_the_rule_and_the_state(rule, words):
    message = diagnose(checked(f"{START} rule r {rule}"), state(a=3, s=1, q1=1)).message
    assert words in message
    assert "in rule `r`, in the state a = 3, b = 0, s = 1" in message


def test_a_run_finds_a_full_place():
    with pytest.raises(CosimlaError, match=r"the place `n` is full.*rule `come`.*n = 2"):
        loads("ctmc m state n in 0..2 rule come rate 1: -> n rule go rate 1: any n -> query x = mean(n)").solve()


TIMED = "rule t each a after 1: a -> b\n"


@pytest.mark.parametrize(
    "rules",
    [
        TIMED + "rule r rate 1: first a ->",
        TIMED + "rule r rate 1: any a ->",
        TIMED + "rule r each a rate 1: a ->",
        TIMED + "rule r rate 1: last a -> a",
        TIMED + "rule r rate 1: all a ->, a += 2",
        "rule t each s after 1: s -> rule r rate 1: s ->, first a -> s",
        "rule t each a after 1: -> b rule r rate 1: last a ->",
        "rule t each a after exponential(1 + b): a -> rule r rate 1: first a ->",
        "rule t each (a, s) after 1: (a, s) -> rule r rate 1: all a -> s",
        "rule t each a after 1: first a ->",
        "rule t each q after 1: q -> rule r rate 1: all q[k] ->, first q[3 - k] ->",
    ],
)
def test_clocks_that_copies_cannot_stand_for_are_marked(rules):
    marked = [rule.name for rule in checked(START + rules).rules if rule.clock and rule.clock.each]
    assert set(marked) == {"t"}


def test_a_clock_of_several_places_cannot_take_another_job_from_them():
    assert "takes another job" in refusal(START + "rule t each (a, b) after 1: (a, b) ->, first a ->").message


@pytest.mark.parametrize(
    "rules",
    [
        TIMED + "rule r rate 1: last a ->",
        TIMED + "rule r rate 1: first a -> s, all a ->",
        "rule t each a after 1: a -> a",
        "rule t each s after 1: s ->, first a -> s rule r rate 1: s ->",
        "rule t each (a, b) after 1: (a, b) -> rule r rate 1: -> a, -> b",
        "rule t each (a, b) after exponential(p): (a, b) -> rule r rate 1: first a -> b",
    ],
)
def test_clocks_that_copies_stand_for_are_accepted(rules):
    model = checked(START + rules)
    assert model.has_clocks
    assert not model.job_clock


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ("rule t after 1: first a -> rule r each a rate 1: a ->", "inherits"),
        ("rule t after 1: s -> rule r rate 1: s ->, -> s", "inherits"),
        ("rule t for i in 1..3 after 1: first a ->", "inherits"),
        ("rule t after 1: first a -> rule r rate 1: last a -> rule u rate 1: all a ->", None),
        ("rule t after 1: s -> rule r rate 1: s ->", None),
        ("rule t after exponential(1): first a -> rule r rate 1: first a ->", None),
        ("rule t when k == 1 after 1: first a -> rule r when k == 2 after 2: first a ->", None),
        ("rule t each a when b < 5 after 1: a -> b", "start again"),
        ("rule t each a when time % 24 < 8 after 1: a ->", "start again"),
        ("rule t each a after 1: a ->, first b ->", "start again"),
        ("rule t each a when a > 0 and p > 1 and time >= 8 after 1: a ->", None),
        ("rule t each a after 1 speed b < 5: a -> b", None),
        ("rule t each a when b < 5 after exponential(1): a -> b", None),
    ],
)
def test_a_clock_that_may_not_do_what_was_meant(rules, words):
    assert [words in warning for warning in checked(START + rules).warnings] == [True] * bool(words)


def test_the_new_words_are_still_names_and_moves_are_printed():
    text = """ctmc each

param any = 2

state first, last, all[2], each in 0..

rule each each each rate any: each -> first, first first -> last, last last ->
rule first for i in 1..any each (all[i], last) when first > 0 rate 1: (all[i], last) ->
rule all rate 1: all all[1] -> all[2], first += 1, -> each, any first ->

query last = mean(first)
"""
    assert tidy(document(text).program({}, ()), checked(text), "#") == text


def test_the_check_goes_on_after_a_move_that_ends_a_line():
    text = START + "rule r rate 1: first a ->\nmu = 3\nrule t each a rate 1: a -> ->\nrule u rate 1: -> nope"
    assert [each.span.line for each in review(Source("m.chain", text)).mistakes] == [3, 4, 5]


def test_a_dtmc_gives_the_chance_of_a_missing_job_to_the_rest():
    start = "dtmc m state n in 0..2 query x = mean(n)\n"
    rules = "rule come when n < 2 {0} 0.25: -> n rule go {0} 0.5: first n -> rule idle {0} {1}: stay"
    assert answers(checked(start + rules.format("prob", "rest")))["x"] == pytest.approx(4 / 7)
    # The chain is reversible, so each state's chance is also in proportion to its total weight.
    law = np.array([1 * 0.5, 0.5 * 1, 0.25 * 0.75])
    assert answers(checked(start + rules.format("weight", 0.25)))["x"] == pytest.approx(law @ [0, 1, 2] / law.sum())


@pytest.mark.parametrize("patience", [0, 0.5], ids=["M/M/3", "Erlang A"])
def test_three_servers(patience):
    model = checked(f"""ctmc m state waiting in 0..80 state busy in 0..3
        rule enter when busy < 3 rate 2: -> busy
        rule wait when busy == 3 and waiting < 80 rate 2: -> waiting
        rule finish each busy when waiting == 0 rate 1: busy ->
        rule hand_over each busy rate 1: busy ->, first waiting -> busy
        rule hang_up each waiting rate {patience}: waiting ->
        query queue = mean(waiting) query lost = mean(flow(hang_up))""")
    law = np.cumprod([1] + [2 / (min(n, 3) + patience * max(n - 3, 0)) for n in range(1, 200)])
    queue = law @ np.maximum(np.arange(200) - 3, 0) / law.sum()
    assert answers(model) == pytest.approx({"queue": queue, "lost": patience * queue}, rel=1e-9)


def test_the_flow_of_a_set_is_that_of_all_its_places():
    model = checked("""ctmc m state q[2] in 0..1
        rule come for i in 1..2 when q[i] == 0 rate i: -> q[i]
        rule go each q rate 3: q ->
        query out = mean(flow(go))""")
    assert answers(model)["out"] == pytest.approx(3 * (1 / 4 + 2 / 5))


def test_a_fixed_service_time():
    model = loads("""gsmp m state n in 0..
        rule come rate 0.5: -> n
        rule serve after 1: first n ->
        query x = mean(n)""")
    assert model.solve(rtol=1e-6, threads=1)["x"].value == pytest.approx(0.75, rel=1e-6)  # Pollaczek and Khinchine


def test_infinitely_many_servers_that_are_all_cleared_at_times():
    model = loads("""gsmp m state n in 0..
        rule come rate 3: -> n
        rule leave each n after 2: n ->
        rule clear rate 0.5: all n ->
        query x = mean(n)""")
    answer = model.solve(seed=1, rtol=0.01, threads=1)["x"]
    truth = 3 * (1 - math.exp(-0.5 * 2)) / 0.5  # Little's law, with the lesser of the two times
    assert answer.stderr < 0.01 * truth
    assert abs(answer.value - truth) < 4 * answer.stderr
