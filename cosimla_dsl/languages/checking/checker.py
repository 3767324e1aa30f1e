"""A program's syntax to its IR: names, then parameters, variables, rules, sets and queries."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.graph import COMPARISONS, MEASURE, ORIGIN, STATE
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import slips, values
from cosimla_dsl.languages.checking.declarations import declare_param, declare_state
from cosimla_dsl.languages.checking.endings import with_hints
from cosimla_dsl.languages.checking.expressions import OPERATORS, QUERY, ExpressionChecker
from cosimla_dsl.languages.checking.functions import builtins
from cosimla_dsl.languages.checking.kinks import at_kinks
from cosimla_dsl.languages.checking.names import Names
from cosimla_dsl.languages.checking.rules import declare_rules, kind_of_weights
from cosimla_dsl.languages.checking.values import Value

_JUMPS = COMPARISONS | {Op.FLOOR, Op.CEIL, Op.FLOORDIV, Op.MOD, Op.CHOOSE, Op.PICK}


@slips.blaming_comments()
def check(program: syntax.Program) -> ir.Model:
    names = Names(program, builtins())
    model = ExpressionChecker(names, builtins())
    weights = kind_of_weights(program)

    params = {}
    for name in names.order:
        if names.definitions[name].keyword == "param":
            params[name] = declare_param(model, names.definitions[name], program.elements.get(name, {}))
    for state in program.all(syntax.State):
        declare_state(model, state)
    if not model.variables:
        raise CosimlaError("the model has no state", program.header.span, "declare a variable: `state n in 0..`")
    declare_rules(model, program)
    regions = _regions(model, program)
    _check_unused(model)

    checked = ir.Model(
        name=program.header.name.text,
        weights=weights,
        params={name: params[name] for name in names.definitions if name in params},
        variables=tuple(model.variables),
        rules=tuple(model.rules),
        queries=_queries(model, program.asked),
        truncation=regions.get("truncation"),
        regeneration=regions.get("regeneration"),
        tilt_until=regions.get("tilt until"),
    )
    return replace(checked, warnings=tuple(dict.fromkeys(_warnings(program, model, checked))))


def _warnings(program: syntax.Program, model: ExpressionChecker, checked: ir.Model) -> Iterator[str]:
    yield from program.warnings
    yield from slips.swapped_signs(program)
    yield from slips.divided_by_comments(program, model.globals)
    for param, quantity in model.differentiated:
        # The arguments of the means, and the constants in the arithmetic on them.
        parts = [part for node in model.graph.above_measures(quantity) for part in node.operands]
        yield from at_kinks(checked, param, [part for part in parts if not model.graph.needs(part) & MEASURE])


def _regions(model: ExpressionChecker, program: syntax.Program) -> dict[str, Expr]:
    found: dict[str, Expr] = {}
    for node in program.all(syntax.Region):
        if node.keyword in found:
            raise CosimlaError(
                f"a model has only one `{node.keyword}`", node.span, "join conditions with `and` or `or`"
            )
        allowed = STATE | ORIGIN if node.keyword == "tilt until" else STATE
        condition = model.condition(node.condition, {})
        found[node.keyword] = model.only(condition, allowed, f"`{node.keyword}`", node.condition.span)
    return found


def _check_unused(model: ExpressionChecker) -> None:
    """Find type errors in definitions that nothing has asked for yet. A fault there does no harm."""
    for name in model.names.order:
        definition = model.names.definitions[name]
        if definition.formals is None:
            with contextlib.suppress(Fault):
                value = model.lookup(definition.name)
                if definition.keyword == "reward":
                    values.as_number(value, definition.value.span)


def _queries(model: ExpressionChecker, asked: tuple[str, ...]) -> tuple[ir.Query, ...]:
    names = model.names
    answers: dict[str, Expr] = {}
    for name in names.with_references(asked):
        node = names.queries[name]
        scope: dict[str, Value] = {}
        for reference in names.references[name]:
            _check_unambiguous(model, reference)
            scope[QUERY + reference.text] = answers[reference.text]
        value = model.number(node.value, scope)
        _check_query(model, node, value)
        answers[name] = with_hints(model, node, value)
    return tuple(
        ir.Query(name, answers[name], names.queries[name].span, _bound(model, names.queries[name])) for name in asked
    )


def _check_unambiguous(model: ExpressionChecker, name: syntax.Name) -> None:
    other = model.globals.get(name.text)
    if other and all(isinstance(leaf, Expr) and not model.graph.needs(leaf) & STATE for leaf in values.leaves(other)):
        raise CosimlaError(f"`{name.text}` is ambiguous: it is both a query and a constant", name.span, "rename one")


def _check_query(model: ExpressionChecker, node: syntax.Query, value: Expr) -> None:
    if model.graph.needs(value) & STATE:
        hint = "put it inside a measure, as in `mean(…)`"
        raise CosimlaError("outside its measures, a query cannot depend on the state", node.value.span, hint)
    for part in model.graph.above_measures(value):
        if isinstance(part, ir.Measure) and part.kind == "distribution" and part is not value:
            raise CosimlaError("a distribution is a whole query: no arithmetic can be done on it", node.value.span)
        if isinstance(part, ir.Call) and part.op in _JUMPS and part.span:
            jumping = part.args[:1] if part.op is Op.PICK else part.args
            if any(model.graph.needs(arg) & MEASURE for arg in jumping):
                hint = "ask for the measure itself; for a probability, write `mean(x > 5)`"
                raise CosimlaError("a measure cannot be compared or rounded: that has no interval", part.span, hint)


def _bound(model: ExpressionChecker, node: syntax.Query) -> tuple[Op, float] | None:
    if not node.bound:
        return None
    op, limit = node.bound
    value = model.graph.constants.value(model.only(model.number(limit, {}), 0, "a bound", limit.span))
    return OPERATORS[op], float(value)
