"""`exact`, and the test of whether a chain is finite and fits, which enumerates little that will not be used."""

import math
from collections.abc import Sequence

import numpy as np

from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context, too_many_for_exact
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod
from cosimla_dsl.methods.reduced_chain.sets import PROBE_STATES, counted, probe, until_overflow
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.prices import LISTING_BYTES, SOLVED_ONCE, Room
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.structure.scouting import wander

_FIRST_PROBE_STATES, _FIRST_PROBE_ENTRIES = 2048, 1 << 16  # states and transitions that take some milliseconds
_SECOND_PROBE_ENTRIES = 1 << 19  # the transitions of the next probe, if the chain is bounded
# Enumerating this many transitions, or states times variables, takes about a second. So does compiling a pilot run's
# kernel, which is therefore put off until the enumeration has got this far.
_SIZE_BEFORE_PILOT = 10_000_000
_ROW_WIDTH = 16  # a state's row takes about as much memory as this many variables
# --max-states allows this many transitions for each state, and is taken to be at least the second number for that.
_ENTRIES_PER_STATE, _LEAST_STATE_ALLOWANCE = 32, 1_000_000
_MOST_BRANCHING = 1.7  # states met for each one explored; a search that spreads faster has many dimensions to fill
_PILOT_OVERESTIMATE = 100  # a pilot run's count of states may be this much too high: it takes variables as independent
# Among n independent states of at most S, n² / 2S pairs or more are equal on average. If that mean is 16, then 3 or
# fewer are seen once in 10,000 times.
_EXPECTED_PAIRS, _MOST_PAIRS_SEEN = 16, 3
# An enumeration that may be in vain is reviewed each time that it has grown by this factor; or by the second, while it
# has under a quarter of its memory. Each review holds up the second thread.
_SHORT_STAGE, _LONG_STAGE = 1.15, 2.0
_BIRTHDAY_ROUNDS = 8  # the states are drawn in this many parts, since a space that fits shows equal pairs early


class Exact(ReducedChainMethod):
    """Every reachable state has its exact row, and nothing is simulated."""

    name = "exact"
    serves = Need.LONG_RUN | Need.SEVERAL_STARTS

    def __init__(self, context: Context, measures: Sequence[Measure], space: Space | None = None) -> None:
        """`space` has all reachable states, if they have been enumerated already."""
        super().__init__(context, measures)
        if space is None:
            space, limit = context.new_space(), context.options.max_states
            room = context.room(SOLVED_ONCE, is_required=True)
            context.log.progress("enumerating", None)
            if not space.explore(context.seeds, "all", limit, room=room):
                raise too_many_for_exact(limit, room)
        self.hold(space.sizes, is_required=True)
        self.use(Design(space.states, 0, f"all {counted(len(space))}", space.exact_rows()))


def whole_space(context: Context, most_work: float = math.inf) -> Space | None:
    """Return all reachable states with their rows, or None if they do not fit.

    The search pauses once its states would take `most_work` to solve. Some of them are still `waiting` then.
    """
    model = context.model
    space, finished = probe(context, _FIRST_PROBE_STATES, _FIRST_PROBE_ENTRIES)
    if finished is not False:
        return space if finished else None
    if model.truncation or math.inf in _domain_sizes(context):
        # Without a given set the pilot run will be needed anyway, and can tell that a longer probe is in vain.
        if not model.truncation and (context.structure.settled.typical_states > 4 * PROBE_STATES or _goes_far(context)):
            return None
        space, finished = probe(context)
        return space if finished else None
    return listed_further(context, space, most_work)


def listed_further(context: Context, space: Space, most_work: float) -> Space | None:
    """Go on with the search of `whole_space` in a bounded chain, and return what that does."""
    room = context.room(SOLVED_ONCE, is_required=True)
    pause = float(np.ceil(max(space.row_count, 1) * most_work / space.sizes.at(SOLVED_ONCE.work)))
    with until_overflow(context):
        if _completes(context, space, room, pause if pause < context.options.max_states else math.inf):
            return space
    if room.lacks:
        context.log.reasons.append(f"the whole chain is not solved, because there is too little {room.lacks} for that")
    return None


def _domain_sizes(context: Context) -> list[float]:
    return [math.inf if v.low is None or v.high is None else v.high - v.low + 1 for v in context.model.variables]


def _completes(context: Context, space: Space, room: Room, pause: float) -> bool:
    """Enumerate a bounded chain for as long as it may fit. Return whether that has finished, or got to `pause` rows."""
    limit = context.options.max_states
    most_entries = _ENTRIES_PER_STATE * max(limit, _LEAST_STATE_ALLOWANCE)
    if math.prod(_domain_sizes(context)) <= limit:
        return space.resume("all", min(limit, pause), most_entries, room) or space.row_count >= pause
    if space.resume("all", min(PROBE_STATES, limit), _SECOND_PROBE_ENTRIES, room):
        return True
    cheap = min(_SIZE_BEFORE_PILOT // max(context.program.width, _ROW_WIDTH), limit, pause)
    if len(space) < _MOST_BRANCHING * space.row_count and space.resume("all", cheap, _SIZE_BEFORE_PILOT, room):
        return True
    if room.lacks or context.structure.settled.typical_states > _PILOT_OVERESTIMATE * limit:
        return False
    return not _outnumbers(context, limit) and _completes_in_stages(context, space, room, most_entries, pause)


def _completes_in_stages(context: Context, space: Space, room: Room, most_entries: float, pause: float) -> bool:
    """Enumerate a chain that may not fit. It gets more than the usual memory only while its end is in sight.

    The end is in sight if the queue shrinks, since the search is then past its widest layer.
    """
    limit, usual = context.options.max_states, context.most_bytes(is_required=False)
    is_ending = False
    while len(space) <= limit:
        size = space.sizes.at(LISTING_BYTES)
        if _SHORT_STAGE * size > usual and not is_ending:
            context.log.reasons.append(f"the search for all states was given up after {counted(len(space))}")
            return False
        if space.row_count >= pause and not is_ending:
            return True
        rows, waiting = math.ceil(space.row_count * (_LONG_STAGE if 4 * size < usual else _SHORT_STAGE)), space.waiting
        if space.resume("all", rows, most_entries, room):
            return space.row_count <= limit
        if space.row_count < rows:
            return False
        is_ending = space.waiting < waiting
    return False


def _outnumbers(context: Context, limit: int) -> bool:
    """Whether there are almost surely more than `limit` reachable states, by the birthday problem."""
    count = math.ceil(math.sqrt(2 * _EXPECTED_PAIRS * limit) / _BIRTHDAY_ROUNDS)
    met = HashTable(context.program.width)
    for number in range(_BIRTHDAY_ROUNDS):
        structure, stream = context.structure, context.streams.named("wanderers", number)
        met.add(wander(context.program, structure.terrain, structure.typical, count, stream))
        repeats = (number + 1) * count - len(met)
        if repeats > _MOST_PAIRS_SEEN:
            return False
    return True


def _goes_far(context: Context) -> bool:
    """Whether a scout has got further than the longest of the usual moves could take it through a probe's states."""
    if not context.horizon.is_endless:  # scouts do not stop at a target
        return False
    distance = np.abs(context.structure.scouts.states - context.initial).max(initial=0)
    return bool(distance / context.structure.longest_move > 4 * PROBE_STATES)
