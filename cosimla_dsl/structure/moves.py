"""Lists every move from a few given states with its exact probability, and defines the drift from those moves.

The drift of a function g at a state x is E[g(X₁) − g(x) | X₀ = x], the mean change of g in one step. It is read from
the rules, so it is known in states that no sample has visited. `Moves.expected` computes it from the change of g in
each move, and every other use of the drift goes through that.
"""

from bisect import bisect_left
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.immutable import immutable
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.changes import Changes, list_changes
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.workspace import KernelFault, Workspace
from cosimla_dsl.work import charge

COARSE_CUT = 1e-8  # where the tail of a draw is cut off: what lies beyond hardly adds to a mean or a variance
_MOST_LISTED = 1 << 18  # moves, which take some milliseconds; the states beyond that go unlisted
_MOST_NUMBERS = 1 << 23  # moves times variables, if each move is to be written out: 64 MiB
_WIDE = 16  # variables; with more, writing out a state for each move would take most of the time
_RULE_WORK = 30.0  # to weigh one rule in one state, and to list what it changes
_MOST_FAULTS = 8  # states with a fault that are left out; each makes the listing start again
# Candidates for a tail exponent, less than half a percent apart. Above 64, every moment that a measure needs is finite.
_EXPONENTS = np.geomspace(1e-6, 64, 4000)


@immutable
class Moves:
    """The moves from some given states. The first four arrays are by given state, and the next three by move."""

    listed: Flags  # an unlisted state has no moves here
    holds: Floats  # mean holding times
    sums: Floats  # what one step adds to each of a path's sums
    places: Ints  # the state's number among the distinct states; equal states share their moves
    sources: Ints  # the number of the distinct state that the move leaves, in rising order
    chances: Floats
    changes: Any  # the change in each variable: an array, or for a wide model a sparse one
    origins: Ints  # the distinct states

    @cached_property
    def steps(self) -> Ints:
        """The changes as a plain array, which is large in a wide model."""
        return _dense(self.changes)

    @cached_property
    def ends(self) -> Ints:
        """The state that each move leads to."""
        return self.origins[self.sources] + self.steps

    def steps_in(self, variable: int) -> Ints:
        """The change in one variable, by move."""
        return _dense(self.changes[:, [variable]])[:, 0]

    def steps_of(self, moves: Ints) -> Ints:
        """The changes that some of the moves make, as a plain array."""
        return _dense(self.changes[moves])

    @property
    def longest(self) -> int:
        """The largest change that a move makes in a variable, and at least 1."""
        return max(int(abs(self.changes).max()), 1) if len(self.chances) else 1

    @property
    def counts(self) -> Ints:
        """How many moves each given state has."""
        return np.bincount(self.sources, minlength=self.places.max() + 1)[self.places]

    def expected(self, changes: Floats) -> Floats:
        """Return the drift of a function in each given state, from its change in each move. Columns are functions."""
        return _dense(self._chances_by_source @ changes)[self.places]

    @property
    def drift(self) -> Floats:
        """The mean change in one step, by given state and variable."""
        return self.expected(self.changes.astype(float))

    @property
    def diffusion(self) -> Floats:
        """The mean square of the change in one step, by given state and variable."""
        return self.expected(self.changes.astype(float) ** 2)

    def cramer_root(self, changes: Floats) -> float | None:
        """Solve E[exp(θ Δg)] = 1 for θ > 0, given Δg by move. The mean is over the moves and the given states.

        At that θ the function exp(θ g) has no drift, so the stationary tail P(g > u) falls like exp(−θ u). The result
        is at most half a percent too low. It is None if g does not drift down, or if θ is too large to matter.
        """

        def drifts_up(exponent: float) -> bool:
            return bool(self.expected(np.expm1(exponent * changes)).mean() >= 0)

        with np.errstate(over="ignore", invalid="ignore"):
            above = bisect_left(_EXPONENTS, True, key=drifts_up)  # the drift is convex in θ, and 0 at θ = 0
        return float(_EXPONENTS[above - 1]) if 0 < above < len(_EXPONENTS) else None

    @cached_property
    def _chances_by_source(self) -> Any:
        """A sparse matrix by distinct state and move."""
        states, moves = self.places.max() + 1, len(self.sources)
        starts = np.searchsorted(self.sources, np.arange(states + 1))
        return sparse.csr_array((self.chances, np.arange(moves), starts), shape=(states, moves))


def list_moves(program: Program, states: Ints, cut: float = COARSE_CUT, in_full: bool = True) -> Moves:
    """List the moves from these states.

    A state in which the model has a fault goes unlisted, with no error: the chain may never come near it. A caller that
    does not need the moves `in_full`, as `steps` or `ends`, gets as many of them in a wide model as in a narrow one.
    """
    table = HashTable(program.width)
    places, distinct = table.add(states), table.vectors
    if program.width > _WIDE and not len(program.tables.draws):
        most = min(_MOST_NUMBERS // program.width, _MOST_LISTED) if in_full else _MOST_LISTED
        return _by_changes(program, distinct, places, most)
    return _by_successors(program, distinct, places, cut)


def _by_successors(program: Program, distinct: Ints, places: Ints, cut: float) -> Moves:
    """List the moves by enumerating the states that they lead to."""
    usable, nests_draws = np.ones(len(distinct), np.bool_), np.diff(program.tables.draw_starts).max(initial=0) > 1
    for _ in range(_MOST_FAULTS):
        space = Space(program, cut)
        space.table.add(distinct)
        if nests_draws and usable.any() and space.has_too_many_outcomes(distinct[usable][0]):
            break  # listing them until there is no more room would take a second
        try:
            space.explore(distinct[usable], "all", int(usable.sum()), _MOST_LISTED)
            break
        except KernelFault as fault:
            if fault.status == lanes.WIDE:
                break
            usable &= np.any(distinct != fault.state, axis=1)
    # The given states are first in the queue, so only they have rows, and in the order of their numbers.
    order, steps = space.order.astype(np.int64), space.steps_in_order()
    sources, ends = np.repeat(order, np.diff(steps.starts)), space.states[steps.targets]
    holds, sums = np.zeros(len(distinct)), np.zeros((len(distinct), program.layout.sum_count))
    holds[order], sums[order] = steps.holds, steps.columns[:, : sums.shape[1]]
    by_state = space.known[places], holds[places], sums[places]
    return Moves(*by_state, places, sources, steps.chances.copy(), ends - distinct[sources], distinct)


def _by_changes(program: Program, distinct: Ints, places: Ints, most: int) -> Moves:
    """List about `most` moves by the variables that they change, without writing out a state for each."""
    workspace, count = Workspace(program), len(distinct)
    rules = workspace.rules
    room = min(most + rules.size, count * rules.size) + 1
    updates = np.diff(program.tables.update_starts)
    entries = min(room * int(updates.max(initial=0)), count * int(updates.sum()))
    found = Changes(
        listed=np.zeros(count, np.bool_),
        holds=np.zeros(count),
        sums=np.zeros((count, program.layout.sum_count)),
        sources=np.empty(room, np.int64),
        chances=np.empty(room),
        keys=np.empty(room, np.int64),
        starts=np.zeros(room, np.int64),
        variables=np.empty(entries, np.int64),
        amounts=np.empty(entries, np.int64),
        slots=np.full(2 * rules.leaves, -1),
        most=most,
    )
    moves = list_changes(rules, workspace.scratch, workspace.lanes, program.conditions("all"), distinct, count, found)
    charge(_RULE_WORK * rules.size * int(found.listed.sum()))
    stop = found.starts[moves]
    parts = found.amounts[:stop], found.variables[:stop], found.starts[: moves + 1]
    changes = sparse.csr_array(parts, shape=(moves, program.width))
    by_state = found.listed[places], found.holds[places], found.sums[places]
    return Moves(*by_state, places, found.sources[:moves], found.chances[:moves], changes, distinct)


def _dense(array: Any) -> Any:
    return array if isinstance(array, np.ndarray) else array.toarray()
