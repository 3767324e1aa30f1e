"""The table of the pieces into which continuous time is cut.

Most pieces are stretches between two cuts. A cut may also have pieces of its own, which take no time: one for each rule
that fires `at` it, and one if a step function has another value at that instant than just after it, as `time > 8` has.
"""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from functools import reduce

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.graph import ZERO, call
from cosimla_dsl.ir.time_use import rule_expressions
from cosimla_dsl.timeline import bisection
from cosimla_dsl.timeline.enclosures import Constants, Enclosures
from cosimla_dsl.timeline.steps import MOST_STEPS, SAME_TIME, Lines, TooManySteps, merged_cuts, step_times, switches_in

NO_RULE = -1
REST_CANDIDATES = np.append(0.0, 2.0 ** np.arange(-40, 41))  # the times from which time is tried for having no effect
# With no last time, the table is made in blocks, each this many times as far out, until it has this many pieces.
_BLOCK_FACTOR, _ENDLESS_PIECES, _FARTHEST = 4.0, 1 << 15, 1e24
_JUST_AFTER_ZERO = 1e-200
_LEAST_BLOCK = 1e-3  # of the time so far; a block with too many steps is shortened down to this


class Ending(Enum):
    """What comes after a table's last cut."""

    REPEATS = auto()  # the first piece again
    RESTS = auto()  # time has no more effect
    DEADLINE = auto()  # nothing that a measure could see
    UNKNOWN = auto()  # time goes on having an effect, but the table is full


@immutable(eq=False)
class Pieces:
    """The arrays are by piece, in their order in time. Unless the table repeats, the last piece lasts for ever."""

    starts: Floats
    lengths: Floats
    fires: Ints  # the number of the `at` rule that ends it, or NO_RULE
    continues: Flags  # it was cut from the piece before it only to keep bounds narrow
    steps: Mapping[Expr, Floats]  # the value of each switch
    ending: Ending
    end: float  # the last cut

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def spans(self) -> Floats:
        """The lengths, with 0 for the last piece if that lasts for ever. In it, time stands still."""
        return np.where(self.lengths < np.inf, self.lengths, 0.0)

    def phase(self, time: float) -> tuple[int, float]:
        """Split a time since the start into a number of whole periods, and the rest."""
        if self.ending is not Ending.REPEATS:
            return 0, time
        return _periods_and_phase(time, self.end)

    def changes_of(self, switches: Sequence[Expr]) -> Floats:
        """The time 0, and the times at which one of these switches changes; or just after, as `time > 8` does."""
        changes = np.zeros(len(self), np.bool_)
        for values in (self.steps[switch] for switch in switches):
            changes[1:] |= values[1:] != values[:-1]
        is_late = np.append(False, self.starts[1:] == self.starts[:-1])
        times = np.where(is_late, np.maximum(self.starts * (1 + 8 * SAME_TIME), _JUST_AFTER_ZERO), self.starts)
        return np.unique(np.append(0.0, times[changes]))

    def changes_at(self, time: float) -> bool:
        """Whether a switch changes, or a rule fires, at this time since the start."""
        _, phase = self.phase(time)
        first, stop = np.searchsorted(
            self.starts, [phase - SAME_TIME * time, phase + SAME_TIME * time + _JUST_AFTER_ZERO]
        )
        around = np.arange(first - bool(time), stop)  # the piece before the first is the last of a period
        has_step = any(np.any(values[around] != values[around[-1]]) for values in self.steps.values())
        return has_step or bool(np.any(self.fires[first:stop] != NO_RULE))

    def seen_at(self, time: float) -> int:
        """The piece that a measure sees at this time since the start: after any rule that fires then."""
        _, phase = self.phase(time)
        last = int(np.searchsorted(self.starts, phase + SAME_TIME * time, "right")) - 1
        has_instant = last > 0 and not self.lengths[last - 1] and self.fires[last - 1] == NO_RULE
        return last - bool(has_instant and phase - self.starts[last] <= SAME_TIME * time)


def _periods_and_phase(time: float, period: float) -> tuple[int, float]:
    """A time that is a whole number of periods up to rounding has the phase 0."""
    periods = int(time * (1 + SAME_TIME) // period)
    rest = time - periods * period
    return periods, rest if rest > SAME_TIME * time else 0.0


def are_still(model: ir.Model, rewards: Sequence[Expr], bounds: Enclosures) -> Flags:
    """Where time is sure to have no effect on the rewards, nor on the rules that do not fire `at` a time."""
    still = np.asarray(True)
    for reward in rewards:
        still = still & bounds.is_still(reward)
    for rule in (rule for rule in model.rules if not rule.at):
        if not (parts := reduce(np.logical_and, map(bounds.is_still, rule_expressions(rule)))).all():
            still = still & (parts | bounds.is_zero(rule.guard) | (bounds.is_zero(rule.weight) & (not rule.clock)))
    return still


def rests_from(model: ir.Model, rewards: Sequence[Expr], constants: Constants, times: Floats) -> Flags:
    """Flag each of these times from which time is sure to have no effect."""
    bounds = Enclosures(constants, times, np.full(len(times), np.inf))
    return np.broadcast_to(are_still(model, rewards, bounds), times.shape)


class Cutter:
    """Cuts time for one model, and for the `rewards` and targets of its measures."""

    def __init__(self, model: ir.Model, rewards: Sequence[Expr], constants: Constants) -> None:
        self._model, self._rewards, self._constants = model, rewards, constants
        roots, use = [*rewards, *(part for rule in model.rules for part in rule_expressions(rule))], constants.use
        self._switches = switches_in(roots, use)
        self._smooth = [part for part in use.time_only_parts(*roots) if use.is_smooth(part)]
        # Where a function changes its sign there is a cut too, so that a stretch of negative rates cannot hide.
        signs = [call(Op.LT, part, ZERO) for part in self._smooth]
        self._branchings = [*bisection.branchings(self._smooth, use), *signs]
        self._firings = np.array([time for rule in model.rules for time in rule.at])

    def repeating(self, period: float, deadlines: Floats) -> Pieces:
        """The pieces of one period, with a cut at the phase of each deadline."""
        phases = np.array([_periods_and_phase(time, period)[1] for time in deadlines.tolist()])
        coarse, fine = self._cuts(0.0, period, phases)
        if len(fine) == 2:  # with one piece, the variable that counts them would not show where a period starts
            fine = np.array([0.0, period / 2, period])
        return self._table(coarse, fine, Ending.REPEATS)

    def up_to(self, deadlines: Floats) -> Pieces:
        """The pieces up to the last of these times, with a cut at each of them."""
        return self._table(*self._cuts(0.0, deadlines.max(), deadlines), Ending.DEADLINE)

    def resting(self, deadlines: Floats) -> Pieces | None:
        """The pieces until time has no more effect and these times have passed; or None if it always has an effect."""
        least = np.concatenate([deadlines, self._firings]).max(initial=0.0)
        candidates = np.append(least, REST_CANDIDATES[least < REST_CANDIDATES])
        if (end := self._first_rest(candidates)) is None:
            return None
        coarse, fine = self._cuts(0.0, end, deadlines)
        sooner = self._first_rest(fine[fine >= least * (1 - SAME_TIME)])
        end = end if sooner is None else sooner
        return self._table(np.append(coarse[coarse < end], end), fine[fine <= end], Ending.RESTS)

    def endless(self) -> Pieces:
        """As many pieces as are worth making, for a model on which time never stops having an effect."""
        coarse, fine, block = np.zeros(1), np.zeros(1), 1.0
        while len(fine) < _ENDLESS_PIECES and _LEAST_BLOCK * fine[-1] < block < _FARTHEST:
            try:
                more = self._cuts(fine[-1], fine[-1] + block, fine[:0], _ENDLESS_PIECES)
            except TooManySteps:
                block /= _BLOCK_FACTOR
            else:
                coarse, fine = np.union1d(coarse, more[0]), np.union1d(fine, more[1])
                block = (_BLOCK_FACTOR - 1) * fine[-1]
        return self._table(coarse, fine, Ending.UNKNOWN)

    def _first_rest(self, times: Floats) -> float | None:
        """The first of these times after which time is sure to have no effect."""
        rests = rests_from(self._model, self._rewards, self._constants, np.nextafter(times * (1 + SAME_TIME), np.inf))
        return float(times[np.argmax(rests)]) if rests.any() else None

    def _cuts(self, first: float, last: float, wanted: Floats, most: int = MOST_STEPS) -> tuple[Floats, Floats]:
        """The cuts at which something happens, and those together with the cuts that keep bounds narrow."""
        cuts = merged_cuts(merged_cuts(np.unique([first, last]), wanted), self._firings)
        cuts = step_times(self._constants, self._switches, cuts, most)
        cuts = bisection.with_changes(cuts, self._branchings, self._enclosures)
        return cuts, bisection.with_narrow_bounds(cuts, self._smooth, self._enclosures)

    def _enclosures(self, first: Floats, last: Floats) -> Enclosures:
        steps = Lines(self._constants, (first + last) / 2).settle(self._switches)
        return Enclosures(self._constants, first, last, steps)

    def _table(self, coarse: Floats, cuts: Floats, ending: Ending) -> Pieces:
        """Make the pieces of each cut's instant, and of the stretch after it."""
        end = float(cuts[-1])
        starts = cuts[:-1] if ending is Ending.REPEATS else cuts
        lengths = np.diff(cuts, append=np.inf)[: len(starts)]
        inside = np.where(lengths < np.inf, starts + lengths / 2, end * (1 + 4 * SAME_TIME) or np.finfo(float).tiny)
        at_cut, after = (Lines(self._constants, times).settle(self._switches) for times in (starts, inside))
        differs = np.zeros(len(starts), np.bool_)
        for switch, values in at_cut.items():
            differs |= (values != after[switch]) & ~np.isnan(values)

        rules = np.array([number for number, rule in enumerate(self._model.rules) for _ in rule.at], np.int64)
        is_due = self._firings <= end * (1 + SAME_TIME)
        firing_cuts = np.searchsorted(starts, self._firings[is_due] * (1 + 2 * SAME_TIME), "right") - 1
        owners = np.concatenate([firing_cuts, np.flatnonzero(differs), np.arange(len(starts))])
        order = np.argsort(owners, kind="stable")
        owners, is_stretch = owners[order], order >= len(owners) - len(starts)
        return Pieces(
            starts=starts[owners],
            lengths=np.where(is_stretch, lengths[owners], 0.0),
            fires=np.pad(rules[is_due], (0, len(owners) - is_due.sum()), constant_values=NO_RULE)[order],
            continues=~np.isin(starts, coarse)[owners],
            steps={switch: np.where(is_stretch, after[switch][owners], at_cut[switch][owners]) for switch in at_cut},
            ending=ending,
            end=end,
        )
