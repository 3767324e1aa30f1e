import re

import numpy as np
import pytest
from chain_samples import DICE, MACHINE, RING, RUIN
from dense import answers, checked, document

from cosimla_dsl import ir
from cosimla_dsl.ir.dump import dump
from cosimla_dsl.ir.interpret import evaluate, transitions, weights

KNOWN = [
    (MACHINE, {"available": 15 / 18, "cost": 106 / 18}),
    (RING, {"first": 2 / 3, "moves": 1.5, "wait": 4 / 3}),
    (RUIN, {"games": 21, "first": 0.6}),
    (DICE, {"heads": 1.75, "picked": 1.625, "rolls": 0.25}),
]


def moves(text, state=None):
    model = checked(text)
    return [target for _, target, _ in transitions(model, state or model.initial)]


@pytest.mark.parametrize(("text", "expected"), KNOWN, ids=lambda each: "")
def test_known_answers_also_after_tidying(text, expected):
    assert answers(checked(text)) == pytest.approx(expected, rel=1e-12)
    tidy = document(text).tidy()
    assert answers(checked(tidy)) == pytest.approx(expected, rel=1e-12)
    assert document(tidy).tidy() == tidy


def test_tidy_keeps_comments_and_applies_options():
    tidy = document(MACHINE).tidy({"fix": "1/4"}, ["mean(crew)"])
    assert tidy.startswith("# A cycle is")
    assert "param fix = 1 / 4" in tidy
    assert list(answers(checked(tidy)).values()) == pytest.approx([4 / 20])
    assert "param fix = 0.5  # repairs an hour" in document(MACHINE).tidy()
    assert "param mu = [1, 5, 1]" in document(RING).tidy({"mu[2]": 5})


def test_defaults_of_domains():
    model = checked("ctmc m state a in 2..5 state b in ..-1 state c in .. state d in bool state e in {x, y}")
    assert model.describe(model.initial) == "a = 2, b = -1, c = 0, d = false, e = x"


def test_settings_are_followed_and_change_no_shape():
    text = "ctmc m param a = 1 param b = 2 * a param v = [1, 2] state n in 0..1 rule r rate b - v[2]: n = 1 - n"
    model = checked(text, {"a": "7/2", "v": np.array([0.5, 3])})
    assert model.params == {"a": 3.5, "b": 7, "v": [0.5, 3]}
    assert weights(model, (0,)) == [4]
    assert dump(model).partition("variable")[2] == dump(checked(text)).partition("variable")[2]
    assert checked(text, {"b": np.int64(5), "v[2]": "a"}).params == {"a": 1, "b": 5, "v": [1, 1]}


def test_only_the_queries_asked_for():
    assert answers(checked(RING, queries=["wait", "twice = 2 * first"])) == pytest.approx(
        {"wait": 4 / 3, "twice": 4 / 3}
    )
    first, _, wait = checked(RING).queries
    assert first.value in wait.value.operands


@pytest.mark.parametrize(
    "rule",
    [
        "when i < n rate 1: q[i + 1] += 1",
        "when i < n and q[i + 1] < 5 rate 1: q[i + 1] += 1",
        "when q[i + 1] < 5 and i != n rate 1: q[i + 1] += 1",
        "when at == i + 1 or i == 1 rate 1: q[i + 1] += 1",
        "rate if i < n then 1 else 0: q[i + 1] += 1",
        "rate (i < n) * (1 + q[i]): q[i + 1] += 1",
    ],
)
def test_an_instance_that_never_fires_is_dropped_unchecked(rule):
    model = checked(f"ctmc m param n = 3 state q[n] in 0.. state at in 1..n rule r for i in 1..n {rule}")
    assert [each.name for each in model.rules] == ["r[1]", "r[2]"]


def test_updates_see_the_old_state_and_additions_add_up():
    head = "ctmc m state q[2] in .. init [1, 5] rule r "
    assert moves(head + "rate 1: q[1] = q[2], q[2] = q[1]") == [(5, 1)]
    assert moves(head + "for j in 1..2 rate 1: q[1] -= 1, q[j] += 1") == [(1, 5), (0, 6)]
    assert moves(head + "rate 1: q[q[1] + 1] += 2, q[2] += 1") == [(1, 8)]
    assert moves(head + "rate 1: q = [q[2], 0]") == [(5, 0)]


def test_a_matrix_of_variables_with_moving_indices():
    head = "ctmc m state i in 1..2 init 2 state x[2, 3] in 0..1 rule r rate 1: "
    assert moves(head + "x[i, 2] = 1") == [(2, 0, 0, 0, 0, 1, 0)]
    assert moves(head + "x[1, i] = 1") == [(2, 0, 1, 0, 0, 0, 0)]
    assert moves(head + "x[i][i + 1] = 1") == [(2, 0, 0, 0, 0, 0, 1)]


def test_two_domains_share_a_name():
    text = "ctmc m state a in {on, off} init off state b in {idle, off} rule r when a != b rate 1: b = a"
    model = checked(text)
    assert [model.describe(state) for state in moves(text)] == ["a = off, b = off"]
    assert checked(text, queries=["distribution(b, a == on)"]).queries[0].value.labels == ({1: "off", 2: "idle"}, {})


@pytest.mark.parametrize("p", [[0.7, 0.2, 0.1], [0.33, 0.56, 0.11]])
def test_rounding_leaves_no_rest(p):
    text = "dtmc m param p = [1, 0, 0] state x in 0..3 rule a for i in 1..3 prob p[i]: x = i rule b prob rest: stay"
    assert weights(checked(text, {"p": p}), (0,)) == [*p, 0]


def test_tilts_see_indices_and_the_origin():
    model = checked(
        "ctmc m state n in 0.. let twice = 2 * n rule r for i in 1..2 rate 1: n += i\n"
        "tilt r = i * (n + origin(twice)) tilt until n > origin(n)"
    )
    assert [evaluate(model, rule.tilt, (1,), origin=(10,)) for rule in model.rules] == [21, 42]
    assert evaluate(model, model.tilt_until, (1,), origin=(0,))


def test_a_discount_factor_becomes_a_rate():
    model = checked(RUIN, queries=["discounted(x factor 0.5)", "discounted(x rate 2)"])
    assert [evaluate(model, query.value.args[1]) for query in model.queries] == pytest.approx([np.log(2), 2])


def test_the_dump_writes_a_shared_node_once():
    lets = " ".join(f"let a{i + 1} = a{i} * a{i}" for i in range(80))
    model = checked(f"ctmc m state a0 in 0..1 {lets} rule r rate a80: stay")
    assert (
        len(re.findall("mul", dump(model))) == 80 == sum(isinstance(n, ir.Call) for n in ir.walk(model.rules[0].weight))
    )
