"""Which events can get in each other's way, and so need SBML's queue of events."""

import math
from collections.abc import Iterator, Sequence

from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.events import FIRST, SbmlEvent
from cosimla_dsl.languages.sbml.namespace import Namespace

_SAME_TIME = 1e-9  # fixed times that differ by a larger share are surely two instants


class Queue:
    """Events that may be due together and affect each other, with the highest priority first."""

    def __init__(self, events: Sequence[SbmlEvent], namespace: Namespace) -> None:
        self.events = sorted(events, key=lambda event: -(event.priority or 0))
        self._reads = namespace.reads
        self.changed = {variable for event in events for variable in event.values}

    def is_disturbed(self, event: SbmlEvent) -> bool:
        """Whether another event may change this event's trigger."""
        reads = self._reads(event.trigger)
        return any(not reads.isdisjoint(other.values) for other in self.events if other is not event)

    def rivals(self, event: SbmlEvent) -> Iterator[SbmlEvent]:
        """Yield the later events whose order with this one SBML leaves open, though it may matter."""
        for other in self.events[self.events.index(event) + 1 :]:
            has_order = None not in (event.priority, other.priority) and event.priority != other.priority
            if not (has_order or event.priority == FIRST) and (
                self._affects(event, other) or self._affects(other, event)
            ):
                yield other

    def _affects(self, a: SbmlEvent, b: SbmlEvent) -> bool:
        """Whether firing `a` before `b` may change the outcome."""
        if any(key in b.values and not _is_same_number(value, b.values[key]) for key, value in a.values.items()):
            return True
        inputs = [*([] if b.reads_when_triggered else b.values.values()), *([] if b.persistent else [b.trigger])]
        inputs += [each.trigger for each in self.events if each not in (a, b)]
        return not self._reads(*inputs).isdisjoint(a.values)


def queues_of(events: Sequence[SbmlEvent], namespace: Namespace) -> list[Queue]:
    """Divide the events into queues. First come the events at fixed times that meet no other, each by itself."""
    alone = [
        event
        for group in _groups(events, namespace)
        for event in group
        if event.fixed and not any(_may_meet(event, other, namespace) for other in group if other is not event)
    ]
    others = _groups([event for event in events if event not in alone], namespace)
    return [Queue(group, namespace) for group in (*([event] for event in alone), *others)]


def _groups(events: Sequence[SbmlEvent], namespace: Namespace) -> Iterator[list[SbmlEvent]]:
    """Yield the connected sets of events. Two are linked if one sets a variable that the other reads or sets."""
    used = {
        event: namespace.reads(event.trigger, *event.values.values(), *filter(None, [event.delay])) | {*event.values}
        for event in events
    }

    def linked(a: SbmlEvent) -> list[SbmlEvent]:
        return [b for b in events if not (used[a].isdisjoint(b.values) and used[b].isdisjoint(a.values))]

    left = list(events)
    while left:
        found = set(syntax.reachable(left[:1], linked))
        yield [event for event in left if event in found]
        left = [event for event in left if event not in found]


def _may_meet(event: SbmlEvent, other: SbmlEvent, namespace: Namespace) -> bool:
    """Whether, at the fixed time of an event, another may be triggered or come due by itself."""
    assert event.fixed
    time = terms.value_of(event.fixed.time)
    if other.fixed:
        other_time = terms.value_of(other.fixed.time)
        if time is None or other_time is None:
            return True
        return event.fixed.is_strict == other.fixed.is_strict and math.isclose(time, other_time, rel_tol=_SAME_TIME)
    return bool(other.delay) or namespace.reads_time(other.trigger) or not (time or other.held_before_start)


def _is_same_number(a: syntax.Node, b: syntax.Node) -> bool:
    return isinstance(a, syntax.Literal) and a.value == terms.value_of(b)
