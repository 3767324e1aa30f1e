"""Build expressions, with constants folded at once so that `--emit chain` stays readable."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import cache

from cosimla_dsl.errors import Span
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.syntax import Infix, Literal, Node

# SBML has only reals. Larger whole numbers stay real, so that their products cannot overflow.
_LARGEST_INTEGER = 10_000
_LONGEST_PRODUCT = 7  # the checker multiplies a longer one in halves, and each must be real
_TESTS = dict(
    zip(syntax.COMPARISONS, (operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge), strict=True)
)


class Real(syntax.Name):
    """The name of a parameter, which is a real even if its value is whole."""


def number(span: Span, value: float) -> Node:
    """Build a number. The language has no literal for infinity or NaN, so those become ±1/0 and 0/0."""
    if not math.isfinite(value):
        return infix("/", Literal(span, (value > 0) - (value < 0)), Literal(span, 0))
    return Literal(span, int(value) if value == int(value) and abs(value) <= _LARGEST_INTEGER else value)


def value_of(node: Node) -> float | None:
    return node.value if isinstance(node, Literal) else None


def is_same(a: Node, b: Node) -> bool:
    """Whether two nodes are one, or are the same name."""
    return a is b or (isinstance(a, syntax.Name) and isinstance(b, syntax.Name) and a.text == b.text)


def infix(op: str, *operands: Node) -> Node:
    return Infix(operands[0].span, operands, (op,) * (len(operands) - 1)) if operands[1:] else operands[0]


def product(*factors: Node) -> Node:
    """Build a product that is computed in reals from its first step on, so that it cannot overflow."""
    first, *others = factors
    if len(factors) > _LONGEST_PRODUCT:
        middle = len(factors) // 2
        return infix("*", product(*factors[:middle]), product(*factors[middle:]))
    is_multiple = len(factors) == 2 and any(isinstance(each, Literal) for each in factors)
    if not others or is_multiple or any(map(_is_real, factors[:2])):
        return infix("*", *factors)
    if isinstance(first, Literal):
        return infix("*", Literal(first.span, float(first.value)), *others)
    if isinstance(first, syntax.Prefix) and first.op == "-":
        return negative(product(first.operand, *others))
    return infix("*", Literal(first.span, 1.0), *factors)


def _is_real(node: Node) -> bool:
    if isinstance(node, Infix):
        return node.ops[0] in ("/", "^") or (node.ops[0] in ("+", "-", "*") and any(map(_is_real, node.operands)))
    return isinstance(node, Real) or isinstance(value_of(node), float)


def call(function: str, *args: Node) -> Node:
    return syntax.Apply(args[0].span, function, args, builtin=True)


def negative(node: Node) -> Node:
    return Literal(node.span, -node.value) if isinstance(node, Literal) else syntax.Prefix(node.span, "-", node)


def compared(op: str, left: Node, right: Node) -> Node:
    if isinstance(left, Literal) and isinstance(right, Literal):
        return Literal(left.span, _TESTS[op](left.value, right.value))
    return infix(op, left, right)


def negated(node: Node) -> Node:
    return Literal(node.span, not node.value) if isinstance(node, Literal) else syntax.Prefix(node.span, "not", node)


def all_of(span: Span, conditions: Iterable[Node]) -> Node:
    return _junction("and", span, list(conditions))


def any_of(span: Span, conditions: Iterable[Node]) -> Node:
    return _junction("or", span, list(conditions))


def _junction(op: str, span: Span, conditions: Sequence[Node]) -> Node:
    decisive = op == "or"
    if any(value_of(each) is decisive for each in conditions):
        return Literal(span, decisive)
    unsettled = [each for each in conditions if not isinstance(each, Literal)]
    return infix(op, *unsettled) if unsettled else Literal(span, not decisive)


def chosen(condition: Node, then: Node, otherwise: Node) -> Node:
    """Build `if condition then … else …`."""
    if isinstance(condition, Literal):
        return then if condition.value else otherwise
    return then if then is otherwise else syntax.If(condition.span, condition, then, otherwise)


def ensured(span: Span, condition: Node, value: Node, message: str) -> Node:
    """Return the value with a check that the condition holds, unless it plainly does."""
    return value if value_of(condition) is True else syntax.Ensure(span, condition, value, message, condition)


def as_condition(node: Node) -> Node:
    """Return the node as a condition. In SBML a number may stand for one: it is true unless it is 0."""
    match node:
        case Literal(value=bool()) | syntax.Prefix(op="not"):
            return node
        case Infix(ops=(op, *_)) if op in ("and", "or", *syntax.COMPARISONS):
            return node
    return compared("!=", node, Literal(node.span, 0))


def within_limits(root: Node) -> Node:
    """Return the expression, or refuse it if it has too many terms.

    Shared parts count each time that they are used, since that is how often the checker reads them.
    """

    @cache
    def size(node: Node) -> int:
        return 1 + sum(map(size, syntax.children(node)))

    if size(root) > limits.EXPRESSION_TERMS:
        raise limits.exceeded("written out in full, this has too many terms", limits.EXPRESSION_TERMS, root.span)
    return root


def folded(node: Node) -> Node:
    """Simplify a comparison, a logical operator or an `if` whose operands have become literals."""
    match node:
        case Infix(ops=(op,)) if op in syntax.COMPARISONS:
            return compared(op, *node.operands)
        case Infix(ops=("and" | "or" as op, *_)):
            return _junction(op, node.span, node.operands)
        case syntax.Prefix(op="not"):
            return negated(node.operand)
        case syntax.If():
            return chosen(node.condition, node.then, node.otherwise)
    return node
