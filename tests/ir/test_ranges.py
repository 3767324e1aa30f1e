import itertools
import math
import random

import pytest
from dense import checked

from cosimla_dsl.ir.interpret import Fault, evaluate, transitions
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.ir.ranges import may_hold, reachable_box

INF = math.inf
SIDES = """ctmc m state x in ..
rule start for i in 0..1 when x == 0 rate 1: x = 10 * i - 5
rule out when x != 0 rate 1: x += if x > 0 then 1 else -1
rule down when x > 3 rate 2: x -= 1
rule up when x + 2 < 0 rate 2: x += 1"""
MODES = """ctmc m param leak = 0 state mode in {new, a, b} state n in ..
rule pick for i in 1..2 when mode == new rate 1: mode = if i == 1 then a else b
rule back rate leak: mode = new
rule grow when mode == a or (mode == b and n < 7) rate 1: n += 1
rule shrink rate 2 * n: n -= 1"""


def test_a_chain_stays_on_its_side():
    model = checked(SIDES)
    assert [reachable_box(model, [(x,)]) for x in (100, -100, 0)] == [[(3, INF)], [(-INF, -2)], [(-INF, INF)]]


def test_a_mode_that_never_changes_again():
    model = checked(MODES, queries=["reach(n > 9 or mode == new)"])
    target = model.queries[0].value.args[0]
    settled = reachable_box(model, [(2, 3)])
    assert settled[0] == (2, 2)
    assert settled[1][0] == 0
    assert may_hold(target, reachable_box(model, [(1, 3)]))
    assert not may_hold(target, [(2, 2), (0, 9)])
    assert reachable_box(checked(MODES, {"leak": 1e-300}), [(2, 3)])[0] == (0, 2)


def test_a_bound_that_only_a_guard_gives():
    assert reachable_box(checked(MODES), [(2, 3)]) == [(2, 2), (0, 7)]


def test_a_huge_model_gets_its_domain():
    model = checked("ctmc m state q[1000] in 0.. rule r for i in 1..1000 when sum(q) < 0 + q[i] rate 1: q[i] += 1")
    assert reachable_box(model, [model.initial]) == [(0, INF)] * 1000


def random_number(pick, depth):
    if not depth:
        return pick(["x", "y", "q[1]", "x", "y", "0", "1", "2", "-3", "0.5"])
    a, b, c = random_number(pick, depth - 1), random_number(pick, pick(range(depth))), random_condition(pick, depth - 1)
    forms = [f"({a} {op} {b})" for op in ("+", "-", "+", "-", "*", "/", "//", "%", "^")]
    forms += [f"{name}({a})" for name in ("abs", "floor", "ceil", "-")]
    return pick([*forms, f"min({a}, {b})", f"max({a}, {b})", f"(if {c} then {a} else {b})", f"q[{a}]", c])


def random_condition(pick, depth):
    def comparison():
        return f"({random_number(pick, depth)} {pick(['<', '<=', '>', '>=', '==', '!='])} {random_number(pick, 0)})"

    form = pick(["{}", "{}", "(not {})", "({} and {})", "({} or {})", "(not ({} and {}))"])
    return form.format(*(comparison() for _ in range(form.count("{}"))))


HEAD = "ctmc m state x, y in -3..3 state q[2] in 0..1 "


def unless_fault(function, *arguments, **options):
    try:
        return [function(*arguments, **options)]
    except Fault:
        return []


@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold_in_every_state_of_a_box(seed):
    pick, proofs = random.Random(seed).choice, 0
    for _ in range(100):
        text = f"{HEAD} rule r when {random_condition(pick, 1)} rate {random_number(pick, 2)}: stay"
        for model in unless_fault(checked, text):
            box = [tuple(sorted((pick(values), pick(values)))) for values in [range(-3, 4)] * 2 + [range(2)] * 2]
            states = list(itertools.product(*(range(low, high + 1) for low, high in box)))
            for node in (part for rule in model.rules for part in (rule.guard, rule.weight)):
                low, high = Intervals(box.__getitem__).of(node)
                values = [value for state in states for value in unless_fault(evaluate, model, node, state)]
                assert all(low <= value <= high for value in values), text
                possible = may_hold(node, box)
                assert possible or not any(values), text
                proofs += not possible
    assert proofs > 10


@pytest.mark.parametrize("seed", range(4))
def test_the_box_holds_every_state_that_is_reached(seed):
    pick, narrow = random.Random(seed).choice, 0
    for _ in range(60):
        updates = ["x += 1", "x -= d", "y -= 1, x = y", "q[1 + (x > 0)] = 1", "q[d] -= 1, q[1] += 1"]
        rules = [
            f"rule r{i} when {random_condition(pick, pick([0, 1]))} rate {pick(['1', 'abs(x)', '2 * q[1]'])} "
            f"draw d ~ uniform(1, 2): {pick([*updates, f'y = {random_number(pick, 1)}'])}"
            for i in range(3)
        ]
        for model in unless_fault(checked, HEAD + " ".join(rules)):
            states = [(pick(range(-3, 4)), pick(range(-3, 4)), pick([0, 1]), pick([0, 1]))]
            box = reachable_box(model, states)
            for state in states:
                assert all(low <= value <= high for value, (low, high) in zip(state, box, strict=True)), rules
                targets = {target for row in unless_fault(transitions, model, state) for _, target, _ in row}
                states += sorted(targets - set(states))
            narrow += box[:2] != [(-3, 3)] * 2
    assert narrow > 10
