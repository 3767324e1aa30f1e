"""Tests that the state of a time average's paths has settled: each variable, and the offsets between the clocks.

The reward alone can look settled while queues swing ever more widely, a counter creeps towards a guard, or two clocks
drift apart. `inference.settling` has the tests.
"""

from dataclasses import replace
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
from cosimla_dsl.simulation.walks import Trajectory, Walk
from cosimla_dsl.structure.timing import is_periodic, keeps_time

MOST_READ_PATHS = 32  # more would make the tests cost more, and hardly sharper
_MOST_PAIRS = 256  # of clocks: all pairs of 16. With more, each is paired with the next few
_MOST_DENSITY = 16  # then one clock may be about 30 times as long as the other. Many pairs cannot afford that
_ROUNDING_PER_STEP = 2.0**-44  # of a clock's time: the most by which rounding moves two locked clocks apart
_PATIENCE = 16  # times its usual steps may a walk by periods take, since the busiest of its paths sets the pace
_LEAST_PATIENCE = 1 << 22  # steps that it may always take, since one period can be far busier than a pilot run saw


class Unsettled(NamedTuple):
    """A variable that has not settled, or two rules whose clocks' offset has not. These are the facts of its term."""

    steps: int  # of each path
    variable: str = ""
    creeps: bool = False
    widens: bool = False
    rule: str = ""
    other_rule: str = ""
    against_period: bool = False  # the other clock is the one that keeps the time


def readings_wanted(program: Program, paths: int) -> int:
    """Return how many times each of this many paths should be read."""
    return readings_per_path(min(paths, MOST_READ_PATHS), program.width + program.timetable.size, _density(program))


def by_periods(context: Context, walk: Walk) -> Walk:
    """The walk of a periodic model with about as many steps, in segments of whole periods that end in a reading.

    A reading at another time of the period would take the rise and fall within it for a drift. The new segments are a
    multiple of the old, and `Trajectory.joined` puts them together again.
    """
    period = steps_of_period(context)
    parts = int(np.clip(walk.readings // walk.segments, 1, max(walk.length // period, 1)))
    walk = replace(walk, segments=parts * walk.segments, length=walk.length // parts, staggered=False, readings=0)
    if not context.model.continuous:  # so many steps are whole periods, wherever they start
        return replace(walk, length=max(round(walk.length / period), 1) * int(period))
    most_sweeps = max(int(_PATIENCE * walk.segments * (walk.length + period)), _LEAST_PATIENCE)
    # A segment goes on for half a period, on average, after its least length.
    return replace(walk, length=max(int(walk.length - period / 2), 1), mark=0, most_sweeps=most_sweeps)


def steps_of_period(context: Context) -> float:
    """About how many steps a period takes; or 0, if the model has none."""
    if not is_periodic(context.model):
        return 0.0
    return context.structure.settled.to_mark if context.model.continuous else context.model.period or 0.0


def readings_of(context: Context, trajectory: Trajectory) -> Floats:
    """The readings of a walk, which is `by_periods` if the model has a period."""
    in_steps = is_periodic(context.model) and not context.model.continuous
    return trajectory.states.astype(float) if in_steps else trajectory.readings


def find_unsettled(context: Context, readings: Floats, steps: int) -> list[Unsettled]:
    """List what has not settled in paths of this many steps. `readings` is as in a `Trajectory`."""
    states, waits = np.split(readings, [context.program.width], axis=2)
    if context.model.timeline:  # the time itself says nothing
        states = states[:, :, :-1]
    variables, creeping, widening = context.model.variables, creeps(thinned(states)), widens(states)
    found = [
        Unsettled(steps, variables[k].name, bool(creeping[k]), bool(widening[k]))
        for k in np.flatnonzero(creeping | widening)
    ]
    return found + _drifting_clocks(context, thinned(waits, _density(context.program)), steps)


def separate_regions(evidence: Evidence[Any, Any]) -> ErrorTerm | None:
    """Whether the pilot run's paths kept apart or were absorbed, so that there may be several closed classes."""
    if not evidence.final:
        return None
    pilot = evidence.context.structure.settled
    separate = len(pilot.regions) > 1 and pilot.growing is None

    def is_absorbed() -> bool:
        """A chain that cannot leave its start has that one class."""
        can_leave, start = evidence.context.new_space().can_leave, np.array([evidence.context.model.initial], np.int64)
        return bool(can_leave(start)[0] and not can_leave(pilot.ends).all())

    return serious(Cause.SEPARATE_REGIONS) if separate or evidence.once("absorbed", is_absorbed) else None


def unsettled_term(evidence: Evidence[Any, Any], found: list[Unsettled]) -> ErrorTerm:
    """Return the term for the first of these that the query depends on. Its paths may serve other queries too."""
    if not (found and evidence.final):
        return RULED_OUT
    model, nodes = evidence.context.model, [measure.node for measure in evidence.measures]
    slicer = evidence.once("slicer", lambda: Slicer(model))
    places = evidence.once("places by name", lambda: {each.name: k for k, each in enumerate(model.variables)})
    kept = slicer.needed(nodes)
    rules = {model.rules[number].name for number in slicer.rules_of(kept, nodes)} if model.has_clocks else set()
    for each in found:
        if places.get(each.variable) in kept or {each.rule, each.other_rule} <= rules:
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
    found = []
    for k in np.flatnonzero(drifting):
        one, other = (context.model.rules[rules[each[k]]] for each in (first, second))
        if keeps_time(context.model, one):
            one, other = other, one
        against_period = keeps_time(context.model, other)
        found.append(Unsettled(steps, rule=one.name, other_rule=other.name, against_period=against_period))
    return found


def _density(program: Program) -> int:
    """Return how many times as densely the clocks are read as a variable needs to be."""
    clocks = program.timetable.size
    return int(np.clip(_MOST_PAIRS // len(_pairs(clocks)[0]), 1, _MOST_DENSITY)) if clocks > 1 else 1


def _pairs(clocks: int) -> tuple[Ints, Ints]:
    """Return the first and the second clock of each pair that is tested."""
    distances = np.arange(1, max(_MOST_PAIRS // clocks, 1) + 1)
    first, place = np.nonzero(np.arange(clocks)[:, None] + distances < clocks)
    return first, first + distances[place]
