"""Translate an SBML model to the statements of a .chain file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import instant, terms
from cosimla_dsl.languages.sbml.constraints import define_constraints
from cosimla_dsl.languages.sbml.events import SbmlEvent
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.sbml.quantities import Alarm, Quantities
from cosimla_dsl.languages.sbml.reactions import Reaction
from cosimla_dsl.languages.sbml.reader import File
from cosimla_dsl.languages.syntax import Literal, Name, Node


class SbmlTranslation:
    """The header, statements and warnings of the chain that an SBML model stands for."""

    def __init__(self, file: File) -> None:
        model, span = file.model, file.span(file.model)
        quantities = Quantities(file)
        reactions = [Reaction.read(each, quantities) for each in model.getListOfReactions()]
        self.reactions = reactions
        define_constraints(file, quantities)
        events = [SbmlEvent.read(each, file, quantities) for each in model.getListOfEvents()]
        namespace, alarms = quantities.namespace, list(quantities.alarms.values())
        if not namespace.variables:
            raise file.refusal(model, "has no species that can change", "add one that is neither boundary nor constant")
        name = Name(span, model.getId() or PurePath(span.source.name).stem)
        self.header = syntax.Header(span, "gsmp" if alarms else "ctmc", name)
        namespace.refuse_cycles(self.header)

        given = _initial_state(namespace)
        namespace.refuse_cycles(self.header)  # now also among the initial values
        initial = instant.after_first_events(given, events, namespace)
        states = [replace(state, initial=initial[variable]) for variable, state in namespace.variables.items()]
        rules = [rule for reaction in reactions for rule in reaction.rules(file, quantities)]
        rules += _alarm_rules(alarms, namespace)
        self.written_rules = [*rules, *map(_shown, events)]
        rules = [instant.with_events(rule, events, namespace) for rule in rules]

        params = [each for each in namespace.definitions.values() if each.keyword == "param"]
        lets = [each for each in namespace.definitions.values() if each.keyword == "let"]
        self.statements: tuple[Node, ...] = (*params, *states, *lets, *rules)
        self.species = quantities.species
        self.warnings = tuple(file.warnings())
        self.namespace = namespace
        flags = {alarm.flag.text for alarm in alarms}
        # The variables that a reaction or another event may change in the very instant in which an event sets them.
        on_state = [each for each in events if namespace.reads(each.trigger) & (given.keys() - flags)]
        moved = {variable for reaction in reactions for variable in reaction.gains}
        self.reset_at_once = {
            variable
            for event in on_state
            for variable in event.values
            if variable in moved or any(variable in other.values for other in events if other is not event)
        }


def _shown(event: SbmlEvent) -> syntax.Rule:
    """Return an event in the form of a rule, for a diagram. In the chain it is a part of the rules that set it off."""
    span = event.span
    updates = tuple(syntax.Update(span, Name(span, name), (), "=", value) for name, value in event.values.items())
    return syntax.Rule(span, Name(span, event.name), (), None, Name(span, "as soon as"), event.trigger, (), updates)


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
    for param in params:
        namespace.define("param", param.name, namespace.substituted(param.value, starts))
    initial = {variable: namespace.substituted(value, starts) for variable, value in given.items()}
    for variable, start in starts.items():
        if isinstance(start, Name):
            initial[variable] = namespace.define("let", start, initial[variable])
    return initial


def _alarm_rules(alarms: Sequence[Alarm], namespace: Namespace) -> Iterator[syntax.Rule]:
    """Yield a clocked rule for each fixed time.

    It also sets the flags of all times that equal its own, so that their events are simultaneous.
    """
    for flag, time in alarms:
        span = flag.span
        if not namespace.reads(time) <= namespace.definitions.keys():
            hint = "compare it with a number or a constant parameter"
            raise CosimlaError(f"{span.text}> compares the time with a value that changes", span, hint)
        updates = [syntax.Update(span, flag, (), "=", Literal(span, True))]
        for other in alarms:
            together = terms.compared("==", other.time, time)
            if other.flag is not flag and terms.value_of(together) is not False:
                updates.append(syntax.Update(span, other.flag, (), "=", terms.any_of(span, [other.flag, together])))
        wait = time if (terms.value_of(time) or 0) > 0 else terms.call("max", time, Literal(span, 0))
        name = Name(span, namespace.fresh(flag.text.replace("_passed", "")))
        clock = syntax.Clock(span, wait)
        yield syntax.Rule(span, name, (), terms.negated(flag), Name(span, "after"), clock, (), tuple(updates))
