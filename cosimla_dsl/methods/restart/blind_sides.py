"""The ways to an event along which no level rises, so that only a plain path could have found them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags
from cosimla_dsl.ir import Call, Const, Expr, Number, Op, Type
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.ir.interpret import Fault, evaluate, values_of
from cosimla_dsl.ir.ranges import may_hold, reachable_box
from cosimla_dsl.methods.restart.ensembles import Ascent

_STATES = 48  # of the ensembles, at which the interpreter tries the condition
_MOST_PARTS = 16


class BlindSide(NamedTuple):
    weight: float  # the probability of the states from which it would lead to the event
    part: Expr


def blind_sides(model: ir.Model, condition: Expr, routes: list[tuple[Expr | None, Ascent]]) -> Iterator[BlindSide]:
    """Each route has the level that is 0 at the event; or None, if it is the query's own."""
    box = reachable_box(model)
    for level, ascent in routes:
        if level and not ascent.chance and may_hold(_at_least(level, 0), box):
            yield BlindSide(2.0 ** -len(ascent.ladder.thresholds), level)

    states = np.concatenate([ascent.states for _, ascent in routes])
    weights = np.concatenate([ascent.weights for _, ascent in routes])
    chosen = np.unique(np.linspace(0, len(states) - 1, _STATES).astype(np.int64))
    seen = [values_of(model, condition, tuple(state), {}) for state in states[chosen].tolist()]
    frozen = np.ptp(states, axis=0) == 0
    steady = [part for part in _inner_switches(condition, frozen) if len({each.get(part) for each in seen}) == 1]
    for part in [part for part in steady if part in seen[0]][:_MOST_PARTS]:
        for other in _other_values(part, seen[0][part], box):
            holds = [_holds(model, condition, state, {part: other}) for state in states[chosen].tolist()]
            newly = np.array(holds) & ~np.array([bool(each.get(condition)) for each in seen])
            yield BlindSide(float(weights[chosen][newly].sum() / weights[chosen].sum()), part)


def _inner_switches(condition: Expr, frozen: Flags) -> list[Expr]:
    """The conditions and the frozen variables within its comparisons. They make a level jump without notice."""
    comparisons = [node for node in ir.walk(condition) if isinstance(node, Call) and node.op in COMPARISONS]
    inner = ir.walk(*(side for comparison in comparisons for side in comparison.args))
    return [node for node in inner if (frozen[node.index] if isinstance(node, ir.Var) else node.type is Type.BOOL)]


def _other_values(part: Expr, value: Number, box: list[tuple[float, float]]) -> list[Number]:
    """Those that range analysis does not rule out."""
    if isinstance(part, ir.Var):
        ends = np.clip(box[part.index], value - 1, value + 1)
        return [int(end) for end in ends if end != value]
    return [not value] * may_hold(Call(Type.BOOL, Op.NOT, (part,)) if value else part, box)


def _holds(model: ir.Model, condition: Expr, state: list[int], known: dict[Expr, Number]) -> bool:
    with suppress(Fault):
        return bool(evaluate(model, condition, state, known=known))
    return False


def _at_least(level: Expr, least: float) -> Expr:
    return Call(Type.BOOL, Op.GE, (level, Const(Type.REAL, float(least))))
