"""Finds the states of a set that the model gives, and likely states where it gives none."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.advice import MoreStates
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.ranges import Box, reachable_box
from cosimla_dsl.ir.solutions import volume
from cosimla_dsl.methods.context import Context
from cosimla_dsl.result import table
from cosimla_dsl.simulation.prices import SOLVED_ONCE, Room
from cosimla_dsl.simulation.space import DEEP_CUT, USUAL_CUT, Space, has_tails
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.pilot import PilotRun

# A probe of the state space stops at this many states or transitions, which take a few hundredths of a second.
PROBE_STATES, PROBE_ENTRIES = 1 << 16, 1 << 21
SMALL_SET_STATES = 1 << 13  # a set of this size is solved in a few milliseconds
CHEAP_STATES = 500_000  # a set of this size is solved in a few seconds, in two dimensions
CHEAP_OUTCOMES = 4096  # with more outcomes, a state is too costly to list only as a precaution
_MOST_CANDIDATES = 64  # the most visited states of a region that are tried for a regeneration set
_MOST_STICKING = 8  # variables that are tried for a value that lasts; each takes two range analyses


def enumerate_set(context: Context, member: str, room: Room | None = None) -> Space:
    """Enumerate the model's `truncation` or `regeneration` set, outwards from the states that `members` finds.

    If it stops short for want of `room`, that says so.
    """
    space, limit = context.new_space(), context.options.max_states
    seeds = members(context, member)
    context.log.progress("enumerating", None)
    # One seed first, so that the states are numbered by their distance from it.
    finished = all(space.explore(some, member, limit, room=room) for some in (seeds[:1], seeds))
    if not (finished or (room and room.lacks)):
        condition = getattr(context.model, member)
        raise CosimlaError(
            f"the {member} set has more than {limit:,} states; it must be finite, and fit",
            condition.span,
            [f"{_furthest_variable(context, space)}; bound every variable", MoreStates()],
        )
    return space


def members(context: Context, member: str) -> Ints:
    """Return some reachable states of the model's set `member`. Each costlier search is made only if none is found."""
    space = context.new_space()

    def searches() -> Iterator[Ints]:
        yield context.structure.short.ranked
        yield probe(context)[0].states
        yield context.structure.settled.ranked

    for candidates in searches():
        states = np.concatenate([context.initial, candidates])
        if (inside := space.holds(member, states)).any():
            return np.asarray(states[inside])
    within = " within the truncation set" if member == "regeneration" and context.model.truncation else ""
    raise CosimlaError(
        f"the {member} set is empty{within}, or the chain never comes near it",
        getattr(context.model, member).span,
        "choose states that the chain keeps coming back to, or leave the set out to have it chosen",
    )


def probe(context: Context, size: int = PROBE_STATES, entries: int = PROBE_ENTRIES) -> tuple[Space, bool | None]:
    """Enumerate the states nearest the initial one. Also return whether they are all, or None after an overflow."""
    space, size = context.new_space(), min(size, context.options.max_states)
    context.log.progress("enumerating", None)
    with until_overflow(context):
        return space, space.explore(context.seeds, "all", size, entries, context.room(SOLVED_ONCE, is_required=True))
    return space, None


@contextmanager
def until_overflow(context: Context) -> Iterator[None]:
    """Leave the block quietly if a number overflows, since the chain may never come near that state."""
    try:
        yield
    except KernelFault as fault:
        if not context.compiled.overflowed(fault):
            raise


def likely_states(context: Context, pilot: PilotRun, count: int) -> Ints:
    """The most visited states of each region of the pilot run, without those that have no way out."""
    chosen = [context.initial[:0]]
    for region in pilot.regions:
        candidates = pilot.ranked[region][:_MOST_CANDIDATES]
        chosen.append(candidates[context.new_space().can_leave(candidates)][:count])
    return np.concatenate(chosen)


def first_cut(model: ir.Model, program: Program) -> float:
    """Return the probability below which exact rows at first cut off the outcomes of a draw.

    In a bounded chain a remote outcome may decide which states can be left, and in any chain it may set a variable for
    good. It is then kept, if that is cheap.
    """
    if not (has_tails(model) and (volume(box := reachable_box(model)) < math.inf or _may_stick(model, box))):
        return USUAL_CUT
    space = Space(program, DEEP_CUT)
    try:
        space.explore(np.array([model.initial], np.int64), "all", 16)
    except KernelFault:
        return USUAL_CUT
    return DEEP_CUT if space.outcomes_per_state <= CHEAP_OUTCOMES else USUAL_CUT


def _may_stick(model: ir.Model, box: Box) -> bool:
    """Whether some bounded variable cannot get back to its initial value from an end of its range."""
    bounded = [place for place, (low, high) in enumerate(box) if 0 < high - low < math.inf]
    for place in bounded[:_MOST_STICKING]:
        for end in box[place]:
            state = (*model.initial[:place], int(end), *model.initial[place + 1 :])
            low, high = reachable_box(model, [state])[place]
            if not low <= model.initial[place] <= high:
                return True
    return False


def counted(number: int) -> str:
    """Write a number of states, such as "2,000 states"."""
    return table.counted(number, "state")


def _furthest_variable(context: Context, space: Space) -> str:
    """Say which variable has moved furthest from its initial value, in the last states that were enumerated."""
    sample = space.states[-1000:]
    distances = np.abs(sample.astype(float) - context.initial)
    row, column = np.unravel_index(np.argmax(distances), distances.shape)
    return f"{context.model.variables[column].name} had reached {sample[row, column]:,}"
