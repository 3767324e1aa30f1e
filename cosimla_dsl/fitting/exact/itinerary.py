"""Cuts the time between two looks into *legs*, in each of which the chain has one generator.

A step function is constant on a leg. A smooth rate is followed by the commutator-free Magnus method of order 4 (Blanes
and Moan, 2006): a step is two legs, whose rates mix those at the two Gauss points. So each leg is a Markov chain.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator
from enum import IntEnum
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.fitting.exact.problem import Instants, Problem, TooLarge
from cosimla_dsl.fitting.exact.variants import params_in, with_values
from cosimla_dsl.ir.time_use import TimeUse, reads_time, rule_expressions, varies
from cosimla_dsl.timeline.enclosures import Constants
from cosimla_dsl.timeline.pieces import NO_RULE, Cutter
from cosimla_dsl.timeline.steps import SAME_TIME, TooManySteps

_GAUSS_POINTS = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
NEARER_SHARE = (
    0.5 + math.sqrt(3) / 3
)  # of the Gauss point that lies in a leg; the other has the rest, which is negative
_JUST_AFTER_ZERO = 1e-200
_PLAIN_OPS = {ir.Op.ADD, ir.Op.NET, ir.Op.NEG, ir.Op.MUL, ir.Op.DIV, ir.Op.POW, ir.Op.EXP, ir.Op.LOG, ir.Op.SQRT}
# A power of time, as in a Weibull hazard, is not smooth at 0, but it is smooth in the logarithm of time. So that is
# followed instead, through these shares of the first piece. They are fixed so that subjects share most of their legs.
_KNOTS = [math.exp(-depth) for depth in (200, 130, 80, 50, 32, 20, 13, 8, 5, 3, 2, 1, 0.5)]


class Mode(IntEnum):
    """What becomes of the edges that enter the condition of --exact-entry."""

    FREE = 0
    TABOO = 1  # they are ruled out, since an entry would have been recorded
    ENTRY = 2  # exactly one of them is taken


class Generator(NamedTuple):
    """The weights of a leg: those of one instant, or a mix of two."""

    nearer: int
    farther: int
    mode: Mode
    is_continuous: bool  # else the leg's length is a number of jumps
    is_logarithmic: bool  # the leg's length is in the logarithm of time, so a rate counts times its time


Leg = tuple[int, float]  # the number of a generator, and a length


class _Timetable(NamedTuple):
    """The cuts of one period, or of all the time that the data span."""

    cuts: list[float]  # from 0 to the end
    firings: dict[int, list[int]]  # by cut: the `at` rules that are due


class Itinerary:
    """Numbers the instants and generators as legs need them. A smooth piece has 2^`fineness` steps."""

    def __init__(self, problem: Problem, fineness: int) -> None:
        self._problem, self._fineness = problem, fineness
        self._instants: dict[tuple[int, float, int], int] = {}
        self.generators: dict[Generator, int] = {}
        self._timetables: dict[tuple[float, ...], _Timetable] = {}
        self._varies = [varies(variant.model) for variant in problem.variants]
        weights = [rule.weight for variant in problem.variants for rule in variant.model.rules]
        weights += [
            a for variant in problem.variants for rule in variant.model.rules for d in rule.draws for a in d.args
        ]
        self.is_smooth = problem.model.continuous and any(map(TimeUse().is_smooth, weights))
        self._may_be_singular = any(map(_is_root_of_time, ir.walk(*weights)))
        self._steps = cache(self._magnus_steps)
        parts = [part for each in problem.variants for rule in each.model.rules for part in rule_expressions(rule)]
        timing = params_in(*filter(_may_cut, TimeUse().time_only_parts(*parts)))
        self._is_timing = [name in timing for name in problem.covariates]

    @property
    def instants(self) -> Instants:
        conditions, times, firings = np.array(list(self._instants), float).reshape(-1, 3).T
        return Instants(conditions.astype(np.int64), times, firings.astype(np.int64))

    @cached_property
    def table(self) -> Ints:
        """The generators as rows, once all legs have been listed."""
        return np.array(list(self.generators), np.int64).reshape(-1, len(Generator._fields))

    def legs(self, condition: int, first: float | None, last: float, mode: Mode) -> list[Leg]:
        """The legs from a look at the time `first`, or from the model's start if that is None, to one at `last`.

        A look sees the rules that fire at its time. With `Mode.ENTRY`, the last leg is the entry.
        """
        model = self._problem.model
        if mode is Mode.ENTRY:
            before = last if model.continuous else last - 1
            time = self._phase(before * (1 - 8 * SAME_TIME) if model.continuous else before)
            instant = self._instant(condition, time if self._varies[self._problem.variant_numbers[condition]] else 0.0)
            return [*self.legs(condition, first, before, Mode.TABOO), self._leg(instant, instant, mode, False, 1)]
        start = first or 0.0
        if not self._varies[self._problem.variant_numbers[condition]]:
            instant = self._instant(condition, 0.0)
            return [self._leg(instant, instant, mode, model.continuous, last - start)] if last > start else []
        if model.continuous:
            return list(self._through_pieces(condition, first, last, mode))
        steps = (self._instant(condition, self._phase(step)) for step in range(int(start), int(last)))
        return [self._leg(instant, instant, mode, False, 1) for instant in steps]

    def _through_pieces(self, condition: int, first: float | None, last: float, mode: Mode) -> Iterator[Leg]:
        cuts, firings = self._timetable(condition)
        period, slack = self._problem.model.period, SAME_TIME * last
        rules = self._problem.variant(condition).model.rules
        following = [number for number, rule in enumerate(rules) if rule.follows_time]

        def jumps(numbers: list[int], time: float) -> list[Leg]:
            instants = (self._instant(condition, time, number) for number in numbers)
            return [self._leg(instant, instant, mode, False, 1) for instant in instants]

        if first is None:
            yield from jumps(firings.get(0, []), 0.0)
        now = self._phase(first or 0.0)
        origin, piece = (first or 0.0) - now, bisect.bisect_right(cuts, now + slack) - 1
        while origin + now < last - slack:
            if now <= cuts[piece] + slack:  # a condition such as `time > 8` changes just after its cut
                yield from jumps(following, max(cuts[piece] * (1 + 8 * SAME_TIME), _JUST_AFTER_ZERO))
            is_finished = origin + cuts[piece + 1] <= last + slack
            end = cuts[piece + 1] if is_finished else last - origin
            yield from self._within_piece(condition, (cuts[piece], cuts[piece + 1]), now, end, mode)
            if not is_finished:
                return
            piece += 1
            if period and piece == len(cuts) - 1:
                origin, piece = origin + period, 0
            now = cuts[piece]
            yield from jumps(list(dict.fromkeys(following + firings.get(piece, []))), now)

    def _within_piece(
        self, condition: int, piece: tuple[float, float], first: float, last: float, mode: Mode
    ) -> Iterator[Leg]:
        if not self.is_smooth:
            instant = self._instant(condition, sum(piece) / 2)
            yield self._leg(instant, instant, mode, True, last - first)
            return
        if not (self._may_be_singular and piece[0] == 0):
            yield from self._steps(condition, first, last, mode, False)
            return
        knots = (piece[1] * share for share in _KNOTS)
        for start, end in pairwise([first, *(knot for knot in knots if first < knot < last), last]):
            yield from self._steps(condition, start, end, mode, start > 0)

    def _magnus_steps(self, condition: int, first: float, last: float, mode: Mode, is_logarithmic: bool) -> list[Leg]:
        # Every step is halved by the next fineness, however short it is, so that their difference shows the error.
        count, legs = 1 << self._fineness, list[Leg]()
        width = (math.log1p((last - first) / first) if is_logarithmic else last - first) / count
        for step in range(count):
            offsets = ((step + share) * width for share in _GAUSS_POINTS)
            times = (first * math.exp(offset) if is_logarithmic else first + offset for offset in offsets)
            early, late = (self._instant(condition, time) for time in times)
            legs += (self._leg(*pair, mode, True, width / 2, is_logarithmic) for pair in ((early, late), (late, early)))
        return legs

    def _timetable(self, condition: int) -> _Timetable:
        problem = self._problem
        key = problem.variant_numbers[condition], *problem.settings[condition, self._is_timing]
        if key not in self._timetables:
            model = with_values(problem.variant(condition).model, problem.given(condition))
            cutter = Cutter(model, [], Constants())
            try:
                if model.period:
                    pieces = cutter.repeating(model.period, np.zeros(0))
                else:
                    assert problem.observations.times is not None
                    pieces = cutter.up_to(problem.observations.times[problem.rows].max(keepdims=True))
            except TooManySteps:
                raise TooLarge("the model changes too often in the time that the data span") from None
            cuts = np.union1d(pieces.starts, [pieces.end])
            firings: dict[int, list[int]] = {}
            for piece in np.flatnonzero(pieces.fires != NO_RULE):
                firings.setdefault(int(np.searchsorted(cuts, pieces.starts[piece])), []).append(
                    int(pieces.fires[piece])
                )
            self._timetables[key] = _Timetable(cuts.tolist(), firings)
        return self._timetables[key]

    def _phase(self, time: float) -> float:
        period = self._problem.model.period
        return max(time - period * (time * (1 + SAME_TIME) // period), 0.0) if period else time

    def _instant(self, condition: int, time: float, firing: int = NO_RULE) -> int:
        return self._instants.setdefault((condition, time, firing), len(self._instants))

    def _leg(
        self, nearer: int, farther: int, mode: Mode, is_continuous: bool, length: float, is_logarithmic: bool = False
    ) -> Leg:
        generator = Generator(nearer, farther, mode, is_continuous, is_logarithmic)
        return self.generators.setdefault(generator, len(self.generators)), length


def _may_cut(part: ir.Expr) -> bool:
    """Whether a function of time may have a step, a kink or a wave, whose place its parameters could move."""
    inner = (node for node in ir.walk(part) if not isinstance(node, ir.Time | ir.Const | ir.Param))
    return not all(isinstance(node, ir.Call) and node.op in _PLAIN_OPS for node in inner)


def _is_root_of_time(node: ir.Expr) -> bool:
    """Whether this is a logarithm of something that changes with time, or a power of it that need not be whole."""
    if not isinstance(node, ir.Call) or node.op not in (ir.Op.POW, ir.Op.SQRT, ir.Op.LOG):
        return False
    base, *exponent = node.operands
    is_whole = any(isinstance(each, ir.Const) and each.value % 1 == 0 for each in exponent)
    return reads_time(base) and not is_whole
