"""Parameters and state variables, from syntax to IR."""

import math
from collections.abc import Mapping, Sequence

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span, UsageError
from cosimla_dsl.ir import Type, limits
from cosimla_dsl.ir.arithmetic import show
from cosimla_dsl.ir.graph import PARAM, type_of
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import values
from cosimla_dsl.languages.checking.expressions import ExpressionChecker
from cosimla_dsl.languages.checking.values import Array, Named, Value


def element_name(name: str, indices: Sequence[int]) -> str:
    return f"{name}{list(indices)}" if indices else name


def declare_param(
    model: ExpressionChecker, node: syntax.Definition, elements: Mapping[tuple[int, ...], syntax.Node]
) -> object:
    """Give each number of a parameter a node, and return the numbers. `elements` replace some of them."""
    graph, span = model.graph, node.value.span
    unused = dict(elements)

    def declare(value: Value, indices: tuple[int, ...]) -> tuple[Value, object]:
        if isinstance(value, Array):
            graph.spend(len(value.items), span)
            pairs = [declare(item, (*indices, place)) for place, item in enumerate(value.items, 1)]
            return Array(tuple(pair[0] for pair in pairs)), [pair[1] for pair in pairs]
        if isinstance(value, Named):
            raise CosimlaError("a parameter is a number or a list of them", span, "for a named value, use `let`")
        if indices in unused:
            value = model.number(unused.pop(indices), {})
        name = element_name(node.name.text, indices)
        expr = graph.net(model.only(value, 0, "a parameter", span))
        number = graph.constants.value(expr)
        if math.isinf(number) and graph.constants.overflowed:
            raise graph.constants.fault(f"the parameter `{name}` is too large for a real", span, number)
        definition = expr if graph.needs(expr) & PARAM else None
        return ir.Param(type_of(number), name, number, definition, span=node.name.span), number

    model.globals[node.name.text], numbers = declare(model.value(node.value, {}), ())
    for indices in unused:
        what = values.kind(model.globals[node.name.text])
        raise UsageError(f"there is no `{element_name(node.name.text, indices)}` to set: the parameter is {what}")
    return numbers


def declare_state(model: ExpressionChecker, node: syntax.State) -> None:
    """Add a variable for each element that the statement declares.

    With no `init`, it starts at its first named value, or else its lower bound, its upper bound, or 0.
    """
    low, high, labels = _domain(model, node.domain)
    default = next(iter(labels), next((end for end in (low, high) if end is not None), 0))
    initial = model.value(node.initial, {}) if node.initial else None
    names = frozenset(labels.values()) if isinstance(node.domain, syntax.Choices) else None
    var_type = Type.BOOL if isinstance(node.domain, syntax.Boolean) else Type.INT

    def declare(slot: syntax.Slot, sizes: Sequence[int], indices: tuple[int, ...], start: Value | None) -> Value:
        if sizes:
            starts = start.items if isinstance(start, Array) else [start] * sizes[0]
            return Array(tuple([declare(slot, sizes[1:], (*indices, i), item) for i, item in enumerate(starts, 1)]))
        name = element_name(slot.name.text, indices)
        code = _initial_code(model, start, names, node.initial.span) if start and node.initial else default
        if (low is not None and code < low) or (high is not None and code > high):
            domain = "..".join("" if end is None else show(end) for end in (low, high))
            message = f"the initial value {code} of `{name}` is outside its domain {domain}"
            raise CosimlaError(message, (node.initial or node).span)
        var = ir.Var(var_type, len(model.variables))
        model.variables.append(ir.Variable(name, low, high, code, labels, slot.span))
        return Named(var, names) if names else var

    for slot in node.slots:
        sizes = _sizes(model, slot)
        if isinstance(initial, Array) and node.initial and initial.shape != sizes:
            needed = f"one value, or a list of {' by '.join(map(str, sizes))}" if sizes else "one value"
            message = f"`init` is {values.kind(initial)}, but `{slot.name.text}` needs {needed}"
            raise CosimlaError(message, node.initial.span)
        model.globals[slot.name.text] = declare(slot, sizes, (), initial)


def _domain(model: ExpressionChecker, domain: syntax.Node) -> tuple[int | None, int | None, dict[int, str]]:
    """Return a domain's lower and upper bounds (None if there is none), and the names of its values by code."""
    if isinstance(domain, syntax.Choices):
        labels = {model.names.codes[name.text]: name.text for name in domain.names}
        return min(labels), max(labels), labels
    if not isinstance(domain, syntax.Interval):
        return 0, 1, {0: "false", 1: "true"}
    low, high = (model.whole(end, {}, "a bound") if end else None for end in (domain.low, domain.high))
    if low is not None and high is not None and low > high:
        raise CosimlaError(f"the domain {low}..{high} is empty", domain.span)
    return low, high, {}


def _sizes(model: ExpressionChecker, slot: syntax.Slot) -> tuple[int, ...]:
    sizes = tuple(model.whole(size, {}, "the size of an array") for size in slot.sizes)
    if sizes and min(sizes) < 0:
        raise CosimlaError(f"the size of an array cannot be negative, but it is {min(sizes)}", slot.span)
    if len(sizes) > limits.NESTING // 4:
        raise limits.too_deep(slot.span)
    if len(model.variables) + math.prod(max(size, 1) for size in sizes) > limits.VARIABLES:
        raise limits.exceeded("the model has too many state variables", limits.VARIABLES, slot.span)
    return sizes


def _initial_code(model: ExpressionChecker, value: Value, names: frozenset[str] | None, span: Span) -> int:
    if names is None:
        return model.fixed(values.as_number(value, span), "an initial value", span)
    if isinstance(value, Named):
        code = model.fixed(value.code, "an initial value", span)
        if any(model.names.codes[name] == code for name in names & value.names):
            return code
    raise CosimlaError(f"the initial value must be one of {', '.join(sorted(names))}", span)
