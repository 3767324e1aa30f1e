"""Whether the chain is finite and fits, found out without enumerating much that will not be used."""

import math

import numpy as np

from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.sets import PROBE_STATES, probe
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.workspace import KernelFault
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


def whole_space(context: Context) -> Space | None:
    """All reachable states with their rows, if they fit."""
    model, limit = context.model, context.options.max_states
    sizes = [math.inf if v.low is None or v.high is None else v.high - v.low + 1 for v in model.variables]
    space, finished = probe(context, _FIRST_LOOK, _FIRST_ENTRIES)
    if finished is not False:
        return space if finished else None
    if model.truncation:
        return _probed(context)
    if math.inf in sizes:
        # The pilot run will be needed anyway, and can tell that a longer look is in vain.
        in_vain = context.structure.settled.typical_states > 4 * PROBE_STATES or _goes_far(context)
        return None if in_vain else _probed(context)
    try:
        return space if _completes(context, space, math.prod(sizes) <= limit) else None
    except KernelFault as fault:
        if not context.compiled.overflowed(fault):
            raise
        return None


def _probed(context: Context) -> Space | None:
    space, finished = probe(context)
    return space if finished else None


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
    met, drawn = HashTable(context.program.width), 0
    for number in range(_ROUNDS):
        ends = wander(context.program, context.structure.typical, count, context.streams.named("wanderers", number))
        met.add(ends)
        drawn += count
        if drawn - len(met) > _FEW_PAIRS:
            return False
    return True


def _goes_far(context: Context) -> bool:
    """Whether a scout has got further than the longest of the usual moves could take it through a probe's states."""
    if not context.horizon.is_endless:  # scouts do not stop at a target
        return False
    distance = np.abs(context.structure.scouts.states - context.initial).max(initial=0)
    return bool(distance / context.structure.longest_move > 4 * PROBE_STATES)
