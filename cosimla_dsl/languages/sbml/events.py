"""An SBML event with no delay: when it fires, and what it sets."""

from dataclasses import dataclass

from cosimla_dsl.errors import Span
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.quantities import Quantities
from cosimla_dsl.languages.sbml.reader import Element, File, target
from cosimla_dsl.languages.syntax import Node


@dataclass(frozen=True, eq=False)
class SbmlEvent:
    """An event with no delay. It becomes due when its trigger turns from false to true."""

    name: str
    span: Span
    trigger: Node
    values: dict[str, Node]  # by variable
    priority: float | None
    held_before_start: bool  # the trigger counts as true before time 0, so it cannot fire at the start
    persistent: bool  # it stays due if another event makes its trigger false again
    reads_when_triggered: bool  # its values are computed when it becomes due, and not when it fires

    @classmethod
    def read(cls, element: Element, file: File, quantities: Quantities) -> "SbmlEvent":
        if element.isSetDelay() and terms.value_of(quantities.formula(element.getDelay())) != 0:
            hint = "delete it; if the trigger is a fixed time, add the delay to that time"
            raise file.refusal(element.getDelay(), "is not supported: an event must act at once", hint)
        if (trigger := element.getTrigger()) is None:
            raise file.refusal(element, "has no <trigger>", "give it one, or delete it")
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
            name=element.getId() or f"event_on_line_{file.span(element).line}",
            span=file.span(element),
            trigger=terms.as_condition(quantities.formula(trigger)),
            values=dict(map(quantities.assigned, assignments)),
            priority=priority,
            held_before_start=is_level_2 or trigger.getInitialValue(),
            persistent=is_level_2 or trigger.getPersistent(),
            reads_when_triggered=element.getUseValuesFromTriggerTime(),
        )
