"""Sends out scouts, to find reachable states at every distance from the typical ones.

A scout obeys the guards of the rules and ignores their rates. It repeats each move many times in one *stride*, and
prefers the moves whose signs agree with its *leaning*. `runtime.scouts` has the kernel.
"""

from collections.abc import Mapping

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.immutable import immutable
from cosimla_dsl.runtime.scouts import ScoutGroup, send_scouts
from cosimla_dsl.simulation.workspace import Workspace
from cosimla_dsl.structure.walls import walls_of

_SCOUTS = 192  # on a line, about five for each doubling of the distance
_SCOUTS_PER_EARLY_ONE = 8  # that one sets out from the initial state, to find the classes that branch off early
_FARTHEST_STRIDE = 2.0**32  # repeats of one move; further than any run could walk
_NUMBERS_PER_VARIABLE = 4e6  # that all scouts together may list: some milliseconds
_MOST_LISTED_NUMBERS = 2e8  # the limit for a model with many variables
_SUCCESSOR_NUMBERS = 1 << 22  # in the successors of one state: 32 MiB
_WANDERING_MOVES = 32  # in ten dimensions, enough to spread over billions of states
_DRAW_ROOM = 1 << 15  # the most outcomes of one draw that a scout lists
_SCOUT_CUT = 1e-4  # where a draw's tail is cut off; repeating a move goes further than that tail would


@immutable
class Terrain:
    """What limits a scout's strides: a range for each variable, and the walls at which a guard may have a gap."""

    low: Ints
    high: Ints
    walls: Floats  # as `walls_of` gives them

    @classmethod
    def of(cls, model: ir.Model, ranges: Mapping[int, tuple[int, int]] | None = None) -> "Terrain":
        """The variables keep to their domains, or to the `ranges` that are given for some of them, by number."""
        low = np.array([ir.INT_MIN if each.low is None else each.low for each in model.variables], np.int64)
        high = np.array([ir.INT_MAX if each.high is None else each.high for each in model.variables], np.int64)
        for place, ends in (ranges or {}).items():
            low[place], high[place] = ends
        return cls(low, high, walls_of(model))


@immutable
class Scouts:
    """Where the scouts ended. The first three arrays are by scout."""

    states: Ints
    absorbed: Flags  # it has moved to a state with no way out
    from_start: Flags  # it set out from the initial state, and not from a typical one
    terrain: Terrain
    barriers: Floats  # the walls at which some scout met a gap in a guard

    def may_reach(self, states: Ints) -> Flags:
        """Return which states are within the terrain's ranges, and behind no barrier that stopped every scout."""
        inside = np.all((self.terrain.low <= states) & (states <= self.terrain.high), axis=1)
        scouted, asked = (
            np.einsum("sv,wv->sw", each, self.barriers[:, :-1]) + self.barriers[:, -1] for each in (self.states, states)
        )
        behind = ((asked > 0) & np.all(scouted <= 0, axis=0)) | ((asked < 0) & np.all(scouted >= 0, axis=0))
        return np.asarray(inside & ~behind.any(axis=1))


def scout(program: Program, terrain: Terrain, typical: Ints, initial: Ints, stream: tuple[int, ...]) -> Scouts:
    """Send out scouts whose strides are log-uniform. Those that end in a state with a fault are left out."""
    width, random = program.width, np.random.default_rng(stream)
    from_start = np.arange(_SCOUTS) % _SCOUTS_PER_EARLY_ONE == _SCOUTS_PER_EARLY_ONE - 1
    starts = np.where(from_start[:, None], initial, typical[random.integers(len(typical), size=_SCOUTS)])
    # Two in three stay within a few times the typical values, where most of what matters is.
    near = 4.0 * np.abs(typical).max() + 16
    longest = np.where(np.arange(_SCOUTS) % 3 == 2, max(_FARTHEST_STRIDE, near), near)
    leanings, strides = _leanings(width, random), longest ** random.random(_SCOUTS)
    strides[:2] = _FARTHEST_STRIDE  # the first two go all the way down and all the way up
    numbers = min(_NUMBERS_PER_VARIABLE * width, _MOST_LISTED_NUMBERS)
    ends, choices, blocked = _send(program, terrain, starts, leanings, strides, 8 + 3 * width, numbers, stream)
    valid = np.flatnonzero(choices >= 0)
    has_moved = np.any(ends != starts, axis=1)
    absorbed = (choices[valid] == 0) & has_moved[valid]
    return Scouts(ends[valid], absorbed, from_start[valid], terrain, terrain.walls[blocked])


def wander(program: Program, terrain: Terrain, typical: Ints, count: int, stream: tuple[int, ...]) -> Ints:
    """Draw independent states from one law on the reachable ones: the ends of scouts with no leaning and no stride.

    Once the limit on listed numbers is spent, the remaining scouts stay at the typical state from which they set out.
    """
    starts = typical[np.random.default_rng(stream).integers(len(typical), size=count)]
    leanings, strides = np.zeros(starts.shape), np.zeros(count)
    return _send(program, terrain, starts, leanings, strides, _WANDERING_MOVES, _MOST_LISTED_NUMBERS, stream)[0]


def _send(
    program: Program,
    terrain: Terrain,
    starts: Ints,
    leanings: Floats,
    strides: Floats,
    moves: int,
    limit: float,
    stream: tuple[int, ...],
) -> tuple[Ints, Ints, Flags]:
    """Let each scout make this many moves, until `limit` numbers have been listed in all.

    Return where each is; for those that went out, how many moves that state offers, or −1 at a fault; and which walls
    have cut a stride short.
    """
    (count, width), ends = starts.shape, starts.copy()
    choices, step, effort = np.zeros(count, np.int64), np.zeros(width, np.int64), np.array([limit], np.int64)
    blocked, workspace = np.zeros(len(terrain.walls), np.int64), Workspace(program)
    bounds = terrain.low, terrain.high, len(terrain.walls), terrain.walls, blocked
    party = ScoutGroup(count, width, ends, leanings, strides, choices, moves, step, effort, *bounds)
    outcomes = workspace.rules.size + 1 + (_DRAW_ROOM if len(program.tables.draws) else 0)
    found = workspace.successors(min(outcomes, _SUCCESSOR_NUMBERS // width), _DRAW_ROOM, _SCOUT_CUT)
    sent = send_scouts(workspace.engine(stream, stepping=False), found, party)
    return ends, choices[:sent], blocked > 0


def _leanings(width: int, random: np.random.Generator) -> Floats:
    """Give the scouts these leanings in turn: all down, all up, a random corner, along one variable, and none."""
    leanings = np.zeros((_SCOUTS, width))
    leanings[0::5], leanings[1::5] = -1.0, 1.0
    leanings[2::5] = random.choice([-1.0, 1.0], leanings[2::5].shape)
    along = np.arange(3, _SCOUTS, 5)
    leanings[along, random.integers(width, size=len(along))] = random.choice([-1.0, 1.0, 1.0], len(along))
    return leanings
