"""Decides whether the functions of time can be interpolated over a stretch, from their values at a few instants.

Values alone would miss a narrow pulse between two instants, or two steps that cancel. So each curved part of a formula
must fit a polynomial by itself, and interval arithmetic must show that it has no peak or branch between the instants.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.algebra.transient import chebyshev
from cosimla_dsl.algebra.transient.chebyshev import MOST_DEGREE
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.interval_rules import Ends
from cosimla_dsl.ir.nodes import ELEMENTARY
from cosimla_dsl.ir.time_use import Shape, rule_expressions
from cosimla_dsl.methods.time_varying.frozen import FrozenChain, Instant
from cosimla_dsl.methods.time_varying.stages import Accuracy
from cosimla_dsl.timeline.bisection import branchings
from cosimla_dsl.timeline.enclosures import Enclosures
from cosimla_dsl.timeline.pieces import are_still
from cosimla_dsl.work import charge

DEGREES = 4, 8, MOST_DEGREE  # each has the instants of the one before
FIT_SHARE = 1e-3  # of the relative error that a stage aims at is that of a fit, since it may add up over many jumps
_LEAST_FIT_ERROR = 1e-13  # a few hundred roundings
_MARGIN = 16  # units in the last place of the time, by which the instants keep away from a step at either end
_MOST_OVERSHOOT = 0.5  # of its largest value, by which the bounds on a node may lie beyond its values
_MOST_MISFIT = 1e-8  # of its largest value, by which a node may differ from a polynomial
_CURVED = frozenset({Op.POW, *ELEMENTARY})
_LOOK_WORK, _LOOK_VALUE_WORK = 1e5, 20.0  # to bound one node: once, and for each instant and state
_SEARCHED_TIMES, _LEAST_PROGRESS = 17, 1e-4  # in one round of the search for a branching; and as a share of the stretch


class Stretch:
    """The times from `first` to `last` in one piece, as a stage would interpolate over them."""

    def __init__(self, chain: FrozenChain, piece: int, first: float, last: float, numbers: Sequence[int]) -> None:
        """`numbers` are those of the chain's functions that are integrated over it."""
        self.chain, self.piece, self.first, self.last, self.duration = chain, piece, first, last, last - first
        self._use = use = chain.timeline.constants.use
        self.numbers = [number for number in numbers if use.is_smooth(chain.functions[number])]
        rules = (rule for rule in chain.timeline.source.rules if not rule.at)
        parts = [part for rule in rules for part in rule_expressions(rule) if use.is_smooth(part)]
        self._roots = [*parts, *(chain.functions[number] for number in self.numbers)]
        self._margin = min(_MARGIN * float(np.spacing(last)), self.duration / 4)

    def instants(self, degree: int) -> Floats:
        # At the time 0 there is no rounding to keep away from, and a rate must have a value.
        first, last = self.first + self._margin * bool(self.first), self.last - self._margin
        return first + (last - first) * chebyshev.nodes(degree)

    def tolerance(self, accuracy: Accuracy) -> float:
        """The relative error of a fit. It cannot be below that from rounding the times."""
        return max(FIT_SHARE * accuracy.share, _LEAST_FIT_ERROR, 8 * self._margin / self.duration)

    @property
    def is_steady(self) -> bool:
        """Whether time is sure to have no effect within it."""
        return not self._roots or all(map(self._over_all().is_still, self._roots))

    def is_steady_in(self, states: Ints) -> bool:
        """Whether time is sure to have no effect within it, as long as the chain is in one of these states."""
        rewards = [self.chain.functions[number] for number in self.numbers]
        moving = states[~self.chain.stopped(middle_of(self), states)]
        return bool(are_still(self.chain.timeline.source, rewards, self._over_all(moving)).all())

    def least_degree(self, accuracy: Accuracy, states: Ints) -> int | None:
        """The degree that the functions of time need here, or None if the stretch is too long for them."""
        times, parts = self.instants(MOST_DEGREE), self._use.time_only_parts(*self._roots)
        at_instants = self.chain.timeline.enclosures(self.piece, times, times)
        if self.hides(states, MOST_DEGREE, accuracy):
            return None
        values = np.column_stack([np.broadcast_to(at_instants.of(part)[0], times.shape) for part in parts])
        values = values[:, np.isfinite(values).all(axis=0)]  # a guard may keep a rate from reading the others
        series = np.abs(chebyshev.fit(values))
        for degree in DEGREES:
            excess = self.excess(series[degree - 1 :].sum(axis=0), values, accuracy)
            if excess.max(initial=0.0) * self.duration <= accuracy.leak:
                return degree
        return None

    def excess(self, errors: Floats, values: Floats, accuracy: Accuracy) -> Floats:
        """The part of each error that lies above what is allowed, or 0 if none does.

        `values` has a row for each instant, and a column for each of the `errors`. The error that is allowed in a
        column is the relative tolerance times its largest absolute value.
        """
        return np.asarray(np.maximum(errors - self.tolerance(accuracy) * np.abs(values).max(axis=0), 0.0))

    def hides(self, states: Ints, degree: int, accuracy: Accuracy) -> bool:
        """Whether the values at the instants of this degree may miss a pulse or a branch, in one of these states."""
        times, over_all = self.instants(degree)[:, None], self._over_all(states)
        at_instants = self.chain.timeline.enclosures(self.piece, times, times, states)
        for node in branchings(self._roots, self._use):
            if _overshoots(_sampled(node, at_instants), over_all.of(node), 0.0).any():
                return True
        doubtful = [node for node in self._curves if not _is_resolved(_sampled(node, at_instants), over_all.of(node))]
        if not doubtful:
            return False
        # Such a part does no harm if the roots hardly change, whichever of its possible values it takes.
        at_worst = self.chain.timeline.enclosures(self.piece, times, times, states)
        at_worst.assume({node: over_all.of(node) for node in doubtful})
        for root in (root for root in self._roots if not set(doubtful).isdisjoint(ir.walk(root))):
            low, high, _ = np.broadcast_arrays(*at_worst.of(root), times)
            charge(_LOOK_WORK + _LOOK_VALUE_WORK * low.size)
            with np.errstate(all="ignore"):
                if not self.excess((high - low).max(axis=0), low, accuracy).max() * self.duration <= accuracy.leak:
                    return True
        return False

    def first_branching(self, states: Ints) -> float | None:
        """The first time at which a part that mixes time with the state changes its branch, in any of these states."""
        nodes = [node for node in branchings(self._roots, self._use) if self._use.reads_state(node)]
        first, last = low, high = self.instants(1)
        while nodes and high - low > 2 * np.spacing(high):
            times = np.linspace(low, high, _SEARCHED_TIMES)
            bounds = self.chain.timeline.enclosures(self.piece, np.array(first), times[:, None], states)
            charge(len(nodes) * (_LOOK_WORK + _LOOK_VALUE_WORK * _SEARCHED_TIMES * len(states)))
            is_fixed = np.ones((len(times), len(states)), np.bool_)
            for node in nodes:
                is_fixed &= bounds.is_point(node)
            if not (place := int(np.argmin(is_fixed.all(axis=1)))):
                return None
            low, high = times[place - 1 : place + 1]
        # Loose bounds can make a branch seem open at once, and would then allow no progress.
        return float(high) if first + _LEAST_PROGRESS * self.duration < high < last - self._margin else None

    def _over_all(self, states: Ints | None = None) -> Enclosures:
        first, last = self.instants(1)
        return self.chain.timeline.enclosures(self.piece, np.array(first), np.array(last), states)

    @cached_property
    def _curves(self) -> list[Expr]:
        """The parts that are no polynomial of their operands, as time goes on."""
        use = self._use
        calls = (node for node in ir.walk(*self._roots) if isinstance(node, ir.Call) and use.shape(node) is Shape.FREE)
        return [node for node in calls if node.op in _CURVED or (node.op is Op.DIV and use.is_smooth(node.args[1]))]


def middle_of(stretch: Stretch) -> Instant:
    return Instant(stretch.piece, float(stretch.instants(2)[1]))


def _sampled(node: Expr, at_instants: Enclosures) -> Floats:
    """A node's values by instant and state. All are NaN in a state in which one is missing, as behind a guard."""
    values = np.atleast_2d(at_instants.of(node)[0]).astype(float)
    charge(_LOOK_WORK + _LOOK_VALUE_WORK * values.size)
    return np.where(np.isfinite(values).all(axis=0) & (len(values) > 1), values, np.nan)


def _overshoots(values: Floats, bounds: Ends, share: float) -> Flags:
    """Flag the states in which the bounds lie beyond the values, by more than this share of the largest."""
    slack = share * np.abs(values).max(axis=0)
    return np.asarray((bounds[0] < values.min(axis=0) - slack) | (bounds[1] > values.max(axis=0) + slack))


@np.errstate(all="ignore")
def _is_resolved(values: Floats, bounds: Ends) -> bool:
    """Whether a polynomial fits the values, and the bounds leave no room for a peak between them."""
    if np.isnan(values).all():
        return True
    misfits = chebyshev.remainder(chebyshev.fit(values)) > _MOST_MISFIT * np.abs(values).max(axis=0)
    return not np.any(misfits | _overshoots(values, bounds, _MOST_OVERSHOOT))
