"""How much work a pass may take, and when its projection grows and shrinks."""

from functools import partial

import numpy as np

from cosimla_dsl.algebra.transient.stepping import step_work
from cosimla_dsl.algebra.transient.strips import diagonals_per_entry
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.estimate import DEFAULT_RTOL
from cosimla_dsl.ir.growth import may_explode
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.projection import Projection, given_projection
from cosimla_dsl.options import Options
from cosimla_dsl.simulation.budget import CORES, SECOND, Allowance
from cosimla_dsl.structure.explosion import follow_through_time
from cosimla_dsl.structure.survey import projection_size

# The work of one pass depends on the tolerance, since paths reach a loose one in seconds, and a tight one never.
_LOOSE_RTOL, _LOOSE_WORK, _USUAL_WORK, _TIGHT_WORK = 1e-3, 5 * SECOND, 15 * SECOND, 120 * SECOND
_LONG_PATH_STEPS = 1e6  # paths of more steps are too slow even for a loose tolerance
_WORK_WITHOUT_PATHS = 600 * SECOND  # where nothing else can answer
_SHARE_OF_TIME = 0.4  # of what is left of --seconds; the rest is kept for paths
_LEAST_WORK_IN_TIME = 0.25 * SECOND  # so that a small chain is solved, however much time other queries have taken
CHEAP_WORK = 0.1 * SECOND  # a pass that took less is repeated on more states, for more digits than were asked for
NEXT_COST_FACTOR = 4  # the next enlargement of a projection takes about this many times the work of the last
LEAST_LEAK = 1e-280  # below this probability, underflow loses more than the projection does

FEWEST_NEW_STATES = 256  # building a matrix costs about as much as finding this many states
# A projection doubles until it has this many states. Then it grows by this share, since each state costs in each step.
_DOUBLING_STATES, _GROWTH_SHARE = 4096, 0.25
# A projection that leaks this many times what is allowed is *flooded*. It doubles at any size, unless it has few exits.
_FLOOD_FACTOR = 1e6
_FINITE_GROWTH = 3  # times its size is added to a large, flooded projection of a chain that fits, which it may fill
_LAST_EXITS_SHARE = 0.1  # of the new states. With fewer exits the projection is nearly whole, and takes them all
_STATES_BEFORE_SURVEY = 30_000  # beyond this size, it pays to ask a pilot run whether any projection would do
# Each time that the uniformisation rate has risen by this factor, the drift is followed from this many exits, to see
# whether the chain explodes.
_EXPLOSION_CHECK_FACTOR, _EXITS_FOLLOWED = 1e3, 8
_REBUILD_STEPS, _REBUILD_WORK = 1000, 1e7  # rebuilding the matrix pays only if more than these are still to come
_PRUNED_WORK_SHARE = 0.7  # dropping states pays if it leaves at most this share of the work
_SORTED_SHARE = 0.8  # sorting the states again pays if no more than this share of them is in order
_DROPPED_SHARE = 0.05  # of the allowed leak: little enough that the projection need not grow again at once


def relative_goal(options: Options) -> float:
    """The relative tolerance. With only --atol, values are taken to be near 1."""
    return min(options.rtol or options.atol or DEFAULT_RTOL, 1.0)


def pass_allowance(context: Context, alone: bool) -> Allowance:
    """The part of the budget for one pass. A pass that is `alone` has no paths to fall back on, and gets more."""
    options, rtol = context.options, relative_goal(context.options)
    if options.seconds:
        share = 1.0 if alone else _SHARE_OF_TIME
        return Allowance(context.budget, max(share * context.budget.clock.left * SECOND, _LEAST_WORK_IN_TIME))
    work = _LOOSE_WORK if rtol >= _LOOSE_RTOL else _USUAL_WORK if rtol >= DEFAULT_RTOL else _TIGHT_WORK
    asked = (options.max_steps or 0) * context.step_work / CORES
    return Allowance(context.budget, max(_WORK_WITHOUT_PATHS if alone else work, asked))


class GrowthPolicy:
    """Owns the projection of a forward pass and its allowance of work. A given projection never changes."""

    def __init__(self, context: Context, cut: float, deadline: float, alone: bool) -> None:
        given = given_projection(context, cut)
        self.projection = given or Projection(context, cut, np.array([context.model.initial]))
        self.allowance = pass_allowance(context, alone)
        self._context, self._deadline, self.grows = context, deadline, given is None
        self.crowded = False  # a pilot run has shown that no projection would hold the mass
        self.exploding: int | None = None  # the variable in which the chain was found to explode
        self._growth_work = 0.0  # of the last enlargement
        self._sorted = 0  # how many states are in order
        self._surveyed = self.projection.chain_fits
        rate = self.projection.rates.uniformisation_rate
        self._checked_rate = _EXPLOSION_CHECK_FACTOR * rate if may_explode(context.model) else np.inf

    def grow(self, times: Floats, allowed: float, time_left: float, quickly: bool = False) -> bool:
        """Add the exits that carry most of a leak beyond what is `allowed`. Return whether the projection has grown.

        `times` is the mean time that was spent in each state. With `quickly`, the projection doubles at any size.
        """
        projection, size = self.projection, self.projection.size
        if projection.fastest * self._deadline > _LONG_PATH_STEPS and not self._context.options.seconds:
            self.allowance.work = max(self.allowance.work, _USUAL_WORK)
        if not (self.grows and projection.has_room and self.allowance.left > NEXT_COST_FACTOR * self._growth_work):
            return False
        leaked = np.sum(times * projection.rates.leaks)
        flooded = projection.exit_count > FEWEST_NEW_STATES and leaked > _FLOOD_FACTOR * allowed
        share = 1 if quickly or flooded or size < _DOUBLING_STATES else _GROWTH_SHARE
        if flooded and projection.chain_fits and size > _STATES_BEFORE_SURVEY:
            share = _FINITE_GROWTH
        more = min(max(FEWEST_NEW_STATES, int(size * share)), self._context.options.max_states - size)
        flows = projection.outflow @ times
        least_flow = allowed / len(flows) if len(flows) > _LAST_EXITS_SHARE * more else 0.0
        exits = np.flatnonzero(flows >= least_flow)
        exits = exits[np.argsort(-flows[exits], kind="stable")]
        if self._explodes(exits[flows[exits] > allowed], time_left) or self._is_crowded():
            self.grows = False
        else:
            before, self.grows = self.allowance.spent, projection.grow(exits, more)
            self._growth_work = self.allowance.spent - before
        return self.grows

    def prune(self, visits: Floats, allowed: float, steps_left: float) -> Ints | None:
        """Drop the least visited states and sort the others, if that pays. Return the old number of each.

        The visits to those that are dropped become a leak. In sorted order, the matrix has long diagonals.
        """
        rates = self.projection.rates
        if not (self.grows and steps_left > _REBUILD_STEPS and steps_left * step_work(rates) > _REBUILD_WORK):
            return None
        ranked = np.sort(visits)
        dropped = int(np.searchsorted(np.cumsum(ranked), _DROPPED_SHARE * allowed))
        kept = visits >= ranked[min(dropped, len(ranked) - 1)]
        rate = rates.totals[kept].max() if rates.continuous else rates.uniformisation_rate
        if rate * kept.sum() > _PRUNED_WORK_SHARE * rates.uniformisation_rate * rates.size:
            if self._sorted > _SORTED_SHARE * rates.size:
                return None
            kept[:] = True
        numbers = self._in_best_order(np.flatnonzero(kept))
        self.projection.keep(numbers)
        self.projection.pruned |= not kept.all()
        self._sorted = len(numbers)
        return numbers

    def _in_best_order(self, numbers: Ints) -> Ints:
        """Sort these states by the variables as declared, or with the widest varying fastest: whichever is better.

        The better order is the one that gives the matrix fewer diagonals.
        """
        states = self.projection.states[numbers]
        states = states - states.min(axis=0)
        spans = states.max(axis=0)
        columns = states.T.astype(np.min_scalar_type(spans.max()))  # narrow integers are sorted much faster
        orders = [numbers[np.lexsort(keys[::-1])] for keys in (columns, columns[np.argsort(spans, kind="stable")])]
        return min(orders, key=partial(diagonals_per_entry, self.projection.rates.inflow))

    def _explodes(self, exits: Ints, time_left: float) -> bool:
        """Whether the drift from the first of these exits explodes. It is followed only if the rates have soared."""
        context, rate = self._context, self.projection.rates.uniformisation_rate
        if rate <= self._checked_rate or not len(exits):
            return False
        self._checked_rate = _EXPLOSION_CHECK_FACTOR * rate
        self.exploding = exploding_variable(context, self.projection.exit_states(exits[:_EXITS_FOLLOWED]), time_left)
        return self.exploding is not None

    def _is_crowded(self) -> bool:
        """Whether the mass needs more than --max-states. One pilot run decides, once the projection is large."""
        if not self._surveyed and self.projection.size > _STATES_BEFORE_SURVEY:
            context, self._surveyed = self._context, True
            needed = projection_size(context.compiled, self._deadline, context.streams.named("survey"))
            self.crowded = needed > context.options.max_states
        return self.crowded


def exploding_variable(context: Context, starts: Ints, duration: float) -> int | None:
    """A variable that the drift takes past every bound within this time, from one of these states; or None."""
    variables = follow_through_time(context.program, context.model, starts, np.full(len(starts), duration)).exploding
    return int(variables.max()) if variables.max(initial=-1) >= 0 else None
