"""A walk adds up the rewards that few rules change only when one fires. It must get the sums of the plain tally."""

from dataclasses import replace

import numpy as np
import pytest
from reference import checked

from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon, Sum, gain_of
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault

RING = """ctmc ring
param quick = 1
param most = 1000
state x[150] in 0.. init 1
state brief in 0..1
rule make for i in 1..150 rate 1: x[i] += 1
rule hand for i in 1..150 rate x[i]: x[i] -= 1, x[i % 150 + 1] += 1
rule lose for i in 1..150 rate x[i]: x[i] -= 1
rule enter when brief == 0 rate 20: brief = 1
rule leave when brief == 1 rate 20 * quick: brief = 0
query own for i in 1..150 = mean(x[i] / (most - x[i]))
query rare = mean(brief)
query busy = mean(sum(x) + flow(enter))
"""


def ring(text=RING):
    model = checked(text)
    sums = tuple(Sum(gain_of(model, query.value.args[0])) for query in model.queries)
    walk = Walk((1,), np.tile(model.initial, (5, 1)), 3000, 3)
    return compile_model(model, Request(Horizon(), sums)), walk


@pytest.mark.parametrize("quick", ["1", "1e30"])
def test_the_sums_are_those_of_the_tally_however_brief_a_state_is(quick):
    program, walk = ring(RING.replace("quick = 1", f"quick = {quick}"))
    assert len(program.idle_sums.rows) == 151
    assert program.walk_work < program.step_work
    idle, plain = run_walk(program, walk), run_walk(replace(program, idle_sums=None), walk)
    assert np.array_equal(idle.states, plain.states)
    assert plain.sums[:, :, -2].all()
    assert idle.sums == pytest.approx(plain.sums, rel=1e-9, abs=0)


def test_a_reward_with_no_value_is_a_fault_in_the_state_that_has_it():
    program, walk = ring(RING.replace("most = 1000", "most = 5"))
    with pytest.raises(KernelFault) as raised:
        run_walk(program, walk)
    assert max(raised.value.state) == 5
