"""The task that runs a batch of trials, in the pool or in a pilot run."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.methods.forcing.kernel import run_trials
from cosimla_dsl.methods.forcing.records import (
    BIN_BITS,
    COUNT,
    EDGE_BITS,
    FILLED,
    PATH,
    SEEN,
    SUM,
    Bins,
    Machine,
    Plan,
)
from cosimla_dsl.runtime import events, lanes, random
from cosimla_dsl.simulation.workspace import USUAL_CUT, KernelFault, Workspace

_STACK_WORDS = 1 << 21  # 16 MiB, of which a run seldom touches a hundredth
_MOST_OUTCOMES = 2048  # of one rule's draws. Every step lists them all
# The work of a step, and for each of its rules; of one successor, and for each variable; and of one hazard.
_STEP_WORK, _RULE_WORK, _LOOK_WORK, _VARIABLE_WORK = 200.0, 16.0, 60.0, 3.0
_HAZARD_WORK, _SERIES_WORK = 50.0, 200.0  # the second for a law whose hazard is a series


class Setup(NamedTuple):
    """What all the batches of a sample share."""

    program: Program
    plan: Plan
    bins: Bins
    start: Ints
    has_series: bool  # some law's hazard is a series


class Batch(NamedTuple):
    """Some consecutive trials of a sample."""

    stream: tuple[int, ...]
    first: int
    size: int
    cells: int


class Report(NamedTuple):
    """What a batch adds to the sample. With a `fault`, it is incomplete."""

    sums: Floats  # a SUM by cell, stretch and reward
    drifts: Floats  # as `run_trials` leaves them
    steps: int
    main_steps: int
    clones: int
    work: float
    fault: KernelFault | None


def empty_bins(program: Program, rewards: int, learns: bool = True) -> Bins:
    """Tables with no bin. Unless it `learns`, they have no room either."""
    slots, edges = (1 << BIN_BITS) * learns, (1 << EDGE_BITS) * learns
    return Bins(
        keys=np.zeros(slots, np.int64),
        importances=np.zeros(slots),
        learns=int(learns),
        filled=np.zeros(FILLED.length, np.int64),
        stretches=np.zeros(slots, np.int64),
        visits=np.zeros(slots),
        quotas=np.full(slots, np.inf),
        exposures=np.zeros(slots),
        gains=np.zeros((slots, rewards, 2)),
        edge_keys=np.zeros(edges, np.int64),
        edge_exposures=np.zeros(edges),
        seen=np.zeros((program.timetable.size, SEEN.length)),
    )


def run_batch(setup: Setup, batch: Batch) -> Report:
    program, plan = setup.program, setup.plan
    workspace = Workspace(program, 2)
    random.seed_lanes(workspace.lanes, batch.stream)
    machine = _machine(workspace, plan)
    sums = np.zeros((batch.cells, plan.stretches, plan.reward_count, SUM.length))
    drifts = np.zeros((batch.cells, program.width + 1))
    status = run_trials(machine, plan, setup.bins, setup.start, batch.first, batch.size, batch.cells, sums, drifts)
    steps, main_steps, clones = machine.counts[[COUNT.steps, COUNT.main_steps, COUNT.clones]].tolist()
    fault = workspace.fault(status) if status != lanes.DONE else None
    return Report(sums, drifts, steps, main_steps, clones, _work(setup, machine), fault)


def _machine(workspace: Workspace, plan: Plan) -> Machine:
    program, rules = workspace.program, workspace.rules
    table, row = program.timetable, PATH.length + program.width + plan.room * plan.copy_size
    return Machine(
        rules=rules,
        scratch=workspace.scratch,
        lanes=workspace.lanes,
        table=table,
        functions=program.code("functions"),
        draw=events.draw_time.address if table.size else 0,
        found=workspace.successors(_MOST_OUTCOMES if len(program.tables.draws) else 1, _MOST_OUTCOMES, USUAL_CUT),
        main=np.zeros(row),
        clone=np.zeros(row),
        stack=np.empty(_STACK_WORDS),
        stack_size=_STACK_WORDS,
        counts=np.zeros(COUNT.length, np.int64),
        demands=np.zeros(2 * table.size),
        kept=np.zeros(table.size, np.int64),
        rates=np.zeros(rules.size),
        exposures=np.zeros(rules.size),
        levels=np.zeros(plan.reward_count),
        values=np.zeros(max(plan.reward_count, plan.feature_count)),
        settled=np.zeros(program.width),
    )


def _work(setup: Setup, machine: Machine) -> float:
    """The work of what the machine has counted."""
    program, features = setup.program, setup.plan.feature_count
    works = program.function_works  # the features come first
    per_step = _STEP_WORK + _RULE_WORK * machine.rules.size + works[features:].sum()
    per_look = _LOOK_WORK + _VARIABLE_WORK * program.width + works[:features].sum()
    per_hazard = _SERIES_WORK if setup.has_series else _HAZARD_WORK
    steps, looks, hazards = machine.counts[[COUNT.steps, COUNT.looks, COUNT.hazards]].tolist()
    return float(steps * per_step + looks * per_look + hazards * per_hazard)
