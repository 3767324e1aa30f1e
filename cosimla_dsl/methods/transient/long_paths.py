"""Goes on with the first paths to a deadline for as long as the budget could finish them, and else says what it takes.

No path is dropped, since the long ones may be all that matters.
"""

import math

import numpy as np

from cosimla_dsl.errors import BudgetError
from cosimla_dsl.methods.context import Context
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.bundle import PathBundle
from cosimla_dsl.structure.explosion import explosion_from
from cosimla_dsl.structure.forecast import Stretch, may_slow_down, steps_to_go, steps_to_travel

FEWEST_LONG_PATHS = 4  # Student's t then widens an interval by 60%; with two paths, it does so more than six times
_FIRST_LOOK = 1 << 22  # steps before paths are first looked at. After that they are, whenever their steps have doubled
# Paths are given up early if they have had one part in so many of the limit, and would need so many times the limit.
# An earlier or closer forecast would be misled by more fast phases that do end. Only a drift is trusted at once.
_HOPELESS = 16


class TooLongError(BudgetError):
    """The budget cannot finish enough paths to a deadline."""


class PathWatch:
    """Moves a bundle of paths through time on the caller's thread, within a limit on all their steps together."""

    def __init__(self, context: Context, bundle: PathBundle, deadline: float, limit: float, step_work: float) -> None:
        self._context, self._bundle, self._deadline = context, bundle, deadline
        self._limit, self._step_work = limit, step_work
        self._note_position()
        self._began = context.budget.clock.elapsed
        context.budget.clock.wait_for_first_answer()  # no other method would be quicker

    def run_to(self, time: float) -> None:
        """Move all paths to this time, or raise an error that says why they cannot get to the deadline."""
        bundle = self._bundle
        for _ in bundle.moving_to(time):
            share = float(bundle.paths.clocks.min() / self._deadline) if self._deadline else 0.0
            is_spent = bundle.load > self._limit or self._is_too_late(share)
            if is_spent or bundle.load >= self._next_look:
                self._look(is_spent)
                self._note_position()
            self._context.log.progress("following long paths", share)

    def _is_too_late(self, share: float) -> bool:
        """Whether --seconds is up, and paths that have gone this share of their way will not end within its grace."""
        clock = self._context.budget.clock
        return not clock.allows(0.0) and (clock.elapsed - self._began) * (1 - share) > share * clock.left_with_grace

    def _note_position(self) -> None:
        paths = self._bundle.paths
        self._states, self._jumps, self._clocks = paths.states.copy(), paths.jumps.copy(), paths.clocks.copy()
        self._next_look = max(2 * self._bundle.load, _FIRST_LOOK)

    def _look(self, is_spent: bool) -> None:
        """Raise an error if the path that is furthest behind explodes, or if the paths cannot finish."""
        program, model, paths = self._context.program, self._context.model, self._bundle.paths
        last = int(np.argmin(paths.clocks))
        state, time_left = tuple(paths.states[last].tolist()), self._deadline - float(paths.clocks[last])
        if error := explosion_from(program, model, state, time_left):
            raise error
        runs_away = steps_to_travel(program, model, paths.states[last], time_left) > _HOPELESS * self._limit
        if not (is_spent or runs_away or _HOPELESS * self._bundle.load >= self._limit):
            return
        made, duration = paths.jumps[last] - self._jumps[last], paths.clocks[last] - self._clocks[last]
        stretch = Stretch(self._states[last], paths.states[last], max(float(made), 1.0), float(duration))
        to_go = steps_to_go(program, model, stretch, time_left)
        excess = to_go * np.count_nonzero(paths.clocks <= self._deadline) / self._limit
        if is_spent or (excess > _HOPELESS and not may_slow_down(program, model, stretch, self._limit, _HOPELESS / 2)):
            raise self._refusal(float(paths.jumps[last]), to_go, model.describe(state), float(paths.clocks[last]))

    def _refusal(self, made: float, to_go: float, place: str, time: float) -> TooLongError:
        count, steps = len(self._bundle.births), made + to_go
        needs = f"about {steps:.1e}" if steps < math.inf else "too many"
        more = faults.more_budget(count * steps, self._step_work)
        return TooLongError(
            f"a path needs {needs} steps to reach the time {self._deadline:g}, and the budget does not finish "
            f"{count} of them; after {made:.1e} steps, one was at the time {time:.3g}, in {place}",
            hint=[*more, "ask for a shorter time, or for the long run"],
        )
