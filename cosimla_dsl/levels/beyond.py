"""What the rules say of all states above the top level: how large an expression gets there, and how seldom they occur.

With t the height above the top, the Lyapunov function is V = exp(θt). Suppose that QV ≤ −δV above the top, and QV ≤ B
below. A stationary law π has π(QV) ≥ 0, and so π(V; t > 0) ≤ B / δ. Such a V also shows that the chain cannot escape.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir import Op
from cosimla_dsl.ir.intervals import Interval, Intervals
from cosimla_dsl.levels import Unproved
from cosimla_dsl.levels.cut import Cut, Levels

_SLOPES = np.geomspace(2.0**-9, 2.0, 21)  # the values of θ that are tried; the best one gives 70% of the best exponent
_LONGEST_JUMP = 64
_MARGIN = 1e-12  # of the terms of a drift, which is far more than their rounding
_LARGEST_EXPONENT = 600.0  # V is taken to be at least e to the minus this, since a bound must not underflow


class Growth(NamedTuple):
    """The bound `factor` × (1 + t / s)^`degree` on the size of a function, where s is the size of the top level."""

    factor: float
    degree: float = 0.0

    def plus(self, other: "Growth") -> "Growth":
        return Growth(self.factor + other.factor, max(self.degree, other.degree))

    def times(self, other: "Growth") -> "Growth":
        return Growth(self.factor * other.factor, self.degree + other.degree)


class Beyond:
    """The states above a top level. No rule faults in any of them."""

    def __init__(self, levels: Levels, top: int) -> None:
        self._levels, self._scale = levels, max(abs(top), 1)
        self._phases = [_Phase(levels, box, self._scale) for box in levels.boxes_above(top)]
        if not any(rise > 0 for phase in self._phases for rise, _ in phase.moves):
            raise Unproved  # the chain may well be finite, and then all its states are solved
        self._decays = -np.max([phase.drifts() for phase in self._phases], axis=0)  # δ, for each θ
        self.rate = self.growth(ir.Flow(ir.Type.REAL, 0, len(levels.model.rules)))

    @property
    def drifts_down(self) -> bool:
        return bool(self._decays.max() > 0)

    def growth(self, node: ir.Expr) -> Growth:
        """A bound on an expression, which has a value in all these states."""
        factors, degrees = zip(*(phase.growth(node) for phase in self._phases), strict=True)
        return Growth(max(factors), max(degrees))

    def require_value(self, node: ir.Expr) -> None:
        for phase in self._phases:
            phase.require_value(node)

    def mass(self, cut: Cut, degree: float) -> float:
        """A bound on π((1 + t / s)^degree; t > 0) for every stationary law π. It may be infinite."""
        usable = (self._decays > 0) & (degree / self._scale <= _SLOPES)
        slopes = _SLOPES[usable]
        rises = np.where(cut.weights > 0, cut.rises, -_LONGEST_JUMP).max(axis=1)  # by rule
        if rises.max() > _LONGEST_JUMP:
            raise Unproved
        drifts = np.einsum("tr,rs->ts", _changes(slopes, rises), cut.weights)  # QV / V, by θ and state
        sizes = np.exp(np.maximum(slopes[:, None] * (cut.level - cut.top), -_LARGEST_EXPONENT))
        return float(np.min((drifts * sizes).max(axis=1, initial=0.0) / self._decays[usable], initial=math.inf))


def _changes(slopes: Floats, rises: Floats | Sequence[float]) -> Floats:
    """Upper bounds on the relative change of V, by θ and rise of the level."""
    changes = np.expm1(np.multiply.outer(slopes, rises))
    return np.asarray(changes + _MARGIN * np.abs(changes))


class _Phase:
    """The states above the top in one phase."""

    def __init__(self, levels: Levels, box: list[Interval], scale: float) -> None:
        self._levels, self._box, self._scale = levels, box, scale
        self._intervals = Intervals(box.__getitem__)
        self._growths: dict[ir.Expr, Growth] = {}
        self._defined: set[ir.Expr] = set()
        self._rates = [self._rate_of(rule) for rule in levels.model.rules]
        # For each rule that may change the level: its largest rise, and the rate at which V would grow the fastest.
        self.moves = [
            (rise, most if rise > 0 else least)
            for rule, (least, most) in zip(levels.model.rules, self._rates, strict=True)
            if most and (rise := self._rise_of(rule))
        ]

    def drifts(self) -> Floats:
        """An upper bound on QV / V, for each θ."""
        rises, rates = [rise for rise, _ in self.moves], [rate for _, rate in self.moves]
        return np.asarray((_changes(_SLOPES, rises) * rates).sum(axis=1))

    def _rate_of(self, rule: ir.Rule) -> Interval:
        always, ever = self._range_of(rule.guard)
        if not ever:
            return 0.0, 0.0
        least, most = self._range_of(rule.weight)
        if least < 0 or least == math.inf:
            raise Unproved
        return least if always else 0.0, most

    def _rise_of(self, rule: ir.Rule) -> float:
        """The most that a rule adds to the level. Its updates must stay within the variables' ranges."""
        rise = 0.0
        for update in rule.updates:
            least, most = self._range_of(update.value)
            first, last = self._box[update.first] if update.adds else (0, 0)
            low, high = self._levels.domains[update.first]
            if update.value.type is ir.Type.REAL or first + least < low or last + most > high:
                raise Unproved
            if update.first == self._levels.variable:
                rise = most if update.adds else most - self._box[update.first][0]
        if rise > _LONGEST_JUMP:
            raise Unproved
        return rise

    def _range_of(self, node: ir.Expr) -> Interval:
        self.require_value(node)
        return self._intervals.of(node)

    def require_value(self, node: ir.Expr) -> None:
        """Raise unless every operation at or below the node surely has a value."""
        if node in self._defined:
            return
        for operand in node.operands:
            self.require_value(operand)
        match node:
            case ir.Require():
                is_defined = self._intervals.always(node.condition, True)
            case ir.Call(op=Op.PICK, args=(index, *options)):
                first, last = self._intervals.of(index)
                is_defined = index.type is not ir.Type.REAL and first >= 1 and last <= len(options)
            case _:
                is_known = isinstance(node, ir.Const | ir.Param | ir.Var | ir.Flow | ir.Call)
                is_defined = is_known and self._intervals.is_defined(node)
        if not is_defined:
            raise Unproved
        self._defined.add(node)

    def growth(self, node: ir.Expr) -> Growth:
        if node not in self._growths:
            size = max(map(abs, self._range_of(node)))
            self._growths[node] = Growth(size) if size < math.inf else self._unbounded_growth(node)
        return self._growths[node]

    def _unbounded_growth(self, node: ir.Expr) -> Growth:
        match node:
            case ir.Var():
                return Growth(self._scale, 1)
            case ir.Flow():
                rules = range(node.first, node.stop)
                return self._sum([self._levels.model.rules[k].weight for k in rules if self._rates[k][1]])
            case ir.Require():
                return self.growth(node.value)
            case ir.Call(op=Op.ADD | Op.NET | Op.NEG | Op.ABS | Op.MIN | Op.MAX | Op.IF | Op.PICK):
                return self._sum(node.args)
            case ir.Call(op=Op.MUL, args=(first, second)):
                return self.growth(first).times(self.growth(second))
            case ir.Call(op=Op.DIV, args=(above, below)):
                return self.growth(above).times(Growth(1 / self._intervals.of(below)[0]))
            case ir.Call(op=Op.POW, args=(base, ir.Const(value=power) | ir.Param(value=power))) if power > 0:
                factor, degree = self.growth(base)
                return Growth(math.pow(factor, power), degree * power)
        raise Unproved

    def _sum(self, terms: Sequence[ir.Expr]) -> Growth:
        total = Growth(0.0)
        for term in terms:
            total = total.plus(self.growth(term))
        return total
