"""Recognises expressions that are written alike, and some patterns in queries."""

from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.ir.graph import ZERO, call, substituted


class Numbering:
    """Gives the same number to expressions that are written alike."""

    def __init__(self) -> None:
        self._numbers: dict[Any, int] = {}

    def of(self, expr: ir.Expr) -> int:
        numbers = self._numbers
        if expr not in numbers:
            own = [getattr(expr, field.name) for field in fields(expr) if field.repr]
            has_numbers = isinstance(expr, ir.Slot | ir.Sojourn)  # their tuples hold no operands
            plain = tuple(value for value in own if has_numbers or not isinstance(value, ir.Expr | tuple))
            parts = (expr.condition,) if isinstance(expr, ir.Nested) else expr.operands
            key = type(expr), plain, tuple(map(self.of, parts))
            numbers[expr] = numbers.setdefault(expr if isinstance(expr, ir.Counter) else key, len(numbers))
        return numbers[expr]

    @property
    def meanings(self) -> tuple[Any, ...]:
        """What each number stands for, in terms of earlier ones."""
        return tuple((key, number) for key, number in self._numbers.items() if isinstance(key, tuple))


def distinct(exprs: Iterable[ir.Expr]) -> tuple[ir.Expr, ...]:
    """One of each set of expressions that are written alike, in their order."""
    numbering = Numbering()
    return tuple({numbering.of(expr): expr for expr in exprs}.values())


def with_variances(model: ir.Model) -> ir.Model:
    """The model with each `mean(f^2) - mean(f)^2` as `variance(f)`, which does not cancel."""
    numbering, replaced = Numbering(), dict[ir.Expr, ir.Expr]()

    def base_of(square: ir.Expr) -> ir.Expr | None:
        """The expression f if `square` is f^2 or f * f, and else None."""
        match square:
            case ir.Call(op=ir.Op.POW, args=(base, ir.Const(value=2))):
                return base
            case ir.Call(op=ir.Op.MUL, args=(base, other)) if numbering.of(base) == numbering.of(other):
                return base
        return None

    for node in ir.walk(*(query.value for query in model.queries)):
        match node:
            case ir.Call(
                op=ir.Op.ADD | ir.Op.NET,
                args=(ir.Measure(kind="mean" | "mean at") as second, ir.Call(op=ir.Op.NEG, args=(subtracted,))),
            ):
                f, mean = base_of(second.args[0]), base_of(subtracted)
                if not (f and isinstance(mean, ir.Measure) and mean.kind == second.kind):
                    continue
                args = f, *second.args[1:]  # with the time, if there is one
                if list(map(numbering.of, mean.args)) == list(map(numbering.of, args)):
                    basis, level = distinct([*second.basis, *mean.basis]), second.level or mean.level
                    kind = "variance at" if second.is_timed else "variance"
                    replaced[node] = replace(second, kind=kind, args=args, basis=basis, level=level, span=node.span)
    if not replaced:
        return model
    replaced |= {node: node for node in ir.measures_in(*(query.value for query in model.queries))}
    return replace(model, queries=tuple(replace(q, value=substituted(q.value, replaced)) for q in model.queries))


def is_linear(query: ir.Expr) -> bool:
    """Whether a query is a constant plus a sum of constant multiples of its measures."""
    if isinstance(query, ir.Measure):
        return True
    measured = [operand for operand in query.operands if ir.measures_in(operand)]
    op = getattr(query, "op", None)
    scales = (op is ir.Op.MUL and len(measured) == 1) or (op is ir.Op.DIV and measured == [query.operands[0]])
    return not measured or ((scales or op in (ir.Op.ADD, ir.Op.NET, ir.Op.NEG)) and all(map(is_linear, measured)))


def complemented(node: ir.Expr) -> ir.Measure | None:
    """The measure m if the node is written as 1 − m, and else None."""
    match node:
        case ir.Call(op=ir.Op.ADD, args=(ir.Const(value=1), ir.Call(op=ir.Op.NEG, args=(ir.Measure() as measure,)))):
            return measure
    return None


def fitted(value: float) -> ir.Expr:
    """Wrap a computed number as a parameter, so that another value needs no new compiled code."""
    return ir.Param(ir.Type.REAL, "fitted", float(value))


def rewritten_rule(rule: ir.Rule, new: Callable[[ir.Expr], ir.Expr]) -> ir.Rule:
    """The rule with `new` applied to each expression that decides when it fires, and what it does."""
    draws = tuple(replace(draw, args=tuple(map(new, draw.args))) for draw in rule.draws)
    updates = tuple(replace(each, value=new(each.value), index=each.index and new(each.index)) for each in rule.updates)
    if clock := rule.clock:
        clock = replace(clock, args=tuple(map(new, clock.args)), copies=new(clock.copies), speed=new(clock.speed))

    def placed(place: ir.Place | None) -> ir.Place | None:
        return place and replace(place, index=place.index and new(place.index))

    moves = tuple(
        replace(each, source=placed(each.source), target=placed(each.target), count=new(each.count))
        for each in rule.moves
    )
    guard, weight = new(rule.guard), new(rule.weight)
    return replace(rule, guard=guard, weight=weight, draws=draws, updates=updates, clock=clock, moves=moves)


def with_plain_targets(model: ir.Model, node: ir.Measure) -> ir.Measure:
    """The measure with each flow in its target written out, since the kernels test a target before any weight."""
    first = {"reach": 0, "total": 1}.get(node.plain.function, len(node.args))
    flows = [each for each in ir.walk(*node.args[first:]) if isinstance(each, ir.Flow)]
    if not flows:
        return node
    written: dict[ir.Expr, ir.Expr] = {flow: written_flow(model, flow) for flow in flows}
    return replace(node, args=(*node.args[:first], *(substituted(arg, written) for arg in node.args[first:])))


def written_flow(model: ir.Model, flow: ir.Flow) -> ir.Expr:
    """A flow as an expression in the guards and the weights of its rules."""

    def total(rules: Iterable[ir.Rule]) -> ir.Expr:
        terms = (call(ir.Op.IF, rule.guard, rule.weight, ZERO) for rule in rules)
        return call(ir.Op.ADD, ir.Const(ir.Type.REAL, 0.0), *terms)

    own = total(model.rules[flow.first : flow.stop])
    if model.weights != "weight":
        return own
    return call(ir.Op.IF, call(ir.Op.GT, own, ZERO), call(ir.Op.DIV, own, total(model.rules)), own)
