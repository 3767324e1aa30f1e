"""A model as the adjoint pass sees it: slabs, a set of states that can grow, and the rewards on that set."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import ZERO, Impulse, Score, Sum, either, plus, times
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.derive import derivative
from cosimla_dsl.ir.graph import substituted
from cosimla_dsl.ir.rewriting import fitted, written_flow
from cosimla_dsl.measures.timed_derivative import Slope, total_slope
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.deadline_slopes.slabs import Ending, Slab
from cosimla_dsl.methods.time_varying.deadlines import StagesSupport
from cosimla_dsl.methods.time_varying.frozen import FrozenChain, Instant, Unsolvable, as_written
from cosimla_dsl.methods.time_varying.legs import Itinerary, Leg, Place
from cosimla_dsl.methods.time_varying.stages import Accuracy
from cosimla_dsl.methods.time_varying.stretch import Stretch, middle_of
from cosimla_dsl.methods.transient.forward_pass import Support
from cosimla_dsl.methods.transient.projection import Projection, given_projection
from cosimla_dsl.simulation.bundle import Timekeeping

_SMALL_CHAIN = 1 << 12  # states. Such a chain is taken whole from the start, so that its answer is proved
_MOST_LAST_JUMPS = 32  # in the last stretch of a leg; its finer slabs then have about one jump each
_SHORTEST_STRETCH = 2.0**-40  # of the time at the end of its leg; it adds too little to be worth halving again


class SlabChain(ABC):
    """Its set only grows, and the states keep their numbers."""

    total_slopes: Sequence[Sum]  # for each parameter, the level of the derivative of the total rate

    @abstractmethod
    def slabs(self, time: float, fineness: int) -> list[Slab]:
        """The slabs up to this time. Smooth ones are as many as `fineness` says. The last is the instant itself."""

    @abstractmethod
    def projection(self, slab: Slab) -> Projection:
        """The rates in a slab. They hold until this is called again, or the set grows."""

    @abstractmethod
    def grow(self, slab: Slab, projection: Projection, exits: Ints, more: int) -> bool:
        """Add up to `more` states to a slab's projection, these exits first. Return whether any was added."""

    @abstractmethod
    def reward(self, slab: Slab, slope: Slope) -> Floats:
        """The observable's f in a slab, by state."""

    @abstractmethod
    def direct(self, slab: Slab, slope: Slope) -> Floats:
        """The derivative of f in a slab, by state."""

    @abstractmethod
    def support(self, slab: Slab, fastest: float) -> Support:
        """What the error terms need to know of the set, in the last slab."""

    def as_compiled(self, slab: Slab, states: Ints) -> Ints:
        """These states as the context's own model has them."""
        return states


class ConstantChain(SlabChain):
    """A model that does not read `time`, or a dtmc that counts its steps in its state."""

    def __init__(self, context: Context, cut: float) -> None:
        self._timekeeping, self._is_open = Timekeeping.of(context.compiled), False
        self.total_slopes = [total_slope(context.model, param) for param in context.compiled.request.params]
        given = given_projection(context, cut)
        self._projection, self._grows = given or Projection(context, cut, context.seeds), given is None
        if self._grows and self._projection.volume <= _SMALL_CHAIN:
            self._projection.fill_safely(_SMALL_CHAIN)

    def slabs(self, time: float, fineness: int) -> list[Slab]:
        opens, last_kill = self._timekeeping.opens, self._timekeeping.last_kill
        before = [Slab(last_kill, Ending.FAILS, False), Slab(opens - last_kill, Ending.STAYS, False)] if opens else []
        return [*before, Slab(time - opens), Slab(0.0)]

    def projection(self, slab: Slab) -> Projection:
        if (column := self._timekeeping.stop_column) and slab.is_open != self._is_open:
            self._projection.stop_at(column * slab.is_open)
            self._is_open = slab.is_open
        return self._projection

    def grow(self, slab: Slab, projection: Projection, exits: Ints, more: int) -> bool:
        return self._grows and projection.has_room and projection.grow(exits, more)

    def reward(self, slab: Slab, slope: Slope) -> Floats:
        return self._projection.values_of(slope.level)

    def direct(self, slab: Slab, slope: Slope) -> Floats:
        return self._projection.values_of(slope.direct)

    def support(self, slab: Slab, fastest: float) -> Support:
        return self._projection


class VaryingChain(SlabChain):
    """A model in continuous time that reads `time`."""

    def __init__(self, context: Context, slopes: Sequence[Slope], cut: float, accuracy: Accuracy) -> None:
        """`accuracy` says how closely a polynomial must fit the rates, over a stretch that is cut into equal slabs."""
        assert context.model.timeline
        self._context, self._timeline, self._cut, self._accuracy = context, context.model.timeline, cut, accuracy
        self._itinerary = Itinerary(self._timeline, [])
        self._states = np.array([self._timeline.source.initial], np.int64)
        self._resolved: dict[tuple[int, float, float], list[tuple[Stretch, int]]] = {}  # by leg, for the present set
        params = context.compiled.request.params
        self.total_slopes = [total_slope(self._timeline.source, param) for param in params]
        self._sums = (*self.total_slopes, *(Score(None, param=param) for param in params))
        self._functions: list[ir.Expr] = []
        self._numbers = {slope: self._add_functions(slope) for slope in slopes}
        self._integrated = [number for slope in slopes if slope.cumulative for number in self._numbers[slope][:2]]

    def slabs(self, time: float, fineness: int) -> list[Slab]:
        horizon, itinerary = self._context.horizon, self._itinerary
        opening = itinerary.before(horizon.opens) if horizon.stop else Place(0, 0)
        end, slabs = itinerary.seen_at(time), list[Slab]()
        ending = Ending.IS_PAID if horizon.until or horizon.stop else Ending.STAYS
        for first, last, like in (
            (Place(0, 0), opening, Slab(0, Ending.FAILS, False)),
            (opening, end, Slab(0, ending)),
        ):
            slabs += (slab for leg in itinerary.between(first, last) for slab in self._in_leg(leg, like, fineness))
        return [*slabs, Slab(0.0, instant=itinerary.instant(end))]

    def projection(self, slab: Slab) -> Projection:
        return self._chain(slab).projection(slab.instant, self._states, one_jump=slab.fires)

    def grow(self, slab: Slab, projection: Projection, exits: Ints, more: int) -> bool:
        try:
            self._chain(slab).grow(projection, slab.instant, exits, more)
        except Unsolvable:
            return False
        self._states, self._resolved = projection.states, {}
        return True

    def reward(self, slab: Slab, slope: Slope) -> Floats:
        return self._values(slab, self._numbers[slope][2 * slab.fires])

    def direct(self, slab: Slab, slope: Slope) -> Floats:
        return self._values(slab, self._numbers[slope][2 * slab.fires + 1])

    def support(self, slab: Slab, fastest: float) -> Support:
        return StagesSupport(self.as_compiled(slab, self._states), len(self._states), fastest)

    def as_compiled(self, slab: Slab, states: Ints) -> Ints:
        return self._chain(slab).with_time(slab.instant, states)

    def _add_functions(self, slope: Slope) -> range:
        """Add f and its derivative, and the same for an instant at which an `at` rule fires. Return their numbers."""
        sums, first = self._context.compiled.request.sums, len(self._functions)
        paid = {each.payee: each.operands[0] for each in sums if isinstance(each, Impulse)}
        reward, *at_firing = as_written(
            self._timeline, [slope.reward, paid.get(slope.level, ZERO), paid.get(slope.direct, ZERO)]
        )
        direct = derivative(reward, slope.param)
        if slope.time_slope or slope.opening_slope:
            self._check_moving_times(slope)
        if slope.time_slope and slope.node.is_instant:
            direct = plus(direct, times(fitted(slope.time_slope), self._by_time(slope)))
        self._functions += [reward, direct, *(at_firing if slope.cumulative else (reward, direct))]
        return range(first, len(self._functions))

    def _by_time(self, slope: Slope) -> ir.Expr:
        """The derivative of f by `time`. The rewritten model has the deadline in its place, so the source is read."""
        timeline = self._timeline
        reward = timeline.nodes[self._context.compiled.nodes.index(slope.node)].args[0]
        flows = [each for each in ir.walk(reward) if isinstance(each, ir.Flow)]
        written = substituted(reward, {flow: written_flow(timeline.source, flow) for flow in flows})
        return derivative(written, ir.REAL_TIME)

    def _check_moving_times(self, slope: Slope) -> None:
        """Refuse a parameter that moves the opening, or that moves the deadline across a step or a firing."""
        refusal, span = f"there is no derivative by `{slope.param.name}`", slope.node.span
        if slope.opening_slope:
            message = f"{refusal}, which moves the time after `after`, in a model that depends on `time`"
            raise CosimlaError(message, span, "sweep the parameter instead")
        if self._timeline.pieces.changes_at(slope.time):
            message = f"{refusal}, which moves the deadline: at the time {slope.time:g} the model changes in a step"
            raise CosimlaError(message, span, "take the derivative at a value a little way off")

    def _values(self, slab: Slab, number: int) -> Floats:
        return np.asarray(self._chain(slab).values([number], slab.instant, self._states)[0])

    def _chain(self, slab: Slab) -> FrozenChain:
        return self._opened if slab.is_open and self._context.horizon.stop else self._unopened

    @cached_property
    def _unopened(self) -> FrozenChain:
        return self._stopping_at(self._context.horizon.until)

    @cached_property
    def _opened(self) -> FrozenChain:
        horizon = self._context.horizon
        assert horizon.stop
        return self._stopping_at(either(horizon.stop.operands[0], *filter(None, [horizon.until])))

    def _stopping_at(self, until: ir.Expr | None) -> FrozenChain:
        until = until and as_written(self._timeline, [until])[0]
        return FrozenChain(self._context, until, self._functions, self._cut, self._sums)

    def _in_leg(self, leg: Leg, like: Slab, fineness: int) -> Iterator[Slab]:
        if leg.is_jump or leg.first == leg.last:
            yield like._replace(duration=float(leg.is_jump), instant=Instant(leg.piece, leg.first), fires=leg.is_jump)
            return
        key = leg.piece, leg.first, leg.last
        if key not in self._resolved:
            self._resolved[key] = list(self._stretches(leg, self._chain(like)))
        for stretch, degree in self._resolved[key]:
            if not degree:
                yield like._replace(duration=stretch.duration, instant=middle_of(stretch))
            count = degree // 2 * fineness
            for k in range(count):
                middle = Instant(leg.piece, stretch.first + stretch.duration * (k + 0.5) / count)
                yield like._replace(duration=stretch.duration / count, instant=middle, is_smooth=True)

    def _stretches(self, leg: Leg, chain: FrozenChain) -> Iterator[tuple[Stretch, int]]:
        """Cut a leg until each part has no pulse or kink. Yield each with the degree that fits it, or 0 if steady.

        A fast state follows the rates of its last moments, so towards the end of a stiff leg the parts keep halving.
        """
        now, last = leg.first, leg.last
        while now < leg.last:
            stretch = Stretch(chain, leg.piece, now, last, self._integrated)
            degree = 0 if stretch.is_steady else stretch.least_degree(self._accuracy, self._states)
            if degree is None and stretch.duration > _SHORTEST_STRETCH * leg.last:
                last = stretch.first_branching(self._states) or now + stretch.duration / 2
                continue
            if degree and last == leg.last and self._is_stiff(stretch):
                last = now + stretch.duration / 2
                continue
            yield stretch, degree or 0
            now, last = last, leg.last

    def _is_stiff(self, stretch: Stretch) -> bool:
        """Whether a state makes many jumps in a stretch, which is still long enough to halve."""
        fastest = stretch.chain.projection(middle_of(stretch), self._states).fastest
        return stretch.duration > _SHORTEST_STRETCH * stretch.last and fastest * stretch.duration > _MOST_LAST_JUMPS
