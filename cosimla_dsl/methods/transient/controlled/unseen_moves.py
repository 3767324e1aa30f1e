"""How far the moves that a sample has missed can shift the average of a control.

The drift Qg counts every move, however rare. Its part is cancelled only on the paths that make the move. If no path
does, the average is off by the move's frequency times its change in g. That change is an extrapolation: after a leap,
g may be huge where the reward has hardly changed. So the shift need not show in the reward, or in the sample's spread.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.methods.transient.controlled.snapshots import SnapshotObserver, Unobservable
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.rare_moves import SEEN, RareMoves

if TYPE_CHECKING:
    from cosimla_dsl.methods.transient.controlled.control import Control

_ORIGINS = 256  # states that are kept. They find a move that makes a hundredth of the variance of the residuals
_EVALUATED_MOVES = 64  # each costs two snapshots


class Origins(NamedTuple):
    """A weighted sample of the states from which paths have stepped. Arrays are by state."""

    states: Ints
    times: Floats
    steps: Floats  # how many steps of all the paths it stands for
    odds: Floats  # its chance to be kept is in proportion to this

    @classmethod
    def of(cls, states: Ints, times: Floats, steps: Floats, residuals: Floats) -> Origins:
        """Sample these snapshots. A leap that few states allow makes their residuals stand out, so those are favoured.

        The residuals are by snapshot and moment.
        """
        squares = residuals**2
        prominence = np.nan_to_num(squares / np.maximum(squares.mean(axis=0), 1e-300)).max(axis=1)
        return cls(states, times, steps, 1 + prominence).thinned()

    @classmethod
    def merged(cls, parts: Sequence[Origins]) -> Origins:
        return cls._make(map(np.concatenate, zip(*parts, strict=True))).thinned()

    def thinned(self) -> Origins:
        """Keep a few states, and raise their steps to stand for the others too."""
        kept, factors = _systematic_sample(self.odds, _ORIGINS)
        return Origins(self.states[kept], self.times[kept], self.steps[kept] * factors, self.odds[kept] * factors)


def unseen_shifts(control: Control, origins: Origins, paths: float, growth: float = 1.0) -> Floats:
    """Return, by moment, the shift from the moves that a sample has probably missed.

    The origins come from so many `paths`, and the sample has `growth` times as many.
    """
    listed = list_moves(control.setup.program, origins.states, control.basis.cut)
    # Equal states share their moves, which are repeated here for each of them.
    counts = listed.counts
    sources = np.repeat(np.arange(len(counts)), counts)
    ranks = np.arange(len(sources)) - (np.cumsum(counts) - counts)[sources]
    moves = np.searchsorted(listed.sources, listed.places)[sources] + ranks
    frequencies = listed.chances[moves] * origins.steps[sources] / paths / max(listed.listed.mean(), 1 / _ORIGINS)
    rare = np.flatnonzero(frequencies * paths * growth < SEEN)
    jumps = listed.steps_of(moves[rare])
    # Those that are likelier or go further are sampled more often.
    kept, factors = _systematic_sample(frequencies[rare] * np.sum(jumps.astype(float) ** 2, axis=1), _EVALUATED_MOVES)
    if not len(kept):
        return np.zeros(len(control.moments))
    sources, frequencies = sources[rare[kept]], frequencies[rare[kept]] * factors
    starts = origins.states[sources]
    sample = RareMoves(starts, starts + jumps[kept], frequencies, frequencies * paths * growth)
    observer = SnapshotObserver(control.basis)
    try:
        changes = observer.values(sample.targets) - observer.values(sample.origins)
    except Unobservable:
        return np.full(len(control.moments), np.inf)
    effects = np.abs(np.einsum("pmk,pk->pm", control.theta(origins.times[sources]), changes)) * control.shares
    return np.array([sample.missed(each)[0] for each in effects.T])


def _systematic_sample(odds: Floats, count: int) -> tuple[Ints, Floats]:
    """Pick up to `count` indices by their odds. Return them, and how many each stands for."""
    if np.count_nonzero(odds) <= count:
        return np.flatnonzero(odds), np.ones(np.count_nonzero(odds))
    cumulative = np.cumsum(odds)
    spacing = cumulative[-1] / count
    kept, picks = np.unique(np.searchsorted(cumulative, (np.arange(count) + 0.5) * spacing), return_counts=True)
    return kept, picks * spacing / odds[kept]
