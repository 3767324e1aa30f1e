"""How far what a sample has missed can shift the average of a control. Neither kind need show in the sample's spread.

A *leap* that no path makes: the drift Qg counts every move, and that is cancelled only on the paths that make it. So
the average is off by the move's frequency times its change in g, which may be huge where the reward hardly changes.

A *spike* that no snapshot hits: in a state with a very fast rule or a long jump, the residual is large for a short
time. Many paths may pass through that state while the snapshots all miss it, and its part of the integral with it.
"""

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.methods.transient.controlled.control import Control
from cosimla_dsl.methods.transient.controlled.origins import Origins, PossibleMoves
from cosimla_dsl.methods.transient.controlled.snapshots import Snapshot, SnapshotObserver
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.rare_moves import SEEN, RareMoves

_LEAPS, _TARGETS = 64, 256  # moves that are evaluated, each at the cost of a snapshot or two
_LEAST_FIRINGS = 0.01  # expected in the whole sample. No path follows a rarer move, so it counts only as a leap


def leap_shifts(control: Control, origins: Origins, moves: PossibleMoves, paths: float) -> Floats:
    """Return, by moment, the shift from those of these moves that so many paths have probably missed."""
    rare = moves.sample(moves.sizes * (moves.firings < SEEN), _LEAPS)
    if not len(rare.sources):
        return np.zeros(len(control.moments))
    starts, observer = origins.states[rare.sources], SnapshotObserver(control.basis)
    leaps = RareMoves(starts, starts + rare.jumps, rare.firings / paths, rare.firings)
    changes = observer.values(leaps.targets) - observer.values(leaps.origins)
    effects = np.abs(np.einsum("pmk,pk->pm", control.theta(origins.times[rare.sources]), changes)) * control.shares
    return np.array([leaps.missed(each)[0] for each in effects.T])


def largest_spikes(control: Control, origins: Origins, moves: PossibleMoves, box: Box) -> Floats:
    """Return, by moment, the most that one snapshot adds to a path's value, in states that a large sample may reach."""
    found = _targets(origins, moves), outskirts(origins, box)
    sources, states = map(np.concatenate, zip(*found, strict=True))
    own, before = (list_moves(control.setup.program, each) for each in (states, origins.states))
    if not own.listed.any():
        return np.zeros(len(control.moments))
    # A snapshot of a ctmc pairs a state with the rate of the one before, so either rate may apply.
    holds = np.array([own.holds, before.holds[sources]])[:, own.listed]
    speeds = (1 / np.where(holds > 0, holds, np.inf)).max(axis=0)
    snapshot, times = Snapshot(states[own.listed], speeds, np.zeros(0)), origins.times[sources[own.listed]]
    pieces = control.pieces_at(times)
    residuals = control.residuals(SnapshotObserver(control.basis).observe(snapshot), pieces, times)
    return np.asarray(np.max(control.spacings[pieces, None] * np.abs(residuals), axis=0) * control.shares)


def _targets(origins: Origins, moves: PossibleMoves) -> tuple[Ints, Ints]:
    """Some states one move on, with the number of each one's origin. Every direction has the same chance."""
    directions = HashTable(moves.jumps.shape[1]).add(np.sign(moves.jumps))
    odds = moves.sizes / np.maximum(np.bincount(directions, moves.sizes)[directions], 1e-300)
    sources, jumps, firings = moves.sample(odds, _TARGETS)
    is_made = firings >= _LEAST_FIRINGS
    return sources[is_made], (origins.states[sources] + jumps)[is_made]


def outskirts(origins: Origins, box: Box) -> tuple[Ints, Ints]:
    """States further out than the origins, with the number of each one's origin.

    Each is the mirror image, in its origin, of one that is next in time. That keeps any conserved sum, and widens the
    spread by √5: a few hundred of them then reach about as far as a million paths do.
    """
    order = np.argsort(origins.times, kind="stable")
    sources, partners = np.concatenate([order[1:], order[:-1]]), np.concatenate([order[:-1], order[1:]])
    lows, highs = np.array(box, float).T
    return sources, np.clip(2 * origins.states[sources] - origins.states[partners], lows, highs).astype(np.int64)
