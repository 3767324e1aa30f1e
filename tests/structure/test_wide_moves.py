"""A wide model's moves are listed by what they change. They must be those of the interpreter."""

from collections import Counter

import numpy as np
import pytest
from reference import checked

from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.ir.interpret import transitions
from cosimla_dsl.structure.moves import list_moves

RING = """ctmc ring
param n = {}
state x[n] in 0..
rule make for i in 1..n rate 2 / (5 - x[i % n + 1]): x[i] += 1
rule twin rate 3: x[1] += 1
rule pass for i in 1..n rate x[i]: x[i] -= 1, x[i % n + 1] += 2
rule clear rate 1: x[x[2] + 1] = 0
"""


def ring(species):
    model = checked(RING.format(species))
    return model, compile_model(model, Request(Horizon()))


def test_the_moves_are_the_interpreters_and_a_fault_costs_only_its_state():
    model, program = ring(20)
    states = np.random.default_rng(1).integers(0, 3, (6, 20))
    states[2, 7] = 6  # a negative rate
    moves = list_moves(program, states)
    assert moves.listed.tolist() == [True, True, False, True, True, True]
    for number in np.flatnonzero(moves.listed):
        state, rates = tuple(states[number].tolist()), Counter()
        for _, end, rate in transitions(model, state, 1e-8):
            rates[end] += rate
        total = sum(rates.values())
        rates.pop(state, None)
        own = moves.sources == number
        assert own.sum() == len(rates)
        listed = dict(zip(map(tuple, moves.ends[own].tolist()), moves.chances[own] * total, strict=True))
        assert listed == pytest.approx(dict(rates))
        assert moves.holds[number] == pytest.approx(1 / total)
        drift = sum((np.array(end) - state) * rate / total for end, rate in rates.items())
        assert moves.drift[number] == pytest.approx(drift)


def test_moves_that_are_not_written_out_are_listed_however_wide_the_model_is():
    _, program = ring(1000)
    moves = list_moves(program, np.random.default_rng(1).integers(1, 3, (32, 1000)), in_full=False)
    assert moves.listed.all()
    assert moves.longest == 2
    assert np.array_equal(moves.steps_in(500)[moves.steps_in(500) != 0][:3], [1, 2, -1])
