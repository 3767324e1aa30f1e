"""The rules that bear on some sojourns, and the stretches of time in which nothing that they read changes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.clocks.phases import with_exponentials
from cosimla_dsl.ir import Expr, Type
from cosimla_dsl.ir.graph import FALSE, ZERO, substituted
from cosimla_dsl.ir.slicing import Slicer
from cosimla_dsl.ir.time_use import reads_time, rule_expressions, varies
from cosimla_dsl.methods.tagged.values import TIMELESS, Moment
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.timeline.enclosures import Constants
from cosimla_dsl.timeline.lowering import without_time
from cosimla_dsl.timeline.pieces import NO_RULE, Ending, Pieces
from cosimla_dsl.timeline.steps import (
    SAME_TIME,
    Lines,
    TooManySteps,
    merged_cuts,
    step_times,
    switches_in,
    without_remainders,
)

_MOST_STRETCHES = 2000  # each costs some passes over the tagged chain, so with more a simulation is quicker
_TOO_MANY_STRETCHES = "`time` makes too many steps"


class Regime(NamedTuple):
    """The rules as they are during some stretches; or one rule that fires `at` a time."""

    moment: Moment
    fires: int = NO_RULE


class Stretch(NamedTuple):
    """A stretch of time under one regime. That of a rule which fires `at` a time has no length."""

    start: float
    end: float
    regime: int
    entry: Moment | None  # what the functions of a sojourn that begins in it read; None if that does not count

    @property
    def length(self) -> float:
        return self.end - self.start


class Schedule:
    """`model` has only the rules and updates that the sojourns in `inside`, and the `functions` of them, depend on."""

    def __init__(self, source: ir.Model, inside: Sequence[int], functions: Sequence[Expr], deadline: float) -> None:
        self.inside, self.deadline, self.period = np.array(inside), deadline, source.period
        self.model = _relevant_part(with_exponentials(source), inside, functions)
        if self.model.has_clocks:
            raise Unsolvable("a clock is not exponential")
        self._constants = Constants()
        self.functions = self._in_one_form(functions)
        self._switches = switches_in(self.functions, self._constants.use)
        self.varies, self.regimes, self._pieces = varies(self.model), [Regime(TIMELESS)], [(0.0, math.inf, 0)]
        if self.varies or reads_time(*functions):
            self._require_steps()
        if self.varies:
            self._cut_time()

    @property
    def is_long_run(self) -> bool:
        return self.deadline == math.inf

    @property
    def last_entry(self) -> float:
        """The time before which sojourns count. In the long run, one period stands for all."""
        return (self.period or 1.0) if self.is_long_run else self.deadline

    def stretches(self, more_periods: int = 0) -> list[Stretch]:
        """The stretches in their order. If the rules repeat, they go on for so many periods after the last entry."""
        last, cuts, found = self.last_entry, self._entry_cuts(), []
        for start, end, regime in self._unrolled(more_periods):
            inner = cuts[(cuts > start * (1 + SAME_TIME)) & (cuts < end * (1 - SAME_TIME))].tolist()
            for first, stop in zip([start, *inner], [*inner, end], strict=True):
                counts = first < last * (1 - SAME_TIME)
                found.append(Stretch(first, stop, regime, self._moment((first + stop) / 2) if counts else None))
            if len(found) > _MOST_STRETCHES:
                raise Unsolvable(_TOO_MANY_STRETCHES)
        return found

    def rules_of(self, regime: Regime) -> list[ir.Rule]:
        """The rules that may fire under this regime."""
        if regime.fires != NO_RULE:
            return [self.model.rules[regime.fires]]
        return [rule for rule in self.model.rules if not (rule.at or rule.follows_time)]

    def regimes_from(self, regime: int) -> set[int]:
        """The numbers of the regimes that hold at some time from the first start of this one on."""
        order = [number for *_, number in self._pieces]
        return set(order if self.period else order[order.index(regime) :])

    def _unrolled(self, more_periods: int) -> Iterator[tuple[float, float, int]]:
        if not (self.varies and self.period):
            yield from self._pieces
            return
        for count in range(math.ceil(self.last_entry / self.period) + more_periods):
            offset = count * self.period
            yield from ((offset + start, offset + end, regime) for start, end, regime in self._pieces)

    def _entry_cuts(self) -> Floats:
        """The times at which the functions change, and that of the last entry."""
        last = self.last_entry
        span = min(self.period or last, last)
        if not (self._switches and last):
            return np.array([last])
        if last > _MOST_STRETCHES * span:
            raise Unsolvable(_TOO_MANY_STRETCHES)
        try:
            cuts = step_times(self._constants, self._switches, np.array([0.0, span]), _MOST_STRETCHES)
        except TooManySteps:
            raise Unsolvable(_TOO_MANY_STRETCHES) from None
        return merged_cuts(np.array([0.0, last]), np.add.outer(span * np.arange(math.ceil(last / span)), cuts).ravel())

    def _moment(self, time: float) -> Moment:
        if self.period:
            rest = time - self.period * (time * (1 + SAME_TIME) // self.period)
            time = rest if rest > SAME_TIME * time else 0.0
        steps = Lines(self._constants, np.array([time])).settle(self._switches)
        return Moment(time, {switch: float(values[0]) for switch, values in steps.items()})

    def _in_one_form(self, functions: Sequence[Expr]) -> list[Expr]:
        """The functions with each remainder of `time` written by `floor`, so that its steps can be found."""
        if not self.model.continuous:
            return list(functions)
        done: dict[Expr, Expr] = {node: ir.REAL_TIME for node in ir.walk(*functions) if isinstance(node, ir.Time)}
        return [substituted(f, done, lambda node: without_remainders(node, self._constants.use)) for f in functions]

    def _require_steps(self) -> None:
        if not self.model.continuous:
            raise Unsolvable("it is a dtmc that reads `time`")
        if self.is_long_run and not self.period:
            raise Unsolvable("they depend on `time` in the long run, with no period")
        parts = [part for rule in self.model.rules for part in rule_expressions(rule)]
        if any(map(self._constants.use.is_smooth, [*self.functions, *self._in_one_form(parts)])):
            raise Unsolvable("something changes with `time` other than in steps")

    def _cut_time(self) -> None:
        for_ever = ir.Measure(Type.REAL, "total", (ZERO, FALSE))
        timeline = without_time(self.model, [for_ever])[0].timeline
        assert timeline
        pieces, self.model = timeline.pieces, timeline.source
        if pieces.ending is Ending.UNKNOWN or len(pieces) > _MOST_STRETCHES:
            raise Unsolvable(_TOO_MANY_STRETCHES)
        self.regimes, self._pieces = [], []
        numbers: dict[tuple[int, bytes], int] = {}
        for piece in np.flatnonzero((pieces.lengths > 0) | (pieces.fires != NO_RULE)).tolist():
            regime, start = _regime_of(pieces, piece), float(pieces.starts[piece])
            key = regime.fires, np.array([*regime.moment.switches.values()]).tobytes()
            if numbers.setdefault(key, len(numbers)) == len(self.regimes):
                self.regimes.append(regime)
            self._pieces.append((start, start + float(pieces.lengths[piece]), numbers[key]))


def _regime_of(pieces: Pieces, piece: int) -> Regime:
    start, length = float(pieces.starts[piece]), float(pieces.lengths[piece])
    switches = {switch: float(values[piece]) for switch, values in pieces.steps.items()}
    time = start + length / 2 if length < math.inf else 2 * start + 1
    return Regime(Moment(time, switches), int(pieces.fires[piece]))


def _relevant_part(model: ir.Model, inside: Sequence[int], functions: Sequence[Expr]) -> ir.Model:
    """The model without what cannot matter. The other variables keep their numbers, and never change."""

    def touches(move: ir.Move) -> bool:
        return any(place and not set(place.candidates).isdisjoint(inside) for place in (move.source, move.target))

    rules = [replace(rule, moves=tuple(filter(touches, rule.moves))) for rule in model.rules]
    roots: list[Expr] = [*functions, *(ir.Var(Type.INT, index) for index in inside)]
    for rule in (rule for rule in rules if rule.moves):
        roots += [rule.guard, rule.weight, *(rule.clock.parts if rule.clock else ())]
        roots += [arg for draw in rule.draws for arg in draw.args]
        roots += [move.count for move in rule.moves]
        roots += [end.index for move in rule.moves for end in (move.source, move.target) if end and end.index]
    kept = Slicer(replace(model, truncation=None, regeneration=None)).needed(roots)
    rules = [replace(rule, updates=tuple(each for each in rule.updates if each.first in kept)) for rule in rules]
    return replace(model, rules=tuple(rule for rule in rules if rule.updates or rule.moves or not model.continuous))
