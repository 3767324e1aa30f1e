"""The moves that a sample of a given length would seldom make, such as a slow switch or a flood.

The rules give each such move's frequency. What it does to a result is that frequency times the effect of one firing,
which a method measures by forcing the move.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir.interpret import Fault, transitions
from cosimla_dsl.runtime.agenda import USAGE
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.structure.moves import COARSE_CUT, list_moves
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.timing import keeps_time

# The chance in one step below which a rule is slow. A default run sees a likelier rule fire some ten thousand times.
SLOW = 1e-5
SEEN = 8  # expected firings; with this many, all but 1 sample in 3,000 show a move, and the skew that it causes
ORIGINS = 64  # the states from which moves are listed; more would find rarer guards, and cost more
_FORCED = 32  # moves; each costs a path
_FORCED_CLOCKS = 256  # idle clocks. No sample of them stands for the rest, so more are forced
_ALONE = -1  # the pool of a move that has a frequency of its own
_OUTLASTING = 0.25  # of a rule's clocks; if this share neither ended nor was thrown away, the paths were too short


class RareMoves(NamedTuple):
    """A sample of moves. The sum of `frequencies` times any function of a move estimates that function per step."""

    origins: Ints
    targets: Ints
    frequencies: Floats
    firings: Floats  # the fewest that the sample is expected to hold of each
    pools: Ints | None = None  # moves with one number here share one frequency, which any of them may have

    @property
    def pool_numbers(self) -> Ints:
        return np.full(len(self.origins), _ALONE) if self.pools is None else self.pools

    def joined(self, other: RareMoves | None) -> RareMoves:
        if not other:
            return self
        parts = (moves._replace(pools=moves.pool_numbers) for moves in (self, other))
        return RareMoves._make(map(np.concatenate, zip(*parts, strict=True)))

    def missed(self, effects: Floats, least_effect: float = 0.0) -> tuple[float, Ints]:
        """Frequency times effect, summed over the moves that the sample has probably missed; and those, worst first.

        They are the moves with the largest effects, for as long as all of them together are rare. A pool
        counts once, with its largest effect.
        """
        order = np.argsort(-effects, kind="stable")
        missed = order[(np.cumsum(self.firings[order]) < SEEN) & (effects[order] > least_effect)]
        pools = self.pool_numbers[missed]
        is_first = np.isin(np.arange(len(missed)), np.unique(pools, return_index=True)[1])
        missed = missed[is_first | (pools == _ALONE)]
        products = self.frequencies[missed] * effects[missed]
        return float(products.sum()), missed[np.argsort(-products, kind="stable")]

    def describe(self, model: ir.Model, number: int) -> str:
        """What one move changes, as in `n from 3 to 500`."""
        own = model.variables[: -1 if model.timeline else None]
        old, new = self.origins[number, : len(own)], self.targets[number, : len(own)]
        return ", ".join(
            f"{own[k].name} from {own[k].labels.get(old[k], old[k])} to {own[k].labels.get(new[k], new[k])}"
            for k in np.flatnonzero(old != new)
        )


def unlikely_moves(
    program: Program, model: ir.Model, states: Ints, cut: float, steps: float, hold: float, by_time: bool = False
) -> RareMoves | None:
    """The moves from these states that are rare among `steps` steps, whose mean holding time is `hold`.

    The states were sampled from the paths' steps; or if `by_time`, at given times, which slights the brief ones.
    """
    listed = list_moves(program, states, cut)
    if not len(listed.chances):
        return None
    counts = np.bincount(listed.places)
    origins = states[np.unique(listed.places, return_index=True)[1]]
    holds = np.bincount(listed.places, listed.holds) / counts
    # A rule may keep its rate or its probability as a path goes on. Whichever is worse is taken.
    stretch = np.where(holds > 0, hold / holds, 1.0)[listed.sources]
    least, most = listed.chances * np.minimum(stretch, 1), listed.chances * np.maximum(stretch, 1)
    # In a brief state the two differ vastly: any ordinary move is rare there, since a quick one comes first. If the
    # likelier reading is not rare, the sample would hold the move. Then only the other can do harm; or for a state
    # that is slighted, as high a frequency as the sample could have missed.
    most = np.where(most * steps < SEEN, most, SEEN / steps if by_time else least)
    is_rare = least * steps < SEEN
    if model.timeline:  # the end of a piece is no matter of chance. In a dtmc, each move also counts a step
        is_rare &= listed.steps[:, -1] == 0 if model.continuous else listed.steps[:, :-1].any(axis=1)
    rare = np.flatnonzero(is_rare)
    if not len(rare):
        return None
    # Sample those that are likelier or go further more often, and give each direction the same chance.
    presence = counts[listed.sources[rare]] / listed.listed.sum()
    rare_steps = listed.steps_of(rare)
    directions = HashTable(states.shape[1]).add(np.sign(rare_steps))
    sizes = most[rare] * presence * np.sum(rare_steps.astype(float) ** 2, axis=1)
    odds = sizes / np.maximum(np.bincount(directions, sizes)[directions], 1e-300)
    order = np.argsort(directions, kind="stable")
    picks = order[np.searchsorted(np.cumsum(odds[order]), (np.arange(_FORCED) + 0.5) / _FORCED * odds.sum())]
    chosen, weights = rare[picks], presence[picks] * odds.sum() / odds[picks] / _FORCED
    starts = origins[listed.sources[chosen]]
    return RareMoves(starts, starts + rare_steps[picks], most[chosen] * weights, least[chosen] * weights * steps)


def moves_into(
    program: Program, is_target: Callable[[Ints], Flags], states: Ints, presence: Floats, steps: float
) -> RareMoves | None:
    """The moves from these states into a target, where each state stands for a share `presence` of `steps` steps.

    They are looked for apart, since a sample of all rare moves would hardly ever hold one of these few.
    """
    listed = list_moves(program, states)
    hits = np.flatnonzero(is_target(listed.ends)) if len(listed.chances) else listed.sources
    frequencies = np.bincount(listed.places, presence)[listed.sources[hits]] * listed.chances[hits]
    if not frequencies.any():
        return None
    marks = (np.arange(_FORCED) + 0.5) / _FORCED * frequencies.sum()
    chosen = hits[np.searchsorted(np.cumsum(frequencies), marks)]
    each = np.full(_FORCED, frequencies.sum() / _FORCED)
    return RareMoves(listed.origins[listed.sources[chosen]], listed.ends[chosen], each, each * steps)


def idle_clock_moves(
    model: ir.Model, states: Ints, usage: Floats, unseen: float, steps: float, cut_short: bool
) -> RareMoves | None:
    """One move of each clocked rule that was set and hardly ever ended. By its mean rate it need not look rare.

    The instances of one `for` rule share `unseen` firings in `steps` steps, since a bound on what was missed holds
    for all of them together; but all those firings may be of the worst instance. If paths are `cut_short`, a clock that
    outlasts them adds its mean rate to that; but it cannot end more often than it is set.
    """
    clocked = [number for number, rule in enumerate(model.rules) if rule.clock]
    rows = zip(clocked, usage, strict=True)
    idle = {number: row for number, row in rows if row[USAGE.sets] and row[USAGE.firings] < SEEN}
    idle = {number: row for number, row in idle.items() if not keeps_time(model, model.rules[number])}
    found: dict[int, tuple[ir.State, ir.State, float]] = {}
    for state in map(tuple, spaced(states, ORIGINS // 4).tolist()) if idle else ():  # the interpreter is slow
        with suppress(Fault):
            moves = transitions(model, state, COARSE_CUT)
            total = sum(rate for _, _, rate in moves)
            for number, target, rate in sorted(moves, key=lambda move: -move[2]):
                if number in idle and number not in found and target != state:
                    row = idle[number]
                    outlasts = 1 - (row[USAGE.firings] + row[USAGE.thrown]) / row[USAGE.sets] >= _OUTLASTING
                    cut_off = min(rate / total, row[USAGE.sets] / steps) if outlasts and cut_short else 0.0
                    found[number] = state, target, cut_off
    if not (forced := list(found)[:_FORCED_CLOCKS]):
        return None
    origins, targets, cut_offs = map(np.array, zip(*(found[number] for number in forced), strict=True))
    spans = [model.rules[number].span for number in forced]
    pools = np.where(cut_offs > 0, _ALONE, [spans.index(span) for span in spans])
    return RareMoves(origins, targets, cut_offs + unseen / steps, np.full(len(origins), 1 / len(origins)), pools)
