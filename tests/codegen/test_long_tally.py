"""A long tally runs as instructions over shared shapes, and must leave the very bits that plain code does."""

import numpy as np
import pytest
from reference import checked

from cosimla_dsl.codegen import program as programs
from cosimla_dsl.driver import stages
from cosimla_dsl.options import Options
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.workspace import Workspace

HEAD = """ctmc m
param w = 0.25
state n in 0..
state q[3] in 0..
rule up rate w: n += 1, q[1] += 1, q[2] += 1, q[3] += 1
rule down when n > 0 rate 1 + sum(q): n -= 1
"""
REWARDS = [
    *(f"n >= {k % 3} and q[1] != {k} - 4" for k in range(8)),
    *(f"w * (n - {k}.5e-3) + flow(down)" for k in range(5)),
    "sum(k * q[1] for k in 1..n)",
    "max(q[2] % k for k in 1..n + 1)",
    "q[n % 3 + 1] // 2 + sqrt(abs(n - 7))",
    "1 / (n - 2)",  # a fault in some lanes
]
LAYERS = "({} + n)", "sqrt({})", "max({}, n)", "2 / (1 + {})"


def compiled(queries):
    model, options = checked(HEAD + queries), Options(seed=1)
    options = stages.settled(model, options)
    (group,) = stages.measure_groups(stages.plain_questions(model, options, stages.quiet), options)
    return group.compile(options).program


def tallied(program):
    """The lanes after two tallies of some states."""
    workspace, random = Workspace(program, lanes.LANES), np.random.default_rng(1)
    for _ in range(2):
        workspace.place(random.integers(0, 9, (lanes.LANES, 4)))
        for row in (lanes.TOTAL, lanes.SURVIVAL, program.layout.flows):
            workspace.lanes[row : row + lanes.LANES] = random.random(lanes.LANES).view(np.int64)
        program.kernel("tally")(program.operands["tally"], workspace.lanes, lanes.LANES - 1)
    return workspace.lanes[: program.layout.end]


@pytest.mark.parametrize(("measure", "signal"), [("mean({})", lanes.DONE), ("total({} until n >= 4)", lanes.STOPPED)])
def test_shared_shapes_leave_the_lanes_as_plain_code_does(monkeypatch, measure, signal):
    queries = "".join(f"query q{k} = {measure.format(reward)}\n" for k, reward in enumerate(REWARDS))
    ends = []
    for longest in (0, 10_000):
        monkeypatch.setattr(programs, "_LONGEST_PLAIN_TALLY", longest)
        program = compiled(queries)
        assert bool(program.spare_rows) == (longest == 0)
        ends.append(tallied(program))
    assert {signal, lanes.FAULT} <= set(ends[0][lanes.SIGNAL : lanes.SIGNAL + lanes.LANES - 1])
    assert np.array_equal(*ends)


def nested(number):
    """A reward that nests the layers as the digits of the number say, so that no two have the same shape."""
    reward = "(n + 0.5)"
    for digit in range(5):
        reward = LAYERS[number // 4**digit % 4].format(f"({reward})")
    return reward


@pytest.mark.parametrize("reward", [lambda k: f"n >= {k % 100} and n != {k + 50}", nested], ids=["alike", "unlike"])
def test_the_code_does_not_grow_with_the_queries(reward):
    queries = "".join(f"query q{k} = mean({reward(k)})\n" for k in range(600))
    assert compiled(queries).sections["tally"].count("\n") < 700
