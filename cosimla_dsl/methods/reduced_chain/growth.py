"""Chooses a truncation set, and grows it where that most reduces the error."""

import math

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir import State
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain import sets
from cosimla_dsl.methods.reduced_chain.exits import edge_masses
from cosimla_dsl.methods.reduced_chain.sets import PROBE_ENTRIES, PROBE_STATES, counted, members
from cosimla_dsl.simulation.growing import longer
from cosimla_dsl.simulation.prices import SOLVED_WITH_PATHS, Room, Sizes
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.workspace import KernelFault

_GROWTH_FACTOR = 3  # each set is this many times the last, so all earlier sets together cost half as much as the last
_LEAST_FACTOR = 1.2  # a smaller growth is not worth a new sample
_ROOM_PER_SEED = 4  # the states of the first set for each typical state, and for each start
_NEARBY_STATES = 1024  # a state is near the set if one of this many states nearest to it is in the set
_MOST_LINE_EXITS = 64  # a set with no more exits counts as a line, and a long line costs almost nothing
_LINE_DISCOUNT = 30  # growing a line is taken to cost this many times less than its transitions suggest
_WIDE_STATE = 8  # a state with more variables than this counts as several, in proportion
_CHEAP_ENTRIES = 3 * PROBE_ENTRIES  # these transitions take a quarter of a minute for each solve, in four dimensions
_MOST_LINE_ENTRIES = 1 << 23  # a line with this many transitions grows no more; three times as many take a gigabyte
_LEAST_SCORE_SHARE = 1e-3  # the set does not grow beyond an exit with less than this share of the top score
_LOW_DIMENSIONS = 3  # with no more variables, many exits come from long jumps, and not from many directions
_WAVES = 8  # the stages of one growth by importance; in many dimensions a set triples within fewer steps than this
_EXACT_ENTRY_WORK = 2000.0  # the nanoseconds that one transition of an exact row costs over a whole run
# The sample keeps sums for each pair of an exit and a state where a path from it has ended. This many bytes are kept
# free for each exit, but no more than this share of the memory, since more exits get fewer paths each.
_SAMPLE_BYTES_PER_EXIT, _MOST_SAMPLE_SHARE = 16_000, 0.6


class GrowingSet:
    """A truncation set that starts around the states that pilot runs have visited. Scores are by exit."""

    def __init__(self, context: Context) -> None:
        self.context, self.space = context, Space(context.program, context.cut, compact=True)
        self._limit = context.options.max_states
        # On a line or a plane, a set that starts in the wrong place soon grows out of it.
        home = context.structure.thorough if context.program.width > 2 else context.structure.settled
        places = [home, *(mode.pilot for mode in context.structure.landscape.modes)]
        places = [pilot for pilot in places if not pilot.runaway]
        typical_states = min(sum(pilot.typical_states for pilot in places), PROBE_STATES)
        size = max(sets.SMALL_SET_STATES, _ROOM_PER_SEED * typical_states)
        # The places take turns, so that each has its likeliest states in the set.
        ranks = np.concatenate([[-1], *(np.arange(len(pilot.ranked)) for pilot in places)])
        visited = np.concatenate([context.initial, *(pilot.ranked for pilot in places)])
        seeds = [visited[np.argsort(ranks, kind="stable")]]
        self.edge_mass = np.inf  # the probability of the states next to an exit, when it was last measured
        self._has_stalled = False  # whether the last growth soon ran out of new states
        if context.model.regeneration:
            seeds.insert(0, members(context, "regeneration")[:1])
        if context.starts is not None:  # first, so that the nested sets of a closed one hold them too
            seeds.insert(0, context.starts)
            size += _ROOM_PER_SEED * len(context.starts)
        self.extend(self._as_many_as_fit(np.concatenate(seeds)), size, PROBE_ENTRIES)
        if self.is_line:
            self.extend(self.exits, PROBE_STATES, PROBE_ENTRIES)
        context.log.reasons.append(f"A starts with the {counted(self.space.row_count)} nearest to those of a pilot run")

    @property
    def exits(self) -> Ints:
        return self.space.states[~self.space.known]

    @property
    def is_line(self) -> bool:
        """Whether the set has as few exits as a chain in one dimension would have."""
        return 0 < len(self.exits) <= _MOST_LINE_EXITS

    def grow(self, scores: Floats, steps_needed: float) -> None:
        """Grow beyond the exit states that score highest, if that costs less than these steps."""
        cost = _GROWTH_FACTOR * self.space.work * _EXACT_ENTRY_WORK / self.context.step_work
        if steps_needed > cost / (_LINE_DISCOUNT if self.is_line else 1):
            self._grow_beyond(scores, np.inf, f"about {steps_needed:.1e} steps were needed")

    def search(self, scores: Floats, most_states: int) -> None:
        """Grow beyond the exits that score highest, up to `most_states`, if that is cheap."""
        if _GROWTH_FACTOR / 2 * self.space.row_count < most_states and self._is_cheap:
            scores = scores if scores.any() else np.ones(len(scores))  # they have underflowed, beyond a deep valley
            self._grow_beyond(scores, most_states, "paths may miss a rare event", _CHEAP_ENTRIES)

    def centre_on_start(self) -> None:
        """Replace the set by as many states nearest the start. Nested sets must be alike in shape to show a limit."""
        size, self.space = self.space.row_count, Space(self.context.program, self.context.cut, compact=True)
        self.extend(self.context.seeds, size, _CHEAP_ENTRIES)

    def push_edge(self) -> None:
        """Grow a set that is closed off: a line as far as it may, and anything else while that is cheap."""
        if self._is_cheap or (self.is_line and self.space.work < _MOST_LINE_ENTRIES):
            self._grow_beyond(np.ones(len(self.exits)), np.inf, "the results had not converged")

    def outgrow_the_mass(self, negligible: float) -> None:
        """Grow, while that is cheap, until the edge has a negligible probability."""
        reason = "paths are too slow to simulate"
        while self.edge_mass == np.inf or (self.edge_mass >= negligible and self._is_cheap):
            masses, size = edge_masses(self.space.exact_rows()), self.space.row_count
            self.edge_mass = float(masses.sum())
            if self.edge_mass >= negligible and self._is_cheap:
                self._grow_beyond(masses, np.inf, reason)
            if self.space.row_count == size:
                return

    def is_near(self, state: State) -> bool:
        """Whether a few steps can lead from this state into the set."""
        around = self.context.new_space()
        around.explore(np.array([state], np.int64), "all", _NEARBY_STATES, PROBE_ENTRIES)
        places = self.space.table.find(around.states)
        return bool(self.space.known[places[places >= 0]].any())

    @property
    def _is_cheap(self) -> bool:
        """Whether the set is small enough to grow without a comparison with the cost of paths."""
        # In many dimensions the exits outnumber the rows, and each is long.
        size = len(self.space) * max(self.space.program.width / _WIDE_STATE, 1)
        return size < sets.CHEAP_STATES and _GROWTH_FACTOR / 2 * self.space.work < _CHEAP_ENTRIES

    def _grow_beyond(self, scores: Floats, most: float, reason: str, most_work: float = np.inf) -> None:
        """Grow once, to at most `most` states and `most_work` transitions, and log the reason."""
        size = self.space.row_count
        if _LEAST_FACTOR * size > self._limit or not scores.any() or not self._has_room_to_grow():
            return
        entries = 2 * _GROWTH_FACTOR * max(self.space.work, PROBE_ENTRIES)
        limits = min(_GROWTH_FACTOR * size, most, self._limit), min(entries, most_work)
        if self._is_mostly_edge:
            self._grow_by_importance(scores, *limits)
            how = "by importance"
        else:
            order = np.argsort(-scores, kind="stable")
            chosen = order[scores[order] >= _LEAST_SCORE_SHARE * scores.max()]
            self.extend(self.exits[chosen], *limits)
            how = f"beyond {len(chosen):,} of {len(scores):,} exit states"
            # A set of islands would gain only the gap to the next one, for each solve.
            if self._has_stalled and self.space.row_count < min(_LEAST_FACTOR * size, limits[0]):
                self.extend(self.exits, *limits)
                how = "beyond all its exit states"
            self._has_stalled = self.space.row_count < _LEAST_FACTOR * size
        self.context.log.reasons.append(f"A grew to {counted(self.space.row_count)}, {how}: {reason}")

    def _as_many_as_fit(self, seeds: Ints) -> Ints:
        """Keep only the first seeds, if there is no room to fill the gaps between all. Gaps make many exits."""
        sizes, room = first_set_sizes(self.context, len(seeds)), self._room()
        if room.admits(sizes):
            return seeds
        self._note_lack(room)
        return seeds[: max(int(room.most_rows(sizes) / _ROOM_PER_SEED), len(self.context.seeds) + 1)]

    def _has_room_to_grow(self) -> bool:
        room = self._room()
        if not room.admits(self.space.sizes.times(_LEAST_FACTOR)):
            self._note_lack(room)
        return not room.lacks

    def _room(self) -> Room:
        """The memory and the time for the next set, less what its sample will need."""
        room = self.context.room(SOLVED_WITH_PATHS)
        for_sample = _SAMPLE_BYTES_PER_EXIT * _GROWTH_FACTOR * self.space.sizes.exits
        room.most_bytes -= min(for_sample, _MOST_SAMPLE_SHARE * room.most_bytes)
        return room

    def _note_lack(self, room: Room) -> None:
        reason, reasons = f"A is kept small, because there is too little {room.lacks}", self.context.log.reasons
        if room.lacks and reason not in reasons:
            reasons.append(reason)

    @property
    def _is_mostly_edge(self) -> bool:
        """Whether exits outnumber rows, so that the neighbours of a few unlikely exits could fill all the room."""
        return self.space.program.width > _LOW_DIMENSIONS and len(self.space) > 2 * self.space.row_count

    def _grow_by_importance(self, scores: Floats, size: float, entries: float) -> None:
        """Give rows to the exits that score highest, in waves. Each shares its score among its successors."""
        space = self.space
        importance = np.zeros(len(space))
        importance[~space.known] = scores
        for waves_left in range(_WAVES, 0, -1):
            before = space.row_count
            candidates = np.flatnonzero((importance > 0) & ~space.known)
            ranked = candidates[np.argsort(-importance[candidates], kind="stable")]
            best = ranked[: math.ceil((size - before) / waves_left)]
            self.extend(space.states[best], before + len(best), entries)
            if self.space is not space or space.row_count == before:
                return
            importance = longer(importance, len(space))
            importance += space.step_from(importance, before)

    def extend(self, seeds: Ints, size: float, entries: float) -> None:
        """Explore from the seeds until the set has `size` states or `entries` transitions.

        It stops short of any overflow, and of a size whose solve would not fit in the memory or in the time.
        """
        self.context.log.progress("enumerating", None)
        before, room = self.space.row_count, self._room()
        try:
            self.space.explore(seeds, "all", min(size, self._limit), entries, room)
            self._note_lack(room)
        except KernelFault as fault:
            self._limit = max(before, self.space.row_count // 2)
            if not self._limit or not self.context.compiled.overflowed(fault):
                raise
            # Stop well short, so that paths from the edge do not meet the overflow either.
            kept = self.space.states[self.space.known][: self._limit]
            self.space = Space(self.context.program, self.context.cut, compact=True)
            self.space.explore(kept, "all", self._limit)
            self.context.log.reasons.append(f"A cannot grow past {counted(self._limit)}: numbers overflow further out")


def first_set_sizes(context: Context, states: float) -> Sizes:
    """The sizes of a first set around this many states, without its exits."""
    moves = max(context.structure.moves_per_state, 1.0)
    rows = min(_ROOM_PER_SEED * min(states, PROBE_STATES), PROBE_ENTRIES / moves)
    return Sizes(rows=rows, numbers=rows * context.program.width, entries=rows * moves)
