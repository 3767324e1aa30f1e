"""The diagram of a small chain: its reachable states, and the transitions between them."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

from cosimla_dsl import ir
from cosimla_dsl.ir import interpret
from cosimla_dsl.ir.solutions import boxes_where
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.printer import Printer
from cosimla_dsl.output.drawing.diagram import Diagram, Edge

# Beyond these, a reader learns more from the variables and rules.
_MOST_STATES, _MOST_TRANSITIONS, _MOST_VARIABLES = 30, 100, 12
_MOST_OUTCOMES = 2000  # of the draws in one state, which the interpreter lists in some hundredths of a second
_TAIL = 1e-300  # the probability of the draws that are left out

# For a source and a target, the rate or probability by the position of each rule that leads from one to the other.
Transitions = dict[tuple[ir.State, ir.State], dict[int, float]]


def state_diagram(program: syntax.ParsedProgram, model: ir.Model) -> Diagram | None:
    """Return the diagram of the reachable states, or None if they are too many or would not show the model.

    States cannot show rules that depend on time, rules or events that fire at once, or several clocks of one rule.
    """
    written = {rule.name.text: rule for rule in program.all(syntax.Rule)}
    if not all(map(_is_a_transition, written.values())) or len(model.variables) > _MOST_VARIABLES or varies(model):
        return None
    starts = list(itertools.islice(_initial_states(model), _MOST_STATES + 1))
    try:
        transitions = _explored(model, starts)
    except interpret.Fault:  # a run reports it, if its queries lead to that state; the rules can be drawn all the same
        return None
    if transitions is None:
        return None

    diagram = Diagram(_legend(model))
    states = dict.fromkeys([*starts, *(target for _, target in transitions)])
    nodes = {state: diagram.add("initial" if state in starts else "plain", _values(model, state)) for state in states}
    printer = Printer(program)
    for (source, target), weights in transitions.items():
        label = []
        for position, weight in weights.items():
            rule = model.rules[position]
            if rule.clock:
                share = weight / interpret.weights(model, source)[position]
                chance = "" if _number(share) == "1" else f", with probability {_number(share)}"
                label += [rule.name, printer.timing(written[rule.name.partition("[")[0]]) + chance]
            else:
                label.append(f"{rule.name}: {_number(weight)}")
        diagram.edges.append(Edge(nodes[source], nodes[target], label))
    return diagram


def _is_a_transition(rule: syntax.Rule) -> bool:
    """Whether an arrow between two states can say when the rule fires."""
    if isinstance(rule.weight, syntax.Clock):
        return not rule.each and not rule.weight.copies
    return rule.keyword.text in ("rate", "prob", "weight")


def _number(weight: float) -> str:
    """Write four digits, or up to twelve where four would make a probability such as 0.99999 look certain."""
    return f"{weight:.12g}" if f"{weight:.4g}" == "1" else f"{weight:.4g}"


def _legend(model: ir.Model) -> str:
    number = "its rate" if model.continuous else "its probability"
    clock = " or its clock" if model.has_clocks else ""
    return f"The states of the chain. A double border marks a start, and each arrow has a rule with {number}{clock}."


def _values(model: ir.Model, state: ir.State) -> list[str]:
    """Return `name = value` for each variable, or only the value of a lone variable whose values have names."""
    pairs = [(each.name, each.labels.get(code, code)) for each, code in zip(model.variables, state, strict=True)]
    if len(pairs) == 1 and isinstance(name := pairs[0][1], str) and name not in ("false", "true"):
        return [name]
    return [f"{name} = {value}" for name, value in pairs]


def _initial_states(model: ir.Model) -> Iterator[ir.State]:
    if not model.initial_set:
        yield model.initial
        return
    for box in boxes_where(model, model.initial_set, model.initial_set.span):
        # `product` lists each range in full, so a wide one is cut to a length that is still too many.
        yield from itertools.product(*(range(int(low), int(high) + 1)[: _MOST_STATES + 1] for low, high in box))


def _explored(model: ir.Model, starts: list[ir.State]) -> Transitions | None:
    """Return the transitions that can be reached, in breadth-first order, or None if there are too many to draw."""
    transitions: Transitions = defaultdict(lambda: defaultdict(float))
    states = list(starts)
    for source in states:
        outcomes = list(itertools.islice(interpret.each_transition(model, source, _TAIL), _MOST_OUTCOMES + 1))
        if len(outcomes) > _MOST_OUTCOMES:
            return None
        total = sum(weight for _, _, weight in outcomes) if model.weights == "weight" else 1.0
        for rule, target, weight in outcomes:
            transitions[source, target][rule] += weight / total
        states += dict.fromkeys(target for _, target, _ in outcomes if target not in states)
        if len(states) > _MOST_STATES or sum(map(len, transitions.values())) > _MOST_TRANSITIONS:
            return None
    return transitions
