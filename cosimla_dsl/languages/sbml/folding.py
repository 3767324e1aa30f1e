"""Whether a model's events can be folded into its reactions, or must fire in steps of their own."""

from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.cascades.composition import IF_NOT_SETTLED, MUST_DISABLE
from cosimla_dsl.ir.interpret import transitions
from cosimla_dsl.ir.time_use import reads_time, rule_expressions

_TERMS_TO_TRY = 500_000  # evaluated in the search for a long cascade, which take about a second
_GO_ON = "events keep setting each other off at one instant, more often than a step has room for"
_IN_OWN_STEPS = (
    "if they do come to an end, give one of them a <delay> that is a parameter with the value 0, which makes each "
    "firing a step of its own; if not, change a trigger, so that they do not undo each other"
)


def has_room(model: ir.Model) -> bool | None:
    """Whether every step from a reachable state has room for all the firings that follow it.

    None means that a short search has neither found a step without room, nor seen all the states.
    """
    if model.has_clocks or any(rule.at or reads_time(*rule_expressions(rule)) for rule in model.rules):
        return None
    terms = sum(1 for rule in model.rules for _ in ir.walk(*rule_expressions(rule)))
    stack, seen = [model.initial], {model.initial}
    for _ in range(_TERMS_TO_TRY // max(terms, 1)):
        try:
            new = {target for _, target, _ in transitions(model, stack.pop())} - seen
        except CosimlaError as error:  # any other is raised again if a run gets there
            return False if error.hint == _IN_OWN_STEPS else None
        seen |= new
        stack += sorted(new)
        if not stack:
            return True
    return None


def in_terms_of_events(rule: ir.Rule) -> ir.Rule:
    """Reword the checks that the `now` rules have come to rest, which stand around a rule's first update."""

    def reworded(value: ir.Expr) -> ir.Expr:
        if isinstance(value, ir.Require) and value.hint in (IF_NOT_SETTLED, MUST_DISABLE):
            return replace(value, value=reworded(value.value), message=_GO_ON, hint=_IN_OWN_STEPS)
        return value

    first = [replace(update, value=reworded(update.value)) for update in rule.updates[:1]]
    return replace(rule, updates=(*first, *rule.updates[1:]))
