"""Long sums that a lane keeps in rows of its own, so that all rules share them and a step does not add them up again.

A sum is cut into blocks of FAN terms, those blocks into blocks, and so on. Each block has a row, and a step computes
again only the blocks above the variables that it changed. So a row is a function of the state alone: it cannot drift,
and it forgets a fault as soon as the state has none. `min`, `max`, `any` and `all` are kept in the same way.
"""

from collections.abc import Iterable, Sequence
from dataclasses import field

from cosimla_dsl import ir
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Call, Expr, Op, Type
from cosimla_dsl.ir.graph import result_type
from cosimla_dsl.ir.rewriting import Numbering
from cosimla_dsl.runtime.families import FAN

_MOST_ROWS = 4096  # about 2 MiB for each thread; further sums are written out
_LONGEST_TALLIED = 48  # terms: the tally adds up several paths at once, so up to here that is faster than keeping
_VARIADIC = {Op.ADD, Op.NET, Op.MIN, Op.MAX, Op.AND, Op.OR}  # these take any number of operands
_EXACT = {Op.EQ, Op.NE, Op.FLOORDIV, Op.MOD, Op.PICK}  # these need whole operands as integers
_CONTINUOUS = {Op.ADD, Op.NEG, Op.MUL, Op.DIV, Op.POW, Op.MIN, Op.MAX, Op.ABS, Op.EXP, Op.LOG, Op.SQRT, Op.IF}


@immutable(eq=False)
class Kept(Expr):
    """The value of `definition`, as read from a row of the lane. A fault is stored as NaN, or as INT_MIN if `whole`."""

    row: int  # counted from `Layout.kept`
    whole: bool  # whether the row holds an integer; if not, a real
    definition: Expr = field(repr=False)

    @property
    def operands(self) -> tuple[Expr, ...]:
        return (self.definition,)


class KeptRows:
    """The rows that a lane keeps, and the expressions that read them in place of long sums."""

    def __init__(self, constants: Constants) -> None:
        self.constants, self.numbering = constants, Numbering()
        self.rows: list[Kept] = []  # each reads only the state and the rows before it
        self.stand_ins: dict[Expr, Expr] = {}  # what to print in place of a long sum
        self._alike: dict[tuple[int, bool], Kept] = {}
        self._of_state: dict[Expr, bool] = {}

    def keep_sums(self, weights: Sequence[Expr], tallied: Sequence[Expr]) -> None:
        """Give rows and stand-ins to the long sums in these expressions."""
        in_weights, in_tally = _long_calls(weights, FAN), _long_calls(tallied, _LONGEST_TALLIED)
        if not (in_weights or in_tally):
            return
        nodes = list(ir.walk(*weights, *tallied))
        exact = set(ir.walk(*filter(_takes_integers, nodes)))
        # In another order than the interpreter's, rounding could put a state on the other side of a comparison.
        ordered = {node for node in ir.walk(*filter(_can_jump, nodes)) if _is_real_sum(node)}
        for node in in_weights + [node for node in in_tally if node not in ordered]:
            if node in self.constants or not self._is_of_state(node) or len(self.rows) >= _MOST_ROWS:
                continue
            whole = node.type is not Type.REAL and (node in exact or all(map(self._is_plain, node.args)))
            if node in ordered:
                self.stand_ins[node] = self._row_for(node.op, node.args, whole)
            else:
                self.stand_ins[node] = self._regrouped(node, whole)

    def new_row(self, definition: Expr, whole: bool = False) -> Kept:
        self.rows.append(Kept(definition.type, len(self.rows), whole, definition))
        return self.rows[-1]

    def _regrouped(self, node: Call, whole: bool) -> Expr:
        """The expression that stands in for a long sum whose terms may be added in any order."""
        if node.op not in (Op.ADD, Op.NET):
            return self._blocks(node.op, node.args, whole)
        # Sums that differ only in their constants share their rows.
        fixed = [term for term in node.args if term in self.constants]
        moving = self._blocks(Op.ADD, [term for term in node.args if term not in self.constants], whole)
        return Call(node.type, Op.ADD, (*fixed, moving)) if fixed else moving

    def _blocks(self, op: Op, terms: Sequence[Expr], whole: bool) -> Kept:
        """The root of a tree of kept rows that combines these terms."""
        while len(terms) > FAN:
            terms = [self._row_for(op, terms[k : k + FAN], whole) for k in range(0, len(terms), FAN)]
        return self._row_for(op, terms, whole)

    def _row_for(self, op: Op, terms: Sequence[Expr], whole: bool) -> Kept:
        block = Call(result_type(op, terms), op, tuple(terms))
        key = self.numbering.of(block), whole
        if key not in self._alike:
            self._alike[key] = self.new_row(block, whole)
        return self._alike[key]

    def _is_plain(self, term: Expr) -> bool:
        """Whether a term has no product. The printer computes products in reals where it may, against overflow."""
        if isinstance(term, Call) and term.op is Op.NEG:
            return self._is_plain(term.args[0])
        return term.type is Type.BOOL or isinstance(term, ir.Var) or term in self.constants

    def _is_of_state(self, node: Expr) -> bool:
        """Whether the present state decides the node's value, with no flow, draw or counter."""
        if node not in self._of_state:
            known = isinstance(node, ir.Const | ir.Param | ir.Var | Call | ir.Require)
            self._of_state[node] = known and all(map(self._is_of_state, node.operands))
        return self._of_state[node]


def _long_calls(roots: Iterable[Expr], longest: int) -> list[Call]:
    """The calls that could be kept and have more than `longest` operands, each after those inside it."""
    found: list[Call] = []
    seen: set[Expr] = set()

    def visit(nodes: Iterable[Expr]) -> None:
        for node in nodes:
            if node not in seen:
                seen.add(node)
                visit(node.operands)
                if isinstance(node, Call) and node.op in _VARIADIC and len(node.args) > longest:
                    found.append(node)

    visit(roots)
    return found


def _takes_integers(node: Expr) -> bool:
    return isinstance(node, ir.Reduce) or (isinstance(node, Call) and node.op in _EXACT)


def _can_jump(node: Expr) -> bool:
    """Whether the node can turn a rounding error in an operand into a jump of its value."""
    return isinstance(node, ir.Reduce) or (isinstance(node, Call) and node.op not in _CONTINUOUS)


def _is_real_sum(node: Expr) -> bool:
    return isinstance(node, Call) and node.type is Type.REAL and node.op in (Op.ADD, Op.NET)
