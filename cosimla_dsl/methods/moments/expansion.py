"""Expands expressions into polynomials. It raises `NotClosed` for one that is none, or that may have a fault."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.arithmetic import Evaluator, Fault
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.ir.polynomials import ONE, TERM_WORK, Polynomial, Ranges, Rational, falling
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.polynomials import exactly, is_tabulable, plain, reciprocal, tabulated, where_equal
from cosimla_dsl.methods.moments.signs import is_nonnegative, is_positive, where_not_zero
from cosimla_dsl.methods.moments.slacks import Slacks
from cosimla_dsl.work import charge

_HIGHEST_POWER = 12  # of a count. Hardly anyone asks for a higher moment, and its equations are many
_NOISE = Fraction(1, 10**12)  # of the terms of a difference. It is well above what their rounding may leave
_OPPOSITE = {Op.LT: Op.GE, Op.LE: Op.GT, Op.GT: Op.LE, Op.GE: Op.LT, Op.EQ: Op.NE, Op.NE: Op.EQ}


class Expander:
    """Expands expressions on one box, and remembers each node's polynomial. `flow` gives that of some rules' flow."""

    def __init__(self, ranges: Ranges, slacks: Slacks, flow: Callable[[ir.Flow], Polynomial] | None = None) -> None:
        self.ranges, self.slacks, self._flow = ranges, slacks, flow
        self._known: dict[Expr, Polynomial] = {}
        self._symbols: dict[Expr, frozenset[int]] = {}

    def __call__(self, node: Expr) -> Polynomial:
        if node not in self._known:
            charge(TERM_WORK)
            self._known[node] = self._expanded(node)
        return self._known[node]

    def guarded(self, guard: Expr, value: Polynomial) -> tuple[Polynomial, list[Expr]]:
        """The value where the guard's conditions on phases hold, and else 0; and its conditions on counts."""
        on_counts = []
        for condition in _conjuncts(guard):
            if all(self.ranges[symbol].is_phase for symbol in self._symbols_of(condition)):
                value = value * self._truth(condition)
            else:
                on_counts.append(condition)
        return value, on_counts

    def holds(self, condition: Expr, box: Ranges, truth: bool = True) -> bool:
        """Whether a condition surely has this truth value everywhere on a box."""
        match condition:
            case ir.Call(op=Op.NOT, args=(inner,)):
                return self.holds(inner, box, not truth)
            case ir.Call(op=Op.AND | Op.OR as op, args=parts):
                verdicts = [self.holds(part, box, truth) for part in parts]  # each, since any might have a fault
                return all(verdicts) if (op is Op.AND) == truth else any(verdicts)
            case ir.Call(op=op, args=(left, right)) if op in COMPARISONS:
                forms = self.slacks.ways_to_write(self(left) - self(right))
                return any(_compares(each, op if truth else _OPPOSITE[op], box) for each in forms)
        is_phase = is_tabulable(self._symbols_of(condition), self.ranges)
        return is_phase and not self._truth(condition) - int(truth)

    def _expanded(self, node: Expr) -> Polynomial:
        match node:
            case ir.Const() | ir.Param():
                return Polynomial.of(exactly(node.value))
            case ir.Var(at_origin=False):
                return plain(node.index, self.ranges)
            case ir.Drawn():
                return plain(~node.index, self.ranges)
            case ir.Flow() if self._flow:
                return self._flow(node)
            case ir.Call(op=Op.ADD):
                return Polynomial.sum(map(self, node.args))
            case ir.Call(op=Op.NET):
                difference = self.slacks.taken_out(self._net(node))
                self.slacks.note(node, difference)
                return self.slacks.put_in(difference)
            case ir.Call(op=Op.NEG):
                return -self(node.args[0])
            case ir.Call(op=Op.MUL):
                return self(node.args[0]) * self(node.args[1])
            case ir.Call(op=Op.DIV):
                return self(node.args[0]) * reciprocal(self(node.args[1]), self.ranges)
            case ir.Call(op=Op.IF, args=(condition, yes, no)):
                return self._choice(condition, yes, no)
            case ir.Require() if self.holds(node.condition, self.ranges):
                return self(node.value)
        if not isinstance(node, ir.Call | ir.Require | ir.Lookup):
            raise NotClosed
        if not self._has_flow(node) and is_tabulable(symbols := self._symbols_of(node), self.ranges):
            return tabulated(lambda values: _interpreted(node, values), symbols, self.ranges)
        return self._of_counts(node)

    def _net(self, node: ir.Call) -> Polynomial:
        """A difference that is 0 wherever its terms cancel to within rounding. A rate of 1e-16 would open a class."""
        terms = list(map(self, node.args))
        total = Polynomial.sum(terms)
        if node.type is not ir.Type.REAL or not total:
            return total
        noise = Polynomial.sum(map(abs, terms)) * _NOISE
        if total.grain > sum(noise.terms.values()):
            return total
        if is_tabulable(symbols := self._symbols_of(node), self.ranges):
            return tabulated(lambda at: _interpreted(node, at) and total.value(at, self.ranges), symbols, self.ranges)
        if is_nonnegative(total - noise, self.ranges):
            return total
        raise NotClosed

    def _of_counts(self, node: Expr) -> Polynomial:
        """The operators that give a polynomial only for some operands."""
        match node:
            case ir.Call(op=Op.POW, args=(base, power)):
                return self(base) ** self._small_number(power)
            case ir.Call(op=Op.CHOOSE, args=(n, k)) if self(n).is_whole:
                taken = self._small_number(k)
                return falling(self(n), taken) * Fraction(1, math.factorial(taken))
            case ir.Call(op=Op.MIN | Op.MAX as op, args=args):
                return self._largest([self(arg) for arg in args], 1 if op is Op.MAX else -1)
            case ir.Call(op=Op.ABS, args=(arg,)):
                return self._largest([self(arg), -self(arg)], 1)
            case ir.Call(op=Op.PICK, args=(index, *options)):
                chosen = [where_equal(self(index), k + 1, self.ranges) for k in range(len(options))]
                if not Polynomial.sum(chosen) - 1:
                    return Polynomial.sum(each * self(option) for each, option in zip(chosen, options, strict=True))
            case ir.Call(op=Op.NOT, args=(inner,)):
                return ONE - self._truth(inner)
            case ir.Call(op=Op.AND, args=args):
                return math.prod(map(self._truth, args), start=ONE)
            case ir.Call(op=Op.OR, args=args):
                return ONE - math.prod((ONE - self._truth(arg) for arg in args), start=ONE)
            case ir.Call(op=op) if op in COMPARISONS:
                for truth in True, False:
                    if self.holds(node, self.ranges, truth):
                        return Polynomial.of(int(truth))
        raise NotClosed

    def _choice(self, condition: Expr, yes: Expr, no: Expr) -> Polynomial:
        """An `if`. A condition on counts must hold wherever the two branches differ, or fail there."""
        taken, on_counts = self.guarded(condition, ONE)
        if not on_counts and taken.is_constant:
            return self(yes if taken else no)
        gain = taken * (self(yes) - self(no))
        box = where_not_zero(gain, self.ranges)
        verdicts = [self.holds(each, box) for each in on_counts]  # each, since any might have a fault
        if all(verdicts) or not gain:
            return self(no) + gain
        if self.holds(condition, box, False):
            return self(no)
        raise NotClosed

    def _largest(self, options: list[Polynomial], sign: int) -> Polynomial:
        """The option that is the largest everywhere; or with a `sign` of −1, the least."""
        for option in options:
            if all(is_nonnegative((option - other) * sign, self.ranges) for other in options):
                return option
        raise NotClosed

    def _small_number(self, node: Expr) -> int:
        number = self(node)
        if not (number.is_constant and number.is_whole and 0 <= number.constant <= _HIGHEST_POWER):
            raise NotClosed
        return int(number.constant)

    def _truth(self, node: Expr) -> Polynomial:
        """1 where the node is true, or not 0."""
        return self(node) if node.type is ir.Type.BOOL else ONE - where_equal(self(node), 0, self.ranges)

    def _has_flow(self, node: Expr) -> bool:
        return bool(self._flow) and any(isinstance(each, ir.Flow) for each in ir.walk(node))

    def _symbols_of(self, node: Expr) -> frozenset[int]:
        if node not in self._symbols:
            match node:
                case ir.Var(at_origin=False):
                    symbols = frozenset({node.index})
                case ir.Drawn():
                    symbols = frozenset({~node.index})
                case ir.Flow():
                    symbols = frozenset(self(node).symbols)
                case ir.Const() | ir.Param() | ir.Call() | ir.Require() | ir.Lookup():
                    symbols = frozenset[int]().union(*map(self._symbols_of, node.operands))
                case _:
                    raise NotClosed
            charge(TERM_WORK)
            self._symbols[node] = symbols
        return self._symbols[node]


def _conjuncts(condition: Expr) -> Iterator[Expr]:
    if isinstance(condition, ir.Call) and condition.op is Op.AND:
        for part in condition.args:
            yield from _conjuncts(part)
    elif not (isinstance(condition, ir.Const) and condition.value):
        yield condition


def _compares(difference: Polynomial, op: Op, box: Ranges) -> bool:
    """Whether the difference surely compares with 0 in this way."""
    if op in (Op.LT, Op.LE):
        return _compares(-difference, ir.MIRRORED[op], box)
    if op is Op.NE:
        return _compares(difference, Op.GT, box) or _compares(difference, Op.LT, box)
    if op is Op.EQ:
        return _compares(difference, Op.GE, box) and _compares(difference, Op.LE, box)
    return (is_positive if op is Op.GT else is_nonnegative)(difference, box)


class _AtPoint(Evaluator):
    def __init__(self, values: dict[int, int]) -> None:
        super().__init__()
        self._values = values

    def leaf(self, node: Expr) -> ir.Number:
        assert isinstance(node, ir.Var | ir.Drawn)
        return self._values[node.index if isinstance(node, ir.Var) else ~node.index]


def _interpreted(node: Expr, values: dict[int, int]) -> Rational:
    """The interpreter's value of a node, so that comparisons and rounding fall as they do in a kernel."""
    evaluator = _AtPoint(values)
    try:
        return exactly(evaluator.value(node))
    except Fault:
        raise NotClosed from None
    finally:
        charge(TERM_WORK * len(evaluator.known))
