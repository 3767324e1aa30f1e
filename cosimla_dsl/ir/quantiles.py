"""How a quantile stands in the IR, and the plain measures from which it is found.

No method computes a quantile. It is the least v at which P(X ≤ v) reaches p, and each such chance is a measure.
"""

import math
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.conditional import ELSEWHERE
from cosimla_dsl.ir.graph import FALSE, ONE, TRUE, ZERO, call, substituted
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.intervals import Interval, Intervals, domain
from cosimla_dsl.ir.rewriting import fitted

_KINDS = "quantile", "quantile at", "quantile of time_to", "quantile of sojourn"
OF_STATE, AT_A_TIME, OF_TIME, OF_SOJOURN = _KINDS


def quantiles_in(*roots: Expr) -> list[ir.Measure]:
    return [node for node in ir.measures_in(*roots) if node.kind in _KINDS]


def with_chances(model: ir.Model) -> ir.Model:
    """The model with one of its chances in place of each quantile, which has no code of its own."""
    nodes = quantiles_in(*(query.value for query in model.queries))
    chances: dict[Expr, Expr] = {node: Quantile(model, node).chance(1.0) for node in nodes}
    queries = (replace(query, value=substituted(query.value, chances)) for query in model.queries)
    return replace(model, queries=tuple(queries)) if nodes else model


@immutable
class Quantile:
    """A measure that asks for the p-quantile of a random number X."""

    model: ir.Model
    node: ir.Measure

    @property
    def p(self) -> float:
        return float(evaluate(self.model, self.node.args[2]))

    @property
    def is_upper(self) -> bool:
        """Whether its chances are those of X > v. Each is then small, and keeps its digits however near p is to 1."""
        return self.p > 0.5

    @property
    def tail(self) -> float:
        """The value of the chance at the quantile."""
        return min(self.p, 1 - self.p)

    @property
    def is_time(self) -> bool:
        return self.node.kind == OF_TIME

    @property
    def has_law(self) -> bool:
        """Whether X is a function of the state, and so has a `distribution`."""
        return self.node.kind in (OF_STATE, AT_A_TIME)

    @property
    def is_whole(self) -> bool:
        """Whether X is sure to be a whole number."""
        return not self.model.continuous if self.is_time else self.node.args[0].type is not Type.REAL

    @property
    def range(self) -> Interval:
        """Bounds on X."""
        if self.is_time or isinstance(self.node.args[0], ir.Sojourn):
            return 0.0, math.inf
        low, high = Intervals([domain(each) for each in self.model.variables].__getitem__).of(self.node.args[0])
        return float(low), float(high)

    def chance(self, threshold: float) -> Expr:
        """P(X ≤ threshold); or if the quantile `is_upper`, P(X > threshold)."""
        if self.is_time:
            return self._on_its_side(self._measure("reach within", *self.node.args[:2], ZERO, fitted(threshold)))
        value, condition = self.node.args[:2]
        event = call(Op.GT if self.is_upper else Op.LE, value, fitted(threshold))
        if self.node.kind == OF_SOJOURN:
            part = event if condition is TRUE else call(Op.IF, condition, event, FALSE)
            terms = part, ONE if condition is TRUE else condition
            return call(Op.DIV, *(self._measure("sojourn sum", term, *self.node.args[3:]) for term in terms))
        if condition is TRUE:
            return self._of_the_state("mean", event)
        part = self._of_the_state("mean", call(Op.IF, condition, event, FALSE))
        return call(Op.DIV, part, self._of_the_state("mean", condition))

    def chance_in_the_end(self) -> Expr | None:
        """The limit of `chance` as the threshold grows, or None if X is sure to be finite."""
        target, other = self.node.args[:2]
        return self._on_its_side(self._measure("reach", target, other)) if self.is_time and other is FALSE else None

    def law(self) -> ir.Measure:
        """The distribution of X, if that is a function of the state."""
        value, condition = self.node.args[:2]
        label = value if condition is TRUE else call(Op.IF, condition, value, ir.Const(Type.REAL, ELSEWHERE))
        return self._of_the_state("distribution", label)

    def _on_its_side(self, hit: Expr) -> Expr:
        target, other = self.node.args[:2]
        if other is not FALSE:
            hit = call(Op.DIV, hit, self._measure("reach", target, other))
        return call(Op.ADD, ONE, call(Op.NEG, hit)) if self.is_upper else hit

    def _of_the_state(self, function: str, argument: Expr) -> ir.Measure:
        time = self.node.args[3:]
        return self._measure(f"{function} at" if time else function, argument, *time)

    def _measure(self, kind: str, *args: Expr) -> ir.Measure:
        return replace(self.node, kind=kind, args=args)
