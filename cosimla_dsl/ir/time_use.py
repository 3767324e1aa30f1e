"""How an expression depends on `time`: not at all, in steps that can be read off the text, or in any other way."""

from collections.abc import Iterator
from enum import IntEnum

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op

# Applied to a function that is linear between known times, these give a step function whose steps can be worked out.
STEPPING = frozenset({Op.LT, Op.LE, Op.GT, Op.GE, Op.FLOOR, Op.CEIL, Op.FLOORDIV})
_LINEAR_IN_ALL = frozenset({Op.ADD, Op.NET, Op.NEG, Op.MIN, Op.MAX, Op.ABS})
_DIVISIONS = frozenset({Op.DIV, Op.FLOORDIV, Op.MOD})
_CHOICES = frozenset({Op.IF, Op.PICK})


class Shape(IntEnum):
    """The ways to depend on time. Each includes those before it."""

    CONSTANT = 0
    STEPS = 1  # constant between times that can be read off the text, and that do not depend on the state
    LINEAR = 2  # linear between such times, and the same in every state
    FREE = 3


class TimeUse:
    """Classifies expressions by how they depend on time, and remembers the result for each node."""

    def __init__(self) -> None:
        self._facts: dict[Expr, tuple[Shape, bool]] = {}

    def shape(self, node: Expr) -> Shape:
        return self._learn(node)[0]

    def reads_state(self, node: Expr) -> bool:
        """Whether the node depends on anything but time and constants."""
        return self._learn(node)[1]

    def is_smooth(self, node: Expr) -> bool:
        """Whether the node may change between the steps of time."""
        return self.shape(node) > Shape.STEPS

    def culprit(self, node: Expr) -> Expr:
        """The part that keeps a node from being a step function: the innermost that is FREE, or else the node."""
        free = (operand for operand in node.operands if self.shape(operand) is Shape.FREE)
        return self.culprit(inner) if (inner := next(free, None)) else node

    def time_only_parts(self, *roots: Expr) -> list[Expr]:
        """The largest parts of the expressions that depend on time, and not on the state."""
        found, pending, seen = [], list(reversed(roots)), set[Expr]()
        while pending:
            node = pending.pop()
            if node not in seen and self.shape(node):
                seen.add(node)
                if self.reads_state(node):
                    pending += reversed(node.operands)
                else:
                    found.append(node)
        return found

    def _learn(self, node: Expr) -> tuple[Shape, bool]:
        if node not in self._facts:
            if isinstance(node, ir.Time | ir.Slot):
                self._facts[node] = Shape.LINEAR if isinstance(node, ir.Time) else Shape.STEPS, False
            elif not node.operands:
                self._facts[node] = Shape.CONSTANT, not isinstance(node, ir.Const | ir.Param)
            else:
                shapes, reads = zip(*map(self._learn, node.operands), strict=True)
                reads_state = any(reads) or isinstance(node, ir.Reduce)
                self._facts[node] = _combined(node, shapes, reads_state), reads_state
        return self._facts[node]


def _combined(node: Expr, shapes: tuple[Shape, ...], reads_state: bool) -> Shape:
    """The shape of a node, from those of its operands."""
    widest = max(shapes)
    if widest is not Shape.LINEAR:
        return widest
    op = Op.IF if isinstance(node, ir.Require) else getattr(node, "op", None)
    if reads_state or (op in _DIVISIONS and shapes[1] is Shape.LINEAR):
        return Shape.FREE
    if op in STEPPING:
        return Shape.STEPS
    scales = op is Op.MUL and min(shapes) < Shape.LINEAR
    chooses = op in _CHOICES and shapes[0] < Shape.LINEAR
    return Shape.LINEAR if scales or chooses or op in _LINEAR_IN_ALL or op in _DIVISIONS else Shape.FREE


def rule_expressions(rule: ir.Rule) -> Iterator[Expr]:
    """Yield every expression that decides when a rule fires, and what it does."""
    yield from (rule.guard, rule.weight, *(rule.clock.parts if rule.clock else ()))
    yield from (arg for draw in rule.draws for arg in draw.args)
    yield from (part for update in rule.updates for part in (update.value, update.index) if part)


def reads_time(*roots: Expr) -> bool:
    """Whether any of the expressions depends on time."""
    return any(isinstance(node, ir.Time | ir.Slot) for node in ir.walk(*roots))


def varies(model: ir.Model, *roots: Expr) -> bool:
    """Whether time has any effect on the model's rules, or on these expressions."""
    parts = (part for rule in model.rules for part in rule_expressions(rule))
    return any(rule.at for rule in model.rules) or reads_time(*roots, *parts)
