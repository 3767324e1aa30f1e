"""Whether a part of a reward that kept one value in the typical states has another where the chain can go.

A penalty for a rare event is the usual case. The paths' other rewards vary, so the sample looks healthy.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.analyses.estimate import Doubt
from cosimla_dsl.checks.base import RULE_OF_THREE, Evidence
from cosimla_dsl.codegen.sums import Firing, Hold, Sum
from cosimla_dsl.inference.systems import Chain
from cosimla_dsl.ir import Expr, Number, Op
from cosimla_dsl.ir.interpret import values_of
from cosimla_dsl.ir.ranges import may_hold, reachable_box
from cosimla_dsl.runtime.native import Flags, Ints
from cosimla_dsl.simulation.context import Context
from cosimla_dsl.simulation.pilot import spaced

_EFFORT = 60_000  # nodes evaluated: some hundredths of a second
_FEWEST_STATES, _MOST_TYPICAL = 16, 32
_MOST_FORCED = 8  # conditions that no scout has changed, and that range analysis is asked about
VISIT = 4  # steps for which a rare condition holds once it does, as a guess
_SWITCHES = {Op.MIN, Op.MAX, Op.FLOOR, Op.CEIL, Op.FLOORDIV, Op.PICK, Op.CHOOSE}


class Jump(NamedTuple):
    size: float = 0.0  # of one step's term
    cause: str = ""


def check(evidence: Evidence) -> Doubt | None:
    estimate, context, solution = evidence.estimate, evidence.context, evidence.solution
    # A tilt is there to make the rare event common, and the weight of a step says nothing then.
    if not solution.simulated or context.options.importance != "off" or not math.isfinite(estimate.value):
        return None
    wholly_unseen = estimate.silent and estimate.noise.unseen > estimate.size  # the next check words that better
    if wholly_unseen or any(doubt.warning for doubt in estimate.doubts):
        return None
    rows = solution.rows.sample.rows if isinstance(solution, Chain) else np.zeros(1, np.int64)
    scores, worst = np.zeros(len(rows)), Jump()
    for term in evidence.terms:
        if term.ends is None and term.sum.term:
            jump = largest_jump(context, term.sum, evidence.analysis.pursued)
            effects = np.nan_to_num(jump.size * np.abs(term.weights[rows]) / evidence.spread.started)
            scores, worst = scores + effects, max(worst, Jump(float(effects.max()), jump.cause))
    return evidence.unseen(RULE_OF_THREE * VISIT * float(scores.max()), missing_part(worst), scores, sure=False)


def missing_part(jump: Jump) -> str:
    return (
        f"{jump.cause}. Paths get there too seldom or never, so that part of the reward may be missing; "
        "use a truncation set that holds such states, or a `tilt`"
    )


@lru_cache(maxsize=64)
def largest_jump(context: Context, total: Sum, pursued: frozenset[Expr] = frozenset()) -> Jump:
    """By how much one step's term changes, in the nearest state where a part that seemed constant is not."""
    model, typical, root = context.model, context.pilots.typical, total.operands[0]
    nodes, until = _nodes(root), context.compiled.request.horizon.until
    frozen, target = np.ptp(typical, axis=0) == 0, pursued.union(ir.walk(until) if until else ())
    if not (parts := [node for node in nodes if _may_switch(node, frozen) and node not in target]):
        return Jump()
    # Other sums count as 0, and the holding time as that of a typical state.
    given: dict[Expr, Number] = {node: 0.0 for node in nodes if isinstance(node, Sum | Hold | Firing)}
    given |= {node: context.pilots.mean_hold for node in nodes if isinstance(node, Hold) and not node.param}
    count = max(_EFFORT // len(nodes), _FEWEST_STATES)
    seen = [values_of(model, root, state, given) for state in spaced(typical, min(count // 2, _MOST_TYPICAL))]
    usual = {part: {values[part] for values in seen if part in values} for part in parts}
    constant = {part: values.pop() for part, values in usual.items() if len(values) == 1}

    def jump(state: Ints, changed: dict[Expr, Number], values: dict[Expr, Number], where: str) -> Jump:
        others = values_of(model, root, state, given | changed)
        size = abs(values[root] - others[root]) if root in values and root in others else 0.0
        return Jump(size, f"{_text(model, list(changed))} {where}")

    jumps = [Jump()]
    for state in spaced(_nearest_first(context.pilots.scouts.states, typical), count) if constant else ():
        values = values_of(model, root, state, given)
        if changed := {part: value for part, value in constant.items() if values.get(part, value) != value}:
            jumps.append(jump(state, changed, values, f"changes in states such as {model.describe(state)}"))
            if not (constant := {part: value for part, value in constant.items() if part not in changed}):
                break
    # Scouts seldom hit one exact value, or many conditions at once.
    for part in [part for part in constant if part.type is ir.Type.BOOL][:_MOST_FORCED]:
        opposite = ir.Call(ir.Type.BOOL, Op.NOT, (part,)) if constant[part] else part
        if may_hold(opposite, reachable_box(model)):
            jumps.append(jump(typical[0], {part: not constant[part]}, seen[0], "can change"))
    return max(jumps)


def _nodes(root: Expr) -> list[Expr]:
    """The nodes of one step's term, without the insides of other sums."""
    nodes, pending = {root: None}, [root]
    for node in pending:
        fresh = [] if isinstance(node, Sum) else [each for each in dict.fromkeys(node.operands) if each not in nodes]
        nodes |= dict.fromkeys(fresh)
        pending += fresh
    return pending


def _may_switch(node: Expr, frozen: Flags) -> bool:
    if isinstance(node, ir.Var):
        return bool(frozen[node.index])
    if isinstance(node, ir.Call | ir.Reduce):
        return node.type is ir.Type.BOOL or node.op in _SWITCHES
    return isinstance(node, ir.Flow)


def _nearest_first(states: Ints, typical: Ints) -> Ints:
    distances = np.abs((states - typical[0]) / (typical.std(axis=0) + 1)).sum(axis=1)
    return states[np.argsort(distances, kind="stable")]


def _text(model: ir.Model, parts: list[Expr]) -> str:
    for part in parts:
        if isinstance(part, ir.Var):
            return f"`{model.variables[part.index].name}`"
        if part.span:
            return f"`{' '.join(part.span.text.split())[:80]}`"
    return "a condition in the reward"
