"""The measures that queries are made of, and summaries of them over several starts."""

import math
from dataclasses import replace
from functools import partial
from typing import cast

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.arithmetic import Fault, is_whole, show
from cosimla_dsl.ir.clocks import counted_flows, impulse_of, no_instant
from cosimla_dsl.ir.graph import FALSE, FLOW, MEASURE, SOJOURN, STATE, TIME, TIME_TO, TRUE
from cosimla_dsl.ir.quantiles import quantiles_in
from cosimla_dsl.ir.signatures import MEASURES, Forms
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import conditions, hitting, sojourns, values
from cosimla_dsl.languages.checking.expressions import QUERY, ExpressionChecker, Scope
from cosimla_dsl.languages.checking.nesting import with_nested
from cosimla_dsl.languages.checking.times import in_steps
from cosimla_dsl.languages.checking.values import Named, Value

SUMMARIES: dict[str, ir.Summary] = {
    **{"min": "min", "max": "max", "all": "min", "any": "max"},
    **{"sum": "sum", "first": "first", "only": "only", "range": "range"},
}
TIME_TO_FORMS: Forms = {(1, None): "condition", (2, "before"): "condition before other"}
_TIMES = "at", "within", "after"
_OPTIONAL_WORDS = {*_TIMES, "given"}


def check_form(node: syntax.Apply, forms: Forms) -> None:
    """Refuse a call whose number of arguments and words match none of the function's forms."""
    if (len(node.args), node.word) not in forms:
        # Those with the same first word are the likeliest to be meant.
        word = (node.word or "").partition(" ")[0]
        plain = [form for (_, words), form in forms.items() if not _OPTIONAL_WORDS & set((words or "").split())]
        near = [form for (_, words), form in forms.items() if word in _OPTIONAL_WORDS and word in (words or "")]
        usage = " or ".join(f"`{node.function}({form})`" for form in near or (forms.values() if word else plain))
        raise CosimlaError(f"wrong arguments: write {usage}", node.span)


def measure(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    """Check a call of a measure, such as `mean(f)` or `reach(a within t)`."""
    node = _with_given_first(node)
    check_form(node, MEASURES[node.function])
    kind, first, phrases = node.function, node.args[0], node.phrases
    scope = without_queries(scope)
    labels: list[dict[int, str]] = []
    if kind == "distribution":
        args = []
        for arg in node.args[: len(node.args) - len(phrases.keys() - {","})]:
            value = model.value(arg, scope)
            args.append(value.code if isinstance(value, Named) else values.as_number(value, arg.span))
            labels.append(dict(sorted((model.names.codes[name], name) for name in getattr(value, "names", ()))))
    else:
        args = [(model.condition if kind == "reach" else model.number)(first, scope)]
    args = [with_nested(model, arg) for arg in args]
    if kind in ("mean", "variance"):
        given = [_condition(model, phrases["given"], scope)] if "given" in phrases else []
        if any(model.graph.needs(expr) & SOJOURN for expr in (*args, *given)):
            within = time_bound(model, "within", phrases["within"], scope) if "within" in phrases else None
            return sojourns.statistic(model, node, partial(shared, model), args[0], (*given, TRUE)[0], within)
        if any(model.graph.needs(expr) & TIME_TO for expr in (*args, *given)):
            return hitting.statistic(model, node, partial(shared, model), *args, *given)
    if kind in ("reach", "total"):
        ending = phrases.get("before") or phrases.get("until")
        args.append(_condition(model, ending, scope) if ending else FALSE)
    elif kind == "discounted":
        args.append(_discount_rate(model, node, model.number(node.args[-1], scope)))
    for arg, expr in zip(node.args, args, strict=False):
        model.only(expr, STATE | TIME | FLOW, f"the argument of `{kind}`", arg.span)
    for target in {"reach": args, "total": args[1:]}.get(kind, []):
        in_steps(model, target, f"the condition of `{kind}`", node.span)
    times = {word: time_bound(model, word, phrases[word], scope) for word in _TIMES if word in phrases}
    if kind == "variance" and "within" in times:
        hint = "for the variance at a time, write `at`"
        raise CosimlaError("only the variance of a sojourn can have `within`", node.span, hint)
    is_time_average = kind == "mean" and "within" in times
    if is_time_average and not 0 < (length := model.graph.constants.value(times["within"])) < math.inf:
        hint = "for the long run, leave it out" if length else "for the value at the start, write `at 0`"
        raise Fault("the time of an average must be above 0, and finite", phrases["within"].span, hint)

    def of(function: str, *given: Expr) -> Expr:
        """Return the node of a measure that has the times of this call."""
        kind, args = _with_times(model, node, function, list(given), times) if times else (function, list(given))
        _check_counts(model, kind, args)
        return shared(model, ir.Measure(Type.REAL, kind, tuple(args), tuple(labels), span=node.span))

    def average(reward: Expr) -> Expr:
        """Return the reward's mean, or with `within`, its total."""
        return of("total", reward, FALSE) if is_time_average else of("mean", reward)

    if "given" not in phrases:
        if is_time_average:
            return model.graph.call(Op.DIV, (average(args[0]), times["within"]), node.span)
        return of(kind, *args)
    written = phrases["given"]
    condition = model.only(_condition(model, written, scope), STATE | TIME | FLOW, "a condition", written.span)
    if model.intervals.always(condition, False):
        raise Fault("this condition holds in no state, so it has no probability", written.span)
    _check_instant(model, condition, *([] if kind == "mean" else args))
    if kind == "distribution":
        return of(kind, *(conditions.label(model, arg, condition) for arg in args))
    return (conditions.mean if kind == "mean" else conditions.variance)(model, args[0], condition, average, node.span)


def _condition(model: ExpressionChecker, node: syntax.Node, scope: Scope) -> Expr:
    """Check a condition on the state, which may compare other measures."""
    return with_nested(model, model.condition(node, scope))


def time_to(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    """Check `time_to(C)` or `time_to(C before D)`."""
    check_form(node, TIME_TO_FORMS)
    ends, role = [], "the condition of `time_to`"
    for arg in node.args:
        condition = model.only(_condition(model, arg, without_queries(scope)), STATE | TIME | FLOW, role, arg.span)
        ends.append(in_steps(model, condition, role, node.span))
    _check_instant(model, *ends)
    return ir.TimeTo(Type.REAL, ends[0], ends[1] if ends[1:] else None, span=node.span)


def _with_given_first(node: syntax.Apply) -> syntax.Apply:
    """Read `f at t given C` as `f given C at t`, and the same with `within`."""
    words = (node.word or "").split()
    if words[-2:] not in (["at", "given"], ["within", "given"]):
        return node
    *rest, time, condition = node.args
    return replace(node, args=(*rest, condition, time), word=" ".join([*words[:-2], "given", words[-2]]))


def _check_counts(model: ExpressionChecker, kind: str, args: list[Expr]) -> None:
    """Refuse a count of firings in an argument that is not summed over time: it has no value at an instant."""
    sums_up = kind in ("mean", "total", "total within", "discounted", "bias")
    if sums_up and kind != "mean" and not model.flows_from_the_start.isdisjoint(ir.walk(args[0])):
        hint = "give the variables an `init` at which it is disabled"
        raise CosimlaError("this counts the firings of a `now` rule that fires at the start", args[0].span, hint)
    if sums_up and model.graph.needs(args[0]) & FLOW:
        impulse_of(model.rules, args[0], lambda flow: flow)
    _check_instant(model, *(args[1:] if sums_up else args))


def _check_instant(model: ExpressionChecker, *exprs: Expr) -> None:
    """Refuse a count of firings in expressions that are read at an instant."""
    for expr in exprs:
        if model.graph.needs(expr) & FLOW and counted_flows(model.rules, expr):
            raise no_instant(model.rules, expr)


def time_bound(model: ExpressionChecker, word: str, node: syntax.Node, scope: Scope) -> Expr:
    time = model.only(model.number(node, scope), 0, "a time bound", node.span)
    value = model.graph.constants.value(time)
    if value < 0:
        raise Fault(f"a time cannot be negative, but this is {show(value)}", node.span)
    if value == math.inf and word != "within":
        raise Fault(f"the time that follows `{word}` must be finite", node.span, "for the long run, leave it out")
    if value < math.inf and not (model.continuous or is_whole(value)):
        raise Fault(f"a time in a dtmc counts steps, so it must be whole, but this is {show(value)}", node.span)
    return time


def _with_times(
    model: ExpressionChecker, node: syntax.Apply, function: str, args: list[Expr], times: dict[str, Expr]
) -> tuple[str, list[Expr]]:
    """Return the IR's kind and arguments for a measure with `at`, `within` or `after`."""
    if "at" in times:
        return f"{function} at", [*args, times["at"]]
    closes = times.get("within") or model.graph.const(math.inf)
    if function == "total":
        return "total within", [*args, closes]
    opens = times.get("after") or model.graph.const(0)
    first, last = map(model.graph.constants.value, (opens, closes))
    if first > last:
        raise Fault(f"this span of time is empty: it runs from {show(first)} to {show(last)}", node.span)
    if first == last and args[1] is FALSE:
        if opens is not closes:
            model.structural_constants.update(dict.fromkeys((opens, closes), "an end of a span of time of length 0"))
        return "mean at", [args[0], closes]
    return "reach within", [*args, opens, closes]


def summary(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    """Check a summary over starts, such as `max(reach(…) from condition)`."""
    if node.function not in SUMMARIES:
        hint = "for the answer from each start, write `query NAME from CONDITION = …`"
        known = ", ".join(f"`{name}`" for name in SUMMARIES)
        raise CosimlaError(f"`from` can stand in {known}, but not in `{node.function}`", node.span, hint)
    body = (model.condition if node.function in ("all", "any") else model.number)(node.args[0], scope)
    return over(model, SUMMARIES[node.function], body, starts(model, node.args[1], scope), node)


def starts(model: ExpressionChecker, node: syntax.Node, scope: Scope) -> Expr:
    """Check the condition that selects the starts."""
    return model.only(_condition(model, node, without_queries(scope)), STATE, "a condition on the starts", node.span)


def over(model: ExpressionChecker, summary: ir.Summary, body: Expr, condition: Expr, node: syntax.Node) -> Expr:
    """Return the node that summarises `body` over the starts that satisfy the condition."""
    model.only(body, STATE | MEASURE, "outside its measures, a query", node.span)
    if any(isinstance(each, ir.Measure) and each.is_law for each in model.graph.above_measures(body)):
        hint = "ask for single probabilities, such as `mean(n == 0)`"
        raise CosimlaError("a distribution cannot be given for several starts", node.span, hint)
    if quantiles_in(body):
        hint = "ask for the chance of a value, or for each start in a run of its own"
        raise CosimlaError("a quantile cannot be given for several starts", node.span, hint)
    counts = summary == "sum" and body.type is Type.BOOL
    return model.graph.add(ir.Over(Type.INT if counts else body.type, summary, body, condition, span=node.span))


def without_queries(scope: Scope) -> Scope:
    return {name: value for name, value in scope.items() if not name.startswith(QUERY)}


def shared(model: ExpressionChecker, measure: ir.Measure) -> ir.Measure:
    """Return the model's one node for this kind of measure with these arguments, so that it is estimated once."""
    key = (measure.kind, *measure.args)
    if key not in model.measures:
        model.measures[key] = measure
        model.graph.add(measure)
    return cast(ir.Measure, model.measures[key])


def _discount_rate(model: ExpressionChecker, node: syntax.Apply, given: Expr) -> Expr:
    """Return the discount as a rate r. A factor g gives r = -log g."""
    span = node.args[1].span
    value = model.graph.constants.value(model.only(given, 0, f"the discount {node.word}", span))
    if node.word == "rate":
        if not 0 < value < math.inf:
            raise Fault(f"a discount rate must be positive and finite, but this is {show(value)}", span)
        return given
    if not 0 <= value < 1:
        raise Fault(f"a discount factor must be at least 0 and below 1, but this is {show(value)}", span)
    return model.graph.call(Op.NEG, [model.graph.call(Op.LOG, [given], span)], span)
