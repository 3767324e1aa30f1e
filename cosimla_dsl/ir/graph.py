"""Building expression graphs: each node's type, what it depends on, and the limits on their size."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr, Number, Op, Type, limits
from cosimla_dsl.ir.arithmetic import Evaluator
from cosimla_dsl.ir.nodes import ELEMENTARY

# What a node depends on, as bits. A node with none is made of literals alone. FLOW, ORIGIN and TIME imply STATE.
PARAM, STATE, FLOW, ORIGIN, MEASURE, TIME = 1, 2, 4, 8, 16, 32
TIME_TO, SOJOURN = 256, 512

COMPARISONS = frozenset({Op.LT, Op.LE, Op.GT, Op.GE, Op.EQ, Op.NE})
# The operators whose values change in steps.
JUMPS = COMPARISONS | {Op.FLOOR, Op.CEIL, Op.FLOORDIV, Op.MOD, Op.CHOOSE, Op.PICK}
_LOGICAL = COMPARISONS | {Op.AND, Op.OR, Op.NOT}
_ALWAYS_REAL = frozenset({Op.DIV, Op.POW, Op.CHOOSE, *ELEMENTARY})
# A member is slow to fetch from its Enum, so what is asked of every node is named here.
_CHOICES = frozenset({Op.IF, Op.PICK})
_SUMS = frozenset({Op.ADD, Op.NET})
_SIGNED_SUMS = _SUMS | {Op.NEG}
_REDUCIBLE = frozenset({Op.AND, Op.OR, Op.IF, Op.ADD, Op.MIN, Op.MAX})  # these may come down to one operand
_BOOL, _INT, _REAL = Type.BOOL, Type.INT, Type.REAL
_LEAVES: dict[type[Expr], int] = {
    ir.Const: 0,
    ir.Param: PARAM,
    ir.Flow: STATE | FLOW,
    ir.Time: STATE | TIME,
    ir.Slot: STATE | TIME,
    ir.TimeTo: TIME_TO,
    ir.Sojourn: SOJOURN,
    ir.LeftBy: SOJOURN,
}
_MEASURES = (ir.Measure, ir.Over)
TRUE, FALSE = ir.Const(Type.BOOL, True), ir.Const(Type.BOOL, False)
ZERO, ONE = ir.Const(Type.INT, 0), ir.Const(Type.INT, 1)


def type_of(value: Number) -> Type:
    return Type.BOOL if isinstance(value, bool) else Type.INT if isinstance(value, int) else Type.REAL


def result_type(op: Op, args: Sequence[Expr]) -> Type:
    """The type of an operator's result on these operands."""
    if op in _LOGICAL:
        return _BOOL
    if op in _ALWAYS_REAL:
        return _REAL
    widest, operands = (_BOOL, args[1:]) if op in _CHOICES else (_INT, args)
    for operand in operands:
        if operand.type is _REAL:
            return _REAL
        if operand.type is _INT:
            widest = _INT
    return widest


def call(op: Op, *args: Expr) -> Expr:
    """A node that the compiler makes for itself. It is not folded, and counts against no limit."""
    return ir.Call(result_type(op, args), op, args)


def substituted(node: Expr, done: dict[Expr, Expr], made: Callable[[Expr], Expr] = lambda node: node) -> Expr:
    """The node with the replacements in `done`, which also remembers each result. New nodes pass through `made`."""
    if node not in done:
        if isinstance(node, ir.Reduce):
            if node.counter in done:  # inside the node, its counter is its own
                return node
            done[node.counter] = ir.Counter(Type.INT)
        old = node.operands
        new = tuple([substituted(operand, done, made) for operand in old])
        done[node] = node if new == old else made(with_operands(node, new, done))
    return done[node]


def with_operands(node: Expr, operands: tuple[Expr, ...], counters: dict[Expr, Expr]) -> Expr:
    """A copy of the node with other operands. `counters` maps the counter of a `Reduce` to that of its copy."""
    if isinstance(node, ir.Call):
        return ir.Call(node.type, node.op, operands, span=node.span)
    if isinstance(node, ir.Reduce):
        counter = counters[node.counter]
        assert isinstance(counter, ir.Counter)
        return replace(node, counter=counter, low=operands[0], high=operands[1], body=operands[2])
    if isinstance(node, ir.Require):
        return replace(node, condition=operands[0], value=operands[1])
    if isinstance(node, ir.Lookup):
        return replace(node, index=operands[0])
    if isinstance(node, ir.Over):
        return replace(node, body=operands[0], condition=operands[1])
    assert isinstance(node, ir.Measure)
    return replace(node, args=operands)


class _Facts(dict[Expr, tuple[int, int]]):
    """What each node depends on, and its depth. A node that was never added counts as a leaf."""

    def __missing__(self, node: Expr) -> tuple[int, int]:
        at_origin = isinstance(node, ir.Var) and node.at_origin
        self[node] = (STATE | ORIGIN if at_origin else _LEAVES.get(type(node), STATE), 1)
        return self[node]


class ExpressionGraph:
    """Builds the nodes of one model, and holds their number and depth within `limits`.

    Whole numbers and conditions made of literals are folded; parameters never are.
    """

    def __init__(self) -> None:
        self.constants = Evaluator()
        self._facts = _Facts()
        self._literals: dict[tuple[type, Number], ir.Const] = {(type(n.value), n.value): n for n in (TRUE, FALSE)}
        self._netted: dict[Expr, Expr] = {}
        self.spent = 0
        self._allowed = limits.EXPRESSION_TERMS

    def begin(self) -> None:
        """Start an expression, with a fresh allowance of terms."""
        self._allowed = self.spent + limits.EXPRESSION_TERMS

    def affords(self, terms: int) -> bool:
        """Whether this many more terms would stay within the limits of the expression and of the model."""
        return self.spent + terms <= self._allowed and self.spent + terms <= limits.MODEL_TERMS

    def spend(self, terms: int, span: Span | None) -> None:
        """Count terms against the limits, and refuse the model if one is passed."""
        self.spent += terms
        if self.spent > limits.MODEL_TERMS:
            raise _too_large(span)
        if self.spent > self._allowed:
            raise limits.exceeded("written out in full, this has too many terms", limits.EXPRESSION_TERMS, span)

    def foresee(self, before: int, share: float, span: Span) -> None:
        """Refuse early if the terms since `before` are a `share` of a task that would far exceed the limit."""
        if self.spent - before > max(limits.MODEL_TERMS / 50, 3 * share * limits.MODEL_TERMS):
            raise _too_large(span)

    def facts(self, node: Expr) -> tuple[int, int]:
        """What the node depends on, and its depth."""
        return self._facts[node]

    def needs(self, node: Expr) -> int:
        """What the node depends on, as a union of the bits PARAM, STATE, FLOW, ORIGIN, MEASURE and TIME."""
        return self._facts[node][0]

    def is_constant(self, node: Expr) -> bool:
        return self._facts[node][0] <= PARAM

    def above_measures(self, root: Expr) -> list[Expr]:
        """The measures in an expression, and the nodes on the way down to them."""
        found = {root: None}
        queue = [root]
        for node in queue:
            for operand in () if isinstance(node, ir.Measure) else node.operands:
                if self.needs(operand) & MEASURE and operand not in found:
                    found[operand] = None
                    queue.append(operand)
        return queue

    def add(self, node: Expr) -> Expr:
        """Record what a new node with operands depends on, count it against the limits, and return it."""
        needs = depth = 0
        operands = node.operands
        for operand in operands:
            more, below = self._facts[operand]
            needs |= more
            if below > depth:
                depth = below
        if depth >= limits.NESTING:
            raise limits.too_deep(node.span)
        self.spend(len(operands), node.span)
        self._facts[node] = (MEASURE if isinstance(node, _MEASURES) else needs, depth + 1)
        return node

    def const(self, value: Number) -> ir.Const:
        """The one node for this literal."""
        key = (type(value), value)
        if key not in self._literals:
            self._literals[key] = ir.Const(type_of(value), value)
        return self._literals[key]

    def call(self, op: Op, args: Sequence[Expr], span: Span | None) -> Expr:
        """The node for an operation, without operands that cannot matter, and folded if that is possible."""
        if op in _REDUCIBLE:
            args = _operands_that_matter(op, args)
            if len(args) < 2:
                return args[0] if args else self.const(0)
        node = self.add(ir.Call(result_type(op, args), op, tuple(args), span=span))
        # Reals stay as written, so that `net` can still tell which of them cancel.
        if node.type is not _REAL and not self._facts[node][0]:
            return self.const(self.constants.value(node))
        return node

    def product(self, factors: Sequence[Expr], span: Span | None) -> Expr:
        """Multiply the factors from left to right. A long product is split in halves, to keep it shallow."""
        if len(factors) < 2:
            return factors[0] if factors else self.const(1)
        if len(factors) == 2:
            return self.call(Op.MUL, factors, span)
        split = len(factors) // 2 if len(factors) > 8 else -1
        return self.call(Op.MUL, (self.product(factors[:split], span), self.product(factors[split:], span)), span)

    def require(self, condition: Expr, value: Expr, message: str, span: Span | None) -> Expr:
        """A node with the value of `value`, which is a fault with this message where `condition` is false."""
        if condition is TRUE:
            return value
        node = self.add(ir.Require(value.type, condition, value, message, span=span))
        needs, depth = self._facts[node]
        self._facts[node] = (needs | PARAM, depth)  # never folded: it may lie under a branch that is not taken
        return node

    def net(self, node: Expr) -> Expr:
        """Rewrite each sum that holds a subtraction as one flat `Op.NET`, which is 0 where its terms cancel."""
        old = node.operands
        if not old:
            return node
        if node not in self._netted:
            if isinstance(node, ir.Reduce):
                self._netted[node] = self._net_reduce(node)
            elif isinstance(node, ir.Call) and node.op in _SUMS:
                self._netted[node] = self._net_sum(node)
            else:
                new = tuple(map(self.net, old))
                self._netted[node] = node if new == old else self.add(with_operands(node, new, {}))
        return self._netted[node]

    def _net_reduce(self, node: ir.Reduce) -> Expr:
        counters: dict[Expr, Expr] = {node.counter: ir.Counter(Type.INT)}
        body = substituted(self.net(node.body), counters, self.add)
        return self.add(with_operands(node, (node.low, node.high, body), counters))

    def _net_sum(self, node: ir.Call) -> Expr:
        signed: list[tuple[bool, Expr]] = []
        self._flatten(node, False, signed)
        minus = [place for place, (negated, term) in enumerate(signed) if negated or _is_negative(term)]
        if not minus:
            new = tuple([self.net(arg) for arg in node.args])
            return node if new == node.args else self.call(Op.ADD, new, node.span)
        terms = [self.call(Op.NEG, [self.net(t)], t.span) if negated else self.net(t) for negated, t in signed]
        whole = self.call(Op.NET, terms, node.span)
        head, rest = terms[: minus[-1] + 1], terms[minus[-1] + 1 :]
        if len(minus) == len(head) or all(t.type is not Type.REAL and not self.needs(t) & PARAM for t in rest):
            return whole
        # In `1 - p + tiny` with p = 1, the last term is no rounding error. With no span, the test is not the user's.
        difference = self.call(Op.NET, head, node.span)
        cancels = self.call(Op.EQ, (difference, ZERO), None)
        return self.call(Op.IF, (cancels, self.call(Op.ADD, (difference, *rest), node.span), whole), node.span)

    def _flatten(self, node: Expr, negated: bool, into: list[tuple[bool, Expr]]) -> None:
        """Append the terms of nested sums and negations to `into`, each with whether it is subtracted."""
        if isinstance(node, ir.Call) and node.op in _SIGNED_SUMS:
            self.spend(len(node.args), node.span)
            for arg in node.args:
                self._flatten(arg, negated != (node.op is Op.NEG), into)
        else:
            into.append((negated, node))


def _operands_that_matter(op: Op, args: Sequence[Expr]) -> Sequence[Expr]:
    if op is Op.AND or op is Op.OR:
        neutral, decisive = (TRUE, FALSE) if op is Op.AND else (FALSE, TRUE)
        return [decisive] if decisive in args else [arg for arg in args if arg is not neutral] or [neutral]
    if op is Op.IF and isinstance(args[0], ir.Const):
        return [args[1] if args[0].value else args[2]]
    return args


def _too_large(span: Span | None) -> CosimlaError:
    return limits.exceeded("written out in full, the model has too many terms", limits.MODEL_TERMS, span)


def _is_negative(node: Expr) -> bool:
    return isinstance(node, ir.Const) and node.value < 0
