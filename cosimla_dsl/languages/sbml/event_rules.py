"""Events as rules of the language.

An event e remembers in `e_held` whether its trigger held, and `now` rules notice when that changes. A clock times its
delay, while `e_waiting` counts the firings. In a queue with other events it is then counted in `e_due`. All rules that
notice come before those that fire, and these stand in the order of priority, so the language runs SBML's queue.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.changing import Values
from cosimla_dsl.languages.sbml.events import SbmlEvent
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.sbml.queues import Queue
from cosimla_dsl.languages.sbml.terms import all_of, chosen, compared, infix, negated
from cosimla_dsl.languages.syntax import Index, Infix, Literal, Name, Node

_MOST_NOTED = 16  # firings of one event that wait with values of their own; each needs a variable for every value


def rules_of(queue: Queue, initial: Mapping[str, Node], namespace: Namespace, by_clocks: bool) -> list[syntax.Rule]:
    """Return the rules of a queue's events, and declare the variables that they need.

    `by_clocks` makes each firing a step of its own, which follows after a time of 0. A queue with a delay needs that:
    all the delays that end at one instant must have ended before the first event fires.
    """
    if len(queue.events) == 1 and not queue.events[0].delay:
        return list(_EventWriter(queue.events[0], namespace).alone(initial))
    by_clocks = by_clocks or any(event.delay for event in queue.events)
    writers = {event: _PendingEventWriter(event, namespace, queue, by_clocks) for event in queue.events}
    return [
        *(rule for writer in writers.values() for rule in writer.noticing()),
        *(rule for writer in writers.values() for rule in writer.waiting()),
        *(writer.firing([writers[other] for other in queue.rivals(event)]) for event, writer in writers.items()),
    ]


def as_one_rule(event: SbmlEvent, namespace: Namespace) -> syntax.Rule:
    """Return an event in the form of a rule, for a diagram. It is not valid in the language."""
    writer = _EventWriter(event, namespace)
    if event.delay:
        return writer.rule(event.name, event.trigger, event.values, "after", event.delay)
    return writer.rule(event.name, None, event.values, "as soon as", event.trigger)


class _EventWriter:
    """Writes the rules of an event that fires as soon as it is triggered, and the parts that all events have."""

    def __init__(self, event: SbmlEvent, namespace: Namespace) -> None:
        self._event, self._namespace, self._span = event, namespace, event.span
        self._zero, self._one = Literal(event.span, 0), Literal(event.span, 1)

    def alone(self, initial: Mapping[str, Node]) -> Iterator[syntax.Rule]:
        event, fixed = self._event, self._event.fixed
        if fixed and terms.value_of(fixed.time) and not fixed.is_strict and terms.value_of(fixed.missed) is False:
            yield self.rule(event.name, None, event.values, "at", fixed.time, event.draws)
        elif self._is_false(event.values) and (not event.held_before_start or self._is_false(initial)):
            # The trigger is false in every state that lasts, so there is nothing to remember.
            yield self.rule(event.name, event.trigger, event.values, draws=event.draws)
        else:
            yield from self._on_changes(event.name, event.values, {})

    def _is_false(self, state: Mapping[str, Node]) -> bool:
        return terms.value_of(self._namespace.substituted(self._event.trigger, state)) is False

    def _on_changes(self, name: str, on_rise: Values, on_fall: Values, draws: bool = True) -> Iterator[syntax.Rule]:
        """Yield the rules that make these assignments when the trigger turns true, and when it turns false."""
        event, span, namespace = self._event, self._span, self._namespace
        at_start = event.fixed.missed if event.fixed else Literal(span, event.held_before_start)
        held = namespace.declare(Name(span, namespace.fresh(f"{event.name}_held")), syntax.Boolean(span), at_start)
        holds = event.fixed.condition if event.fixed else namespace.named(f"{event.name}_trigger", event.trigger)
        if not namespace.reads_time(holds):
            namespace.invariants.append(compared("==", held, holds))
            namespace.implied.add(held.text)
        rises, falls = all_of(span, [holds, negated(held)]), all_of(span, [held, negated(holds)])
        yield self.rule(name, rises, on_rise | {held.text: Literal(span, True)}, draws=event.draws * draws)
        if not event.fixed:
            yield self.rule(namespace.fresh(f"{event.name}_lapsed"), falls, on_fall | {held.text: Literal(span, False)})

    def rule(
        self,
        name: str,
        guard: Node | None,
        values: Values,
        keyword: str = "now",
        timing: Node | None = None,
        draws: tuple[syntax.Draw, ...] = (),
    ) -> syntax.Rule:
        span = self._span
        updates = tuple(filter(None, (_update(Name(span, variable), value) for variable, value in values.items())))
        return syntax.Rule(span, Name(span, name), (), guard, Name(span, keyword), timing, draws, updates)


class _PendingEventWriter(_EventWriter):
    """Writes the rules of an event whose firing may have to wait, for its delay or for other events."""

    def __init__(self, event: SbmlEvent, namespace: Namespace, queue: Queue, by_clocks: bool) -> None:
        super().__init__(event, namespace)
        self._by_clocks = by_clocks
        self._repeats = event.persistent and (bool(event.delay) or queue.is_disturbed(event))  # it may wait twice
        # With `now` rules alone, nothing is left over from one step to the next.
        most = 0 if not by_clocks else None if self._repeats else 1
        self._waiting = namespace.integer(f"{event.name}_waiting", self._span, 0, most) if event.delay else None
        is_queued = len(queue.events) > 1
        self._due = namespace.integer(f"{event.name}_due", self._span, 0, most) if is_queued else self._waiting
        self._counts = list(filter(None, dict.fromkeys([self._waiting, self._due])))

        self._has_line = self._repeats and bool(event.delay)  # its notes are arrays, with the oldest first
        self._notes = self._declare_notes(queue)
        if is_queued and self._due:
            namespace.implied |= {each.text for each in (self._due, *([] if event.delay else self._notes.values()))}
            if by_clocks:
                namespace.at_rest.append(compared("==", self._due, self._zero))
        if self._notes and self._has_line and event.delay and not namespace.is_constant(event.delay):
            message = f"<event> `{event.name}` has a delay that changes, and keeps the values of its trigger's time"
            hint = 'its firings could overtake each other: write useValuesFromTriggerTime="false" or persistent="false"'
            raise CosimlaError(message, event.delay.span, hint)

    def _declare_notes(self, queue: Queue) -> dict[str, Name]:
        """Declare a variable for each value that must be kept from the triggering, by the variable that it is for."""
        event, namespace = self._event, self._namespace
        kept = [key for key, value in event.values.items() if self._may_go_stale(value, queue)]
        if not (kept and event.reads_when_triggered):
            return {}
        if event.draws:  # one rule must have them all
            kept = [key for key, value in event.values.items() if not namespace.is_constant(value)]
        end, size = None if self._by_clocks else 0, _MOST_NOTED if self._has_line else 0
        return {key: namespace.integer(f"{event.name}_{key}", self._span, end, end, size) for key in kept}

    def _may_go_stale(self, value: Node, queue: Queue) -> bool:
        """Whether a value may change between the triggering and the firing."""
        if self._event.delay:
            return not self._namespace.is_constant(value)
        return not self._namespace.reads(value).isdisjoint(queue.changed)

    def noticing(self) -> Iterator[syntax.Rule]:
        """Yield the rules that add a firing when the trigger turns true, and that cancel it when it turns false."""
        event, first = self._event, self._counts[0]
        on_rise = {first.text: infix("+", first, self._one)}
        on_rise |= {note.text: self._noted(note, event.values[variable]) for variable, note in self._notes.items()}
        if self._notes and self._has_line:
            message = f"<event> `{event.name}` has over {_MOST_NOTED} firings waiting with the values of their triggers"
            message += ': write useValuesFromTriggerTime="false", or shorten the delay'
            has_room = compared("<", infix("+", *self._counts), Literal(self._span, _MOST_NOTED))
            on_rise[first.text] = terms.ensured(self._span, has_room, on_rise[first.text], message)
        on_fall: Values = {each.text: self._zero for each in (*self._counts, *self._notes.values())}
        name = self._namespace.fresh(f"{event.name}_triggered")
        yield from self._on_changes(name, on_rise, {} if event.persistent else on_fall, draws=bool(self._notes))

    def _noted(self, note: Name, value: Node) -> Node:
        """Return what a variable of notes holds once the value of one more firing is in it."""
        span, pending = self._span, infix("+", *self._counts)
        if self._has_line:
            place = Name(span, self._namespace.index)
            is_new = compared("==", place, infix("+", pending, self._one))
            return self._line(chosen(is_new, value, Index(span, note, (place,))))
        if not self._repeats:
            return value
        is_clear = terms.any_of(span, [compared("==", pending, self._zero), compared("==", note, value)])
        message = (
            f"<event> `{self._event.name}` is due twice with different values, and their order may matter: "
            "give it a higher <priority>"
        )
        return terms.ensured(span, is_clear, value, message)

    def _line(self, element: Node) -> Node:
        loop = syntax.Loop(self._span, self._namespace.index, self._one, Literal(self._span, _MOST_NOTED))
        return syntax.Each(self._span, element, (loop,), None)

    def waiting(self) -> Iterator[syntax.Rule]:
        """Yield the rule that puts the event in its queue when a delay ends, if it has both."""
        if len(self._counts) > 1:
            waiting, due = self._counts
            moved = {waiting.text: infix("-", waiting, self._one), due.text: infix("+", due, self._one)}
            name = self._namespace.fresh(f"{self._event.name}_delay")
            yield self.rule(name, compared(">", waiting, self._zero), moved, "after", self._delay())

    def _delay(self) -> syntax.Clock:
        assert self._event.delay
        return syntax.Clock(self._span, self._event.delay, self._waiting if self._repeats else None)

    @property
    def _is_due(self) -> Node:
        return compared(">", self._counts[-1], self._zero)

    def firing(self, rivals: Sequence["_PendingEventWriter"]) -> syntax.Rule:
        """Return the rule that makes the event's assignments. It is an error if one of its `rivals` is due too."""
        event, span, due = self._event, self._span, self._counts[-1]
        oldest = {key: Index(span, note, (self._one,)) if self._has_line else note for key, note in self._notes.items()}
        values = event.values | oldest
        values |= {note.text: self._after_firing(note) for note in self._notes.values()}
        values[due.text] = infix("-", due, self._unrivalled(self._one, rivals))
        clock = self._delay() if due is self._waiting else syntax.Clock(span, self._zero) if self._by_clocks else None
        draws = () if self._notes else event.draws
        return self.rule(event.name, self._is_due, values, "after" if clock else "now", clock, draws)

    def _after_firing(self, note: Name) -> Node:
        span = self._span
        if self._has_line:
            place = Name(span, self._namespace.index)
            following = Index(span, note, (infix("+", place, self._one),))
            return self._line(chosen(compared("<", place, Literal(span, _MOST_NOTED)), following, self._zero))
        return chosen(compared(">", self._counts[-1], self._one), note, self._zero) if self._repeats else self._zero

    def _unrivalled(self, value: Node, rivals: Iterable["_PendingEventWriter"]) -> Node:
        """Return the value with a check that none of these events is due."""
        for rival in rivals:
            message = (
                f"<event> `{self._event.name}` and <event> `{rival._event.name}` are due together, and their order "
                "may matter: give each a different <priority>, or merge them"
            )
            value = terms.ensured(rival._span, negated(rival._is_due), value, message)
        return value


def _update(variable: Name, value: Node) -> syntax.Update | None:
    """Return `x = value`, as `x += 1` if it has that form, or None if it changes nothing."""
    match value:
        case Infix(ops=("+" | "-" as op,), operands=(first, amount)) if terms.is_same(first, variable):
            return syntax.Update(variable.span, variable, (), f"{op}=", amount)
    return None if terms.is_same(value, variable) else syntax.Update(variable.span, variable, (), "=", value)
