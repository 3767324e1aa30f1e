"""Whether a formula is whole in every state, with the parameters as the file gives them."""

import math
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.syntax import Infix, Literal, Name, Node


class _Grain(NamedTuple):
    """A number of which a formula's value is always a whole multiple. If the formula `is_constant`, its value."""

    size: Fraction
    is_constant: bool = False


_WHOLE = _Grain(Fraction(1))


def is_always_whole(node: Node, namespace: Namespace) -> bool:
    """True only if it is sure. So it is for `(X / cell + 2) * cell` with a size of 0.5, but not of 0.3."""
    grain = _grain(node, namespace)
    return grain is not None and grain.size.denominator == 1


def _grain(node: Node, namespace: Namespace) -> _Grain | None:
    match node := namespace.opened(node):
        case Literal(value=value):
            return _Grain(Fraction(repr(float(value))), True)
        case Name(text=name) if name in namespace.definitions:
            return _grain(namespace.definitions[name].value, namespace)
        case Name(text=name):
            return _WHOLE if name in namespace.variables else None
        case syntax.Prefix(op="-"):
            grain = _grain(node.operand, namespace)
            return grain and grain._replace(size=-grain.size)
        case Infix(ops=("+" | "-" | "*" | "/" | "^", *_)):
            grain = _grain(node.operands[0], namespace)
            for op, operand in zip(node.ops, node.operands[1:], strict=True):
                other = _grain(operand, namespace)
                grain = grain and other and _combined(op, grain, other)
            return grain
        case Infix() | syntax.Prefix() | syntax.Apply(function="floor" | "ceil"):
            return _WHOLE
        case syntax.If():
            return _one_of([_grain(node.then, namespace), _grain(node.otherwise, namespace)])
        case syntax.Apply(function="min" | "max" | "abs"):
            return _one_of([_grain(arg, namespace) for arg in node.args])
    return None


def _combined(op: str, left: _Grain, right: _Grain) -> _Grain | None:
    is_constant = left.is_constant and right.is_constant
    if op == "*":
        return _Grain(left.size * right.size, is_constant)
    if op == "/":
        return _Grain(left.size / right.size, is_constant) if right.is_constant and right.size else None
    if op == "^":
        is_whole = left.size.denominator == right.size.denominator == 1 and right.is_constant and right.size >= 0
        return _WHOLE if is_whole else None
    if is_constant:
        return _Grain(left.size + right.size if op == "+" else left.size - right.size, True)
    return _one_of([left, right])


def _one_of(grains: list[_Grain | None]) -> _Grain | None:
    sizes = [grain.size for grain in grains if grain]
    return _Grain(reduce(_common_divisor, sizes)) if len(sizes) == len(grains) else None


def _common_divisor(a: Fraction, b: Fraction) -> Fraction:
    return Fraction(math.gcd(a.numerator, b.numerator), math.lcm(a.denominator, b.denominator))
