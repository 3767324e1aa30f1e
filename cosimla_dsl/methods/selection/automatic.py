"""What `auto` chooses for a plain chain, from its rules and a pilot run."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from cosimla_dsl.arrays import Ints
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla
from cosimla_dsl.methods.reduced_chain.growth import first_set_sizes
from cosimla_dsl.methods.reduced_chain.semi_regen import Regen, SemiRegen
from cosimla_dsl.methods.reduced_chain.sets import probe
from cosimla_dsl.methods.replications import discounts
from cosimla_dsl.methods.replications.method import Replications
from cosimla_dsl.methods.restart.design import has_few_valleys, has_rare_event
from cosimla_dsl.methods.restart.method import Restart
from cosimla_dsl.methods.selection.estimators import FEW_VARIABLES, is_able
from cosimla_dsl.methods.selection.minor_terms import is_minor_term
from cosimla_dsl.methods.time_average.balances.method import BalancedAverage
from cosimla_dsl.methods.time_average.batch_means import BatchMeans
from cosimla_dsl.methods.time_average.control_variates.method import ControlVariates
from cosimla_dsl.simulation.prices import SOLVED_WITH_PATHS
from cosimla_dsl.simulation.space import hold_somewhere
from cosimla_dsl.structure.branching import Branching
from cosimla_dsl.structure.rare_events import rare_events
from cosimla_dsl.structure.rare_moves import SLOW
from cosimla_dsl.structure.size import Size

Candidate = tuple[type[Method], str]  # a method, and the reason to choose it
_MOST_STATES_FOR_A_SET = 1e5  # that matter; A needs many times as many before it leaves little to simulate
_NEAR_ENTRIES = 1 << 19  # transitions of the set in which a rare event is looked for: a tenth of a second
_OFTEN_FRESH = 1e-3  # of the steps regenerate. Longer cycles gain nothing on a time average, and end unevenly


class Automatic:
    """`auto` for a chain that is not solved whole, and no deadline: for each measure, what a pilot run suggests.

    A model `has_rows` unless its clocks are simulated, or a draw has too many outcomes to list.
    """

    def __init__(self, context: Context, has_rows: bool) -> None:
        self._context, self._has_rows, self._size = context, has_rows, Size(context.model, context.structure)
        self._has_clocks = context.model.has_clocks
        self._measures: Sequence[Measure] = ()
        self._branching = Branching(context.compiled, context.structure, self._size, context.streams.named("classes"))

    def start(self, measures: Sequence[Measure]) -> list[Method]:
        context, reasons, self._measures = self._context, self._context.log.reasons, measures
        shares: dict[type[Method], list[Measure]] = {}
        for measure in measures:
            able = (each for each in self._candidates(measure) if is_able(each[0], context, measure, self._has_clocks))
            method, why = next(able)
            reasons.append(f"{method.name}, because {why}")
            shares.setdefault(method, []).append(measure)
        return [started for method, own in shares.items() for started in self._start(method, own)]

    def _start(self, method: type[Method], measures: list[Measure]) -> list[Method]:
        """Start the method; or forced firings at once, if it is bound to miss what a slow rule does."""
        context, structure = self._context, self._context.structure
        if not (method in (Restart, ControlVariates) and self._has_rows and structure.least_chance < SLOW):
            return method.start(context, measures)
        modes = structure.landscape.modes
        is_blind = all(mode.by_switch for mode in modes) if method is Restart else any(mode.by_switch for mode in modes)
        forced = forcing_slow_rules(context, measures) if is_blind else []
        others = [measure for measure in measures if not (forced and measure in forced[0].measures)]
        started = method.start(context, others) if others else []
        for each in started:
            each.may_force = not is_blind
        return forced + started

    def _candidates(self, measure: Measure) -> Iterator[Candidate]:
        """The long-run methods that suit the chain, the best first. Each test is made only if it is reached."""
        context, size, has_rows = self._context, self._size, self._has_rows
        model, options = context.model, context.options
        wants_cycles = model.regeneration or options.paths or options.allocation or options.importance != "off"
        if not wants_cycles and context.starts is None:
            yield from self._without_sets(measure)
        if has_rows:
            yield (
                Cosimla,
                f"the chain is not small, and a pilot run suggests that about {size.states:.2g} states matter",
            )
        yield SemiRegen, "the model or the options ask for cycles" if wants_cycles else "paths have to end in a set"

    def _without_sets(self, measure: Measure) -> Iterator[Candidate]:
        """The methods that only simulate, as far as a truncation set would not do better."""
        context, size, has_rows = self._context, self._size, self._has_rows
        spread = f"a pilot run suggests that about {size.states:.2g} states matter, " if has_rows else ""
        too_many = not has_rows or size.states > self._most_states or not self._has_room_for_a_set
        if self._has_clocks and discounts.can_undo_end(context) and discounts.is_slow(context):
            yield Replications, "the discount is slow, so that a path which it ends at random would be long"
        is_wide = context.program.width > FEW_VARIABLES
        if is_wide and self._branching.is_possible and not self._recurs_in_each_class:
            yield Replications, "paths may end in different closed classes, and not all of those have states that recur"
        if is_wide and has_rows and not too_many and self._has_a_wide_way(measure):
            yield Replications, "paths pass through too many states before they settle"
        if not has_rows and context.horizon.is_endless and size.has_several_classes:
            regenerates = not self._has_clocks or self._fresh_share
            yield SemiRegen if regenerates else BatchMeans, "the chain has several closed classes"
        can_clone = not Restart.objection(measure, context.options)
        if can_clone and too_many and self._has_few_valleys:
            yield Restart, f"{spread}the chain seldom switches between its modes"
        # Cloning takes the paths that last to settle, and so to get to the target in the end.
        can_clone &= not (context.horizon.until and context.structure.settled.growing is not None)
        settled = context.structure.settled
        if too_many and context.horizon.until and settled.is_in_transit and not context.structure.wanders_off(settled):
            yield Regen, f"{spread}and paths pass through each of them only once"
        may_be_far = too_many or context.program.width > FEW_VARIABLES
        if can_clone and may_be_far and self._needs_rare_event(measure):  # noqa: SIM102 (the second test is costly)
            if too_many or size.dimensions > FEW_VARIABLES or not self._events_are_near(measure):
                yield Restart, f"{spread}a pilot run hardly ever met the event, and no truncation set would hold it"
        if has_rows and too_many:
            method = Restart if can_clone and context.horizon.until else ControlVariates
            yield method, f"{spread}which is too many for a truncation set to help"
        if is_wide and too_many and measure.node.function in ("bias", "derivative", "discounted"):
            yield Replications, f"{spread}{'and ' * has_rows}no state recurs often enough for cycles"
        if self._has_clocks and discounts.can_undo_end(context) and self._fresh_share < _OFTEN_FRESH:
            yield Replications, "too few steps leave only fresh clocks"
        if not has_rows and not BatchMeans.objection(measure, context.options):
            if self._has_clocks and self._fresh_share >= _OFTEN_FRESH:
                yield SemiRegen, "some steps leave only fresh clocks"
            if self._has_clocks:
                yield BalancedAverage, "too few steps leave only fresh clocks"
            yield BatchMeans, "it needs no exact rows"

    @property
    def _most_states(self) -> float:
        """A time average cannot weigh closed classes, so with several of them a reduced chain gets every chance."""
        limit = self._context.options.max_states
        return limit if self._size.has_several_classes else min(_MOST_STATES_FOR_A_SET, limit)

    @cached_property
    def _has_few_valleys(self) -> bool:
        return has_few_valleys(self._context)

    def _needs_rare_event(self, measure: Measure) -> bool:
        return has_rare_event(self._context, measure) and not is_minor_term(self._context, measure, self._measures)

    def _has_a_wide_way(self, measure: Measure) -> bool:
        """Whether the way from the start matters, and no set could hold it. Plain paths would miss a rare event."""
        context, branching = self._context, self._branching
        if not (measure.node.plain.kind in ("bias", "discounted") or branching.is_absorbed):
            return False
        is_wide = branching.on_the_way > min(_MOST_STATES_FOR_A_SET, context.options.max_states)
        return is_wide and (not context.horizon.until or branching.is_common(measure.sums[0]))

    @cached_property
    def _recurs_in_each_class(self) -> bool:
        """Whether a set of states could hold enough of every closed class for cycles."""
        if self._has_clocks:
            return self._fresh_share >= _OFTEN_FRESH
        return self._branching.largest_class <= min(_MOST_STATES_FOR_A_SET, self._context.options.max_states)

    @cached_property
    def _has_room_for_a_set(self) -> bool:
        """Whether the memory and the time allow a set of the states that matter; or if it has to be tried, any set."""
        context, room = self._context, self._context.room(SOLVED_WITH_PATHS)
        if self._size.has_several_classes or room.admits(first_set_sizes(context, self._size.states)):
            return True
        context.log.reasons.append(f"there is too little {room.lacks} for a truncation set")
        return False

    @cached_property
    def _fresh_share(self) -> float:
        """The share of steps after which no old clock is set."""
        structure = self._context.structure
        return structure.renewals(structure.settled).share

    def _events_are_near(self, measure: Measure) -> bool:
        """Whether each rare event of the measure is among the states that a first truncation set could hold."""
        context = self._context
        conditions = [event.condition for event in rare_events(context.model, measure, context.structure.typical)]
        if not all(conditions):  # only a `level` says where the large rewards are
            return False
        return bool(hold_somewhere(context.program, context.model, [*filter(None, conditions)], self._nearest).all())

    @cached_property
    def _nearest(self) -> Ints:
        return probe(self._context, entries=_NEAR_ENTRIES)[0].states


def forcing_slow_rules(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """One method with forced firings, for those of the measures that it can give; or none."""
    options = context.options
    if options.estimator not in ("auto", "multilevel") or options.paths or options.allocation or context.horizon.timed:
        return []
    from cosimla_dsl.methods.regimes.method import ForcedRegimes  # late, since few models need it

    return ForcedRegimes.start(context, measures)
