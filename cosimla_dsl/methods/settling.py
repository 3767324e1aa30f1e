"""Tests that the state of a time average's paths has settled: each variable, and the offsets between the clocks.

The reward alone can look settled while queues swing ever more widely, a counter creeps towards a guard, or two clocks
drift apart. `inference.settling` has the tests.
"""

from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.inference.error_terms import RULED_OUT, USUAL_LENGTHENING, Cause, ErrorTerm, serious
from cosimla_dsl.inference.settling import creeps, readings_per_path, thinned, widens
from cosimla_dsl.ir.slicing import Slicer
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.runtime.agenda import CLOCK

MOST_READ_PATHS = 32  # more would make the tests cost more, and hardly sharper
_MOST_PAIRS = 256  # of clocks: all pairs of 16. With more, each is paired with the next few
_MOST_DENSITY = 16  # then one clock may be about 30 times as long as the other. Many pairs cannot afford that
_ROUNDING_PER_STEP = 2.0**-44  # of a clock's time: the most by which rounding moves two locked clocks apart


class Unsettled(NamedTuple):
    """A variable that has not settled, or two rules whose clocks' offset has not. These are the facts of its term."""

    steps: int  # of each path
    variable: str = ""
    creeps: bool = False
    widens: bool = False
    rule: str = ""
    other_rule: str = ""


def readings_wanted(program: Program, paths: int) -> int:
    """Return how many times each of this many paths should be read."""
    return readings_per_path(min(paths, MOST_READ_PATHS), program.width + program.timetable.size, _density(program))


def find_unsettled(context: Context, readings: Floats, steps: int) -> list[Unsettled]:
    """List what has not settled in paths of this many steps. `readings` is as in a `Trajectory`."""
    states, waits = np.split(readings, [context.program.width], axis=2)
    variables, creeping, widening = context.model.variables, creeps(thinned(states)), widens(states)
    found = [
        Unsettled(steps, variables[k].name, bool(creeping[k]), bool(widening[k]))
        for k in np.flatnonzero(creeping | widening)
    ]
    return found + _drifting_clocks(context, thinned(waits, _density(context.program)), steps)


def unsettled_term(evidence: Evidence[Any, Any], found: list[Unsettled]) -> ErrorTerm:
    """Return the term for the first of these that the query depends on. Its paths may serve other queries too."""
    if not (found and evidence.final):
        return RULED_OUT
    slicer = evidence.once("slicer", lambda: Slicer(evidence.context.model))
    nodes = [measure.node for measure in evidence.measures]
    needed, _ = slicer.sliced(slicer.needed(nodes), nodes)
    variables, rules = {each.name for each in needed.variables}, {each.name for each in needed.rules}
    for each in found:
        if each.variable in variables or {each.rule, each.other_rule} <= rules:
            return serious(Cause.UNSETTLED, None, USUAL_LENGTHENING, **each._asdict())
    return RULED_OUT


def _drifting_clocks(context: Context, waits: Floats, steps: int) -> list[Unsettled]:
    """List the pairs of clocks whose offset creeps. One that is locked for ever has settled."""
    if waits.shape[2] < 2:
        return []
    waits = np.where(np.isfinite(waits), waits, np.nan)
    first, second = _pairs(waits.shape[2])
    longest = np.fmax.reduce(waits, axis=(0, 1))
    rounding = _ROUNDING_PER_STEP * steps * np.maximum(longest[first], longest[second])
    drifting = creeps(waits[:, :, first] - waits[:, :, second], rounding)
    rules = context.program.timetable.clocks.reshape(-1, CLOCK.length)[:, CLOCK.rule]
    names = [context.model.rules[rule].name for rule in rules]
    return [Unsettled(steps, rule=names[first[k]], other_rule=names[second[k]]) for k in np.flatnonzero(drifting)]


def _density(program: Program) -> int:
    """Return how many times as densely the clocks are read as a variable needs to be."""
    clocks = program.timetable.size
    return int(np.clip(_MOST_PAIRS // len(_pairs(clocks)[0]), 1, _MOST_DENSITY)) if clocks > 1 else 1


def _pairs(clocks: int) -> tuple[Ints, Ints]:
    """Return the first and the second clock of each pair that is tested."""
    distances = np.arange(1, max(_MOST_PAIRS // clocks, 1) + 1)
    first, place = np.nonzero(np.arange(clocks)[:, None] + distances < clocks)
    return first, first + distances[place]
