"""A candidate for a Lyapunov function, and how it is written in the language."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.ir import Op, Type, graph
from cosimla_dsl.ir.graph import call
from cosimla_dsl.ir.polynomials import ZERO, Monomial, Polynomial, Rational
from cosimla_dsl.proofs.regions import Cover, Phase


class Written(NamedTuple):
    expr: ir.Expr
    text: str


@dataclass(frozen=True)
class Function:
    """A polynomial in the variables that are not small, plus one more for some phases. Coefficients are decimals."""

    shared: Polynomial
    own: Mapping[Phase, Polynomial]

    def at(self, phase: Phase) -> Polynomial:
        return self.shared + self.own.get(phase, ZERO)

    def written(self, cover: Cover) -> Written:
        parts = _terms(self.shared, cover.model)
        for phase, p in self.own.items():
            if p:
                condition, value = _is_phase(phase, cover), _sum(_terms(p, cover.model))
                expr = call(Op.IF, condition.expr, value.expr, graph.ZERO)
                parts.append(Written(expr, f"(if {condition.text} then {value.text} else 0)"))
        return _sum(parts)


def size_above(limit: int, cover: Cover) -> Written:
    """The condition that the absolute values of the unbounded variables add up to more than this."""
    if not cover.unbounded:
        return Written(graph.FALSE, "false")
    parts = []
    for place in cover.unbounded:
        expr, name = _variable(place, cover.model)
        parts.append(Written(call(Op.ABS, expr), f"abs({name})") if cover.box[place][0] < 0 else Written(expr, name))
    size = _sum(parts)
    return Written(call(Op.GT, size.expr, ir.Const(Type.INT, limit)), f"{size.text} > {limit}")


def _variable(place: int, model: ir.Model) -> Written:
    return Written(ir.Var(Type.INT, place), model.variables[place].name)


def _as_number(variable: ir.Variable) -> str:
    """The text for a variable's value. Named values are no numbers in the language, so their codes are spelled out."""
    if not variable.labels or "true" in variable.labels.values():
        return variable.name
    return f"({' + '.join(f'{code} * ({variable.name} == {label})' for code, label in variable.labels.items())})"


def _is_phase(phase: Phase, cover: Cover) -> Written:
    tests, texts = [], []
    for place, value in zip(cover.phases, phase, strict=True):
        if cover.box[place][0] < cover.box[place][1]:
            expr, name = _variable(place, cover.model)
            label = cover.model.variables[place].labels.get(value, str(value))
            tests.append(call(Op.EQ, expr, ir.Const(Type.INT, value)))
            texts.append({"true": name, "false": f"not {name}"}.get(label, f"{name} == {label}"))
    return Written(call(Op.AND, *tests) if len(tests) > 1 else tests[0], " and ".join(texts))


def _terms(p: Polynomial, model: ir.Model) -> list[Written]:
    return [_term(monomial, p.terms[monomial], model) for monomial in sorted(p.terms, key=lambda m: (-len(m), m))]


def _term(monomial: Monomial, coefficient: Rational, model: ir.Model) -> Written:
    decimal = Decimal(coefficient.numerator) / coefficient.denominator
    assert decimal == coefficient, "the text must have the very number that was checked"
    powers = Counter(_as_number(model.variables[place]) for place, _ in monomial)
    factors = [name if power == 1 else f"{name}^{power}" for name, power in powers.items()]
    shown = [] if factors and coefficient == 1 else [f"{decimal:f}" if abs(decimal) < ir.EXACT_REAL else f"{decimal:e}"]
    constant: ir.Expr = ir.Const(Type.REAL, float(coefficient))
    expr = reduce(lambda product, factor: call(Op.MUL, product, ir.Var(Type.INT, factor[0])), monomial, constant)
    return Written(expr, " * ".join(shown + factors))


def _sum(parts: Sequence[Written]) -> Written:
    if len(parts) < 2:
        return parts[0] if parts else Written(ir.Const(Type.REAL, 0.0), "0")
    text = " + ".join(part.text for part in parts).replace("+ -", "- ")
    return Written(call(Op.ADD, *(part.expr for part in parts)), text)
