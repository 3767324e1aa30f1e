"""The work of one step, in nanoseconds, predicted from the IR and the tables and never timed.

An expression is priced by its number of operands, and by its calls of functions that take one path at a time. The
prices stand for one core of an x86-64 machine. Memory is not counted, so a model of thousands of rules takes up to
twice as long.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.kept import Kept
from cosimla_dsl.ir import Call, Const, Expr, Op, Type
from cosimla_dsl.ir.laws.counts import Binomial, Poisson
from cosimla_dsl.ir.nodes import ELEMENTARY
from cosimla_dsl.runtime.agenda import CLOCK, Timetable
from cosimla_dsl.runtime.families import FAMILY, FAN
from cosimla_dsl.runtime.rules import RESTART_FORMULAS, UPDATE, VARIABLE, Tables

_SCALAR_OPERAND = 0.32  # one operand in a formula, which serves one path at a time
# One operand in code that moves several paths at once. It takes half of this with AVX-512, and twice this where the
# processor splits each AVX2 instruction in two.
_VECTOR_OPERAND = 0.09
_LIBRARY_OPERATORS = {*ELEMENTARY, Op.POW, Op.CHOOSE, Op.FLOORDIV, Op.MOD} - {Op.SQRT}
_LIBRARY_CALL = 14.0  # one of these operators, which take one path at a time
_FORMULA_CALL = 3.0  # finding a formula's code, and storing its value
_VECTOR_STEP = 5.0  # a vectorised step with no rule: its random number, its time and its signal
_VECTOR_CHOICE = 0.25  # weighing one rule against the others in a vectorised step, or making one update there
_GENERAL_STEP = 21.0  # a general step that changes nothing
_NETWORK_SHARE = 0.75  # of a general step's work, when a network's step takes its place
_VARIABLE_CHANGE = 10.0  # setting one variable in a general step
_TREE_LEVEL = 1.4  # one level of a binary tree, on the way down or up
_FAMILY_LEVEL = 10.0  # one level of a family's tree, on the way down
_GENERAL_DRAW, _ALIAS_DRAW = 70.0, 2.0  # a draw by the law's own sampler, and one from an alias table
_VECTOR_COUNT = 10.0  # what a binomial or Poisson draw for all lanes at once takes for each, beyond a look-up
_CLOCK_EVENT = 72.0  # adjusting the clocks after a step, and drawing one
_CLOCK_DEMAND = 25.0  # asking, in a general step, how many copies of a clock are wanted
_SUSPENDED_COPY = 25.0  # putting one copy of a clock away, and drawing it again
_USUAL_COPIES = 16  # a rule with room for more copies is taken to have this many


def formula_work(expr: Expr, constants: Constants, stand_ins: Mapping[Expr, Expr]) -> float:
    """The work of computing one formula for one path."""
    return _FORMULA_CALL + _expression_work([expr], constants, stand_ins, _SCALAR_OPERAND)


def lanes_work(roots: Iterable[Expr], constants: Constants, stand_ins: Mapping[Expr, Expr]) -> float:
    """The work for each path of computing these expressions for all lanes together."""
    return _expression_work(roots, constants, stand_ins, _VECTOR_OPERAND)


def calls_library(roots: Iterable[Expr], constants: Constants) -> bool:
    """Whether computing these expressions calls a function that takes one path at a time."""
    return _expression_work(roots, constants, {}, per_operand=0.0) > 0


def vector_work(model: ir.Model, expressions_work: float, weightings: int, untabled: Sequence[ir.Draw]) -> int:
    """The work of a vectorised step. Each rule has `weightings` weights: its own, its derivatives and its tilts.

    `untabled` are the draws without an alias table. Those of one law, at one place in their rules, are made together.
    """
    choices = sum(weightings + sum(update.size for update in rule.updates) for rule in model.rules)
    draws = max(len(rule.draws) for rule in model.rules)
    places = {(depth, draw.law) for rule in model.rules for depth, draw in enumerate(rule.draws) if draw in untabled}
    drawing = _ALIAS_DRAW * draws + _VECTOR_COUNT * sum(law in (Binomial, Poisson) for _, law in places)
    return math.ceil(_VECTOR_STEP + expressions_work + _VECTOR_CHOICE * choices + drawing)


def draws_pay_off(model: ir.Model, untabled: Sequence[ir.Draw], constants: Constants) -> bool:
    """Whether vectorised draws save more than it costs to compute the arguments of the rules that do not fire."""

    def arguments_work(draws: Iterable[ir.Draw]) -> float:
        return lanes_work([arg for draw in draws for arg in draw.args], constants, {})

    one_by_one = sum(_GENERAL_DRAW * len(rule.draws) + arguments_work(rule.draws) for rule in model.rules)
    return arguments_work(untabled) <= _GENERAL_STEP + one_by_one / len(model.rules)


def general_work(tables: Tables, works: Floats, tally_work: float, channels: int) -> int:
    """The mean work of a general step, if all rules fire equally often. `works` has that of each formula, by place."""
    rules = len(tables.families)
    climb = _TREE_LEVEL * math.log2(max(rules, 2))

    # After a rule has fired, the step computes the formulas that read what it has changed, or else all formulas.
    by_variable = _totals(works[tables.reader_weights] + climb, channels * tables.reader_starts)
    by_variable += _totals(works[tables.refreshers], tables.refresher_starts)
    changed = tables.updates[:-1, UPDATE.variable]
    readers = _totals(tables.variables[changed, VARIABLE.formulas], tables.update_starts)
    starts_afresh = readers > RESTART_FORMULAS + (rules + len(tables.stores)) // 2
    following = _totals(by_variable[changed], tables.update_starts)
    weighing = np.where(starts_afresh, restart_work(tables, works, channels), following).sum()

    leaves = tables.families[:, FAMILY.leaves]
    picking = sum(_FAMILY_LEVEL * count * math.log(count, FAN) for count in leaves[leaves > 0])
    firing = _VARIABLE_CHANGE * len(changed) + _GENERAL_DRAW * len(tables.draws) + works[tables.arguments].sum()
    every_step = _GENERAL_STEP + climb + tally_work + works[tables.tilts].sum()
    share = _NETWORK_SHARE if len(tables.network.starts) else 1.0
    return math.ceil(share * (every_step + (picking + firing + weighing) / max(rules, 1)))


def restart_work(tables: Tables, works: Floats, channels: int) -> float:
    """The work of weighing every rule afresh, as the general step must in a state that was set from outside."""
    weighing = works[tables.pooled].sum() + works[tables.stores].sum()
    return float(weighing + _TREE_LEVEL * len(tables.families) * channels)


def clock_work(table: Timetable, works: Floats, is_vectorised: bool) -> tuple[int, float]:
    """The work that clocks add to a step, and to resuming a suspended path."""
    step = _CLOCK_EVENT + 3 * _TREE_LEVEL * math.log2(table.leaves)
    if not is_vectorised:
        watchers_per_variable = len(table.watchers) / (len(table.watcher_starts) - 1)
        step += _CLOCK_DEMAND * max(watchers_per_variable, 1)
    copies = np.minimum(table.clocks[:, CLOCK.room] + 1, _USUAL_COPIES).sum()
    return math.ceil(step), float(works[table.demands].sum() + _SUSPENDED_COPY * copies)


def _expression_work(
    roots: Iterable[Expr], constants: Constants, stand_ins: Mapping[Expr, Expr], per_operand: float
) -> float:
    """Add up the work of the nodes that are computed at run time. A shared node, or a loop's body, counts once."""
    work, seen, stack = 0.0, set[Expr](), list(roots)
    while stack:
        node = stack.pop()
        node = stand_ins.get(node, node)
        if node in seen or isinstance(node, Kept) or node in constants:
            continue
        seen.add(node)
        operands = node.operands
        if isinstance(node, Call) and node.op is Op.PICK:  # variables and constants are looked up in a table
            operands = tuple(each for each in operands if not (isinstance(each, ir.Var) or each in constants))
        elif isinstance(node, Call) and node.op in _LIBRARY_OPERATORS and not _is_spelled_out(node):
            work += _LIBRARY_CALL
        work += per_operand * (len(operands) or 1)
        stack += operands
    return work


def _is_spelled_out(call: Call) -> bool:
    """Whether the printer avoids the library: for a division of integers, and for `^` or `choose` with 2 or 3."""
    last = call.args[-1]
    if call.op in (Op.FLOORDIV, Op.MOD):
        return call.type is not Type.REAL
    return call.op in (Op.POW, Op.CHOOSE) and isinstance(last, Const) and last.value in (2, 3)


def _totals(amounts: Floats | Ints, starts: Ints) -> Floats:
    """The sum of each list, for lists that are stored end to end."""
    return np.diff(np.cumsum(np.append(0.0, amounts))[starts])
