"""Turns a query's estimate into the answer that the user gets."""

import math
import operator
from collections import defaultdict
from collections.abc import Iterator

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.estimate import LEFT_OUT, QueryEstimate
from cosimla_dsl.ir.conditional import (
    conditional_label,
    conditional_mean,
    conditional_time,
    conditional_variance,
    is_variance_of_time,
)
from cosimla_dsl.result import Distribution, Estimate, Kind
from cosimla_dsl.result.answers import EXACT_RTOL, ErrorPart

_BOUNDS = {
    ir.Op.LT: ("<", operator.lt),
    ir.Op.LE: ("<=", operator.le),
    ir.Op.GT: (">", operator.gt),
    ir.Op.GE: (">=", operator.ge),
}
_TOTAL_OPERATORS = {ir.Op.ADD, ir.Op.NET, ir.Op.NEG, ir.Op.MUL}  # these have a value for all finite operands


def answer(estimate: QueryEstimate, model: ir.Model) -> Estimate | Distribution:
    """A number with its interval, or a distribution with a bound on its summed error."""
    kind = kind_of(estimate)
    if law := estimate.law:
        # A set that was chosen automatically reaches far beyond any probability that a real can hold.
        shown = law.probabilities > 0 if not model.truncation and kind != "exact" else slice(None)
        error = None if kind == "approximation" else _of_law(estimate, estimate.reach[0])
        names = tuple(_name(model, arg) for arg in estimate.query.value.operands[: law.values.ndim])
        arrays = law.values[shown], law.probabilities[shown]
        return Distribution(kind, *arrays, law.outside, error, law.on_edge[shown], names)
    value, low, high, stderr = interval_of(estimate)
    if kind == "approximation":
        return Estimate(kind, value, None, None, None, *verdict(estimate.query, value, value))
    # Rounding alone does not leave a bound such as `P>=1` undecided.
    sharp = kind == "exact" and estimate.reach[0] <= EXACT_RTOL * abs(value)
    if bound := estimate.query.bound:  # but states that were left out do
        lost = [term.size for term in estimate.terms if term.cause in LEFT_OUT]
        sharp &= not any(abs(estimate.value - bound[1]) <= size for size in lost)
    return Estimate(
        kind, value, low, high, stderr, *verdict(estimate.query, *((value, value) if sharp else (low, high)))
    )


def _of_law(estimate: QueryEstimate, error: float) -> float:
    """An error's effect on the answer. It is larger for a law under a condition, but two laws differ by at most 2."""
    scale = estimate.law.scale if estimate.law else 1.0
    return float(error) if scale == 1 else min(float(error) / scale, 2.0) if scale else 2.0


def kind_of(*estimates: QueryEstimate) -> Kind:
    """The kind of an answer that rests on these estimates. It is `exact` only if every error term is proved."""
    if any(each.approximate for each in estimates):
        return "approximation"
    return "exact" if all(each.is_exact for each in estimates) else "estimate"


def interval_of(estimate: QueryEstimate) -> tuple[float, float, float, float]:
    """The value, the two ends of its interval and its standard error, kept inside the measure's range."""
    value, (below, above), (least, most) = estimate.value + 0.0, estimate.reach, estimate.bounds
    if estimate.approximate:
        return value, value, value, 0.0
    if estimate.finite_part is not None:
        return min(max(estimate.finite_part, least), most), least, most, math.inf
    ends = (value - below, value + above) if math.isfinite(value) else (value, value)
    value, low, high = (float(min(max(end, least), most)) for end in (value, *ends))
    stderr = 0.0 if kind_of(estimate) == "exact" else math.hypot(estimate.noise.stderr, estimate.fixed_error / 2)
    return value, low, high, float(above) / 2 if estimate.paths_alike else stderr


def require_value(estimate: QueryEstimate, warnings: Iterator[str]) -> None:
    """Raise an error for the user if the query's arithmetic has no value, or its condition was never met.

    The first of the estimate's `warnings`, if it has one, is the hint.
    """
    is_slope = any(node.wrt for node in ir.measures_in(estimate.query.value))
    if is_slope and estimate.value == math.inf and estimate.finite_part is None:
        message = f"the query {estimate.query.name} has no value: an infinite total or time has no derivative"
        why = "it is infinite because the target may never be reached; ask for `reach`, or use `time_to(C before D)`"
        raise CosimlaError(message, estimate.query.span, next(warnings, why))
    if not (math.isnan(estimate.value) or (estimate.law and not estimate.law.scale)):
        return
    query, (conditions, may_fail_otherwise) = estimate.query, _conditions(estimate.query.value)
    hint = "a measure in it may be 0 only because no path met a rare event" if estimate.simulated else None
    message = f"the query {query.name} has no finite value or slope: it divides by 0, or the like"
    if conditions and may_fail_otherwise:
        message += ", or a condition in it has no probability"
    elif conditions:
        which = "its condition" if len(conditions) == 1 else "one of its conditions"
        message = f"the query {query.name} has no value: {which} has no probability"
        hint = "a probability below about 1e-308 counts as none"
        if estimate.simulated:
            message = f"the query {query.name} has no value yet: no path has met {which}"
            hint = "the condition has no probability, or it is too rare for this run"
        elif estimate.approximate or estimate.has(*LEFT_OUT):
            message += " in the states that were solved"
    raise CosimlaError(message, query.span, next(warnings, hint))


def _conditions(query: ir.Expr) -> tuple[set[ir.Expr], bool]:
    """The conditions that a query's measures are taken under, and whether its other parts could lack a value."""
    conditions, may_fail, nodes = set(), False, [query]
    for node in nodes:
        label = conditional_label(node.args[0]) if isinstance(node, ir.Measure) else None
        if given := label or conditional_mean(node) or conditional_variance(node):
            conditions.add(given.condition)
        elif chance := conditional_time(node.operands[0] if is_variance_of_time(node) else node):
            conditions.add(chance)
        elif isinstance(node, ir.Call) and node.op in _TOTAL_OPERATORS:
            nodes += set(node.args).difference(nodes)
        elif node.operands:
            may_fail = True
            nodes += set(node.operands).difference(nodes) if isinstance(node, ir.Call) else ()
    return conditions, may_fail


def _name(model: ir.Model, expr: ir.Expr) -> str:
    """The text of a distribution's expression, for the axes of charts."""
    if given := conditional_label(expr):
        expr = given.value
    if isinstance(expr, ir.Var):
        return model.variables[expr.index].name
    return " ".join(expr.span.text.split()) if expr.span else "value"


def verdict(query: ir.Query, low: float, high: float) -> tuple[str | None, bool | None]:
    """The text of a query's bound, such as `>= 0.9`, and whether it holds; None if the interval leaves that open."""
    if not query.bound:
        return None, None
    (symbol, compare), limit = _BOUNDS[query.bound[0]], query.bound[1]
    verdicts = {compare(low, limit), compare(high, limit)}
    return f"{symbol} {limit:g}", verdicts.pop() if len(verdicts) == 1 else None


def error_parts(*estimates: QueryEstimate) -> tuple[ErrorPart, ...]:
    """The parts of an answer's interval, the largest first. With several starts, each is the largest among them."""
    largest: dict[tuple[str, str], float] = {}
    for estimate in estimates:
        sizes = defaultdict[tuple[str, str], float](float)
        for term in [] if estimate.approximate else estimate.terms:
            sizes[term.cause.name.lower().replace("_", " "), term.basis.name.lower()] += _of_law(estimate, term.size)
        largest |= {key: size for key, size in sizes.items() if size > largest.get(key, 0.0)}
    parts = [ErrorPart(cause, size, basis) for (cause, basis), size in largest.items()]
    return tuple(sorted(parts, key=lambda part: -part.size))
