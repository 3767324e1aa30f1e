"""The short cuts of the two steps: plans and their queue in the general one; draws and tilts in the vectorised one."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from reference import checked
from scipy import stats

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.ir import interpret
from cosimla_dsl.ir.interpret import Fault
from cosimla_dsl.jit.intrinsics import bits_of, to_real
from cosimla_dsl.jit.native import kernel
from cosimla_dsl.runtime import lanes, random, stepper
from cosimla_dsl.runtime.hash_table import keys_of
from cosimla_dsl.simulation.workspace import Workspace

COUNT = 32


def started(program, states):
    workspace = Workspace(program, COUNT)
    workspace.place(np.array(states))
    random.seed_lanes(workspace.lanes, (1,))
    return workspace


def row(workspace, first):
    return workspace.lanes[first : first + COUNT]


def step(workspace, uniforms, general):
    row(workspace, lanes.UNIFORM).view(float)[:] = uniforms
    if general:
        stepper.step(workspace.rules, workspace.scratch, workspace.lanes, COUNT)
    else:
        workspace.program.kernel("step")(workspace.program.operands["step"], workspace.lanes, COUNT)


# Shifts that add and set; a computed update; an indexed one; and a variable with too many readers for a plan.
MIXED = """ctmc m
state x[20] in 0..3
state hub, k in 0..2
rule up for i in 1..20 when x[i] < 3 rate 1 + hub: x[i] += 1
rule pass for i in 1..19 when x[i] > 0 and x[i + 1] < 3 rate x[i] / i: x[i] -= 1, x[i + 1] += 1
rule clear for i in 1..20 when x[i] == 3 rate 0.5 * i: x[i] = 0
rule turn rate 9: k = (k + 1) % 3
rule pick when x[k + 1] > 0 rate 7: x[k + 1] -= 1
rule tune rate 5: hub = k
"""


def test_the_weights_and_the_hash_follow_the_state():
    model = checked(MIXED)
    workspace = started(compile_model(model, Request(Horizon())), [model.initial] * COUNT)
    for number, uniforms in enumerate(np.random.default_rng(0).random((200, COUNT))):
        before = workspace.states[:COUNT].tolist()
        step(workspace, uniforms, general=True)
        assert not row(workspace, lanes.SIGNAL).any()
        assert (row(workspace, lanes.KEY) == keys_of(workspace.states[:COUNT])).all()
        if number % 40 == 39:
            totals = [sum(interpret.weights(model, state)) for state in before]
            assert row(workspace, lanes.TOTAL).view(float) == pytest.approx(totals, rel=1e-13)


@pytest.mark.parametrize("general", [False, True])
def test_a_target_that_rounds_up_never_fires_a_disabled_rule(general):
    text = "ctmc m\nstate x in 0..9\n" + "".join(
        f"rule r{k} when x == 0 rate {rate}: x = {k}\n" for k, rate in enumerate((0.1, 0.2, 0.3, 0, 0), 1)
    )
    workspace = started(compile_model(checked(text), Request(Horizon())), [(0,)] * COUNT)
    step(workspace, 1 - 2.0**-53, general)
    assert (workspace.states[:COUNT] == 3).all()


def test_the_general_step_refuses_a_shift_that_would_overflow():
    model = checked(f"ctmc m\nstate a, b in ..\nrule r rate 1: a += 1, b += {2**62}")
    workspace = started(compile_model(model, Request(Horizon())), [(0, 2**62)] * COUNT)
    step(workspace, 0.5, general=True)
    assert workspace.lanes[lanes.SIGNAL] == lanes.FAULT
    assert workspace.states[0].tolist() == [0, 2**62]


INDEXED = """ctmc m
state x[3] in 0..4
state i, j in 0..4
rule move rate 1: x[i] -= 1, x[j] += 2, x[2] += 1
rule copy rate 1: x[i] = x[j], x[3] += 1
rule swap rate 1: x[i] = x[j], x[j] = x[i], i = j
"""


def test_the_vectorised_step_updates_computed_elements_as_the_interpreter_does():
    """Indices may lie outside the array, or meet in one element. That is a fault unless all its updates add."""
    model, generator, seen = checked(INDEXED), np.random.default_rng(0), Counter()
    program = compile_model(model, Request(Horizon()))
    for states, rule in zip(generator.integers(5, size=(12, COUNT, 5)), [0, 1, 2] * 4, strict=True):
        vectorised, alone = started(program, states), replace(model, rules=model.rules[rule : rule + 1])
        step(vectorised, (rule + 0.5) / 3, general=False)
        assert (row(vectorised, lanes.KEY) == keys_of(vectorised.states[:COUNT])).all()
        for state, found, signal in zip(
            states.tolist(), vectorised.states, row(vectorised, lanes.SIGNAL), strict=False
        ):
            try:
                expected = list(next(iter(interpret.transitions(alone, state)))[1]), lanes.DONE
            except Fault:
                expected = state, lanes.FAULT
            assert (found.tolist(), signal) == expected
            seen[rule, signal] += 1
    assert len(seen) == 6


TILTED = """ctmc m
state n in 0..
rule arrive rate 0.5: n += 1
rule serve when n > 0 rate 1: n -= 1
rule jump when n == 2 rate 0.25: n = 2 * n
tilt arrive = if origin(n) >= 1 then 1 + n else 0.5
tilt serve = 1 / n
tilt until n >= 6
"""


def test_both_steps_tilt_alike():
    program, states = compile_model(checked(TILTED), Request(Horizon()), tilted=True), [(k % 4,) for k in range(COUNT)]
    vectorised, general = (started(program, states) for _ in range(2))
    for workspace in (vectorised, general):
        workspace.rows(program.layout.origin, program.layout.end)[0, :COUNT] = np.ravel(states)
        row(workspace, lanes.TILTED)[:24] = lanes.FOR_REWARDS
    for uniforms in np.random.default_rng(0).random((12, COUNT)):
        step(vectorised, uniforms, general=False)
        step(general, uniforms, general=True)
        assert (vectorised.states[:COUNT] == general.states[:COUNT]).all()
        for first in (lanes.TILTED, lanes.KEY, lanes.SIGNAL):
            assert (row(vectorised, first) == row(general, first)).all()
        ratios = row(general, lanes.RATIO).view(float)
        assert row(vectorised, lanes.RATIO).view(float) == pytest.approx(ratios, rel=1e-13, abs=0)
    assert (ratios[24:] == 1).all()
    assert 0 < np.count_nonzero(row(general, lanes.TILTED)) < 24


DRAWS = """ctmc m
state a, b in 0..
rule none rate 1: a += 9
rule one rate 2 draw z ~ binomial(2, 0.3): a += z
rule two rate 3 draw y ~ uniform(3, 5), z ~ bernoulli(0.25): a += y, b = z
"""


def test_each_rule_draws_from_its_own_laws():
    model = checked(DRAWS)
    workspace, found, expected = (
        started(compile_model(model, Request(Horizon())), [(0, 0)] * COUNT),
        Counter(),
        Counter(),
    )
    for uniforms in np.random.default_rng(0).random((1000, COUNT)):
        workspace.place(np.zeros((COUNT, 2), np.int64))
        step(workspace, uniforms, general=False)
        assert (row(workspace, lanes.KEY) == keys_of(workspace.states[:COUNT])).all()
        found.update(map(tuple, workspace.states[:COUNT].tolist()))
    for _, target, weight in interpret.transitions(model, (0, 0)):
        expected[target] += weight / 6 * found.total()
    assert set(found) == set(expected)
    assert stats.chisquare([found[state] for state in expected], list(expected.values())).pvalue > 1e-4


def test_a_fault_names_the_value_that_was_drawn():
    text = "dtmc m\nstate n in 0..2999\nrule idle prob 0.5: stay\nrule r prob 0.5 draw z ~ uniform(0, 3000): n = z"
    with pytest.raises(CosimlaError, match=r"3,?000"):
        loads(text).solve(query="x = mean(n)", estimator="time-average", steps=1e6, seed=1)


@kernel
def convert(words: Ints, count: int) -> int:
    for i in range(count):
        words[i] = bits_of(to_real(words[i]))
    return 0


def test_a_word_becomes_the_nearest_real():
    edges = [
        sign * (2**power + step) for sign in (1, -1) for power in (0, 31, 32, 52, 53, 62) for step in (-1, 0, 1, 3)
    ]
    words = np.array([*edges, 2**63 - 1, -(2**63), *np.random.default_rng(0).integers(-(2**63), 2**63, 1000)])
    expected = words.astype(float)
    convert(words, len(words))
    assert (words.view(float) == expected).all()
