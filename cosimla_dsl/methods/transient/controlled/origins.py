"""A small weighted sample of the snapshots, and the moves that the paths could make from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.structure.moves import list_moves

_ORIGINS = 256  # states that are kept. They find a move that makes a hundredth of the variance of the residuals


class PossibleMoves(NamedTuple):
    """Arrays are by move."""

    sources: Ints  # the number of its origin
    jumps: Ints  # the change in each variable
    firings: Floats  # how often all the paths together are expected to make it

    @property
    def sizes(self) -> Floats:
        """How much each adds to the variance of the state."""
        return np.asarray(self.firings * np.sum(self.jumps.astype(float) ** 2, axis=1))

    def sample(self, odds: Floats, count: int) -> PossibleMoves:
        """Keep up to `count` moves by these odds, and raise their firings to stand for the others too."""
        kept, factors = _systematic_sample(odds, count)
        return PossibleMoves(self.sources[kept], self.jumps[kept], self.firings[kept] * factors)


class Origins(NamedTuple):
    """States from which paths have stepped. Arrays are by state."""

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

    def moves(self, program: Program, cut: float, growth: float = 1.0) -> PossibleMoves:
        """List the moves from these states, with their firings among `growth` times as many paths."""
        listed = list_moves(program, self.states, cut)
        # Equal states share their moves, which are repeated here for each of them.
        counts = listed.counts
        sources = np.repeat(np.arange(len(counts)), counts)
        ranks = np.arange(len(sources)) - (np.cumsum(counts) - counts)[sources]
        moves = np.searchsorted(listed.sources, listed.places)[sources] + ranks
        listed_share = max(listed.listed.mean(), 1 / _ORIGINS)
        firings = growth * listed.chances[moves] * self.steps[sources] / listed_share
        return PossibleMoves(sources, listed.steps_of(moves), firings)


def _systematic_sample(odds: Floats, count: int) -> tuple[Ints, Floats]:
    """Pick up to `count` indices by their odds. Return them, and how many each stands for."""
    if np.count_nonzero(odds) <= count:
        return np.flatnonzero(odds), np.ones(np.count_nonzero(odds))
    cumulative = np.cumsum(odds)
    spacing = cumulative[-1] / count
    kept, picks = np.unique(np.searchsorted(cumulative, (np.arange(count) + 0.5) * spacing), return_counts=True)
    return kept, picks * spacing / odds[kept]
