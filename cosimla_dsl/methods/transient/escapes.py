"""Mass that leaves a projection for good, when there is no last time. No larger projection would hold it."""

from collections.abc import Sequence

import numpy as np

from cosimla_dsl.algebra.transient.rates import Propagated
from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.ir.ranges import Box, reward_range
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.projection import Projection

# What a doubling of the projection has gained, times this, stands for all that further ones would. A walk in three
# dimensions, whose gains fall as slowly as those of any common chain, needs a factor of 4.
_REMAINDER_FACTOR = 16.0


class Escapes:
    """Follows the solves for an infinite time on ever larger projections, to tell when what still leaks has escaped.

    That takes three things: the mass that comes to rest has stopped growing, the rules lead away from the exits for
    good, and nothing that is read changes out there.
    """

    def __init__(self, context: Context, projection: Projection) -> None:
        self._context, self._projection = context, projection
        self._at_rest = 0.0  # the mass that came to rest in the last solve

    def settle(self, moved: Propagated, due: Sequence[Observable], allowed: float) -> tuple[Propagated, float] | None:
        """Put the escaped mass back where it left, since it is read alike there. Also return the mass in doubt.

        Return None if that would be more than is `allowed`, and more than rounding.
        """
        projection, before, self._at_rest = self._projection, self._at_rest, float(moved.end.sum())
        gain, rounding = abs(self._at_rest - before), 2 * float(moved.end_error.sum())
        if not before or gain > max(allowed / _REMAINDER_FACTOR, rounding):
            return None
        if any(each.cumulative or each.labels for each in due):
            return None
        is_edge = projection.rates.leaks > 0
        times, errors = (np.where(is_edge, each, 0.0) for each in (moved.integral, moved.integral_error))
        flows = projection.outflow @ times
        escaping = self._escaping(flows, due)
        if not escaping.any() or flows[~escaping].sum() > allowed:
            return None
        rates = escaping.astype(float) @ projection.outflow
        end, end_error = moved.end + rates * times, moved.end_error + rates * errors
        return moved._replace(end=end, end_error=end_error), _REMAINDER_FACTOR * gain + float(flows[~escaping].sum())

    def _escaping(self, flows: Floats, due: Sequence[Observable]) -> Flags:
        """Flag the exits that lead away for good, through states in which each observable keeps its value."""
        projection, exits = self._projection, self._projection.exit_states(np.arange(len(flows)))
        sources = projection.outflow[[int(np.argmax(flows))]].indices
        escaping = np.zeros(len(flows), np.bool_)
        for box in self._context.structure.onward_boxes(projection.states[sources], exits, flows):
            low, high = np.array(box, float).T
            inside = np.all((low <= exits) & (exits <= high), axis=1)
            if all(self._is_constant(each, box, inside.astype(float) @ projection.outflow > 0) for each in due):
                escaping |= inside
        return escaping

    def _is_constant(self, observable: Observable, box: Box, states: Flags) -> bool:
        """Whether the observable has one value throughout the box, and in these states of the projection too."""
        low, high = reward_range(self._context.model, observable.level.operands[0], box)
        return low == high and bool(np.all(self._projection.values_of(observable.level)[states] == low))
