"""SBML's events: when each is triggered, when it fires, and what it sets."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from cosimla_dsl.errors import Span
from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.changing import ChangingValues, Values
from cosimla_dsl.languages.sbml.grains import is_always_whole
from cosimla_dsl.languages.sbml.namespace import TIME, Namespace
from cosimla_dsl.languages.sbml.quantities import Quantities
from cosimla_dsl.languages.sbml.reader import Element, File, target
from cosimla_dsl.languages.sbml.terms import call, compared, infix
from cosimla_dsl.languages.sbml.triggers import FixedTime, in_steps, rescheduled, unscaled
from cosimla_dsl.languages.syntax import Literal, Name, Node

FIRST = math.inf  # the priority of an event that only notes values, before any other can change them
_ROUNDING_ERROR = 1e-9  # an amount that is this near to a whole number is that number


@immutable(eq=False)
class SbmlEvent:
    """An event. It is triggered when its trigger turns from false to true, and is due once its delay has passed."""

    name: str
    span: Span
    trigger: Node
    values: Values
    priority: float | None
    delay: Node | None
    held_before_start: bool  # the trigger counts as true before time 0, so it cannot fire at the start
    persistent: bool  # it still fires if its trigger has turned false again
    reads_when_triggered: bool  # its values are computed when it is triggered, and not when it fires
    fixed: FixedTime | None = None
    draws: tuple[syntax.Draw, ...] = ()  # for the values that are rounded

    @classmethod
    def read(cls, element: Element, file: File, quantities: Quantities) -> "SbmlEvent":
        """Read an event as it is written, with a value for each of the quantities that it sets."""
        if (trigger := element.getTrigger()) is None:
            raise file.refusal(element, "has no <trigger>", "give it one, or delete it")
        delay = quantities.formula(element.getDelay()) if element.isSetDelay() else None
        if delay and (terms.value_of(delay) or 0) < 0:
            raise file.refusal(element.getDelay(), "is negative", "an event cannot fire before it is triggered")
        priority = None
        if element.isSetPriority() and (priority := terms.value_of(quantities.formula(element.getPriority()))) is None:
            raise file.refusal(element.getPriority(), "is not a plain number", "write it as one <cn>")
        assignments = list(element.getListOfEventAssignments())
        ids = set(map(target, assignments))
        for id in filter(quantities.is_concentration, sorted(ids)):
            if file.model.getSpecies(id).getCompartment() in ids:
                complaint = f"sets both the concentration of `{id}` and the size of its compartment"
                raise file.refusal(element, complaint, 'give the species hasOnlySubstanceUnits="true"')
        is_level_2 = element.getLevel() == 2
        return cls(
            name=quantities.namespace.fresh(element.getId() or f"event_on_line_{file.span(element).line}"),
            span=file.span(element),
            trigger=terms.as_condition(quantities.formula(trigger)),
            values=dict(map(quantities.assigned, assignments)),
            priority=priority,
            delay=delay if delay and terms.value_of(delay) != 0 else None,
            held_before_start=is_level_2 or trigger.getInitialValue(),
            persistent=is_level_2 or trigger.getPersistent(),
            reads_when_triggered=element.getUseValuesFromTriggerTime(),
        )


def on_variables(events: Sequence[SbmlEvent], quantities: Quantities) -> list[SbmlEvent]:
    """Return the events with whole values for the chain's variables, and with triggers that the language can follow."""
    namespace = quantities.namespace
    setters = Counter(name for event in events for name in event.values)
    set_by_one = {name for name in quantities.changing if setters[name] == 1}
    events = [replace(event, trigger=unscaled(event.trigger, namespace)) for event in events]
    events = [_timed(_rescheduled(event, set_by_one, namespace), namespace) for event in events]
    assigned: dict[str, list[Node]] = defaultdict(list)
    for event in events:
        for name in filter(quantities.changing.__contains__, event.values):
            assigned[name].append(event.values[name])
    in_times = namespace.reads(*(event.trigger for event in events if namespace.reads_time(event.trigger)))
    changing = ChangingValues(assigned, in_times, namespace)
    return [_whole(event, changing, namespace) for event in events]


def _rescheduled(event: SbmlEvent, set_by_one: set[str], namespace: Namespace) -> SbmlEvent:
    if event.delay:
        return event
    return replace(event, values=rescheduled(event.trigger, event.values, set_by_one & event.values.keys(), namespace))


def _timed(event: SbmlEvent, namespace: Namespace) -> SbmlEvent:
    """Note if the event can fire at only one time, and put that time in its values."""
    fixed, delay = FixedTime.of(event.trigger, event.held_before_start, namespace), event.delay
    may_lapse = not event.persistent and getattr(namespace.opened(event.trigger), "ops", None) == ("==",)
    if not fixed or (delay and (may_lapse or not namespace.is_constant(delay))):
        return event
    read_at = fixed.later(delay) if delay and not event.reads_when_triggered else fixed

    def at_that_time(value: Node) -> Node:
        # Just after t, `time > t` holds. The language knows that, and the number t does not show it.
        if fixed.is_strict and isinstance(namespace.opened(value), syntax.If):
            return value
        return namespace.substituted(value, {TIME: read_at.time}) if namespace.reads_time(value) else value

    return replace(event, fixed=fixed, values={name: at_that_time(value) for name, value in event.values.items()})


def _whole(event: SbmlEvent, changing: ChangingValues, namespace: Namespace) -> SbmlEvent:
    values: Values = {}
    draws = []
    for name, value in event.values.items():
        if name in changing.values:
            values |= changing.values[name][value]
        elif namespace.is_constant(value) or is_always_whole(value, namespace):
            values[name] = namespace.whole(value, f"the value of <eventAssignment> `{name}`")
        else:
            values[name], draw = _rounded(name, value, namespace)
            draws.append(draw)
    return replace(event, trigger=in_steps(event.trigger, namespace), values=values, draws=tuple(draws))


def _rounded(species: str, amount: Node, namespace: Namespace) -> tuple[Node, syntax.Draw]:
    """Round an amount up with a probability equal to its fractional part, which keeps its mean."""
    span = amount.span
    amount, error = namespace.named(f"{species}_unrounded", amount), Literal(span, _ROUNDING_ERROR)
    below = namespace.named(f"{species}_rounded_down", call("floor", infix("+", amount, error)))
    excess = infix("-", amount, below)
    chance = terms.chosen(compared(">", excess, error), excess, Literal(span, 0))
    one_more = Name(span, namespace.fresh(f"{species}_up"))
    return infix("+", below, one_more), syntax.Draw(span, one_more, "bernoulli", (chance,))


def rounding_warnings(events: Sequence[SbmlEvent]) -> Iterator[str]:
    """Yield one warning if any event rounds an amount."""
    if rounding := [event for event in events if event.draws]:
        names = ", ".join(f"`{event.name}`" for event in rounding)
        yield (
            f"{rounding[0].draws[0].span.place}: <event> {names} may set a species to an amount that is not whole, "
            "which is rounded up or down at random to keep its mean: for another way, use <floor/> or <ceiling/>"
        )


def without_fixed_delay(event: SbmlEvent, namespace: Namespace) -> Iterator[SbmlEvent]:
    """Yield the event, with the delay added to its time if that is fixed.

    If it reads the state at the earlier time, another event notes the values then.
    """
    if not (event.fixed and event.delay):
        yield event
        return
    span, delay = event.span, event.delay
    if terms.value_of(delay) is None:
        is_valid = compared(">=", delay, Literal(span, 0))
        delay = syntax.Ensure(delay.span, is_valid, delay, "a <delay> must be at least 0", delay)
    fixed = event.fixed.later(delay)
    later = replace(event, trigger=fixed.condition, fixed=fixed, delay=None, reads_when_triggered=False)
    read = {name: value for name, value in event.values.items() if not namespace.is_constant(value)}
    if not (read and event.reads_when_triggered):
        yield later
        return
    notes = {name: namespace.integer(f"{event.name}_{name}", span, None, None) for name in read}
    noted = {notes[name].text: value for name, value in read.items()}
    name = namespace.fresh(f"{event.name}_triggered")
    yield replace(event, name=name, values=noted, priority=FIRST, delay=None, reads_when_triggered=False)
    yield replace(later, values=event.values | notes | dict.fromkeys(noted, Literal(span, 0)), draws=())
