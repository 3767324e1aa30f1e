"""Expressions, from syntax to IR: `let`s inlined, types checked, lists and ranges written out."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr, Op, Type, limits
from cosimla_dsl.ir.arithmetic import Fault, is_whole, show
from cosimla_dsl.ir.graph import (
    FALSE,
    FLOW,
    MEASURE,
    ORIGIN,
    PARAM,
    SOJOURN,
    STATE,
    TIME,
    TIME_TO,
    TRUE,
    ExpressionGraph,
)
from cosimla_dsl.ir.intervals import Intervals, domain
from cosimla_dsl.ir.time_use import TimeUse
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import values
from cosimla_dsl.languages.checking.mistakes import CascadingError
from cosimla_dsl.languages.checking.names import Names
from cosimla_dsl.languages.checking.values import Array, Family, Named, Value

# The values of the local names: indices, arguments and draws. A query also sees other queries, under QUERY + name.
Scope = Mapping[str, Value]
QUERY = "query "
SUMMARY = "… from …"  # the key of the built-in that checks every call with `from`. No name is spelled like it
V = TypeVar("V", bound=Value)
N = TypeVar("N", bound=syntax.Node)
T = TypeVar("T")
Builtin = Callable[["ExpressionChecker", syntax.Apply, Scope], Value]

OPERATORS = {
    **{"<": Op.LT, "<=": Op.LE, ">": Op.GT, ">=": Op.GE, "==": Op.EQ, "!=": Op.NE},
    **{"+": Op.ADD, "*": Op.MUL, "/": Op.DIV, "//": Op.FLOORDIV, "%": Op.MOD, "^": Op.POW},
    **{"and": Op.AND, "or": Op.OR},
}
TIME_TO_HINT = "`time_to` is a random time, which stands inside `mean`, `variance` or `quantile`"
SOJOURN_HINT = "`sojourn` and `left_by` are about one job, and stand inside `mean`, `variance` or `quantile`"
_FORBIDDEN = {
    TIME_TO: ("`time_to`", TIME_TO_HINT),
    SOJOURN: ("a sojourn", SOJOURN_HINT),
    MEASURE: ("a measure", "a measure stands in a query; inside another measure, it must be compared, as in `… > 0.5`"),
    FLOW: ("`flow`", "`flow` is for rewards and queries"),
    ORIGIN: ("`origin`", "`origin` is for tilts"),
    TIME: ("time", "`time` and `schedule` are for rules, rewards and the inside of measures"),
    STATE: ("the state", None),
}


class ExpressionChecker:
    """Turns expressions into IR, and holds what is known of the model while it is checked.

    A `Fault` raised here is about values, such as an index out of range, and so is forgiven where it
    can never be met. Any other error is about the text, and is final.
    """

    def __init__(self, names: Names, builtins: Mapping[str, Builtin], continuous: bool) -> None:
        self.names, self.continuous = names, continuous
        self.mistakes = names.mistakes
        self.graph = ExpressionGraph()
        self.period: float | None = None
        self.time_use = TimeUse()
        self.slots: dict[tuple[object, ...], ir.Slot] = {}  # the one node for each way to divide time into steps
        self.warnings: list[str] = []
        self.globals: dict[str, Value] = {
            label: Named(self.graph.const(code), frozenset([label])) for label, code in names.codes.items()
        }
        self.variables: list[ir.Variable] = []
        self.intervals = Intervals(lambda index: domain(self.variables[index]))
        self.rules: list[ir.Rule] = []
        # By the name of a rule or an instance, its range of positions in `rules`. None until all rules are known.
        self.flows: dict[str, tuple[int, int]] | None = None
        # By the name of an instance: for each of its moves with a source, the variables that this may be.
        self.departures: dict[str, list[tuple[int, ...]]] = {}
        # By the name of an instance of a `now` rule: the rules that it may follow, each with how often it fires then.
        self.now_firings: defaultdict[str, list[tuple[int, Expr]]] = defaultdict(list)
        self.now_rules: set[str] = set()
        self.fired_at_the_start: set[str] = set()
        self.spare_sweeps: int | None = None  # through `now` rules that may go round in circles, if any may
        self.flows_from_the_start: set[Expr] = set()  # those of such rules, which leave the first firings out
        # The constants that the model's structure depends on, each with its role, such as "an index".
        self.structural_constants: dict[Expr, str] = {}
        self.checked_constants: dict[Expr, None] = {}  # the conditions of an `Ensure` that need no state, and hold
        self.used_up: dict[Expr, list[ir.Param]] = {}  # by statistic of a `time_to`, those that went into it as numbers
        self.measures: dict[tuple[object, ...], Expr] = {}
        self.nested: dict[Expr, Expr] = {}  # what each expression with a measure stands for inside another measure
        self.differentiated: dict[ir.Param, list[Expr]] = {}  # by parameter, what derivatives are taken of
        self._builtins = builtins
        self.time = ir.Time(Type.REAL if continuous else Type.INT)
        self._built_in_names = {"time": self.time, "pi": self.graph.const(math.pi)}
        self._mentions: dict[syntax.Node, list[str]] = {}
        self._applied: dict[tuple[object, ...], Value] = {}
        self._memo: dict[tuple[object, ...], tuple[Any, int]] = {}  # each result, and the terms that it cost
        self._shared: dict[tuple[object, ...], Value] | None = None  # inside `sharing`, every result
        self._depth = 0

    def value(self, node: syntax.Node, scope: Scope) -> Value:
        """Check an expression, and return the number, condition, named value or list that it stands for."""
        if self.names.broken:
            self.names.require(node)
        if isinstance(node, syntax.Literal):
            return self.graph.const(node.value)
        if not self._depth:
            self.graph.begin()
        if self._depth > limits.NESTING:
            raise limits.too_deep(node.span)
        self.graph.spend(1, node.span)
        if isinstance(node, syntax.Name) and (bound := scope.get(node.text)):
            return bound
        self._depth += 1
        try:
            if self._shared is None:
                return self._lower(node, scope)
            if (key := self._occurrence(node, scope)) not in self._shared:
                self._shared[key] = self._lower(node, scope)
            return self._shared[key]
        finally:
            self._depth -= 1

    @contextlib.contextmanager
    def sharing(self) -> Iterator[None]:
        """In this block, every part of an expression has one node for each value of the indices that it mentions."""
        self._shared = {}
        try:
            yield
        finally:
            self._shared = None

    def number(self, node: syntax.Node, scope: Scope) -> Expr:
        value = self.value(node, scope)
        return value if isinstance(value, Expr) else values.as_number(value, node.span)

    def condition(self, node: syntax.Node, scope: Scope) -> Expr:
        return values.as_condition(self.value(node, scope), node.span)

    def only(self, expr: Expr, allowed: int, role: str, span: Span) -> Expr:
        """Return the expression if it depends on nothing but parameters and what is `allowed`, and raise otherwise.

        `allowed` is a union of the bits of `ir.graph`, such as `STATE | ORIGIN`. `role` names the expression in the
        message.
        """
        if extra := self.graph.needs(expr) & ~(allowed | PARAM):
            what, hint = next(words for bit, words in _FORBIDDEN.items() if extra & bit)
            raise CosimlaError(f"{role} cannot depend on {what}", span, hint)
        return expr

    def structural(self, expr: Expr, role: str, span: Span) -> ir.Number:
        """Return the value of a constant that the model's structure depends on, and that so has no derivative."""
        value = self.graph.constants.value(self.only(expr, 0, role, span))
        if not isinstance(expr, ir.Const):
            self.structural_constants.setdefault(expr, role)
        return value

    def fixed(self, expr: Expr, role: str, span: Span) -> int:
        """Return the value of a whole constant that the model's structure depends on, such as a size or an index."""
        value = self.structural(expr, role, span)
        if not is_whole(value):
            raise Fault(f"{role} must be a whole number, but it is {show(value)}", span)
        if not ir.INT_MIN <= value <= ir.INT_MAX:
            raise Fault(f"{role} is too large for a 64-bit integer: {show(value)}", span)
        return int(value)

    def whole(self, node: syntax.Node, scope: Scope, role: str) -> int:
        """Check an expression that must be a whole constant, and return its value."""
        return self.fixed(self.number(node, scope), role, node.span)

    def instances(self, loops: Sequence[syntax.Loop], scope: Scope, limit: int, what: str) -> list[Scope]:
        """Return a scope for each combination of the loops' indices. More than `limit` of them is an error."""
        scopes = [scope]
        for loop in loops:
            steps: list[tuple[Scope, range]] = []
            count = 0
            for outer in scopes:
                low, high = (self.whole(end, outer, "the end of a range") for end in (loop.low, loop.high))
                steps.append((outer, range(low, high + 1)))
                count += max(high + 1 - low, 0)
                if count > limit:
                    raise limits.exceeded(f"this range makes too many {what}", limit, loop.span)
            self.graph.spend(count, loop.span)
            scopes = [{**outer, loop.index: self.graph.const(index)} for outer, indices in steps for index in indices]
        return scopes

    def memoised(self, lower: Callable[["ExpressionChecker", N, Scope], T], node: N, scope: Scope) -> T:
        """Return `lower(self, node, scope)`, computed once for each value of the indices that the node mentions.

        In a `for i, j`, `q[i] > 0` is the same for every j. Its terms count each time, so the limits on a model's
        size are as if nothing were remembered.
        """
        if not scope:
            return lower(self, node, scope)
        graph = self.graph
        key = (lower, self._depth, self._occurrence(node, scope))
        if (found := self._memo.get(key)) and graph.affords(found[1]):
            result: T = found[0]
            graph.spent += found[1]
            if not self._depth:
                graph.begin()
            return result
        spent, known = graph.spent, len(self.globals) + len(self._applied)
        result = lower(self, node, scope)
        # The first use of a `let` or a call pays for all later ones, so its cost is not the one to repeat.
        if known == len(self.globals) + len(self._applied):
            self._memo[key] = (result, graph.spent - spent)
        return result

    def _occurrence(self, node: syntax.Node, scope: Scope) -> tuple[object, ...]:
        """Return a key for the node's value: the node, and what the scope binds each of its names to."""
        if not scope:
            return (node,)
        if node not in self._mentions:
            self._mentions[node] = syntax.mentions(node)
        return (node, *map(scope.get, self._mentions[node]))

    def _lower(self, node: syntax.Node, scope: Scope) -> Value:
        # The commonest nodes come first, and skip the `match`, whose class patterns are slow.
        if isinstance(node, syntax.Infix):
            return self._infix(node, scope)
        if isinstance(node, syntax.Name):
            return scope.get(QUERY + node.text) or self.lookup(node)
        if isinstance(node, syntax.Index):
            return self.memoised(ExpressionChecker._element, node, scope)
        match node:
            case syntax.Prefix(op="not"):
                return self.graph.call(Op.NOT, [self.condition(node.operand, scope)], node.span)
            case syntax.Prefix():
                operand = self.number(node.operand, scope)
                return self.graph.call(Op.NEG, [operand], node.span) if node.op == "-" else operand
            case syntax.If():
                return self.branch(self.condition(node.condition, scope), node.then, node.otherwise, scope, node.span)
            case syntax.Apply():
                return self._apply(node, scope)
            case syntax.Listing():
                return self._table([self.value(item, scope) for item in node.items], node.span)
            case syntax.Each():
                return self._table(list(self._each(node, scope)), node.span)
        assert isinstance(node, syntax.Ensure)
        return self._ensure(node, scope)

    def _element(self, node: syntax.Index, scope: Scope) -> Value:
        return self.select(self.value(node.base, scope), node.indices, scope, node.span)

    def _ensure(self, node: syntax.Ensure, scope: Scope) -> Expr:
        condition, value = self.condition(node.condition, scope), self.number(node.value, scope)
        if not self.graph.is_constant(condition):
            return self.graph.require(condition, value, node.message, node.span)
        if not self.graph.constants.value(condition):
            culprit = self.graph.constants.value(self.number(node.culprit, scope))
            raise Fault(f"{node.message}, not {show(culprit)}", node.span)
        self.checked_constants[condition] = None
        return value

    def lookup(self, name: syntax.Name) -> Value:
        """Return the value of a global name. A `let` is checked when it is first used."""
        if name.text in self.names.lost:
            raise CascadingError
        if name.text not in self.globals:
            definition = self.names.definitions.get(name.text)
            if name.text in self.names.variables:
                raise CosimlaError(f"a constant is needed here, but `{name.text}` is a state variable", name.span)
            if not definition:
                return self._built_in_names[name.text]
            self.globals[name.text] = self._body(definition, {})
        return self.globals[name.text]

    def _body(self, definition: syntax.Definition, scope: Scope) -> Value:
        try:
            return self.value(definition.value, scope)
        except CascadingError:
            self.names.lost.add(definition.name.text)  # or each use would go through it again
            raise

    def _operands(self, lower: Callable[[syntax.Node, Scope], V], node: syntax.Infix, scope: Scope) -> list[V]:
        """Check each operand. One that cannot be checked does not hide a mistake in another."""
        operands = []
        for operand in node.operands:
            try:
                operands.append(lower(operand, scope))
            except CascadingError:
                continue
        if len(operands) < len(node.operands):
            raise CascadingError
        return operands

    def _apply(self, node: syntax.Apply, scope: Scope) -> Value:
        """Check a call.

        Its value is memoised, so nested functions, and `sum(q)` in each rule of a `for`, cost little.
        """
        function = self.names.called(node)
        if not function:
            key = self._occurrence(node, scope)
            if key not in self._applied:
                builtin = self._builtins[SUMMARY if node.word == "from" else node.function]
                self._applied[key] = builtin(self, node, scope)
            return self._applied[key]
        if node.function in self.names.lost:
            raise CascadingError
        formals = [formal.text for formal in function.formals or ()]
        if len(node.args) != len(formals):
            message = f"wrong number of arguments: write `{node.function}({', '.join(formals)})`"
            raise CosimlaError(message, node.span)
        args = [self.value(arg, scope) for arg in node.args]
        key = (function, *args)
        if key not in self._applied:
            self._applied[key] = self._body(function, dict(zip(formals, args, strict=True)))
        return self._applied[key]

    def _infix(self, node: syntax.Infix, scope: Scope) -> Expr:
        graph, span, first = self.graph, node.span, node.ops[0]
        if first in ("and", "or"):
            return self.junction(OPERATORS[first], [(operand, scope) for operand in node.operands], span)
        if first in syntax.COMPARISONS:
            sides = self._operands(self.value, node, scope)
            if len(sides) == 2:
                return self._compare(node, 0, sides)
            return graph.call(Op.AND, [self._compare(node, place, sides) for place in range(len(node.ops))], span)
        operands = self._operands(self.number, node, scope)
        if len(operands) == 2 and first != "-":
            return graph.call(OPERATORS[first], operands, span)
        left, *others = operands
        if first in ("+", "-"):
            signed = zip(node.ops, others, strict=True)
            terms = [graph.call(Op.NEG, [term], span) if sign == "-" else term for sign, term in signed]
            return graph.call(Op.ADD, [left, *terms], span)
        factors = [left]
        for op, operand in zip(node.ops, others, strict=True):
            if op == "*":
                factors.append(operand)
            else:
                factors = [graph.call(OPERATORS[op], (graph.product(factors, span), operand), span)]
        return graph.product(factors, span)

    def _compare(self, node: syntax.Infix, place: int, sides: Sequence[Value]) -> Expr:
        op, left, right = node.ops[place], sides[place], sides[place + 1]
        if isinstance(left, Expr) and isinstance(right, Expr):
            operands = (left, right)
        elif isinstance(left, Named) and isinstance(right, Named) and op in ("==", "!="):
            operands = (left.code, right.code)
            if not left.names & right.names and not all(map(self.graph.is_constant, operands)):
                message = f"these can never be equal: one is {values.kind(left)}, the other {values.kind(right)}"
                raise CosimlaError(message, node.span)
        elif op in ("==", "!=") and isinstance(left, Named) != isinstance(right, Named):
            raise CosimlaError(f"cannot compare {values.kind(left)} with {values.kind(right)}", node.span)
        else:
            spans = [operand.span for operand in node.operands[place : place + 2]]
            operands = (values.as_number(left, spans[0]), values.as_number(right, spans[1]))
        return self.graph.call(OPERATORS[op], operands, node.span)

    def junction(self, op: Op, parts: Sequence[tuple[syntax.Node, Scope]], span: Span) -> Expr:
        """Join conditions with `and` or `or`, from left to right with short-circuiting.

        A fault in one part is forgiven if another part always decides the result. It is left to the run if an earlier
        part may decide it.
        """
        decisive = TRUE if op is Op.OR else FALSE
        operands: list[Expr] = []
        faults: dict[int, Fault] = {}
        for node, scope in parts:
            try:
                operands.append(self.condition(node, scope))
            except Fault as fault:
                faults[len(operands)] = fault
                operands.append(self.deferred(fault, FALSE))
            if operands[-1] is decisive:
                return decisive
        if faults:
            if any(self.intervals.always(operand, decisive.value) for operand in operands):
                self._settled_by(operands)
                return decisive
            first = min(faults)
            if all(self.intervals.always(operand, not decisive.value) for operand in operands[:first]):
                raise faults[first]
        return self.graph.call(op, operands, span)

    def _settled_by(self, conditions: Sequence[Expr]) -> None:
        """Record that the values of these conditions have removed a part of the model."""
        self.structural_constants.update(dict.fromkeys(conditions, "a condition"))

    def branch(self, condition: Expr, then: syntax.Node, otherwise: syntax.Node, scope: Scope, span: Span) -> Value:
        """Check an `if`.

        A fault in one branch is left to the run, unless that branch is always taken or both have one.
        """
        if isinstance(condition, ir.Const):
            return self.value(then if condition.value else otherwise, scope)
        sides: list[Value | Fault] = []
        for taken, node in ((True, then), (False, otherwise)):
            try:
                sides.append(self.value(node, scope))
            except Fault as fault:
                if self.intervals.always(condition, taken) or (sides and isinstance(sides[0], Fault)):
                    raise
                sides.append(fault)
        sound = next(side for side in sides if not isinstance(side, Fault))
        if self.graph.is_constant(condition) and any(isinstance(side, Fault) for side in sides):
            self._settled_by([condition])
            return sound
        options = [values.mapped(sound, partial(self.deferred, x)) if isinstance(x, Fault) else x for x in sides]
        return values.one_of(options, lambda pair: self.graph.call(Op.IF, (condition, *pair), span), span)

    def deferred(self, fault: Fault, like: Expr) -> Expr:
        """Return a node that raises the fault if it is ever evaluated. It is a condition if `like` is one."""
        placeholder = FALSE if like.type is Type.BOOL else self.graph.const(0)
        return self.graph.require(FALSE, placeholder, fault.message, fault.span)

    def _each(self, node: syntax.Each, scope: Scope) -> Iterator[Value]:
        for inner in self.instances(node.loops, scope, limits.ELEMENTS, "elements"):
            keep = self.condition(node.condition, inner) if node.condition else TRUE
            if self.fixed(keep, "the length of a list", (node.condition or node).span):
                yield self.value(node.body, inner)

    def _table(self, items: Sequence[Value], span: Span) -> Array:
        table = values.table(items, span)
        if math.prod(max(length, 1) for length in table.shape) > limits.ELEMENTS:
            raise limits.exceeded("this list has too many elements", limits.ELEMENTS, span)
        if len(table.shape) > limits.NESTING // 4:
            raise limits.too_deep(span)
        return table

    def select(self, base: Value, nodes: Sequence[syntax.Node], scope: Scope, span: Span) -> Value:
        """Return `base[i, j, …]`.

        Indices that depend on the state make one PICK among the elements that they can reach.
        """
        if isinstance(base, Family):
            return self._instance(base, nodes, scope, span)
        sizes = values.shape(base)
        if len(nodes) > len(sizes):
            count = {0: "no index", 1: "one index"}.get(len(sizes), f"{len(sizes)} indices")
            raise CosimlaError(f"this is {values.kind(base)}, so it takes {count}", span)
        reachable, moving = [base], []
        for node, size in zip(nodes, sizes, strict=False):
            rows = [table.items for table in reachable if isinstance(table, Array)]
            index = self.number(node, scope)
            if self.graph.is_constant(index):
                place = self.fixed(index, "an index", node.span)
                if not 1 <= place <= size:
                    hint = "indices start at 1" if place < 1 else None
                    raise Fault(f"the index {place} is outside 1..{size}", node.span, hint)
                reachable = [row[place - 1] for row in rows]
            else:
                reachable = [item for row in rows for item in row]
                moving.append((index, size, node.span))
        if not moving:
            return reachable[0]
        if not reachable:
            raise Fault("an empty list has no elements", span)
        flat = moving[0][0] if len(moving) == 1 else self._flat_index(moving, span)
        return values.one_of(reachable, lambda options: self.graph.call(Op.PICK, (flat, *options), span), span)

    def _instance(self, family: Family, nodes: Sequence[syntax.Node], scope: Scope, span: Span) -> Value:
        indices = tuple(self.whole(node, scope, "the index of a query") for node in nodes)
        if found := family.part(indices):
            return found
        names = [values.instance_name(family.name, key) for key in family.by_indices]
        hint = f"they run from `{names[0]}` to `{names[-1]}`" if names else "its range is empty"
        raise Fault(f"there is no query `{values.instance_name(family.name, indices)}`", span, hint)

    def _flat_index(self, moving: Sequence[tuple[Expr, int, Span]], whole: Span) -> Expr:
        """Combine several indices, each given with its size, into one row-major index from 1. Each is range-checked."""
        call, const = self.graph.call, self.graph.const
        terms: list[Expr] = []
        stride, offset = 1, 1
        for index, size, span in reversed(moving):
            tests = [call(Op.GE, (index, const(1)), None), call(Op.LE, (index, const(size)), None)]
            if index.type is Type.REAL or self.graph.needs(index) & PARAM:
                tests.append(call(Op.EQ, (call(Op.FLOOR, [index], span), index), None))
            message = f"this index is not a whole number in 1..{size}"
            checked = self.graph.require(call(Op.AND, tests, span), index, message, span)
            terms.append(call(Op.MUL, (checked, const(stride)), span) if stride > 1 else checked)
            stride, offset = stride * size, offset - stride
        return call(Op.ADD, [*terms, const(offset)], whole)
