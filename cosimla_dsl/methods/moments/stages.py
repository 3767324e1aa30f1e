"""Writes a model that `time` changes in steps, or whose rules fire `at` given times, as a constant one.

A *stage* is one form that the rules take. The constant model has the rules of all stages, so what `validity` proves of
it holds however the stages follow each other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.ir.graph import FALSE, ZERO, substituted
from cosimla_dsl.ir.polynomials import Rational, is_rounded
from cosimla_dsl.ir.rewriting import rewritten_rule
from cosimla_dsl.ir.time_use import Shape, rule_expressions
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.polynomials import exactly
from cosimla_dsl.timeline.pieces import NO_RULE, Ending
from cosimla_dsl.timeline.timeline import Timeline

MOST_PIECES = 50_000  # up to the last deadline. Each takes a product with a matrix, and so many take two seconds
_SHORT_DIGITS = 9
_MOST_RULES = 5000  # of all stages. A model that does not close has them written out in vain


class Stages:
    """The stages of a model in continuous time, as one constant `model` that has the rules of each in turn."""

    def __init__(self, timeline: Timeline, rewards: Sequence[ir.Expr]) -> None:
        source, pieces = timeline.source, timeline.pieces
        if any(rule.follows_time for rule in source.rules):  # its firings are a little late
            raise NotClosed
        if len(pieces) > MOST_PIECES or pieces.ending is Ending.UNKNOWN:
            raise NotClosed
        self.pieces, self._rules = pieces, source.rules
        switches = _outermost_switches(timeline, rewards)
        keys = np.column_stack([pieces.fires, *(pieces.steps[each] for each in switches)])
        if not np.isfinite(keys).all():
            raise NotClosed
        distinct, of_piece = np.unique(keys, axis=0, return_inverse=True)
        if len(distinct) * len(source.rules) > _MOST_RULES:
            raise NotClosed
        self.of_piece: list[int] = of_piece.ravel().tolist()
        self.fires: list[int] = distinct[:, 0].astype(int).tolist()
        self._values = [
            dict(zip(switches, map(_constant, switches, row[1:].tolist()), strict=True)) for row in distinct
        ]
        self.model = replace(source, rules=tuple(rule for k in range(len(self)) for rule in self._rules_in(k)))

    def __len__(self) -> int:
        return len(self.fires)

    def _rules_in(self, stage: int) -> Iterator[ir.Rule]:
        """The rules of a stage. If a rule fires `at` its instant, no other is enabled."""
        for number, rule in enumerate(self._rules):
            if self.fires[stage] == (number if rule.at else NO_RULE):
                yield replace(rewritten_rule(rule, lambda part: substituted(part, self._values[stage])), at=())
            else:
                yield replace(rule, guard=FALSE, weight=ZERO, draws=(), updates=(), at=())

    def written_in(self, stage: int, reward: ir.Expr) -> ir.Expr:
        """A reward as it is in one stage."""
        values, offset = self._values[stage], stage * len(self._rules)
        for flow in (node for node in ir.walk(reward) if isinstance(node, ir.Flow)):
            if any(rule.at for rule in self._rules[flow.first : flow.stop]):
                raise NotClosed
            values.setdefault(flow, replace(flow, first=flow.first + offset, stop=flow.stop + offset))
        return substituted(reward, values)

    def position(self, time: float) -> int:
        """How many pieces come before the one that a measure sees at this time."""
        return self.pieces.phase(time)[0] * len(self.pieces) + self.pieces.seen_at(time)

    def at(self, position: int) -> int:
        return self.of_piece[position % len(self.pieces)]

    def span(self, piece: int, rounding: float) -> tuple[Rational, bool]:
        """The length of a piece, and whether one of its ends is known only to within the `rounding` of a time."""
        starts = self.pieces.starts
        ends = starts[piece], starts[piece + 1] if piece + 1 < len(starts) else self.pieces.end
        first, last = (_as_meant(end, rounding) for end in ends)
        return last - first, is_rounded(first) or is_rounded(last)


def _as_meant(time: float, rounding: float) -> Rational:
    """A computed time, such as 3 × 0.1 or 82.3 − 72, as the short decimal that it stands for if there is one."""
    short = float(f"{time:.{_SHORT_DIGITS}g}")
    return exactly(short if abs(short - time) <= rounding else time)


def _outermost_switches(timeline: Timeline, rewards: Sequence[ir.Expr]) -> list[ir.Expr]:
    """The step functions of time that the rules and the rewards read. Smooth rules raise `NotClosed`."""
    parts = [part for rule in timeline.source.rules for part in rule_expressions(rule)]
    if any(map(timeline.constants.use.is_smooth, parts)):
        raise NotClosed
    pending, seen, found = [*parts, *rewards], set(), []
    while pending:
        if (node := pending.pop()) in seen or not (shape := timeline.constants.use.shape(node)):
            continue
        seen.add(node)
        if shape is Shape.STEPS and node in timeline.pieces.steps:
            found.append(node)
        else:
            pending += node.operands
    return found


def _constant(switch: ir.Expr, value: float) -> ir.Expr:
    kind = {ir.Type.BOOL: bool, ir.Type.INT: int, ir.Type.REAL: float}[switch.type]
    return ir.Const(switch.type, kind(value))
