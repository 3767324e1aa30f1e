"""How a measure with `given` stands in the IR.

A conditional mean is a ratio of two measures of one kind, `mean(if C then f else 0) / mean(C)`. A conditional law is
the law of `if C then x else ELSEWHERE`, from which that last value is dropped.
"""

import sys
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.ir import Call, Expr, Op
from cosimla_dsl.ir.rewriting import Numbering

ELSEWHERE = -sys.float_info.max  # finite, since the value of a label must be
_AVERAGES = "mean", "mean at", "total within", "sojourn sum"


class Given(NamedTuple):
    """An expression that is read only where a condition holds."""

    value: Expr
    condition: Expr


def conditional_mean(node: Expr) -> Given | None:
    """The reward and the condition, if the node is a conditional mean; and else None."""
    match node:
        case Call(op=Op.DIV, args=(ir.Measure() as part, ir.Measure() as whole)) if part.kind == whole.kind:
            given = _guarded(part.args[0], 0) if part.kind in _AVERAGES else None
            if given and all(map(_alike, (given.condition, *part.args[1:]), whole.args)):
                return given
    return None


def conditional_variance(node: Expr) -> Given | None:
    """The reward and the condition, if the node is `mean(f^2 given C) - mean(f given C)^2`; and else None."""
    match node:
        case Call(op=Op.ADD, args=(second, Call(op=Op.NEG, args=(Call(op=Op.POW, args=(first, ir.Const(value=2))),)))):
            match conditional_mean(second), conditional_mean(first):
                case Given(Call(op=Op.POW, args=(base, ir.Const(value=2)))), Given() as given:
                    is_square = _alike(base, given.value) and _alike(second.operands[1], first.operands[1])
                    return given if is_square else None
    return None


def conditional_time(node: Expr) -> Expr | None:
    """The probability of the condition, if the node is a mean over some of the values of a `time_to`; and else None.

    That is a ratio to a chance of hitting, which has no span because the user did not write it.
    """
    match node:
        case Call(op=Op.DIV, span=None, args=(_, chance)):
            functions = {measure.function for measure in ir.measures_in(chance)}
            return chance if functions == {"reach"} else None
    return None


def is_variance_of_time(node: Expr) -> bool:
    """Whether the node is the difference E g² − (E g)² that stands for the variance of a function g of a `time_to`."""
    match node:
        case Call(op=Op.ADD, span=None, args=(_, Call(op=Op.NEG, args=(Call(op=Op.POW, span=None, args=(mean, _)),)))):
            return any(measure.function in ("reach", "total") for measure in ir.measures_in(mean))
    return False


def conditional_label(label: Expr) -> Given | None:
    """The expression and the condition, if this is a label of a conditional law; and else None."""
    return _guarded(label, ELSEWHERE)


def _guarded(node: Expr, otherwise: float) -> Given | None:
    match node:
        case Call(op=Op.IF, args=(condition, value, ir.Const(value=other))) if other == otherwise:
            return Given(value, condition)
    return None


def _alike(one: Expr, other: Expr) -> bool:
    if one is other:
        return True
    numbering = Numbering()
    return numbering.of(one) == numbering.of(other)
