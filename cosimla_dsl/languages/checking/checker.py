"""A program's syntax to its IR: names, then parameters, variables, rules, sets and queries."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.derive import params_behind
from cosimla_dsl.ir.graph import MEASURE, ORIGIN, STATE
from cosimla_dsl.ir.solutions import with_first_start
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import slips, times, values
from cosimla_dsl.languages.checking.declarations import declare_param, declare_state
from cosimla_dsl.languages.checking.expressions import ExpressionChecker
from cosimla_dsl.languages.checking.functions import builtins
from cosimla_dsl.languages.checking.kinks import at_kinks
from cosimla_dsl.languages.checking.mistakes import Mistakes
from cosimla_dsl.languages.checking.names import Names
from cosimla_dsl.languages.checking.queries import declare_queries
from cosimla_dsl.languages.checking.rules import declare_rules, kind_of_weights


@immutable
class Examined:
    """The outcome of a check.

    `model` is None if a mistake has been noted. `known` has the values of the names that could be checked.
    """

    model: ir.Model | None
    known: ExpressionChecker
    warnings: tuple[str, ...]


def check(program: syntax.ParsedProgram) -> ir.Model:
    """Return the program's IR, or raise its first mistake."""
    model = examine(program, Mistakes()).model
    assert model
    return model


def constants(program: syntax.ParsedProgram) -> dict[str, object]:
    """Return the values of the parameters, and of the queries that are asked for, which must hold no measure.

    It is far quicker than `check`, since it reads no state and no rule.
    """
    model = ExpressionChecker(Names(program, builtins(), Mistakes()), builtins(), continuous=True)
    values = _params(model, program)
    for query in declare_queries(model, program.asked, None):
        value = values[query.name] = model.graph.constants.value(query.value)
        if query.family:
            values[query.family] = [*cast(list[object], values.get(query.family, [])), value]
    return values


def examine(program: syntax.ParsedProgram, mistakes: Mistakes) -> Examined:
    """Check as much of the program as its mistakes allow."""
    earlier = len(mistakes.found)
    try:
        return _examine(program, mistakes)
    except CosimlaError as error:
        raise slips.blaming_comment(error) from None
    finally:
        mistakes.found[earlier:] = map(slips.blaming_comment, mistakes.found[earlier:])


def _examine(program: syntax.ParsedProgram, mistakes: Mistakes) -> Examined:
    names = Names(program, builtins(), mistakes)
    weights = kind_of_weights(program, mistakes)
    model = ExpressionChecker(names, builtins(), continuous=weights == "rate")

    params = _params(model, program)
    if program.header.period:
        with mistakes.noting():
            model.period = times.period(model, program.header.period)
    for state in program.all(syntax.State):
        _state(model, state)
    if not model.variables and not mistakes.found:
        hint = "declare a variable: `state n in 0..`"
        mistakes.note(CosimlaError("the model has no state", program.header.span, hint))
    declare_rules(model, program)
    regions = _regions(model, program)
    initial_set = _initial_set(model, program)
    _check_unused(model)
    queries = declare_queries(model, program.asked, initial_set)

    warnings = [*program.warnings, *slips.swapped_signs(program), *slips.divided_by_comments(program, model.globals)]
    warnings += model.warnings
    if mistakes.found:
        return Examined(None, model, tuple(dict.fromkeys(warnings)))
    used_up = [param for each in model.used_up.values() for param in each]
    checked = ir.Model(
        name=program.header.name.text,
        weights=weights,
        params={name: params[name] for name in names.definitions if name in params},
        variables=tuple(model.variables),
        rules=tuple(model.rules),
        queries=queries,
        truncation=regions.get("truncation"),
        regeneration=regions.get("regeneration"),
        tilt_until=regions.get("tilt until"),
        time_tilt_until=regions.get("tilt until … for time"),
        initial_set=initial_set,
        period=model.period,
        structural=frozenset(param.name for param in params_behind(*model.structural_constants, *used_up)),
        checked_constants=tuple(model.checked_constants),
    )
    if initial_set:
        checked = with_first_start(checked, initial_set, program.header.span)
    checked = replace(checked, warnings=tuple(dict.fromkeys([*warnings, *_kinks(model, checked)])))
    return Examined(checked, model, checked.warnings)


def _kinks(model: ExpressionChecker, checked: ir.Model) -> Iterator[str]:
    """Yield a warning for each derivative that is taken at a kink."""
    for param, quantities in model.differentiated.items():
        # The arguments of the means, and the constants in the arithmetic on them.
        above = [node for quantity in quantities for node in model.graph.above_measures(quantity)]
        parts = dict.fromkeys(part for node in above for part in node.operands)
        yield from at_kinks(checked, param, [part for part in parts if not model.graph.needs(part) & MEASURE])


def _params(model: ExpressionChecker, program: syntax.ParsedProgram) -> dict[str, object]:
    """Declare the parameters, each after those that it uses, and return their values by name."""
    params = {}
    for name in model.names.order:
        if model.names.definitions[name].keyword == "param":
            with model.mistakes.noting() as attempt:
                params[name] = declare_param(model, model.names.definitions[name], program.elements.get(name, {}))
            if attempt.failed:
                model.names.lost.add(name)
    return params


def _state(model: ExpressionChecker, node: syntax.State) -> None:
    earlier = len(model.variables)
    with model.mistakes.noting() as attempt:
        declare_state(model, node)
    if attempt.failed and node.initial:  # the rules can be checked without it
        del model.variables[earlier:]
        _state(model, replace(node, initial=None))
    elif attempt.failed:
        model.names.lost.update(slot.name.text for slot in node.slots)


def _regions(model: ExpressionChecker, program: syntax.ParsedProgram) -> dict[str, Expr]:
    """Check the `truncation`, `regeneration` and `tilt until` statements, and return their conditions by keyword."""
    found: dict[str, Expr] = {}
    first: dict[str, syntax.Region] = {}
    for node in program.all(syntax.Region):
        keyword = f"{node.keyword} … for time" if node.for_time else node.keyword
        if first.setdefault(keyword, node) is not node:
            hint = "join conditions with `and` or `or`"
            model.mistakes.note(CosimlaError(f"a model has only one `{keyword}`", node.span, hint))
        allowed = STATE | ORIGIN if node.keyword == "tilt until" else STATE
        with model.mistakes.noting():
            condition = model.condition(node.condition, {})
            found[keyword] = model.only(condition, allowed, f"`{node.keyword}`", node.condition.span)
    return found


def _initial_set(model: ExpressionChecker, program: syntax.ParsedProgram) -> Expr | None:
    """Return the condition on the initial states, if the header gives one with `init`."""
    if not program.header.initial:
        return None
    if state := next((state for state in program.all(syntax.State) if state.initial), None):
        message = "a model with `init` after its name gives no variable an `init` of its own"
        model.mistakes.note(CosimlaError(message, state.span))
    if model.now_rules:
        hint = "give each variable its own `init`, and ask for other starts with `from`"
        model.mistakes.note(CosimlaError("a model with `now` rules has one initial state", program.header.span, hint))
    with model.mistakes.noting():
        written = program.header.initial
        return model.only(model.condition(written, {}), STATE, "a condition on the starts", written.span)
    return None


def _check_unused(model: ExpressionChecker) -> None:
    """Find type errors in definitions that nothing has asked for yet. A fault there does no harm."""
    for name in model.names.order:
        definition = model.names.definitions[name]
        if definition.formals is None:
            with model.mistakes.noting() as attempt, contextlib.suppress(Fault):
                value = model.lookup(definition.name)
                if definition.keyword == "reward":
                    values.as_number(value, definition.value.span)
            if attempt.failed:
                model.names.lost.add(name)
