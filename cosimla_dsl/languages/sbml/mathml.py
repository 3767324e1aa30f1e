"""MathML, as libSBML has read it, to .chain expressions."""

import math
from collections.abc import Mapping
from functools import reduce
from itertools import pairwise
from typing import Protocol

import libsbml

from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import terms, trigonometry
from cosimla_dsl.languages.sbml.namespace import TIME
from cosimla_dsl.languages.sbml.reader import Element, File
from cosimla_dsl.languages.sbml.terms import as_condition, call, compared, infix
from cosimla_dsl.languages.syntax import Apply, Infix, Literal, Node

_CONSTANTS = {
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # as SBML Level 3 fixes it
}
_SIGNS = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
    # Level 1 has other names for these.
    **{
        getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): name
        for name in ("power", "root", "log", "ln", "ceiling", "arcsin", "arccos", "arctan")
    },
    libsbml.AST_FUNCTION_DELAY: "delay",
    libsbml.AST_FUNCTION_RATE_OF: "rateOf",
}
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_FUNCTIONS = {"abs": "abs", "exp": "exp", "ln": "log", "floor": "floor", "ceiling": "ceil"}
_FACTORIAL_INDEX = "ℓ"  # SBML's ids are ASCII, so this hides none


class Meanings(Protocol):
    """What a formula's names stand for. `symbol` and `function` return None for an id that the model lacks."""

    def symbol(self, id: str, span: Span) -> Node | None: ...
    def function(self, id: str, args: tuple[Node, ...], span: Span) -> Node | None: ...


class Formula:
    """The <math> of one element. `local` names hide the model's."""

    def __init__(self, file: File, owner: Element, meanings: Meanings, local: Mapping[str, Node]) -> None:
        self._file, self._owner, self._meanings, self._local = file, owner, meanings, local
        self._span = file.span(owner)

    def translated(self, tree: Element) -> Node:
        if tree is None:
            raise self._refusal("has no <math>", "give it a formula, or delete it")
        kind, span = tree.getType(), self._span
        if tree.isNumber() or kind in _CONSTANTS:
            return terms.number(span, _CONSTANTS.get(kind) or _number(tree))
        if kind in (libsbml.AST_CONSTANT_TRUE, libsbml.AST_CONSTANT_FALSE):
            return Literal(span, kind == libsbml.AST_CONSTANT_TRUE)
        if kind == libsbml.AST_NAME_TIME:
            return syntax.Name(span, TIME)
        name = _SIGNS.get(kind) or tree.getName()
        if kind == libsbml.AST_NAME:
            return self._known(name, self._local.get(name) or self._meanings.symbol(name, span))
        if tree.isRelational():
            return self._relation(_RELATIONS[name], tree)
        args = [self.translated(each) for each in _operands(tree)]
        if kind == libsbml.AST_FUNCTION:
            return self._known(name, self._meanings.function(name, tuple(args), span))
        return self._applied(name, args)

    def _refusal(self, complaint: str, hint: str) -> CosimlaError:
        return self._file.refusal(self._owner, complaint, hint)

    def _known(self, id: str, meaning: Node | None) -> Node:
        if meaning is None:
            raise self._refusal(f"uses `{id}`, which the model does not define", "define it, or correct the id")
        return meaning

    def _relation(self, op: str, tree: Element) -> Node:
        sides = _operands(tree)
        if len(sides) < 2 or (op == "!=" and len(sides) > 2):
            raise self._refusal(f"has a <{tree.getName()}> with {len(sides)} operand(s)", "give it two")
        return terms.all_of(self._span, [compared(op, *pair) for pair in pairwise(map(self.translated, sides))])

    def _applied(self, name: str, args: list[Node]) -> Node:
        span = self._span
        match name, args:
            case "plus" | "times", []:
                return Literal(span, int(name == "times"))
            case "plus", _:
                return infix("+", *args)
            case "times", _:
                return terms.product(*args)
            case "minus", [x]:
                return terms.negative(x)
            case "minus" | "divide" | "power", [x, y]:
                return infix({"minus": "-", "divide": "/", "power": "^"}[name], x, y)
            case _, [x] if name in trigonometry.FUNCTIONS:
                return trigonometry.FUNCTIONS[name](x)
            case "floor" | "ceiling", [x]:
                return call(_FUNCTIONS[name], _exact_if_whole(x))
            case _, [x] if name in _FUNCTIONS:
                return call(_FUNCTIONS[name], x)
            case "min" | "max", [_, *_]:
                return call(name, *args)
            case "root", [x] | [Literal(value=2), x]:
                return call("sqrt", x)
            case "root", [degree, x]:
                return infix("^", x, infix("/", Literal(span, 1), degree))
            case "log", [Literal(value=10), x]:
                return call("log10", x)
            case "log", [base, x]:
                return infix("/", call("log", x), call("log", base))
            case "factorial", [x]:
                return _factorial(x)
            case "quotient", [x, y]:
                return _quotient(x, y)
            case "rem", [x, y]:
                return infix("-", x, infix("*", y, _quotient(x, y)))
            case "piecewise", [_, *_]:
                return _piecewise(span, args)
        return self._logical(name, [as_condition(each) for each in args])

    def _logical(self, name: str, args: list[Node]) -> Node:
        match name, args:
            case "and", _:
                return terms.all_of(self._span, args)
            case "or", _:
                return terms.any_of(self._span, args)
            case "xor", _:
                return reduce(lambda p, q: compared("!=", p, q), args or [Literal(self._span, False)])
            case "not", [p]:
                return terms.negated(p)
            case "implies", [p, q]:
                return terms.any_of(self._span, [terms.negated(p), q])
            case "delay", _:
                hint = "write the delay as a chain of reactions through intermediate species"
                raise self._refusal("uses the <csymbol> delay: delays are not supported", hint)
        hint = "check the number of its operands, or write it with other functions"
        raise self._refusal(f"uses <{name}> with {len(args)} operand(s), which is not supported", hint)


def _number(tree: Element) -> float:
    if tree.getType() == libsbml.AST_REAL_E:  # libSBML's own product is rounded twice
        digits, _, exponent = repr(tree.getMantissa()).partition("e")
        return float(f"{digits}e{int(exponent or 0) + tree.getExponent()}")
    return float(tree.getValue())


def _operands(tree: Element) -> list[Element]:
    """Return a node's operands. A sum or product is flattened, however libSBML has nested it to the left."""
    kind = tree.getType()
    backwards = [tree]
    while True:
        first = backwards.pop()
        backwards += [first.getChild(place) for place in reversed(range(first.getNumChildren()))]
        is_chain = kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and backwards and backwards[-1].getType() == kind
        if not is_chain:
            return backwards[::-1]


def _exact_if_whole(value: Node) -> Node:
    """Return a value that is about to be rounded. If it is a root or a logarithm that is whole, it is made exact.

    Otherwise `root(3, 1000)` would be a little below 10, and `log(5, 125)` a little above 3.
    """
    nearest = call("floor", infix("+", value, Literal(value.span, 0.5)))
    match value:
        case Infix(ops=("^",), operands=(power, Infix(ops=("/",), operands=(Literal(value=1), degree)))):
            undone = infix("^", nearest, degree)
        case Infix(ops=("/",), operands=(Apply(function="log", args=(power,)), Apply(function="log", args=(base,)))):
            undone = infix("^", base, nearest)
        case _:
            return value
    return terms.chosen(compared("==", undone, power), nearest, value)


def _factorial(x: Node) -> Node:
    span = x.span
    is_count = terms.all_of(span, [compared(">=", x, Literal(span, 0)), compared("==", call("floor", x), x)])
    last = terms.ensured(span, is_count, x, "<factorial> takes a whole number of at least 0")
    factor = infix("*", Literal(span, 1.0), syntax.Name(span, _FACTORIAL_INDEX))
    return call("prod", syntax.Each(span, factor, (syntax.Loop(span, _FACTORIAL_INDEX, Literal(span, 1), last),), None))


def _quotient(x: Node, y: Node) -> Node:
    """Build x / y, rounded towards 0."""
    ratio = infix("/", x, y)
    return terms.chosen(compared("<", ratio, Literal(x.span, 0)), call("ceil", ratio), call("floor", ratio))


def _piecewise(span: Span, args: list[Node]) -> Node:
    """Build nested `if`s from value, condition, value, condition, …, and perhaps a last value for all other cases."""
    message = "a <piecewise> without <otherwise> needs the condition of some <piece> to be true"
    undefined = terms.ensured(span, Literal(span, False), terms.number(span, math.nan), message)
    value = args[-1] if len(args) % 2 else undefined
    for then, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        value = terms.chosen(as_condition(condition), then, value)
    return value
