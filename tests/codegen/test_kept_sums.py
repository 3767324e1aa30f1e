"""Kept sums and pooled families against the interpreter, along the paths of random models."""

import math
import random
from collections import Counter

import numpy as np
import pytest
from reference import checked

from cosimla_dsl.codegen import sums
from cosimla_dsl.codegen.program import compile_model, with_functions
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.ir import interpret
from cosimla_dsl.runtime import lanes, stepper
from cosimla_dsl.runtime.families import FAMILY
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.workspace import Workspace

HEAD = """ctmc m
param N = {size}
param c = 3
param w = [0.1 * (1 + i % 4) for i in 1..N]
state x[N] in 0..3 init [if i % 5 == 0 then 1 else 0 for i in 1..N]
let next(i) = x[i % N + 1]
"""
SUMS = [
    "sum(x)",
    "(3 * N - sum(x))",
    "sum(x[j] * next(j) for j in 1..N)",
    "sum(w[j] * x[j] for j in 1..N)",
    "sum(x[j] == 1 for j in 1..N)",
    "(sum(x) % 3)",
    "(sum(x[j] * next(j) for j in 1..N) % 2)",
    "max(w[j] * x[j] for j in 1..N)",
    "(1 + any(x[j] == c for j in 1..N))",
    "sum(x[j] / (1 + sum(x)) for j in 1..N)",
    "(sum(w[j] * x[j] for j in 1..N) > 0.8)",
]
RATES = ["0.5 + {}", "w[i] * (1 + {}) / N", "(1 + x[i]) / (1 + {})", "w[i] + {}", "(1 + x[i]) * (1 + x[1]) * (1 + {})"]
GUARDS = ["true", "{} < N", "{} + x[i] != 4"]
FALLS = ["x[i] -= 1", "x[i] = 0, x[i % N + 1] = x[i]"]
LANES, GRID = 16, 1024
REWARD = lanes.SCORES  # the row of the first sum, where there is no derivative


def random_model(seed):
    pick = random.Random(seed).choice

    def filled(forms):
        return pick(forms).format(pick(SUMS))

    return f"""{HEAD.format(size=pick([12, 22, 50, 66]))}
rule rise for i in 1..N when x[i] < 3 and {filled(GUARDS)} rate {filled(RATES)}: x[i] += 1
rule fall for i in 1..N when x[i] > 0 rate 3 * ({filled(RATES)}): {pick(FALLS)}
rule stir rate 1: x[1] = 3 - x[1]
query r = mean({pick(SUMS)} + {pick(["0", "flow(rise)", "flow(fall[2])"])})"""


def compiled(text, until=False):
    model = checked(text)
    args = model.queries[0].value.args
    request = Request(sums.Horizon(args[1] if until else None), (sums.Sum(args[0], adds=False),))
    return model, compile_model(model, request)


def started(program, state):
    workspace = Workspace(program, LANES)
    workspace.place(np.array([state] * LANES))
    return workspace


def step(workspace, uniforms):
    workspace.lanes[lanes.UNIFORM : lanes.UNIFORM + LANES].view(float)[:] = uniforms
    stepper.step(workspace.rules, workspace.scratch, workspace.lanes, LANES)


def real(workspace, row):
    return workspace.lanes[row : row + 1].view(float)[0]


def state_of(workspace):
    return tuple(workspace.states[0].tolist())


def chances(model, state):
    moves, found = interpret.transitions(model, state), Counter()
    total = sum(weight for _, _, weight in moves)
    for _, target, weight in moves:
        found[target] += weight / total
    return found


def frequencies(workspace):
    """Of the next state of the first lane, over an even grid of random numbers."""
    rows, trees = workspace.rows(0, workspace.program.layout.end), workspace.scratch.trees.reshape(LANES, -1)
    lane, tree, found = rows[:, :1].copy(), trees[0].copy(), Counter()
    for uniforms in ((np.arange(GRID) + 0.5) / GRID).reshape(-1, LANES):
        rows[:], trees[:] = lane, tree
        step(workspace, uniforms)
        found.update(map(tuple, workspace.states[:LANES].tolist()))
    return {state: count / GRID for state, count in found.items()}


@pytest.mark.parametrize("seed", range(12))
def test_a_path_agrees_with_the_interpreter(seed):
    model, program = compiled(random_model(seed))
    assert len(program.tables.stores)
    reward, workspace = model.queries[0].value.args[0], started(program, model.initial)
    for number, uniforms in enumerate(np.random.default_rng(seed).random((300, LANES))):
        state = state_of(workspace)
        step(workspace, uniforms)
        assert workspace.lanes[lanes.SIGNAL] == lanes.DONE
        if number % 15 == 0:
            assert real(workspace, lanes.TOTAL) == pytest.approx(sum(interpret.weights(model, state)), rel=1e-13)
            assert real(workspace, REWARD) == pytest.approx(interpret.evaluate(model, reward, state), rel=1e-13)

    state = state_of(workspace)
    expected, found = chances(model, state), frequencies(workspace)
    assert set(found) <= set(expected)
    for target, chance in expected.items():
        assert found.get(target, 0) == pytest.approx(chance, abs=3 / GRID)  # at most three rules lead to one state

    space = Space(program)
    space.explore(np.array([state]), rows=1)
    row = dict(zip(map(tuple, space.states.tolist()), space.exact_rows().moves.toarray()[0], strict=True))
    assert {target: row[target] for target in expected} == pytest.approx(expected, rel=1e-13)


def family(guard, rate, reward="sum(x)", size=20):
    return f"""{HEAD.format(size=size)}
rule rise for i in 1..N when x[i] < 1 rate 0.2: x[i] += 1
rule fall for i in 1..N when {guard} rate {rate}: x[i] = 0
query r = mean({reward})"""


@pytest.mark.parametrize(
    ("text", "can_fail"),
    [
        (family("x[i] > 0", "9 * x[i] / sum(x)"), False),  # the factor is infinite only where no member is enabled
        (family("true", "9 * x[i] / sum(x)"), True),
        (family("x[i] > 0", "(3.5 - sum(x)) * x[i]"), True),
        (family("x[i] > 0", "(sum(x) - 20) * (x[i] - 2)"), False),
        (family("x[i] > 0", "sum(x) * (1 - 2 * next(i))"), True),  # a negative member, and a positive total
        (family("x[i] > 0 and 6 // sum(x) > 0", "1"), False),
        (family("x[i] > 0", "sum(1 // (2 - x[j] - next(j)) for j in 1..N)"), True),
        (family("x[i] > 0 and x[1] > 0", "sum(j // x[1] for j in 1..N)"), False),
        (family("x[i] > 0", "1", "sum(1 // (2 - x[j] - next(j)) for j in 1..N)", size=50), True),
        (family("x[i] > 0", "1 + any(x[j] > 0 or 1 // x[5] > 0 for j in 1..N)"), True),
    ],
)
def test_faults_are_those_of_the_interpreter(text, can_fail):
    model, program = compiled(text)
    workspace, faults = started(program, model.initial), 0
    for uniform in np.random.default_rng(0).random(300):
        state = state_of(workspace)
        step(workspace, uniform)
        is_faulty = interpret.diagnose(model, state, model.queries[0].value.args) is not None
        assert (workspace.lanes[lanes.SIGNAL] == lanes.FAULT) == is_faulty
        if is_faulty:
            assert state_of(workspace) == state
            workspace, faults = started(program, model.initial), faults + 1
        else:
            assert real(workspace, lanes.TOTAL) == pytest.approx(sum(interpret.weights(model, state)), rel=1e-13)
    assert bool(faults) == can_fail


def test_a_sum_that_overflows_is_a_fault():
    text = "ctmc m\nstate x[40] in 0..\nrule up for i in 1..40 rate 1 + (sum(x) == 0): x[i] += 1\nquery r = mean(x[1])"
    _, program = compiled(text)
    for value, signal in (2**57, lanes.DONE), (2**58, lanes.FAULT):
        workspace = started(program, [value] * 40)
        step(workspace, 0.5)
        assert workspace.lanes[lanes.SIGNAL] == signal


def test_a_real_sum_forgets_a_huge_term():
    model, program = compiled(family("x[i] > 0", "1", "sum(x[j] * 0.1 * 10^(20 * (j == 1)) for j in 1..N)", size=50))
    workspace, seen = started(program, model.initial), []
    for uniform in np.random.default_rng(0).random(1000):
        state = state_of(workspace)
        step(workspace, uniform)
        seen.append(state[0])
        assert real(workspace, REWARD) == pytest.approx(1e19 * state[0] + 0.1 * sum(state[1:]), rel=1e-14)
    assert -1 in np.diff(seen)


def test_a_real_sum_is_compared_as_the_interpreter_adds_it():
    """From left to right, sixteen tenths exceed 1.6; in two blocks of eight they fall short."""
    model, program = compiled(family("sum(0.1 * x[j] for j in 1..N) > 1.6", "1", size=16))
    workspace = started(program, [1] * 16)
    step(workspace, 0.5)
    assert real(workspace, lanes.TOTAL) == sum(interpret.weights(model, (1,) * 16)) == 16


def test_a_change_in_a_shared_factor_weighs_its_family_once():
    tables = compiled(family("x[i] > 0", "w[i] * (1 + sum(x))", size=500))[1].tables
    assert np.count_nonzero(tables.families[:, FAMILY.leaves]) == 1
    assert np.diff(tables.reader_starts).max() == 2
    assert np.diff(tables.refresher_starts).max() <= 2 * math.ceil(math.log(500, 8)) + 1


def test_targets_and_functions_need_only_the_state():
    text = family("x[i] > 0", "sum(x)", size=60).replace("mean(sum(x))", "total(sum(x) until sum(x) >= 13)")
    model, program = compiled(text, until=True)
    space = Space(program)
    space.explore(np.array([[1] * 20 + [0] * 40]), rows=1)
    assert space.exact_rows().sums[0].tolist() == [0, 1, 0, 20]

    program, places = with_functions(program, model, [model.rules[-1].weight])
    value = np.zeros(1)
    program.kernel("functions")(program.operands["functions"], places, 1, started(program, [2] * 60).lanes, value)
    assert value[0] == 120
