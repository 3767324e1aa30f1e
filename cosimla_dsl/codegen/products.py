"""Recognises the weights of mass action, which the step of a network computes from a table."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.families import factors_of
from cosimla_dsl.ir import Call, Const, Expr, Op

_WIDEST_RATE = 1e100  # a constant from its inverse up to it cannot overflow or underflow in any order of multiplying
_LARGEST_WHOLE = 2**31  # a slope or an intercept up to this is exact


class Line(NamedTuple):
    """The factor `slope * variable + intercept`, in whole numbers, so that it is 0 exactly where it should be."""

    variable: int
    slope: int = 1
    intercept: int = 0


class Product(NamedTuple):
    """The weight `rate * first * second`, where `first` is the number of a variable."""

    rate: float
    first: int
    second: Line


def product_of(rule: ir.Rule, variables: Sequence[ir.Variable], constants: Constants) -> Product | None:
    """The rule's weight as a product, or None if it has another form or a guard that the product does not imply."""
    rate, lines, conditions = 1.0, list[Line](), []
    for role, expr in _plain_factors(rule):
        if expr in constants:
            value = constants.value(expr)
            if not value:
                return None
            rate = rate * value if role is Op.MUL else rate / value if role is Op.DIV else rate
            if not 1 / _WIDEST_RATE < abs(rate) < _WIDEST_RATE:
                return None
        elif role is Op.AND:
            conditions.append(expr)
        elif role is Op.MUL and (line := _line(expr, constants)):
            lines.append(line)
        else:
            return None
    first = next((line for line in lines if line == Line(line.variable)), None)
    if not first or len(lines) > 2 or not all(_is_implied(each, lines, variables, constants) for each in conditions):
        return None
    lines.remove(first)
    return Product(rate, first.variable, lines[0] if lines else Line(first.variable, 0, 1))


def _plain_factors(rule: ir.Rule) -> Iterator[tuple[Op, Expr]]:
    """The factors of a rule, with `x^2` and `choose(x, 2)` multiplied out."""
    for role, expr in factors_of(rule):
        match role, expr:
            case Op.MUL, Call(op=Op.POW, args=(ir.Var() as count, Const(value=2))):
                yield from [(role, count)] * 2
            case Op.MUL, Call(op=Op.CHOOSE, args=(ir.Var() as count, Const(value=2) as two)):
                yield from [(role, count), (role, Call(ir.Type.INT, Op.ADD, (count, Const(ir.Type.INT, -1))))]
                yield Op.DIV, two
            case _:
                yield role, expr


def _line(expr: Expr, constants: Constants) -> Line | None:
    """The expression as a variable or its negative, plus a whole constant; or None."""
    match expr:
        case ir.Var(index=index):
            return Line(index)
        case Call(op=Op.NEG, args=(ir.Var(index=index),)):
            return Line(index, -1)
        case Call(op=Op.ADD | Op.NET, args=(left, right)):
            moving, fixed = (right, left) if left in constants else (left, right)
            line, amount = _line(moving, constants), constants.whole(fixed)
            if line and not line.intercept and amount is not None and abs(amount) <= _LARGEST_WHOLE:
                return line._replace(intercept=amount)
    return None


def _is_implied(condition: Expr, lines: list[Line], variables: Sequence[ir.Variable], constants: Constants) -> bool:
    """Whether the condition is a lower bound on a variable, and the product of the lines is 0 wherever it fails."""
    match condition:
        case Call(op=Op.GT | Op.GE as op, args=(ir.Var(index=index), bound)):
            low, limit = variables[index].low, constants.whole(bound)
            if low is None or limit is None:
                return False
            roots = {-line.intercept * line.slope for line in lines if line.variable == index}
            return all(value in roots for value in range(low, limit + (op is Op.GT)))
    return False
