"""Rewrites a dtmc as one that does not read `time`: its last variable counts the steps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.graph import ONE, TRUE, ZERO, call, substituted
from cosimla_dsl.ir.rewriting import rewritten_rule, written_flow
from cosimla_dsl.ir.time_use import rule_expressions
from cosimla_dsl.timeline.enclosures import Constants
from cosimla_dsl.timeline.pieces import NO_RULE, REST_CANDIDATES, Ending, Pieces, rests_from
from cosimla_dsl.timeline.steps import MOST_STEPS
from cosimla_dsl.timeline.stopping import time_matters
from cosimla_dsl.timeline.timeline import Timeline

_REST_TRIALS = 1 << 12  # times at which a dtmc is tried for being at rest, below the first power of two that is


class WholeSteps:
    """Does for a dtmc what `pieces.Cutter` does in continuous time. Only the table's end and its ending matter."""

    def __init__(self, model: ir.Model, rewards: Sequence[Expr], constants: Constants) -> None:
        self._rests_from = partial(rests_from, model, rewards, constants)

    def repeating(self, period: float, deadlines: Floats) -> Pieces:
        return _one_piece(Ending.REPEATS, period)

    def up_to(self, deadlines: Floats) -> Pieces:
        return _one_piece(Ending.DEADLINE, deadlines.max())

    def resting(self, deadlines: Floats) -> Pieces | None:
        times = np.unique(np.ceil(REST_CANDIDATES))
        if not (rests := self._rests_from(times)).any():
            return None
        times = np.ceil(np.linspace(0, times[np.argmax(rests)], _REST_TRIALS + 1))
        return _one_piece(Ending.RESTS, times[np.argmax(self._rests_from(times))])

    def endless(self) -> Pieces:
        return _one_piece(Ending.UNKNOWN, math.inf)


def _one_piece(ending: Ending, end: float) -> Pieces:
    return Pieces(np.zeros(1), np.array([end]), np.array([NO_RULE]), np.zeros(1, np.bool_), {}, ending, float(end))


def counted(
    source: ir.Model, nodes: Sequence[ir.Measure], pieces: Pieces, constants: Constants
) -> tuple[ir.Model, list[ir.Measure]]:
    """The rewritten model, and the measures in its terms."""
    span, count = source.variables[0].span, ir.Var(Type.INT, len(source.variables))
    last = None if pieces.ending is Ending.UNKNOWN else int(pieces.end) - (pieces.ending is Ending.REPEATS)
    before_last = call(Op.LT, count, ir.Param(Type.INT, "last step", last or 0))
    tick = ir.Update(count.index, time_matters(source, nodes) if last is None else before_last, True, span)
    if pieces.ending is Ending.REPEATS:
        tick = ir.Update(count.index, call(Op.IF, before_last, call(Op.ADD, count, ONE), ZERO), False, span)

    done: dict[Expr, Expr] = {}
    for node in ir.walk(*nodes, *(part for rule in source.rules for part in rule_expressions(rule))):
        if isinstance(node, ir.Time | ir.Slot):
            done[node] = count if isinstance(node, ir.Time) else _slot(node, count)
    stand_ins = dict(done)
    origins = {new: old for old, new in done.items()} | {before_last: TRUE}
    rules = [rewritten_rule(rule, lambda part: substituted(part, done)) for rule in source.rules]
    # A path looks one step past its deadline, where the model need have no meaning.
    if pieces.ending is Ending.DEADLINE:
        rules = [replace(rule, guard=call(Op.AND, before_last, rule.guard)) for rule in rules]
    # Time passes where no rule is enabled, too.
    total = call(Op.ADD, ZERO, *(call(Op.IF, rule.guard, rule.weight, ZERO) for rule in rules))
    rules.append(ir.Rule("time", call(Op.EQ, total, ZERO), ONE, (), (), None, span))

    guarded: dict[Expr, Expr] = {}
    written = {node: written_flow(source, node) for node in ir.walk(*nodes) if isinstance(node, ir.Flow)}
    with_flows = dict[Expr, Expr](written.items())

    def measure(node: ir.Measure) -> ir.Measure:
        first, *others = (
            substituted(substituted(arg, with_flows) if node.is_instant else arg, done) for arg in node.args
        )
        if node.plain.kind == "total within" and pieces.ending is Ending.DEADLINE:
            first = guarded.setdefault(first, call(Op.IF, before_last, first, ZERO))
        return replace(node, args=(first, *others))

    model = replace(
        source,
        variables=(*source.variables, ir.Variable("time", 0, last, 0, {}, span)),
        rules=tuple(replace(rule, updates=(*rule.updates, tick)) for rule in rules),
        timeline=Timeline(
            source, tuple(nodes), pieces, constants, tuple(range(len(source.rules))), stand_ins, origins, {}
        ),
    )
    return model, list(map(measure, nodes))


def _slot(slot: ir.Slot, count: Expr) -> Expr:
    """The number of a schedule's value at each step."""
    firsts = [math.ceil(start) for start in slot.starts]
    if firsts[-1] > MOST_STEPS:
        return call(Op.ADD, *(call(Op.GE, count, ir.Const(Type.INT, first)) for first in firsts))
    numbers = np.searchsorted(firsts, np.arange(firsts[-1] + 1), "right")
    return ir.Lookup(Type.REAL, f"schedule from {firsts}", tuple(numbers.astype(float).tolist()), count)
