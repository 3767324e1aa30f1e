"""All that events do in one instant, written as a function of the state before it.

This is SBML's queue of events, run on expressions. The result goes into the updates of the rule that set the events
off. So the chain needs no extra state to remember triggers, and stays a `ctmc` that can be solved exactly.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from cosimla_dsl.ir import limits
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.events import SbmlEvent
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.sbml.terms import all_of, any_of, chosen, negated
from cosimla_dsl.languages.syntax import Literal, Name, Node

State = Mapping[str, Node]  # the variables that have changed, and their values
# Each event that one step may set off adds a turn, and each turn nests the updates about ten levels deeper.
_MOST_EVENTS = 16


def with_events(rule: syntax.Rule, events: Sequence[SbmlEvent], namespace: Namespace) -> syntax.Rule:
    """Return the rule with updates that include those of the events that it sets off."""
    updates = syntax.only(syntax.Update, rule.updates)
    changed = {
        each.target.text: each.value if each.op == "=" else terms.infix(each.op[0], each.target, each.value)
        for each in updates
    }
    involved = _set_off(changed, events, namespace)
    before = {event: event.trigger for event in involved}
    final = _Instant(rule.name.text, changed, before, namespace).run()
    kept = [each for each in updates if each.target.text not in final]
    added = [syntax.Update(rule.span, Name(rule.span, variable), (), "=", value) for variable, value in final.items()]
    return replace(rule, updates=(*kept, *added))


def after_first_events(initial: State, events: Sequence[SbmlEvent], namespace: Namespace) -> State:
    """Return the initial state once the events of time 0 have fired."""
    at_start = {event: namespace.substituted(event.trigger, initial) for event in events}
    first = [each for each in events if not each.held_before_start and terms.value_of(at_start[each]) is not False]
    involved = _set_off((), events, namespace, first)
    before = {each: at_start[each] if each.held_before_start else Literal(each.span, False) for each in involved}
    return {**initial, **_Instant("start", initial, before, namespace).run()}


def _set_off(
    changed: Collection[str], events: Sequence[SbmlEvent], namespace: Namespace, first: Sequence[SbmlEvent] = ()
) -> list[SbmlEvent]:
    """Return the events that may fire once these variables change or `first` fire, highest priority first."""
    found = list(first)
    while True:
        touched = {*changed, *(variable for event in found for variable in event.values)}
        more = [each for each in events if each not in found and touched & namespace.reads(each.trigger)]
        if not more:
            return sorted(found, key=lambda event: -(event.priority or 0))
        found += more
        if len(found) > _MOST_EVENTS:
            raise limits.exceeded("one step may set off too many <event>s", _MOST_EVENTS, found[-1].span)


class _Instant:
    """Runs the queue of events symbolically, from `state`.

    `before` has each event's trigger as it was before the step that led to `state`.
    """

    def __init__(self, stem: str, state: State, before: Mapping[SbmlEvent, Node], namespace: Namespace) -> None:
        self._stem, self._namespace, self._state = stem, namespace, dict(state)
        self._events = list(before)
        self._turn = 0
        self._holds = {event: self._trigger(event) for event in before}
        self._due = {
            event: self._named(f"{event.name}_due", all_of(event.span, [self._holds[event], negated(before[event])]))
            for event in before
        }
        self._saved = {event: self._values(event) for event in before}
        self._faults: dict[str, list[Node]] = defaultdict(list)  # for each error, the conditions that raise it

    def run(self) -> State:
        """Return the final value of each variable that an event sets."""
        if any(map(self._is_disturbed, self._events)):
            self._cascade()
        else:
            self._note_ties()
            for event in self._events:
                self._fire({event: self._due[event]})
        final = {variable: self._state[variable] for event in self._events for variable in event.values}
        # Each variable carries the checks, since a query that needs only some of them leaves the others out.
        for message, causes in self._faults.items():
            span = causes[0].span
            is_sound = self._named("sound", negated(any_of(span, causes)))
            final = {key: terms.ensured(span, is_sound, value, message) for key, value in final.items()}
        return final

    def _named(self, stem: str, value: Node) -> Node:
        return self._namespace.named(f"{self._stem}_{stem}" + (f"_{self._turn}" if self._turn else ""), value)

    def _trigger(self, event: SbmlEvent) -> Node:
        return self._named(f"{event.name}_holds", self._namespace.substituted(event.trigger, self._state))

    def _values(self, event: SbmlEvent) -> dict[str, Node]:
        return {key: self._namespace.substituted(value, self._state) for key, value in event.values.items()}

    def _cascade(self) -> None:
        """Run one turn for each event.

        In a turn the first event that is due fires, and the triggers are tested again.
        """
        for _ in self._events:
            self._note_ties()
            fires = {}
            for place, event in enumerate(self._events):
                is_next = negated(any_of(event.span, [self._due[other] for other in self._events[:place]]))
                fires[event] = self._named(f"{event.name}_fires", all_of(event.span, [self._due[event], is_next]))
            self._fire(fires)
            for event in self._events:
                self._test_again(event, waits=all_of(event.span, [self._due[event], negated(fires[event])]))
        for event, due in self._due.items():
            self._faults[_again(event)].append(due)

    def _fire(self, fires: Mapping[SbmlEvent, Node]) -> None:
        """Apply, as one turn, the assignments of the event whose condition holds. At most one condition does."""
        self._turn += 1
        changed: dict[str, Node] = {}
        for event, condition in fires.items():
            for key, value in (self._saved[event] if event.reads_when_triggered else self._values(event)).items():
                otherwise = changed.get(key) or self._state.get(key) or Name(event.span, key)
                changed[key] = chosen(condition, value, otherwise)
        self._state |= {key: self._named(key, value) for key, value in changed.items()}

    def _test_again(self, event: SbmlEvent, waits: Node) -> None:
        """Update whether an event is due after a turn. `waits` holds if it was due and has not fired."""
        span, stem = event.span, event.name
        if self._is_disturbed(event):
            holds = self._trigger(event)
            rises = self._named(f"{stem}_rises", all_of(span, [holds, negated(self._holds[event])]))
            if event.persistent:
                self._faults[_again(event)].append(all_of(span, [waits, rises]))
            waits = any_of(span, [waits if event.persistent else all_of(span, [waits, holds]), rises])
            self._holds[event] = holds
            self._saved[event] = {
                key: self._named(f"{stem}_{key}", chosen(rises, value, self._saved[event][key]))
                for key, value in self._values(event).items()
            }
        self._due[event] = self._named(f"{stem}_due", waits)

    def _is_disturbed(self, event: SbmlEvent) -> bool:
        """Whether another event may change this event's trigger."""
        reads = self._namespace.reads(event.trigger)
        return any(not reads.isdisjoint(other.values) for other in self._events if other is not event)

    def _note_ties(self) -> None:
        """Add a fault for two events that are due together, if SBML leaves their order open and it may matter."""
        for a, b in combinations(self._events, 2):
            is_ordered = None not in (a.priority, b.priority) and a.priority != b.priority
            if not is_ordered and (self._affects(a, b) or self._affects(b, a)):
                message = (
                    f"<event> `{a.name}` and <event> `{b.name}` are due together, and their order may matter: "
                    "give each a different <priority>, or merge them"
                )
                self._faults[message].append(all_of(b.span, [self._due[a], self._due[b]]))

    def _affects(self, a: SbmlEvent, b: SbmlEvent) -> bool:
        """Whether firing `a` before `b` may change the outcome."""
        reads = self._namespace.reads
        if any(key in b.values and not _is_same_number(value, b.values[key]) for key, value in a.values.items()):
            return True
        inputs = [*([] if b.reads_when_triggered else b.values.values()), *([] if b.persistent else [b.trigger])]
        cascades = any(reads(each.trigger) & a.values.keys() for each in self._events if each not in (a, b))
        return cascades or not reads(*inputs).isdisjoint(a.values)


def _is_same_number(a: Node, b: Node) -> bool:
    return isinstance(a, Literal) and a.value == terms.value_of(b)


def _again(event: SbmlEvent) -> str:
    return f"events set each other off again and again in one instant: change the <trigger> of <event> `{event.name}`"
