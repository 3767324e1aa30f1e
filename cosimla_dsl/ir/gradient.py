"""The slopes of a query by all its parts, in time that is linear in the length of its sums."""

from collections import defaultdict
from collections.abc import Callable

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Number, Op
from cosimla_dsl.ir.derive import ZERO, derivative

_LONG_SUM = 8  # terms; a shorter sum is differentiated whole, once for each part


class Gradient:
    """Differentiates each term of a long sum by itself, and joins the results by the chain rule.

    A *block* is the query or one such term, down to the measures and to the long sums within it.
    """

    def __init__(self, query: Expr, value: Callable[[Expr], Number]) -> None:
        """`value` evaluates an expression in the query's measures."""
        self._value = value
        self._slopes: dict[Expr, float] = {}
        self._sums_in: dict[Expr, list[ir.Call]] = {}  # by block
        self._blocks_with: dict[Expr, list[tuple[Expr, Expr | None]]] = defaultdict(list)  # each with its sum
        pending: list[tuple[Expr, Expr | None]] = [(query, None)]
        for block, total in pending:
            nodes = _down_to_long_sums(block)
            self._sums_in[block] = [node for node in nodes if isinstance(node, ir.Call) and _is_long_sum(node)]
            pending += [(term, s) for s in self._sums_in[block] if s not in self._blocks_with for term in s.args]
            for node in nodes:
                self._blocks_with[node].append((block, total))

    def by(self, node: Expr) -> float:
        """The query's slope by one of its parts. It raises a `Fault` if there is none."""
        if node not in self._slopes:
            slope = 0.0
            for block, total in self._blocks_with[node]:
                if factor := self.by(total) if total else 1.0:  # a branch that is not taken may have no value
                    fixed: dict[Expr, Expr] = dict.fromkeys(self._sums_in[block], ZERO)
                    slope += factor * self._value(derivative(block, node, fixed))
            self._slopes[node] = slope
        return self._slopes[node]


def _is_long_sum(node: Expr) -> bool:
    return isinstance(node, ir.Call) and node.op in (Op.ADD, Op.NET) and len(node.args) > _LONG_SUM


def _down_to_long_sums(root: Expr) -> list[Expr]:
    """The nodes at or below the root, but not those inside a measure or a long sum."""
    nodes, seen = [root], {root}
    for node in nodes:
        if not (isinstance(node, ir.Measure) or _is_long_sum(node)):
            nodes += [operand for operand in dict.fromkeys(node.operands) if operand not in seen]
            seen.update(node.operands)
    return nodes
