"""`exact`: every reachable state has its exact row."""

import math
from collections.abc import Sequence

import numpy as np

from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context, too_many_for_exact
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod
from cosimla_dsl.methods.reduced_chain.sets import PROBE_STATES, counted, probe, until_overflow
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.structure.scouting import wander

_FIRST_LOOK, _FIRST_ENTRIES = 2048, 1 << 16  # states and transitions: some milliseconds
_SECOND_ENTRIES = 1 << 19
# States times variables, or transitions: about a second. A pilot run needs a kernel that takes as long to compile.
_WORTH_A_PILOT = 10_000_000
_NARROW = 16  # variables; the row of a state with fewer takes more memory than the state
_ENTRIES_PER_STATE, _FEWEST_STATES = 32, 1_000_000  # the transitions that --max-states allows
_BRANCHING = 1.7  # states met for each one explored; a search that spreads faster has many dimensions to fill
_OVERESTIMATE = 100  # the pilot run's count of typical states takes the variables to be independent
# Among n independent states of at most S, n² / 2S pairs or more are equal on average. If that mean is 16, then 3 or
# fewer are seen once in 10,000 times.
_EXPECTED_PAIRS, _FEW_PAIRS = 16, 3
_ROUNDS = 8  # of wanderers; a space that fits shows its equal pairs in the first few


class Exact(ReducedChainMethod):
    name = "exact"
    serves = Need.LONG_RUN | Need.SEVERAL_STARTS

    def __init__(self, context: Context, measures: Sequence[Measure], space: Space | None = None) -> None:
        """`space` has all reachable states, if they have been enumerated already."""
        super().__init__(context, measures)
        if space is None:
            space, limit = context.new_space(), context.options.max_states
            context.log.progress("enumerating", None)
            if not space.explore(context.seeds, "all", limit):
                raise too_many_for_exact(limit)
        self.use(Design(space.states, 0, f"all {counted(len(space))}", space.exact_rows()))


def whole_space(context: Context) -> Space | None:
    """All reachable states with their rows, if they fit."""
    model, limit = context.model, context.options.max_states
    sizes = [math.inf if v.low is None or v.high is None else v.high - v.low + 1 for v in model.variables]
    space, finished = probe(context, _FIRST_LOOK, _FIRST_ENTRIES)
    if finished is not False:
        return space if finished else None
    if model.truncation or math.inf in sizes:
        # Without a given set the pilot run will be needed anyway, and can tell that a longer probe is in vain.
        if not model.truncation and (context.structure.settled.typical_states > 4 * PROBE_STATES or _goes_far(context)):
            return None
        space, finished = probe(context)
        return space if finished else None
    with until_overflow(context):
        return space if _completes(context, space, math.prod(sizes) <= limit) else None
    return None


def _completes(context: Context, space: Space, must_fit: bool) -> bool:
    """Go on with a bounded chain, for as long as it may fit."""
    limit = context.options.max_states
    if not must_fit:
        if space.resume("all", min(PROBE_STATES, limit), _SECOND_ENTRIES):
            return True
        cheap = min(_WORTH_A_PILOT // max(context.program.width, _NARROW), limit)
        if len(space) < _BRANCHING * space.row_count and space.resume("all", cheap, _WORTH_A_PILOT):
            return True
        if context.structure.settled.typical_states > _OVERESTIMATE * limit or _outnumbers(context, limit):
            return False
    return space.resume("all", limit, _ENTRIES_PER_STATE * max(limit, _FEWEST_STATES))


def _outnumbers(context: Context, limit: int) -> bool:
    """Whether the reachable states are surely more than so many, by the birthday problem."""
    count = math.ceil(math.sqrt(2 * _EXPECTED_PAIRS * limit) / _ROUNDS)
    met = HashTable(context.program.width)
    for number in range(_ROUNDS):
        met.add(wander(context.program, context.structure.typical, count, context.streams.named("wanderers", number)))
        repeats = (number + 1) * count - len(met)
        if repeats > _FEW_PAIRS:
            return False
    return True


def _goes_far(context: Context) -> bool:
    """Whether a scout has got further than the longest of the usual moves could take it through a probe's states."""
    if not context.horizon.is_endless:  # scouts do not stop at a target
        return False
    distance = np.abs(context.structure.scouts.states - context.initial).max(initial=0)
    return bool(distance / context.structure.longest_move > 4 * PROBE_STATES)
