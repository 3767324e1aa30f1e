"""Triggers that read the time, in the forms that the language has for them."""

from collections.abc import Iterator
from typing import NamedTuple

from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.namespace import TIME, Namespace
from cosimla_dsl.languages.sbml.terms import all_of, any_of, call, compared, infix
from cosimla_dsl.languages.syntax import Infix, Literal, Name, Node

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
_CONSTANT = ""  # the key of a sum's constant term
_Sum = dict[str, Node]  # the constant factor of the time, and of each variable


class FixedTime(NamedTuple):
    """The one time at which an event can fire."""

    time: Node
    is_strict: bool  # it fires just after that time
    missed: Node  # the condition, on parameters, that the trigger never turns true

    @classmethod
    def of(cls, trigger: Node, held_before_start: bool, namespace: Namespace) -> "FixedTime | None":
        """Return it if the trigger is `time >= t`, `time > t` or `time == t` with a constant t."""
        match namespace.opened(trigger):
            case Infix(ops=(op,), operands=(left, right)) if op in _MIRRORED and namespace.reads_time(trigger):
                if namespace.is_constant(left):
                    op, left, right = _MIRRORED[op], right, left
                is_time = terms.is_same(namespace.opened(left), Name(left.span, TIME))
                if is_time and op in (">=", ">", "==") and namespace.is_constant(right):
                    zero = Literal(right.span, 0)
                    is_past = compared("<" if op == ">" or not held_before_start else "<=", right, zero)
                    missed = is_past if held_before_start or op == "==" else Literal(right.span, False)
                    known = terms.value_of(right)
                    time = call("max", right, zero) if known is None else right if known > 0 else zero
                    return cls(time, op == ">", missed)
        return None

    @property
    def condition(self) -> Node:
        return compared(">" if self.is_strict else ">=", Name(self.time.span, TIME), self.time)

    def later(self, delay: Node) -> "FixedTime":
        return self._replace(time=_plus(self.time, delay))


def unsupported_time(span: Span) -> CosimlaError:
    """Return the error for an element that would need the time as a part of the state."""
    hint = (
        "only a kinetic law or a delay can follow the time smoothly. A trigger can compare it with a constant, or with "
        "a parameter that grows in equal steps: write `time >= next` and `next = next + 24`, not `next = time + 24`"
    )
    return CosimlaError(f"{span.text}> uses the time in a way that is not supported", span, hint)


def in_steps(condition: Node, namespace: Namespace) -> Node:
    """Rewrite a condition so that it reads the time through step functions, as far as that is possible."""
    if not namespace.reads_time(condition):
        return condition
    node = syntax.rewritten(namespace.opened(condition), lambda child: in_steps(child, namespace))
    match node:
        case Infix(ops=("==",), operands=(left, right)) if terms.as_condition(left) is not left:
            return all_of(node.span, [_comparison(op, left, right, namespace) for op in (">=", "<=")])
        case Infix(ops=("<" | "<=" | ">" | ">=" as op,), operands=(left, right)):
            return _comparison(op, left, right, namespace)
    return node


def _comparison(op: str, left: Node, right: Node, namespace: Namespace) -> Node:
    written = compared(op, left, right)
    if namespace.reads(written).isdisjoint(namespace.variables):
        return written
    try:
        cases = _cases(infix("-", left, right), namespace)
        return any_of(left.span, [all_of(left.span, [holds, _apart(op, total)]) for holds, total in cases])
    except _NotLinear:
        return written


class _NotLinear(Exception):
    """Raised for a comparison that is not of the time with a + b n, where n is one variable."""


def _apart(op: str, total: _Sum) -> Node:
    """Write `total op 0` with the time on one side and the variable on the other.

    Since n is whole, `time >= a + b * n` is `floor((time - a) / b) >= n`, whose steps do not depend on the state.
    """
    slope = terms.value_of(total[TIME]) if TIME in total else None
    variables = sorted(total.keys() - {TIME, _CONSTANT})
    if slope not in (1, -1) or len(variables) > 1:
        raise _NotLinear
    span = total[TIME].span
    op, sign = (op, Literal(span, -1)) if slope == 1 else (_MIRRORED[op], Literal(span, 1))
    start = _times(sign, total.get(_CONSTANT, Literal(span, 0)))
    if not variables:
        return compared(op, Name(span, TIME), start)
    width = _times(sign, total[variables[0]])
    is_positive = compared(">", width, Literal(span, 0))
    if terms.value_of(is_positive) is False:
        raise _NotLinear
    if terms.value_of(is_positive) is None:
        width = syntax.Ensure(span, is_positive, width, "the time between two triggerings must be positive", width)
    elapsed = Name(span, TIME) if terms.value_of(start) == 0 else infix("-", Name(span, TIME), start)
    widths = elapsed if terms.value_of(width) == 1 else infix("/", elapsed, width)
    periods = call("floor" if op in (">=", "<") else "ceil", widths)
    return compared(op, periods, Name(span, variables[0]))


def _cases(node: Node, namespace: Namespace) -> list[tuple[Node, _Sum]]:
    """Return the sums that an expression may be, each after the condition under which it is."""
    span = node.span
    always = Literal(span, True)
    if namespace.is_constant(node):
        return [(always, {_CONSTANT: node})]
    match node := namespace.opened(node):
        case Name(text=name):
            return [(always, {name: Literal(span, 1)})]
        case syntax.If():
            sides = (node.condition, node.then), (terms.negated(node.condition), node.otherwise)
            return [(all_of(span, [one, other]), total) for one, x in sides for other, total in _cases(x, namespace)]
        case Infix(ops=("+" | "-" | "*", *_)):
            cases = _cases(node.operands[0], namespace)
            for op, operand in zip(node.ops, node.operands[1:], strict=True):
                cases = list(_combined(op, cases, _cases(operand, namespace)))
            return cases
    raise _NotLinear


def _combined(op: str, lefts: list[tuple[Node, _Sum]], rights: list[tuple[Node, _Sum]]) -> Iterator[tuple[Node, _Sum]]:
    for one, left in lefts:
        for other, right in rights:
            holds = all_of(one.span, [one, other])
            if op == "*":
                constant, rest = (left, right) if left.keys() == {_CONSTANT} else (right, left)
                if constant.keys() != {_CONSTANT}:
                    raise _NotLinear
                yield holds, {key: _times(constant[_CONSTANT], factor) for key, factor in rest.items()}
            else:
                sign, zero = Literal(one.span, 1 if op == "+" else -1), Literal(one.span, 0)
                added = {key: _plus(left.get(key, zero), _times(sign, factor)) for key, factor in right.items()}
                yield holds, left | added


def _plus(a: Node, b: Node) -> Node:
    if isinstance(a, Literal) and isinstance(b, Literal):
        return terms.number(a.span, a.value + b.value)
    return b if terms.value_of(a) == 0 else infix("+", a, b)


def _times(a: Node, b: Node) -> Node:
    if isinstance(a, Literal) and isinstance(b, Literal):
        return terms.number(a.span, a.value * b.value)
    if terms.value_of(a) == -1:
        return b.operand if isinstance(b, syntax.Prefix) and b.op == "-" else terms.negative(b)
    return b if terms.value_of(a) == 1 else a if terms.value_of(b) == 1 else infix("*", a, b)
