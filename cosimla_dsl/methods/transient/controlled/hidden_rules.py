"""Bounds the rules that switch on in states which a search of sampled states may overlook.

A rule's *pace* in a state is its rate times the length of its jump. Where it is far above the pace of the whole chain,
the residual has a spike. If the rule's formulas are continuous, the neighbouring states show that spike too. A rule
such as `when n == 255: n = 0` gives no such sign, so its pace is bounded by interval arithmetic.
"""

import math

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir.graph import JUMPS
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.ir.jumps import jumps
from cosimla_dsl.ir.ranges import Box, box_where
from cosimla_dsl.structure.moves import list_moves

_MOST_PACE = 2  # times the chain's. The bound is taken in a corner of the box, which no sampled state reaches


def may_hide_a_spike(program: Program, model: ir.Model, visited: Ints, outskirts: Ints) -> bool:
    """Whether a rule that switches on somewhere among these states may outpace the chain in all the visited ones."""
    states = np.concatenate([visited, outskirts])
    box: Box = list(zip(states.min(axis=0).tolist(), states.max(axis=0).tolist(), strict=True))
    switching = [rule for rule in model.rules if _switches_within(rule, box)]
    if not switching:
        return False
    moves = list_moves(program, visited)
    moving = moves.listed & (moves.holds > 0)
    mean_lengths = moves.expected(np.asarray(abs(moves.changes).sum(axis=1), float).ravel())
    most_pace = _MOST_PACE * np.max(mean_lengths[moving] / moves.holds[moving], initial=0.0)
    for rule in switching:
        # A draw may have no bound, but the listed moves show its lengths if the rule is enabled in a visited state.
        is_listed = rule.draws and any(evaluate(model, rule.guard, state) for state in visited[moving].tolist())
        if _highest_pace(model, rule, box, mean_lengths.max() if is_listed else math.inf) > most_pace:
            return True
    return False


def _switches_within(rule: ir.Rule, box: Box) -> bool:
    """Whether the rule has a comparison, a rounding or a table whose value may change within the box."""
    intervals = Intervals(box.__getitem__, rule.draws)
    formulas = rule.guard, rule.weight, *(update.value for update in rule.updates)
    for node in ir.walk(*formulas, *(argument for draw in rule.draws for argument in draw.args)):
        if isinstance(node, ir.Lookup) or (isinstance(node, ir.Call) and node.op in JUMPS) or node.type is ir.Type.BOOL:
            low, high = intervals.of(node)
            if low < high:
                return True
    return False


def _highest_pace(model: ir.Model, rule: ir.Rule, box: Box, longest: float) -> float:
    """A bound on the rule's pace within the box, if none of its jumps counts as longer than `longest`."""
    if (enabled := box_where(rule.guard, box)) is None:
        return 0.0
    length = min(sum(max(-low, high) for low, high in jumps(rule, enabled).values()), longest)
    rate = Intervals(enabled.__getitem__).of(rule.weight)[1]
    if not model.continuous:  # its weight may be the only one in some state
        rate = float(rate > 0)
    return rate * length if rate and length else 0.0
