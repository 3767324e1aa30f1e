"""Decides when a window grows and shrinks, and counts the work that is left for it."""

import numpy as np

from cosimla_dsl.algebra.transient.stepping import step_work
from cosimla_dsl.analyses.deadline.limits import Limits, fits
from cosimla_dsl.runtime.native import Flags, Floats
from cosimla_dsl.simulation.context import Context
from cosimla_dsl.simulation.explosion import follow_through_time, may_explode
from cosimla_dsl.simulation.timed_paths import typical_count
from cosimla_dsl.simulation.window import Window

_FEWEST_NEW = 256  # states; making a matrix costs about as much as finding these
_SMALL = 4096  # states. A smaller window doubles; a larger one grows by `_GROWTH`, since each state costs in each step
_GROWTH = 0.25
_WORTH_A_PILOT = 30_000  # states
_QUICKER = 1e3  # each time that the pace has risen so far, the drift is followed, to see whether the chain explodes
_EXITS_FOLLOWED = 8
_REBUILD_STEPS, _REBUILD_WORK = 1000, 1e7  # dropping states pays if more than this is still to come
_SLOWER = 0.7  # of the pace; or if it drops half the states


class Keeper:
    def __init__(self, context: Context, window: Window, limits: Limits, deadline: float, grows: bool) -> None:
        self._context, self.window, self._limits, self._deadline = context, window, limits, deadline
        self.grows = grows
        self.largest = window.size
        self.pruned = False
        self.crowded = False  # a pilot run has shown that no window would hold the mass
        self.exploding: int | None = None  # the variable
        self._began = context.budget.serial
        self._piloted = fits(context.model, context.options)
        self._calm_pace = _QUICKER * window.rates.pace if may_explode(context.model) else np.inf

    @property
    def spent(self) -> float:
        return self._context.budget.serial - self._began

    @property
    def left(self) -> float:
        return self._limits.work - self.spent

    def grow(self, times: Floats, allowed: float, time_left: float, quickly: bool = False) -> bool:
        """Take in the exits through which more than is `allowed` has left, after these times in each state."""
        window, limits = self.window, self._limits
        more = max(_FEWEST_NEW, int(window.size * (1 if quickly or window.size < _SMALL else _GROWTH)))
        more = min(more, limits.states - window.size)
        if not (self.grows and more > 0 and window.numbers < limits.numbers and self.left > 0):
            return False
        flows = window.outflow @ times
        exits = np.flatnonzero(flows > allowed / len(flows))
        exits = exits[np.argsort(-flows[exits], kind="stable")]
        if self._explodes(exits[flows[exits] > allowed], time_left) or self._is_crowded():
            self.grows = False
        else:
            self.grows = window.grow(exits, more)
        self.largest = max(self.largest, window.size)
        return self.grows

    def prune(self, needless: Flags, steps_left: float) -> bool:
        """Drop these states, if that pays."""
        rates, kept = self.window.rates, ~needless
        long_way = steps_left > _REBUILD_STEPS and steps_left * step_work(rates) > _REBUILD_WORK
        if not (self.grows and long_way and kept.any()):
            return False
        slower = rates.continuous and rates.totals[kept].max() < _SLOWER * rates.pace
        if not (slower or 2 * kept.sum() <= rates.size):
            return False
        self.window.keep(kept)
        self.pruned = True
        return True

    def _explodes(self, exits: np.ndarray, time_left: float) -> bool:
        context, window = self._context, self.window
        if window.rates.pace <= self._calm_pace or not len(exits):
            return False
        self._calm_pace = _QUICKER * window.rates.pace
        starts = window.exit_states(exits[:_EXITS_FOLLOWED])
        variable = follow_through_time(
            context.program, context.model, starts, np.full(len(starts), time_left)
        ).exploding
        self.exploding = int(variable.max()) if variable.max() >= 0 else None
        return self.exploding is not None

    def _is_crowded(self) -> bool:
        if not self._piloted and self.window.size > _WORTH_A_PILOT:
            self._piloted = True
            self.crowded = typical_count(self._context, self._deadline) > self._limits.states
        return self.crowded
