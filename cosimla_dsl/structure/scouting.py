"""Reachable states far from the typical ones, at every scale, found by scouts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.runtime.scouts import Party, send_scouts
from cosimla_dsl.simulation.workspace import Workspace

_SCOUTS = 192  # some five to each octave of distance, on a line
_FROM_START = 8  # one scout in so many sets out from the initial state, to find the classes that branch off early
_FARTHEST_STRIDE = 2.0**32
_EFFORT = 4e6  # numbers listed, for each variable: some milliseconds
_MOST_EFFORT = 2e8
_MOST_NUMBERS = 1 << 22  # in the successors of one state
_WANDERING = 32  # moves: in ten dimensions, enough to spread over billions of states
_DRAW_ROOM = 1 << 15  # outcomes
_DRAW_CUT = 1e-4  # repeating a move goes further than the tail of a draw would


@dataclass(frozen=True)
class Scouts:
    states: Ints
    absorbed: Flags  # it has moved to a state with no way out
    from_start: Flags  # the others set out from a typical state


def scout(program: Program, typical: Ints, initial: Ints, stream: tuple[int, ...]) -> Scouts:
    width, random = program.width, np.random.default_rng(stream)
    from_start = np.arange(_SCOUTS) % _FROM_START == _FROM_START - 1
    states = np.where(from_start[:, None], initial, typical[random.integers(len(typical), size=_SCOUTS)])
    starts = states.copy()
    # Two in three stay within a few times the typical values, where most of what matters is.
    near = 4.0 * np.abs(typical).max() + 16
    longest = np.where(np.arange(_SCOUTS) % 3 == 2, max(_FARTHEST_STRIDE, near), near)
    party = Party(
        size=_SCOUTS,
        width=width,
        states=states,
        leanings=_leanings(width, random),
        strides=longest ** random.random(_SCOUTS),
        choices=np.zeros(_SCOUTS, np.int64),
        moves=8 + 3 * width,
        step=np.zeros(width, np.int64),
        effort=np.array([min(_EFFORT * width, _MOST_EFFORT)], np.int64),
    )
    party.strides[:2] = _FARTHEST_STRIDE  # the first two go all the way down and all the way up
    sent = _send(program, party, stream)
    valid = np.flatnonzero(party.choices[:sent] >= 0)
    absorbed = (party.choices == 0) & np.any(states != starts, axis=1)
    return Scouts(states[valid], absorbed[valid], from_start[valid])


def wander(program: Program, typical: Ints, count: int, stream: tuple[int, ...]) -> Ints:
    """Independent draws from one law on the reachable states: the ends of scouts with no leaning and no stride.

    Those for whom the effort does not suffice stay at the typical state from which they set out.
    """
    width = program.width
    party = Party(
        size=count,
        width=width,
        states=typical[np.random.default_rng(stream).integers(len(typical), size=count)],
        leanings=np.zeros((count, width)),
        strides=np.zeros(count),
        choices=np.zeros(count, np.int64),
        moves=_WANDERING,
        step=np.zeros(width, np.int64),
        effort=np.array([_MOST_EFFORT], np.int64),
    )
    _send(program, party, stream)
    return party.states


def _send(program: Program, party: Party, stream: tuple[int, ...]) -> int:
    workspace = Workspace(program)
    outcomes = workspace.rules.size + 1 + _DRAW_ROOM * bool(len(program.tables.draws))
    found = workspace.successors(min(outcomes, _MOST_NUMBERS // party.width), _DRAW_ROOM, _DRAW_CUT)
    return send_scouts(workspace.engine(stream, stepping=False), found, party)


def _leanings(width: int, random: np.random.Generator) -> Floats:
    """In turn: all down, all up, a random corner, along one variable, and none."""
    leanings = np.zeros((_SCOUTS, width))
    leanings[0::5], leanings[1::5] = -1.0, 1.0
    leanings[2::5] = random.choice([-1.0, 1.0], leanings[2::5].shape)
    along = np.arange(3, _SCOUTS, 5)
    leanings[along, random.integers(width, size=len(along))] = random.choice([-1.0, 1.0, 1.0], len(along))
    return leanings
