"""Triggers that read the time, in the forms that the language has for them."""

from collections.abc import Collection, Iterator, Mapping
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
        """Return it if the trigger comes to `time >= t`, `time > t` or `time == t` with a constant t."""
        threshold = _Threshold.of(trigger, namespace)
        if not threshold or threshold.variable:
            return None
        op, _, start = threshold
        zero = Literal(start.span, 0)
        is_past = compared("<" if op == ">" or not held_before_start else "<=", start, zero)
        missed = is_past if held_before_start or op == "==" else Literal(start.span, False)
        known = terms.value_of(start)
        time = call("max", start, zero) if known is None else start if known > 0 else zero
        return cls(time, op == ">", missed)

    @property
    def condition(self) -> Node:
        return compared(">" if self.is_strict else ">=", Name(self.time.span, TIME), self.time)

    def later(self, delay: Node) -> "FixedTime":
        return self._replace(time=_plus(self.time, delay))


class _Threshold(NamedTuple):
    """A trigger in the form `time op variable + offset`, where op is `>=`, `>` or `==`. It may have no variable."""

    op: str
    variable: str | None
    offset: Node

    @classmethod
    def of(cls, trigger: Node, namespace: Namespace) -> "_Threshold | None":
        match namespace.opened(trigger):
            case Infix(ops=(op,), operands=(left, right)) if op in _MIRRORED and namespace.reads_time(trigger):
                if namespace.reads_time(right):
                    op, left, right = _MIRRORED[op], right, left
                total = _one_sum(infix("-", left, right), namespace)
                offset = _times(Literal(right.span, -1), total.pop(_CONSTANT, Literal(right.span, 0)))
                factors = {name: terms.value_of(factor) for name, factor in total.items()}
                if op in (">=", ">", "==") and factors.pop(TIME, None) == 1 and list(factors.values()) in ([], [-1]):
                    return cls(op, next(iter(factors), None), offset)
        return None


def rescheduled(
    trigger: Node, values: Mapping[str, Node], own: Collection[str], namespace: Namespace
) -> dict[str, Node]:
    """Return the values of an event with no delay, without the time if the event schedules its own next firing.

    With the trigger `time >= last + 24`, it fires at `last + 24`, so `last = time` is the step `last = last + 24`.
    `own` are the quantities that this event sets, and nothing else does.
    """
    threshold = _Threshold.of(trigger, namespace)
    if not threshold or threshold.variable not in own or not (name := threshold.variable):
        return dict(values)
    total, span = _one_sum(values[name], namespace), values[name].span
    zero, initial = Literal(span, 0), namespace.variables[name].initial
    ahead = total.pop(_CONSTANT, zero)
    if not initial or {key: terms.value_of(factor) for key, factor in total.items()} != {TIME: 1}:
        return dict(values)
    first, step = _plus(initial, threshold.offset), _plus(threshold.offset, ahead)
    message = f"an event sets `{name}` from the time, so the time of its first firing must be at least 0"
    step = syntax.Ensure(span, compared(">=", first, zero), step, message, first)
    return {**values, name: infix("+", Name(span, name), step)}


def _one_sum(node: Node, namespace: Namespace) -> _Sum:
    """Return the sum that an expression always is, or an empty one if there is none."""
    try:
        (_, total), *others = _cases(node, namespace)
    except _NotLinear:
        return {}
    return {} if others else dict(total)


def unsupported_time(span: Span) -> CosimlaError:
    """Return the error for an element that would need the time as a part of the state."""
    hint = (
        "only a kinetic law or a delay can follow the time smoothly. A trigger can compare it with a constant, or with "
        "a parameter that grows in equal steps, as in `time >= next` with `next = next + 24`"
    )
    return CosimlaError(f"{span.text}> uses the time in a way that is not supported", span, hint)


def unscaled(condition: Node, namespace: Namespace) -> Node:
    """Rewrite each `time / c >= x` as `time >= x * c`. That is how a submodel with its own unit of time reads it."""
    node = syntax.rewritten(condition, lambda child: unscaled(child, namespace))
    if isinstance(node, Infix) and len(node.ops) == 1 and node.ops[0] in _MIRRORED:
        op, (left, right) = node.ops[0], node.operands
        if namespace.reads_time(right):
            op, left, right = _MIRRORED[op], right, left
        match left:
            case Infix(ops=("/",), operands=(Name() as time, unit)) if time.text == TIME and namespace.reads_time(time):
                if namespace.is_constant(unit) and not namespace.reads_time(right):
                    is_positive = compared(">", unit, Literal(unit.span, 0))
                    if terms.value_of(is_positive) is not True:
                        unit = syntax.Ensure(unit.span, is_positive, unit, "a unit of time must be positive", unit)
                    return compared(op, time, _times(right, unit))
    return node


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
