"""Decides when a window grows and shrinks, and counts the work that is left for it."""

from functools import partial

import numpy as np

from cosimla_dsl.algebra.transient.stepping import step_work
from cosimla_dsl.algebra.transient.strips import diagonals_per_entry
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir.growth import may_explode
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.limits import Limits, fits
from cosimla_dsl.methods.transient.window import Window
from cosimla_dsl.simulation.budget import Allowance
from cosimla_dsl.structure.explosion import follow_through_time
from cosimla_dsl.structure.survey import projection_size

_FEWEST_NEW = 256  # states; making a matrix costs about as much as finding these
_SMALL = 4096  # states. A smaller window doubles; a larger one grows by `_GROWTH`, since each state costs in each step
_GROWTH = 0.25
_TO_THE_END = 3  # the growth of a large, flooded window in a chain that fits, which it is likely to fill
_DEARER = 4  # about how many times the work of a growth the next one takes, with the first steps after it
_LAST_FEW = 0.1  # of the new states. With fewer exits the window is nearly whole, and takes them all at once
_FLOOD = 1e6  # times the leak that is allowed; then a large window doubles too, unless it is a line
_WORTH_A_PILOT = 30_000  # states
_QUICKER = 1e3  # each time that the pace has risen so far, the drift is followed, to see whether the chain explodes
_EXITS_FOLLOWED = 8
_REBUILD_STEPS, _REBUILD_WORK = 1000, 1e7  # dropping states pays if more than this is still to come
_CHEAPER = 0.7  # and if it leaves no more than this share of the work
_SORTED = 0.8  # of the states; with fewer, it pays to sort them again
_DROPPED = 0.05  # of the leak that is allowed: little enough that the window need not grow again at once


class Keeper:
    def __init__(self, context: Context, window: Window, limits: Limits, deadline: float, grows: bool) -> None:
        self._context, self.window, self._limits, self._deadline = context, window, limits, deadline
        self.grows = grows
        self.largest = window.size
        self.pruned = False
        self.crowded = False  # a pilot run has shown that no window would hold the mass
        self.exploding: int | None = None  # the variable
        self._growth_work = 0.0  # of the last
        self._sorted = 0  # states
        self.allowance = Allowance(context.budget, limits.work)
        self._piloted = fits(context.model, context.options)
        self._calm_pace = _QUICKER * window.rates.uniformisation_rate if may_explode(context.model) else np.inf

    @property
    def _is_large_and_finite(self) -> bool:
        return self.window.size > _WORTH_A_PILOT and fits(self._context.model, self._context.options)

    def grow(self, times: Floats, allowed: float, time_left: float, quickly: bool = False) -> bool:
        """Take in the exits through which more than is `allowed` has left, after these times in each state."""
        window, limits = self.window, self._limits
        flooded = window.exit_count > _FEWEST_NEW and np.sum(times * window.rates.leaks) > _FLOOD * allowed
        growth = 1 if quickly or flooded or window.size < _SMALL else _GROWTH
        more = max(_FEWEST_NEW, int(window.size * (_TO_THE_END if flooded and self._is_large_and_finite else growth)))
        more = min(more, limits.states - window.size)
        if not (
            self.grows
            and more > 0
            and window.numbers < limits.numbers
            and self.allowance.left > _DEARER * self._growth_work
        ):
            return False
        flows = window.outflow @ times
        exits = np.flatnonzero(flows >= allowed / len(flows) * (len(flows) > _LAST_FEW * more))
        exits = exits[np.argsort(-flows[exits], kind="stable")]
        if self._explodes(exits[flows[exits] > allowed], time_left) or self._is_crowded():
            self.grows = False
        else:
            before, self.grows = self.allowance.spent, window.grow(exits, more)
            self._growth_work = self.allowance.spent - before
        self.largest = max(self.largest, window.size)
        return self.grows

    def tidy(self, visits: Floats, allowed: float, steps_left: float) -> Ints | None:
        """Drop the least visited states and sort the others, if that pays. Return the old number of each.

        The visits to those that are dropped become a leak. In sorted order, the matrix has long diagonals.
        """
        rates = self.window.rates
        if not (self.grows and steps_left > _REBUILD_STEPS and steps_left * step_work(rates) > _REBUILD_WORK):
            return None
        ranked = np.sort(visits)
        kept = visits >= ranked[min(int(np.searchsorted(np.cumsum(ranked), _DROPPED * allowed)), len(ranked) - 1)]
        pace = rates.totals[kept].max() if rates.continuous else rates.uniformisation_rate
        if pace * kept.sum() > _CHEAPER * rates.uniformisation_rate * rates.size:
            if self._sorted > _SORTED * rates.size:
                return None
            kept[:] = True
        numbers = self._in_best_order(np.flatnonzero(kept))
        self.window.keep(numbers)
        self.pruned, self._sorted = self.pruned or not kept.all(), len(numbers)
        return numbers

    def _in_best_order(self, numbers: Ints) -> Ints:
        """Sorted by the variables as they are declared, or with the widest varying fastest."""
        states = self.window.states[numbers]
        states = states - states.min(axis=0)
        spans = states.max(axis=0)
        columns = states.T.astype(np.min_scalar_type(spans.max()))  # narrow integers are sorted much faster
        orders = [numbers[np.lexsort(keys[::-1])] for keys in (columns, columns[np.argsort(spans, kind="stable")])]
        return min(orders, key=partial(diagonals_per_entry, self.window.rates.inflow))

    def _explodes(self, exits: Ints, time_left: float) -> bool:
        context, window = self._context, self.window
        if window.rates.uniformisation_rate <= self._calm_pace or not len(exits):
            return False
        self._calm_pace = _QUICKER * window.rates.uniformisation_rate
        starts = window.exit_states(exits[:_EXITS_FOLLOWED])
        variable = follow_through_time(
            context.program, context.model, starts, np.full(len(starts), time_left)
        ).exploding
        self.exploding = int(variable.max()) if variable.max() >= 0 else None
        return self.exploding is not None

    def _is_crowded(self) -> bool:
        if not self._piloted and self.window.size > _WORTH_A_PILOT:
            self._piloted = True
            self.crowded = (
                projection_size(self._context.compiled, self._deadline, self._context.streams.named("survey"))
                > self._limits.states
            )
        return self.crowded
