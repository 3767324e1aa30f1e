"""Reads expressions as polynomials within one case, and asks for the case to be split where they have several forms."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.arithmetic import STRICT_FUNCTIONS, Fault
from cosimla_dsl.ir.graph import COMPARISONS, ZERO
from cosimla_dsl.ir.interpret import evaluate_charged
from cosimla_dsl.ir.intervals import Interval, Intervals
from cosimla_dsl.ir.polynomials import TERM_WORK, Polynomial, Rational, falling
from cosimla_dsl.ir.rewriting import Numbering, written_flow
from cosimla_dsl.proofs import NoProof
from cosimla_dsl.proofs.cases import Case, Ends, Split, Unreadable
from cosimla_dsl.proofs.cells import degree_of
from cosimla_dsl.work import charge

_HIGHEST_POWER = 12  # that is multiplied out
_HIGHEST_DEGREE = 24  # of any term, since the cost of long monomials and their coefficients is not counted
_FEW = 4  # values next to 0 that are tried one by one: n (n − 1) is not negative, but only because n is whole
_MOST_VALUES = 64  # of an index, each of which makes a case
_NOISE = Fraction(1, 10**12)  # of the terms of a real, which is far more than their rounding errors
_LAST_DIGITS = Fraction(1, 10**14)  # of a constant, which may be the rounding errors of the operations that made it
_SIMPLE = 10**5  # the largest denominator that a constant is taken to have been divided by


def number(value: ir.Number) -> Polynomial:
    """A number as it is meant: 0.1 is a tenth, 1 / 3 is a third, and 0.1 + 0.2 is 0.3.

    If its rounding error counted as part of a rate, a critical chain could be proved stable by that alone.
    """
    if not math.isfinite(value):
        raise Unreadable("has an infinite value")
    if not isinstance(value, float) or (value.is_integer() and abs(value) <= ir.EXACT_REAL):
        return Polynomial.of(int(value))
    written, scale = Fraction(repr(value)), Fraction(10) ** math.floor(math.log10(abs(value)))
    for meant in Fraction(f"{value:.11g}"), (written / scale).limit_denominator(_SIMPLE) * scale:
        if abs(meant - written) <= _LAST_DIGITS * abs(written):
            return Polynomial.of(meant)
    return Polynomial.of(written)


def _monotone_range(node: Expr, intervals: Intervals) -> Interval | None:
    """The range of an exponential, a logarithm or a fixed power, which `Intervals` leaves open for its last digit."""
    if not (isinstance(node, ir.Call) and node.op in (Op.EXP, Op.LOG, Op.LOG10, Op.POW) and intervals.is_defined(node)):
        return None
    base, *powers = map(intervals.of, node.args)
    if powers and (base[0] < 0 or powers[0][0] < powers[0][1]):
        return None
    low, high = sorted(STRICT_FUNCTIONS[node.op](end, *(power for power, _ in powers)) for end in base)
    return (low - abs(low) * _NOISE, high + abs(high) * _NOISE) if math.isfinite(low) else None


class Terms:
    """What the readers of one model share: the symbols of terms that are no polynomials, and what each node reads.

    Far out, a bounded term is close to its limit, and the highest power of a polynomial outweighs the others. So cases
    are split where a variable in such a term passes `far`, unless that is 0.
    """

    def __init__(self, model: ir.Model, far: int = 0) -> None:
        self.model, self.far = model, far
        self.is_linear = True  # until a term is met for which `far` matters
        self.numbering = Numbering()
        self.symbols: dict[Hashable, int] = {}
        self._inputs: dict[Expr, frozenset[int]] = {}
        self._flows: dict[Expr, Expr] = {}

    def written(self, flow: ir.Flow) -> Expr:
        if flow not in self._flows:
            self._flows[flow] = written_flow(self.model, flow)
        return self._flows[flow]

    def inputs(self, node: Expr) -> frozenset[int]:
        """The variables that a node reads, and ~k for each draw k."""
        if node not in self._inputs:
            match node:
                case ir.Var(at_origin=False):
                    found = frozenset({node.index})
                case ir.Drawn():
                    found = frozenset({~node.index})
                case ir.Flow():
                    found = self.inputs(self.written(node))
                case ir.Const() | ir.Param() | ir.Call() | ir.Require() | ir.Lookup() | ir.Reduce() | ir.Counter():
                    found = frozenset[int]().union(*map(self.inputs, node.operands))
                case _:
                    raise NoProof("the model depends on more than its state, such as on `time`")
            self._inputs[node] = found
        return self._inputs[node]


class Reader:
    """Reads expressions in one case, after the draws in `drawn`. It adds the symbols that it makes to its `case`."""

    def __init__(self, terms: Terms, case: Case, drawn: Sequence[Polynomial] = ()) -> None:
        self.terms, self.case, self.drawn = terms, case, drawn
        self._known: dict[Expr, Polynomial] = {}

    def __call__(self, node: Expr) -> Polynomial:
        if node not in self._known:
            charge(4 * TERM_WORK)
            self._known[node] = number(self._interpreted(node)) if self._is_fixed(node) else self._read(node)
            if degree_of(self._known[node]) > _HIGHEST_DEGREE:
                raise Unreadable(f"has a term whose degree is above {_HIGHEST_DEGREE}")
        return self._known[node]

    def holds(self, node: Expr) -> bool:
        return bool(self.one_value(self(node))) if node.type is Type.BOOL else self._compare(Op.NE, node, ZERO)

    def require(self, p: Polynomial, complaint: str) -> None:
        """Make sure that p ≥ 0 in the case. Where it may not be, it is `Unreadable` with this complaint."""
        for part in self.case.extremes(p):
            if self.case.is_linear(part):
                self.case.cut(part)
                if self.case.cell.where(-part, strictly=True):
                    raise Unreadable(complaint)
            elif not self.case.cell.is_nonnegative(part):
                self.split_near_zero(part)
                raise Unreadable(complaint)

    def split_near_zero(self, p: Polynomial) -> None:
        """Split off the lowest value of a variable of p, if one is next to 0."""
        for place in sorted(p.symbols - set(self.case.ends)):
            if abs(low := self.case.cell.box[place][0]) < _FEW:
                self.case.cut(Polynomial.count(place) - (int(low) + 1))

    def split_far(self, symbols: Iterable[int]) -> None:
        """Split the case where one of the variables among these passes `far`, upwards or downwards."""
        self.terms.is_linear = False
        for place in sorted(symbols):
            if place in range(len(self.case.cell.box)) and self.terms.far:
                for sign in 1, -1:
                    self.case.cut(Polynomial.count(place) * sign - self.terms.far)

    def one_value(self, p: Polynomial) -> Rational:
        """The value of p, once the case has been split until it has only one."""
        if p.is_constant:
            return p.constant
        box = self.case.cell.box
        for place in sorted(p.symbols - set(self.case.ends)):
            if box[place][1] - box[place][0] < _MOST_VALUES:
                self.case.cut(Polynomial.count(place) - (int(box[place][0]) + 1))
        raise Unreadable("chooses among too many values")

    def _is_fixed(self, node: Expr) -> bool:
        box = self.case.cell.box
        inputs = self.terms.inputs(node)
        is_fixed = all(box[k][0] == box[k][1] if k >= 0 else self.drawn[~k].is_constant for k in inputs)
        return is_fixed and not isinstance(node, ir.Flow)

    def _interpreted(self, node: Expr) -> ir.Number:
        """The interpreter's value of a node whose inputs have one value each, so that it is rounded as in a run."""
        flows = (each for each in ir.walk(node) if isinstance(each, ir.Flow))
        known: dict[Expr, ir.Number] = {flow: self._interpreted(self.terms.written(flow)) for flow in flows}
        state = [int(low) if math.isfinite(low) else 0 for low, _ in self.case.cell.box]
        drawn = [int(each.constant) for each in self.drawn]
        try:
            return evaluate_charged(self.terms.model, node, state, drawn, known)
        except Fault as fault:
            raise Unreadable(f"may have a fault ({fault.message})") from None

    def _read(self, node: Expr) -> Polynomial:
        match node:
            case ir.Var():
                return Polynomial.count(node.index)
            case ir.Drawn():
                return self.drawn[node.index]
            case ir.Flow():
                return self(self.terms.written(node))
            case ir.Require():
                if not self.holds(node.condition):
                    raise Unreadable(f"may have a fault ({node.message})")
                return self(node.value)
            case ir.Call() if (found := self._call(node)) is not None:
                return found
        return self._bounded(node)

    def _call(self, node: ir.Call) -> Polynomial | None:
        op, args = node.op, node.args
        match op:
            case Op.ADD | Op.NET:
                return Polynomial.sum([self(arg) for arg in args])
            case Op.NEG:
                return -self(args[0])
            case Op.MUL:
                return self(args[0]) * self(args[1])
            case Op.DIV:
                return self._quotient(node, self(args[0]), self(args[1]))
            case Op.POW | Op.CHOOSE if (k := self(args[1])).is_constant and k.constant in range(_HIGHEST_POWER + 1):
                base, power = self(args[0]), int(k.constant)
                if op is Op.POW:
                    return base**power
                if args[0].type is not Type.REAL:
                    return falling(base, power) * Fraction(1, math.factorial(power))
            case Op.FLOORDIV if node.type is Type.INT and (k := self(args[1])).is_constant and k.constant > 0:
                remainder = self._symbol(ir.Call(Type.INT, Op.MOD, args), 0, k.constant - 1)
                return (self(args[0]) - remainder) * Fraction(1, k.constant)
            case Op.MIN | Op.MAX:
                return self._largest([self(arg) for arg in args], 1 if op is Op.MAX else -1)
            case Op.ABS:
                return self._largest([self(args[0]), -self(args[0])], 1)
            case Op.IF:
                return self(args[1] if self.holds(args[0]) else args[2])
            case Op.PICK:
                if (index := self.one_value(self(args[0]))) not in range(1, len(args)):
                    raise Unreadable("may have an index that is out of range")
                return self(args[int(index)])
            case Op.NOT:
                return number(not self.holds(args[0]))
            case Op.AND | Op.OR:
                return number((all if op is Op.AND else any)(map(self.holds, args)))
            case _ if op in COMPARISONS:
                return number(self._compare(op, *args))
        return None

    def _largest(self, options: Sequence[Polynomial], sign: int) -> Polynomial:
        """The largest option; or with a `sign` of −1, the least."""
        best = options[0]
        for option in options[1:]:
            lead = (best - option) * sign
            if self.case.is_nonnegative(-lead) or not self._is_at_least_zero(lead):
                best = option
        return best

    def _compare(self, op: Op, left: Expr, right: Expr) -> bool:
        if any(side.type is Type.REAL and not self._is_fixed(side) for side in (left, right)):
            return bool(STRICT_FUNCTIONS[op](self._rounded_sign(left, right), 0))
        difference = self._compared(left) - self._compared(right)
        if op in (Op.EQ, Op.NE):
            return (self._is_at_least_zero(difference) and self._is_at_least_zero(-difference)) == (op is Op.EQ)
        return self._is_at_least_zero(difference if op in (Op.GE, Op.LT) else -difference) == (op in (Op.GE, Op.LE))

    def _compared(self, side: Expr) -> Polynomial:
        """A whole number, or a constant with its rounding error: in a run, 3 is less than 0.1 * 3 * 10."""
        meant = self(side)
        return Polynomial.of(Fraction(self._interpreted(side))) if side.type is Type.REAL else meant

    def _is_at_least_zero(self, p: Polynomial) -> bool:
        """Whether p ≥ 0, once the case has been split until that has one answer."""
        if self.case.is_linear(p):
            self.case.cut(p)
            return self.case.cell.where(p) is not None
        if self.case.is_nonnegative(p):
            return True
        if self.case.is_nonnegative(-p - _NOISE):
            return False
        for part in filter(self.case.is_linear, self.case.extremes(p)):
            self.case.cut(part)
        self.split_near_zero(p)
        self.split_far(p.symbols)
        if min(p.symbols) < 0:
            raise Unreadable("compares a draw that has many values")
        return self._assumed(frozenset(p.terms.items()), [(self.case, 1), (self.case, -1)]) > 0

    def _rounded_sign(self, left: Expr, right: Expr) -> int:
        """The sign of a difference of reals. Where rounding may decide it, each sign makes a case."""
        first, second = self.terms.numbering.of(left), self.terms.numbering.of(right)
        if first > second:
            return -self._rounded_sign(right, left)
        difference, case = self(left) - self(right), self.case
        if not all(case.is_linear(self(side)) for side in (left, right)):
            noise = (abs(self(left)) + abs(self(right)) + 1) * _NOISE
            for sign in 1, -1:
                if all(case.is_nonnegative(each) for each in (difference * sign - noise, difference * sign - _NOISE)):
                    return sign
            self.split_far(difference.symbols)
            options = [(case, sign) for sign in (1, 0, -1)]
        else:
            sizes = {place: -Polynomial.count(place) for place, (low, _) in enumerate(case.cell.box) if low < 0}
            noise = (abs(self(left)) + abs(self(right))).substituted(sizes) * _NOISE
            above, below = case.cell.where(noise + difference), case.cell.where(noise - difference)
            cells = {1: above, 0: above and above.where(noise - difference), -1: below}
            options = [(replace(case, cell=cell), sign) for sign, cell in cells.items() if cell]
        return self._assumed((first, second, self._drawn_key(left, right)), options)

    def _assumed(self, key: Hashable, options: Sequence[tuple[Case, int]]) -> int:
        """The sign that the case assumes for a comparison. Until it assumes one, each option makes a case."""
        if key in self.case.signs:
            return self.case.signs[key]
        raise Split(replace(case, signs={**case.signs, key: sign}) for case, sign in options)

    def _quotient(self, node: Expr, top: Polynomial, bottom: Polynomial) -> Polynomial | None:
        """A quotient lies between the least and the largest ratio of the two's coefficients, if none is negative."""
        if bottom.is_constant and bottom:
            return top * (1 / Fraction(bottom.constant))
        self.require(bottom - _NOISE, "may divide by 0")
        self.split_far(self.terms.inputs(node))
        degree, cell = max(degree_of(top), degree_of(bottom)), self.case.cell
        tops, bottoms = (self._coefficients(p, degree) for p in (top, bottom))
        others = (top.symbols | bottom.symbols) & set(self.case.ends)
        if min(bottoms.values()) < 0 or not all(cell.is_nonnegative(self.case.ends[each].low) for each in others):
            return None
        ratios = [Fraction(tops.get(key, 0), each) for key, each in bottoms.items() if each]
        excess = [each for key, each in tops.items() if each and not bottoms.get(key)]
        if any(each < 0 for each in excess):
            return None
        quotient = self._symbol(node, min(ratios), None if excess else max(ratios))
        if not others:
            exact = dict.fromkeys(quotient.symbols, (top, bottom))
            self.case = replace(self.case, quotients={**self.case.quotients, **exact})
        return quotient

    def _coefficients(self, p: Polynomial, degree: int) -> dict[Hashable, Rational]:
        """The coefficients of p in the weights of the cell's generators and the symbols that are no variables."""
        found: dict[Hashable, Rational] = {}
        for monomial, coefficient in p.terms.items():
            others = tuple(factor for factor in monomial if factor[0] in self.case.ends)
            variables = tuple(factor for factor in monomial if factor not in others)
            for weights, each in self.case.cell.expanded(variables, degree).items():
                found[others, weights] = found.get((others, weights), 0) + coefficient * each
        return found

    def _bounded(self, node: Expr) -> Polynomial:
        """A symbol for any other term, with the range that interval arithmetic gives it."""
        self.split_far(self.terms.inputs(node))
        intervals = Intervals(self.case.cell.box.__getitem__)
        parts = list(ir.walk(node))
        charge(4 * TERM_WORK * len(parts))
        if any(isinstance(each, ir.Require | ir.Reduce) or getattr(each, "op", None) is Op.PICK for each in parts):
            raise Unreadable("is no polynomial")
        for part in reversed(parts):
            if ends := _monotone_range(part, intervals):
                intervals.known[part] = ends
        low, high = intervals.of(node)
        if not (all(map(intervals.is_defined, parts)) and math.isfinite(low)):
            self.split_near_zero(Polynomial.sum(Polynomial.count(k) for k in self.terms.inputs(node) if k >= 0))
            raise Unreadable("is no polynomial, and has no known bounds")
        return self._symbol(node, Fraction(low), Fraction(high) if math.isfinite(high) else None)

    def _symbol(self, node: Expr, low: Rational, high: Rational | None) -> Polynomial:
        """The symbol that stands for this term, which lies in this range."""
        symbols, key = self.terms.symbols, (self.terms.numbering.of(node), self._drawn_key(node))
        symbol = symbols.setdefault(key, len(self.terms.model.variables) + len(symbols))
        ends = Ends(Polynomial.of(low), None if high is None else Polynomial.of(high))
        self.case = self.case.with_symbol(symbol, ends)
        return Polynomial.count(symbol)

    def _drawn_key(self, *nodes: Expr) -> tuple[Rational, ...]:
        """The values of the draws that these nodes read."""
        drawn = [self.drawn[~k] for node in nodes for k in sorted(self.terms.inputs(node)) if k < 0]
        if not all(each.is_constant for each in drawn):
            raise Unreadable("is no polynomial in a draw that has many values")
        return tuple(each.constant for each in drawn)
