"""The one expression printer: IR to straight-line Numba.

The code has no branches, so that a loop around it vectorises. Both sides of an `if` are computed,
and each value comes with a flag that says whether a lazy evaluation would have met a fault.
Nothing from the model's text gets in: only numbers, operators and names made here.
"""

import math
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.kept import Kept
from cosimla_dsl.ir import Call, Const, Expr, Op, Type, limits
from cosimla_dsl.ir.nodes import ELEMENTARY
from cosimla_dsl.runtime.lanes import CHANCE, ELAPSED, PIECE, STRIDE, Layout

_COMPARISONS = {Op.LT: "<", Op.LE: "<=", Op.GT: ">", Op.GE: ">=", Op.EQ: "==", Op.NE: "!="}
_FUNCTIONS = {op: f"math.{op.value}" for op in ELEMENTARY}
_MOMENT_ROWS = {
    ir.ELAPSED: ELAPSED,
    ir.SAMPLED: ELAPSED,
    ir.CHANCE: CHANCE,
    ir.GIVEN_TIME: ELAPSED,
    ir.GIVEN_PIECE: PIECE,
}
_MOST_UNROLLED = 48  # the most variables of a sum that are written out: that vectorises, but a loop compiles faster
_UNCHECKED_TERMS = 48  # a sum of this many modest terms stays within 64 bits


class Printed(NamedTuple):
    """A value in the generated code."""

    text: str  # its name, or a literal
    type: Type
    fault: str | None = None  # the name of the flag that says that it has no value; None if it always has one
    maybe_nan: bool = False  # whether it may be a NaN that `fault` does not cover


def with_tables(words: Sequence[int], tables: Iterable[tuple[int, int, Ints]]) -> Ints:
    """The words, and after them the tables.

    Each table comes with the start of its formula's operands, and the operand that is to hold the distance from there.
    """
    parts, length = [np.array(words, np.int64)], len(words)
    for start, operand, table in tables:
        parts[0][start + operand] = length - start
        parts.append(table)
        length += len(table)
    return np.concatenate(parts)


class Printer:
    """Collects the lines that compute some expressions, each value once.

    With `shared`, every variable and constant is an operand, so that formulas which differ only in
    those give the same lines. Otherwise only parameters are.
    """

    most_selected = 0  # a variable among so few is picked by a chain of selections, and not by its row

    def __init__(self, constants: Constants, layout: Layout, shared: bool, prefix: str = "v") -> None:
        self.constants, self.layout, self.shared, self.prefix = constants, layout, shared, prefix
        self.operands: list[int] = []
        self.tables: list[tuple[int, Ints]] = []  # the operand that says where each is, and its words
        self.prelude: list[str] = []  # loads of operands, which belong before a loop
        self.lines: list[str] = []
        self.given: dict[Expr, Printed] = {}  # the counters of loops, and the times within a step
        self.stand_ins: Mapping[Expr, Expr] = {}  # only for code that runs where the kept rows are up to date
        self.resolve: Callable[[Expr], Printed] | None = None  # for leaves that only the caller knows
        self._terms: dict[tuple[Expr, bool], Printed] = {}
        self._names: dict[str, str] = {}
        self._rows: dict[int, str] = {}
        self._count = 0

    def words(self) -> Ints:
        """The operands, and after them the long tables."""
        return with_tables(self.operands, [(0, place, table) for place, table in self.tables])

    def take_lines(self) -> list[str]:
        lines, self.lines = self.lines, []
        return lines

    def forget(self) -> None:
        """The state has changed, so no value computed so far may be used again."""
        self._terms, self._names = {}, {}

    def name(self, text: str) -> str:
        """A name for the value of this text. Its line is printed only the first time."""
        if text not in self._names:
            self._names[text] = self.afresh(text)
        return self._names[text]

    def afresh(self, text: str) -> str:
        """A new name for the value of this text, which differs each time that it is computed."""
        name = self._fresh()
        self.lines.append(f"{name} = {text}")
        return name

    def any_of(self, flags: Iterable[str | None]) -> str | None:
        """The flag that holds if any of these does. A flag of None never holds."""
        present = list(dict.fromkeys(flag for flag in flags if flag))
        return reduce(lambda a, b: self.name(f"{a} | {b}"), present) if present else None

    def only_if(self, condition: str, flag: str | None) -> str | None:
        """The flag that holds if both the condition and this flag do."""
        return flag and self.name(f"{condition} & {flag}")

    def operand(self, value: ir.Number, kind: Type) -> Printed:
        """Pass a number in the array of operands, so that another number needs no other code."""
        load = f"operands[{len(self.operands)}]"
        self.operands.append(word_of(value, kind))
        name = self._fresh()
        self.prelude.append(f"{name} = {decoded(load, kind)}")
        return Printed(name, kind)

    def table(self, words: Sequence[int] | Ints) -> str:
        """Pass a table among the operands, and return the name of its start. So a longer table is no new code."""
        self.tables.append((len(self.operands), np.asarray(words, np.int64)))
        return self.operand(0, Type.INT).text

    def real(self, expr: Expr) -> Printed:
        if expr in self.constants:
            return self._constant(expr, Type.REAL)
        return self._as(self.term(expr), Type.REAL)

    def truth(self, expr: Expr) -> Printed:
        return self._as(self.term(expr), Type.BOOL)

    def whole(self, expr: Expr) -> Printed:
        """Print an expression as an integer. A value that is not whole is a fault."""
        term = self.term(expr, exact=True)
        if term.type is not Type.REAL:
            return self._as(term, Type.INT)
        wrong = self.name(f"(floor({term.text}) != {term.text}) | (abs({term.text}) > {ir.EXACT_REAL})")
        return Printed(self.name(f"truncate({term.text})"), Type.INT, self.any_of([term.fault, wrong]))

    def term(self, expr: Expr, exact: bool = False) -> Printed:
        """Print an expression in the type that suits it.

        With `exact`, whole values stay integers. Otherwise products and parameters become reals, so that they cannot
        overflow and the code is the same whether or not a parameter is whole.
        """
        if expr in self.given:
            return self.given[expr]
        exact = (exact or self.constants.wide) and expr.type is not Type.REAL
        if (expr, exact) not in self._terms:
            self._terms[expr, exact] = self._print(expr, exact)
        return self._terms[expr, exact]

    def store(self, kept: Kept) -> str:
        """The line that brings a kept row up to date."""
        term = self.whole(kept.definition) if kept.whole else self.real(kept.definition)
        word = term.text
        if term.fault:
            word = self.name(f"select({term.fault}, {ir.INT_MIN if kept.whole else 'math.nan'}, {word})")
        row = self.operand(self._row(kept), Type.INT).text
        return f"lane[{row}] = {word}" if kept.whole else f"lane[{row}] = bits_of({word})"

    def _read(self, kept: Kept) -> Printed:
        word = self._load(self._row(kept))
        if kept.whole:
            return self._as(Printed(word, Type.INT, self.name(f"{word} == {ir.INT_MIN}")), kept.type)
        value = self.name(f"from_bits({word})")
        return Printed(value, Type.REAL, self.name(f"{value} != {value}"))

    def _print(self, expr: Expr, exact: bool) -> Printed:
        if expr in self.constants:
            fixed = exact or expr.type is Type.BOOL or not self.constants.has_param(expr)
            return self._constant(expr, expr.type if fixed else Type.REAL)
        if expr in self.stand_ins:
            return self.term(self.stand_ins[expr], exact)
        match expr:
            case Kept():
                return self.term(expr.definition, exact) if exact and not expr.whole else self._read(expr)
            case ir.Var() | ir.Drawn():
                return self._as(Printed(self._load(self._row(expr)), Type.INT), expr.type)
            case ir.Moment():
                return Printed(self.name(decoded(f"lane[{_MOMENT_ROWS[expr]}]", expr.type)), expr.type)
            case ir.Require():
                holds, value = self.truth(expr.condition), self.term(expr.value, exact)
                return value._replace(fault=self.any_of([holds.fault, self.name(f"not {holds.text}"), value.fault]))
            case ir.Reduce():
                return self._reduce(expr, exact)
            case ir.Lookup():
                return self._look_up(expr)
            case Call(op=Op.PICK):
                return self._pick(expr.args[0], expr.args[1:], exact)
            case Call(op=op) if op in _COMPARISONS:
                return self._compare(op, *expr.args)
            case Call(op=Op.POW, args=(base, Const(value=2 | 3 as power))):
                return self._apply(Op.MUL, [self.real(base)] * int(power), exact)
            case Call(op=Op.CHOOSE, args=(n, Const(value=2 | 3 as k))) if self.term(n).type is Type.INT:
                top = self.real(n)
                factors = " * ".join(f"({top.text} - {i}.0)" for i in range(int(k)))
                return Printed(self.name(f"{factors} / {math.factorial(int(k))}.0"), Type.REAL, top.fault)
            case Call(op=Op.FLOORDIV | Op.MOD) if expr.type is not Type.REAL:
                return self._apply(expr.op, [self.term(arg, exact=True) for arg in expr.args], True)
            case Call(op=Op.NET, type=Type.INT) if not self.constants.has_param(expr):
                return self._apply(Op.ADD, [self.term(arg, exact) for arg in expr.args], exact)  # nothing is rounded
            case Call(op=Op.ADD, type=Type.INT, args=args) if self._cannot_overflow(args):
                terms = (self._as(self.term(arg, exact=True), Type.INT).text for arg in args)
                return Printed(self.name(" + ".join(terms)), Type.INT)
            case Call(op=Op.ADD) if len(expr.args) > 3 and not exact:
                return self._long_sum(expr.args)
            case Call():
                return self._apply(expr.op, [self.term(arg, exact) for arg in expr.args], exact)
        assert self.resolve
        return self.resolve(expr)

    def _apply(self, op: Op, args: Sequence[Printed], exact: bool) -> Printed:
        if op in (Op.AND, Op.OR):
            return reduce(lambda a, b: self._connect(op, a, b), (self._as(arg, Type.BOOL) for arg in args))
        if op is Op.NOT:
            flag = self._as(args[0], Type.BOOL)
            return flag._replace(text=self.name(f"not {flag.text}"))
        if op is Op.IF:
            return self.choice(self._as(args[0], Type.BOOL), args[1], args[2])
        keeps_integers = op in (Op.ADD, Op.NET, Op.NEG, Op.ABS, Op.MIN, Op.MAX, Op.FLOOR, Op.CEIL)
        if op in (Op.MUL, Op.FLOORDIV, Op.MOD):
            keeps_integers = exact
        kind = Type.INT if keeps_integers and all(arg.type is not Type.REAL for arg in args) else Type.REAL
        args = [self._as(arg, kind) for arg in args]
        faults = [arg.fault for arg in args]
        if op in (Op.MIN, Op.MAX, Op.POW):
            faults += map(self._is_nan, args)
        texts = [arg.text for arg in args]
        text = self._integer(op, texts, faults) if kind is Type.INT else self._real(op, texts)
        return Printed(text, kind, self.any_of(faults), maybe_nan=kind is Type.REAL)

    def _cannot_overflow(self, terms: Sequence[Expr]) -> bool:
        return len(terms) <= _UNCHECKED_TERMS and all(map(self.constants.is_modest, terms))

    def _long_sum(self, terms: Sequence[Expr]) -> Printed:
        """Print a sum in reals, which need no test for overflow. A large array is a loop, which compiles fast."""
        rows = [self._row(term) for term in terms if isinstance(term, ir.Var)]
        span = range(rows[0], rows[-1] + 1, STRIDE) if len(rows) == len(terms) > _MOST_UNROLLED else range(0)
        if not rows or rows != list(span):
            return self._apply(Op.ADD, [self.real(term) for term in terms], False)
        total, row = self._fresh(), self._fresh()
        first, stop = (self.operand(end, Type.INT).text for end in (span.start, span.stop))
        self.lines += [f"{total} = 0.0", f"for {row} in range({first}, {stop}, {STRIDE}):"]
        self.lines.append(f"    {total} += float(lane[{row}])")
        return Printed(total, Type.REAL)

    def _integer(self, op: Op, args: list[str], faults: list[str | None]) -> str:
        """Print an operator on integers, and add its signs of overflow or of division by 0 to `faults`."""
        first = args[0]
        if op in (Op.NEG, Op.ABS):
            faults.append(self.name(f"{first} == {ir.INT_MIN}"))
            negated = self.name(f"wrapping_mul({first}, -1)")
            return negated if op is Op.NEG else self.name(f"select({first} < 0, {negated}, {first})")
        for other in args[1:]:
            if op in (Op.MIN, Op.MAX):
                first = self._extreme(op, first, other)
            elif op in (Op.FLOORDIV, Op.MOD):
                # Dividing by 0 or -1 can trap, even in a branch that is not taken.
                minus = self.name(f"{other} == -1")
                divisor = self.name(f"select({minus} | ({other} == 0), 1, {other})")
                faults.append(self.name(f"{other} == 0"))
                if op is Op.MOD:
                    return self.name(f"{first} % {divisor}")
                faults.append(self.name(f"{minus} & ({first} == {ir.INT_MIN})"))
                return self.name(f"select({minus}, wrapping_mul({first}, -1), {first} // {divisor})")
            else:
                verb = "mul" if op is Op.MUL else "add"
                faults.append(self.name(f"{verb}_overflows({first}, {other})"))
                first = self.name(f"wrapping_{verb}({first}, {other})")
        return first

    def _real(self, op: Op, args: list[str]) -> str:
        def fold(pattern: str, texts: Iterable[str]) -> str:
            return reduce(lambda a, b: self.name(pattern.format(a, b)), texts)

        if op in (Op.MIN, Op.MAX):
            return reduce(lambda a, b: self._extreme(op, a, b), args)
        if op is Op.NET:
            total, size = fold("{} + {}", args), fold("{} + {}", [f"abs({arg})" for arg in args])
            noise = f"(abs({total}) <= {len(args) * ir.ROUNDING!r} * {size}) & ({size} < math.inf)"
            return self.name(f"select({noise}, 0.0, {total})")
        unary = {Op.NEG: "-{}", Op.ABS: "abs({})", Op.FLOOR: "floor({})", Op.CEIL: "-floor(-{})"}
        if op in unary or op in _FUNCTIONS:
            return self.name((unary.get(op) or _FUNCTIONS[op] + "({})").format(args[0]))
        infix = {Op.ADD: "{} + {}", Op.MUL: "{} * {}", Op.DIV: "{} / {}", Op.POW: "math.pow({}, {})"}
        called = {Op.FLOORDIV: "real_floordiv({}, {})", Op.MOD: "real_mod({}, {})", Op.CHOOSE: "choose({}, {})"}
        return fold((infix | called)[op], args)

    def _extreme(self, op: Op, a: str, b: str) -> str:
        return self.name(f"select({b} {'<' if op is Op.MIN else '>'} {a}, {b}, {a})")

    def _connect(self, op: Op, a: Printed, b: Printed) -> Printed:
        """Print `and` or `or`. A fault on the right counts only if the left leaves the result open."""
        needed = b.fault and self.only_if(a.text if op is Op.AND else self.name(f"not {a.text}"), b.fault)
        text = self.name(f"{a.text} {'&' if op is Op.AND else '|'} {b.text}")
        return Printed(text, Type.BOOL, self.any_of([a.fault, needed]))

    def choice(self, condition: Printed, yes: Printed, no: Printed) -> Printed:
        """Print `yes if condition else no`. A fault counts only on the side that is chosen."""
        kind = _common((yes.type, no.type))
        yes, no = self._as(yes, kind), self._as(no, kind)
        fault = None
        if yes.fault or no.fault:
            fault = self.name(f"select({condition.text}, {yes.fault or False}, {no.fault or False})")
        text = self.name(f"select({condition.text}, {yes.text}, {no.text})")
        return Printed(text, kind, self.any_of([condition.fault, fault]), yes.maybe_nan or no.maybe_nan)

    def _compare(self, op: Op, left: Expr, right: Expr) -> Printed:
        if left in self.constants:
            op, left, right = ir.MIRRORED[op], right, left
        exact = op in (Op.EQ, Op.NE) and not self.constants.has_param(left)
        a = self.term(left, exact)
        bound = self.constants.value(right) if right in self.constants else None
        if bound is not None and a.type is not Type.REAL and self.constants.has_param(right):
            # An integer is compared with the bound's floor or ceiling, whether or not that is whole.
            a, bound = self._as(a, Type.INT), max(ir.INT_MIN, min(ir.INT_MAX, bound))
            if op in (Op.EQ, Op.NE):
                low, high = (self.operand(f(bound), Type.INT).text for f in (math.ceil, math.floor))
                equal = f"({a.text} >= {low}) & ({a.text} <= {high})"
                return Printed(self.name(equal if op is Op.EQ else f"not ({equal})"), Type.BOOL, a.fault)
            b = self.operand(math.ceil(bound) if op in (Op.LT, Op.GE) else math.floor(bound), Type.INT)
        else:
            b = self.term(right, exact and not self.constants.has_param(right))
        a, b = (self._as(term, _common((a.type, b.type, Type.INT))) for term in (a, b))
        fault = self.any_of([a.fault, b.fault, self._is_nan(a), self._is_nan(b)])
        return Printed(self.name(f"{a.text} {_COMPARISONS[op]} {b.text}"), Type.BOOL, fault)

    def _pick(self, position: Expr, options: Sequence[Expr], exact: bool) -> Printed:
        """Print the option at a position, counted from 1. Variables and constants are looked up among the operands."""
        index = self.whole(position)
        outside = self.name(f"({index.text} < 1) | ({index.text} > {len(options)})")
        fault = self.any_of([index.fault, outside])
        kind = _common(option.type for option in options)
        entry = f"operands[{len(self.operands) - 1} + select({outside}, 1, {index.text})]"
        if len(options) > self.most_selected and all(isinstance(option, ir.Var) for option in options):
            self.operands += map(self._row, options)
            return self._as(Printed(self.name(f"lane[{entry}]"), Type.INT, fault), kind)
        values = [self.constants.value(option) if option in self.constants else None for option in options]
        if None not in values:
            kind = kind if exact or kind is Type.BOOL else Type.REAL
            self.operands += (word_of(value or 0, kind) for value in values)
            return Printed(self.name(decoded(entry, kind)), kind, fault)
        picked = self.term(options[0], exact)
        for number, option in enumerate(options[1:], start=2):
            picked = self.choice(
                Printed(self.name(f"{index.text} == {number}"), Type.BOOL), self.term(option, exact), picked
            )
        return picked._replace(fault=self.any_of([fault, picked.fault]))

    def _look_up(self, table: ir.Lookup) -> Printed:
        index, last = self.whole(table.index), self.operand(len(table.values) - 1, Type.INT).text
        place = self._extreme(Op.MIN, self._extreme(Op.MAX, index.text, "0"), last)
        first = self.table(np.asarray(table.values, np.float64).view(np.int64))
        return Printed(self.name(f"from_bits(operands[{first} + {place}])"), Type.REAL, index.fault)

    def _reduce(self, loop: ir.Reduce, exact: bool) -> Printed:
        """Print a loop over a range that depends on the state."""
        low, high = self.whole(loop.low), self.whole(loop.high)
        endless = self.name(f"float({high.text}) - float({low.text}) >= {limits.RANGE_TERMS}")
        kind = Type.BOOL if loop.op in (Op.AND, Op.OR) else Type.INT if exact else Type.REAL
        start: ir.Number = loop.op in (Op.MUL, Op.AND)
        if loop.op in (Op.MIN, Op.MAX):
            start = ir.INT_MAX if exact else math.inf
            start = start if loop.op is Op.MIN else -start
            endless = self.name(f"{endless} | ({high.text} < {low.text})")
        total, fault, counter = self._fresh(), self._fresh(), self._fresh()
        first = self.operand(start, kind).text
        outer = self.take_lines(), dict(self._terms), dict(self._names)
        self.given[loop.counter] = Printed(counter, Type.INT)
        step = self._apply(loop.op, [Printed(total, kind, fault, True), self.term(loop.body, exact)], exact)
        body = [*self.take_lines(), f"{total}, {fault} = {step.text}, {step.fault}"]
        self.lines, self._terms, self._names = outer
        self.lines += [
            f"{total}, {fault} = {first}, {self.any_of([low.fault, high.fault, endless])}",
            f"for {counter} in range({low.text}, select({endless}, {low.text}, {high.text} + 1)):",
            *(f"    {line}" for line in body),
        ]
        return Printed(total, kind, fault, kind is Type.REAL)

    def _constant(self, expr: Expr, kind: Type) -> Printed:
        value = self.constants.value(expr)
        if value is None:
            return Printed(_literal(0, kind), kind, "True")
        if (self.shared and value != 0) or self.constants.has_param(expr) or not math.isfinite(value):
            return self.operand(value, kind)
        return Printed(_literal(value, kind), kind)

    def _row(self, leaf: Expr) -> int:
        assert isinstance(leaf, ir.Var | ir.Drawn | Kept)
        if isinstance(leaf, Kept):
            return self.layout.kept + leaf.row * STRIDE
        if isinstance(leaf, ir.Drawn):
            return self.layout.drawn + leaf.index * STRIDE
        return (self.layout.origin if leaf.at_origin else self.layout.state) + leaf.index * STRIDE

    def _load(self, row: int) -> str:
        if row not in self._rows:
            self._rows[row] = self.operand(row, Type.INT).text if self.shared else str(row)
        return self.name(f"lane[{self._rows[row]}]")

    def _is_nan(self, term: Printed) -> str | None:
        return self.name(f"{term.text} != {term.text}") if term.maybe_nan else None

    def _as(self, term: Printed, kind: Type) -> Printed:
        """Convert a value to another type."""
        if term.type is kind:
            return term
        if kind is Type.BOOL:
            return Printed(self.name(f"{term.text} != 0"), kind, self.any_of([term.fault, self._is_nan(term)]))
        if term.type is Type.BOOL:
            return Printed(
                self.name(f"select({term.text}, {_literal(1, kind)}, {_literal(0, kind)})"), kind, term.fault
            )
        convert = "float" if self.shared else "to_real"  # shared code takes one lane at a time
        return Printed(
            f"{term.text}.0" if term.text.isdigit() else self.name(f"{convert}({term.text})"), kind, term.fault
        )

    def _fresh(self) -> str:
        self._count += 1
        return f"{self.prefix}{self._count}"


def _common(kinds: Iterable[Type]) -> Type:
    present = set(kinds)
    return next(kind for kind in (Type.REAL, Type.INT, Type.BOOL) if kind in present)


def _literal(value: ir.Number, kind: Type) -> str:
    text = repr({Type.BOOL: bool, Type.INT: int, Type.REAL: float}[kind](value))
    return f"({text})" if value < 0 else text


def word_of(value: ir.Number, kind: Type) -> int:
    """The 64 bits that stand for a number among the operands."""
    return int(struct.unpack("q", struct.pack("d", value))[0] if kind is Type.REAL else value)


def decoded(load: str, kind: Type) -> str:
    """The text of the value that a word stands for."""
    return {Type.BOOL: f"{load} != 0", Type.INT: load, Type.REAL: f"from_bits({load})"}[kind]
