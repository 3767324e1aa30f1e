"""MathML's trigonometric and hyperbolic functions and their inverses, written with the language's own.

The formulas avoid differences that cancel, so they keep their relative accuracy near a zero.
"""

from collections.abc import Callable
from functools import partial

from cosimla_dsl.languages.sbml.terms import call, infix, negative
from cosimla_dsl.languages.syntax import Literal, Node

Function = Callable[[Node], Node]


def _one(x: Node) -> Node:
    return Literal(x.span, 1)


def _reciprocal(x: Node) -> Node:
    return infix("/", _one(x), x)


def _cosh(x: Node) -> Node:
    return infix("/", infix("+", call("exp", x), call("exp", negative(x))), Literal(x.span, 2))


def _stretched(x: Node) -> Node:
    """x / √(1 − x²): the tangent of arcsin x, and the hyperbolic sine of arctanh x."""
    return infix("/", x, call("sqrt", infix("*", infix("-", _one(x), x), infix("+", _one(x), x))))


def _arccos(x: Node) -> Node:
    half_tangent = call("sqrt", infix("/", infix("-", _one(x), x), infix("+", _one(x), x)))
    return infix("*", Literal(x.span, 2), call("atan", half_tangent))


def _arccosh(x: Node) -> Node:
    return call("asinh", infix("*", call("sqrt", infix("-", x, _one(x))), call("sqrt", infix("+", x, _one(x)))))


def _composed(outer: Function, inner: Function) -> Function:
    return lambda x: outer(inner(x))


FUNCTIONS: dict[str, Function] = {
    **{name: partial(call, name) for name in ("sin", "cos", "tan", "tanh")},
    "sinh": lambda x: infix("*", call("tanh", x), _cosh(x)),
    "cosh": _cosh,
    "arcsin": lambda x: call("atan", _stretched(x)),
    "arccos": _arccos,
    "arctan": partial(call, "atan"),
    "arcsinh": partial(call, "asinh"),
    "arccosh": _arccosh,
    "arctanh": lambda x: call("asinh", _stretched(x)),
}
_RECIPROCALS = {"csc": "sin", "sec": "cos", "cot": "tan", "csch": "sinh", "sech": "cosh", "coth": "tanh"}
FUNCTIONS |= {name: _composed(_reciprocal, FUNCTIONS[of]) for name, of in _RECIPROCALS.items()}
FUNCTIONS |= {f"arc{name}": _composed(FUNCTIONS[f"arc{of}"], _reciprocal) for name, of in _RECIPROCALS.items()}
