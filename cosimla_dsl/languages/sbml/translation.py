"""Translate an SBML model to the statements of a .chain file."""

from dataclasses import replace
from pathlib import PurePath

from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml.constraints import define_constraints
from cosimla_dsl.languages.sbml.event_rules import as_one_rule, rules_of
from cosimla_dsl.languages.sbml.events import SbmlEvent, on_variables, rounding_warnings, without_fixed_delay
from cosimla_dsl.languages.sbml.namespace import TIME, Namespace
from cosimla_dsl.languages.sbml.quantities import Quantities
from cosimla_dsl.languages.sbml.queues import queues_of
from cosimla_dsl.languages.sbml.reactions import Reaction
from cosimla_dsl.languages.sbml.reader import File
from cosimla_dsl.languages.syntax import Literal, Name, Node


class SbmlTranslation:
    """The header, statements and warnings of the chain that an SBML model stands for.

    With `by_clocks`, events that can be due together fire in steps of their own, and not as `now` rules.
    """

    def __init__(self, file: File, by_clocks: bool = False) -> None:
        model, span = file.model, file.span(file.model)
        quantities = Quantities(file)
        reactions = [Reaction.read(each, quantities) for each in model.getListOfReactions()]
        self.reactions = reactions
        define_constraints(file, quantities)
        events = [SbmlEvent.read(each, file, quantities) for each in model.getListOfEvents()]
        namespace = quantities.namespace
        if not namespace.variables:
            raise file.refusal(model, "has no species that can change", "add one that is neither boundary nor constant")
        name = Name(span, model.getId() or PurePath(span.source.name).stem)
        header = syntax.Header(span, "ctmc", name)
        namespace.refuse_cycles(header)

        events = on_variables(events, quantities)
        initial = _initial_state(namespace)
        namespace.refuse_cycles(header)  # now also among the initial values
        for variable, value in initial.items():
            namespace.variables[variable] = replace(namespace.variables[variable], initial=value)
        rules = [rule for reaction in reactions for rule in reaction.rules(file, quantities)]
        # For a diagram: each event as one rule, and none of the variables that keep track of events.
        self.as_written = (*namespace.variables.values(), *rules, *(as_one_rule(each, namespace) for each in events))
        queues = queues_of([part for each in events for part in without_fixed_delay(each, namespace)], namespace)
        rules += [rule for queue in queues for rule in rules_of(queue, initial, namespace, by_clocks)]
        self.longest_queue = max((len(queue.events) for queue in queues), default=0)
        self.header = replace(header, kind="gsmp") if any(rule.keyword.text == "after" for rule in rules) else header

        params = [each for each in namespace.definitions.values() if each.keyword == "param"]
        lets = [each for each in namespace.definitions.values() if each.keyword == "let"]
        self.statements: tuple[Node, ...] = (*params, *namespace.variables.values(), *lets, *rules)
        self.species = quantities.species
        self.warnings = (*file.warnings(), *rounding_warnings(events))
        self.namespace = namespace
        # The variables that a reaction or another event may change in the very instant in which an event sets them.
        on_state = [each for each in events if not each.delay and namespace.reads(each.trigger) & initial.keys()]
        moved = {variable for reaction in reactions for variable in reaction.gains}
        self.reset_at_once = {
            variable
            for event in on_state
            for variable in event.values
            if variable in moved or any(variable in other.values for other in events if other is not event)
        }


def _initial_state(namespace: Namespace) -> dict[str, Node]:
    """Return each variable's value at time 0, and put it for the variable in parameters and other initial values."""
    given = {variable: state.initial for variable, state in namespace.variables.items() if state.initial}
    params = [each for each in namespace.definitions.values() if each.keyword == "param"]
    used = namespace.reads(*given.values(), *(each.value for each in params))
    starts = {
        variable: value if isinstance(value, Literal) else Name(value.span, namespace.fresh(f"{variable}_at_start"))
        for variable, value in given.items()
        if variable in used
    }
    if timed := [each for each in (*given.values(), *(param.value for param in params)) if namespace.reads_time(each)]:
        starts[TIME] = Literal(timed[0].span, 0)
    for param in params:
        namespace.define("param", param.name, namespace.substituted(param.value, starts))
    initial = {variable: namespace.substituted(value, starts) for variable, value in given.items()}
    for variable, start in starts.items():
        if isinstance(start, Name):
            initial[variable] = namespace.define("let", start, initial[variable])
    return initial
