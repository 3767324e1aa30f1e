"""A model's rules and rewards at one instant. The kernels are told the piece and the time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import compile_model, with_functions
from cosimla_dsl.codegen.sums import HOLD, ONE, ZERO, Firing, Horizon, Sum, either, when
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.graph import FALSE, call, substituted
from cosimla_dsl.ir.rewriting import rewritten_rule, written_flow
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.projection import Projection
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.simulation.space import function_values
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.timeline.pieces import NO_RULE
from cosimla_dsl.timeline.timeline import Timeline
from cosimla_dsl.work import charge

_FUNCTION_WORK, _VALUE_WORK = 2e4, 10.0  # to evaluate one function: once, and in each state


class Unsolvable(Exception):
    """Linear algebra cannot answer within its limits. The argument says why."""


class Instant(NamedTuple):
    """A time, with the piece that it lies in. In a dtmc, both are the count of steps."""

    piece: int
    time: float


@immutable(eq=False)
class _AtInstant(CompiledModel):
    """The frozen model at one instant. Its faults are explained by the model as it was written."""

    timeline: Timeline

    def explain(self, fault: KernelFault) -> CosimlaError:
        if fault.status == lanes.WIDE:
            raise Unsolvable("a draw has too many outcomes to list them")
        if fault.status == lanes.VANISHES:
            return faults.explain(self.timeline.source, self.request, list(self.timeline.nodes), fault)
        piece, time = self.program.moment
        times = np.append(time, self.timeline.times_in(piece))
        return self.timeline.explain(fault.state, times, piece) or self.timeline.unbounded(fault.state, piece)


def as_written(timeline: Timeline, exprs: Sequence[Expr], hold: Expr = ONE) -> list[Expr]:
    """Put expressions of the rewritten model in the terms of its source, with `hold` for the length of a stay.

    What counted the firings of a rule becomes its flow, which a `FrozenChain` takes to be 1 where the rule fires.
    """
    places = {number: place for place, number in enumerate(timeline.numbers)}
    done = {**timeline.origins, HOLD: hold}
    for node in ir.walk(*exprs):
        if isinstance(node, ir.Flow | Firing):
            first = places.get(node.first, 0)
            flow = ir.Flow(Type.REAL, first, first + node.stop - node.first)
            if isinstance(node, Firing):
                done[node] = flow
            else:
                done[node] = ZERO if timeline.source.rules[first].at else written_flow(timeline.source, flow)
    return [substituted(expr, done) for expr in exprs]


class FrozenChain:
    """Lists the moves of a context's model at any instant, and evaluates `functions` there.

    The chain stops where `until` holds. That and the functions are in the terms of the source.
    """

    def __init__(
        self, context: Context, until: Expr | None, functions: Sequence[Expr], cut: float, sums: tuple[Sum, ...] = ()
    ) -> None:
        """The tail of a draw ends at the probability `cut`. Its projections have a column for each of the `sums`."""
        assert context.model.timeline
        self.context, self.timeline, self.functions, self._cut = context, context.model.timeline, functions, cut
        source, fires = self.timeline.source, self.timeline.pieces.fires.astype(float)
        self.until, self._done = until, _stand_ins(self.timeline)
        self._fires = ir.Lookup(Type.REAL, "fires", tuple(fires.tolist()), ir.GIVEN_PIECE)
        rules = [self._frozen_rule(number, rule) for number, rule in enumerate(source.rules)]
        self._model = replace(source, rules=tuple(rules), truncation=None, regeneration=None)
        self._until = until and self._frozen(until)
        self._request = Request(Horizon(self._until, timed=True), sums)
        self._by_jumps = Request(replace(self._request.horizon, by_jumps=True), sums)
        frozen = [*map(self._frozen, functions), when(self._until or FALSE, ONE)]
        self._program, self._formulas = with_functions(compile_model(self._model, self._request), self._model, frozen)

    def projection(self, instant: Instant, states: Ints, one_jump: bool = False) -> Projection:
        """The rates among these distinct states; or with `one_jump`, the probabilities of the next jump."""
        compiled = self._compiled(instant, self._by_jumps if one_jump else self._request)
        with compiled.explaining():
            return Projection(replace(self.context, compiled=compiled), self._cut, states)

    def grow(self, projection: Projection, instant: Instant, exits: Ints, more: int) -> None:
        """Add up to `more` states to a projection: these exits, and the nearest beyond them."""
        with self._compiled(instant, self._request).explaining():
            if not (projection.has_room and projection.grow(exits, more)):
                is_at_limit = projection.size >= self.context.options.max_states
                limit = "--max-states allows" if is_at_limit else "there is room for in the memory and the time"
                raise Unsolvable(f"the mass needs more states than {limit}")

    def require_room(self, size: float) -> None:
        """Give up unless the run may hold stages of this many bytes."""
        context, is_required = self.context, self.context.options.estimator == "exact"
        if size > context.budget.memory.room_for_a_set(context.streams.group, is_required):
            raise Unsolvable("its stages would take too much memory")
        context.hold(size, is_required)

    def values(self, numbers: Sequence[int], instant: Instant, states: Ints) -> Floats:
        """The functions with these numbers, by function and state."""
        compiled = self._compiled(instant, self._request)
        charge(len(numbers) * (_FUNCTION_WORK + _VALUE_WORK * len(states)))
        values = function_values(compiled.program, self._formulas[list(numbers)], states)
        if not np.isfinite(values).all():
            faulty = np.argmin(np.isfinite(values).all(axis=0))
            raise compiled.explain(KernelFault(lanes.FAULT, tuple(states[faulty].tolist())))
        return values

    def stopped(self, instant: Instant, states: Ints) -> Flags:
        """Flag the states in which the chain stops."""
        return self.values([-1], instant, states)[0] != 0 if self._until else np.zeros(len(states), np.bool_)

    def with_time(self, instant: Instant, states: Ints) -> Ints:
        """These states as the context's own model has them: with the variable that tells the time."""
        return np.column_stack([states, np.full(len(states), instant.piece)])

    def _compiled(self, instant: Instant, request: Request) -> _AtInstant:
        return _AtInstant(self._model, [], request, replace(self._program, moment=instant), False, self.timeline)

    def _frozen_rule(self, number: int, rule: ir.Rule) -> ir.Rule:
        """While an `at` rule is due, it alone is enabled."""
        rule = replace(rewritten_rule(rule, self._frozen), tilt=None, time_tilt=None)
        if not any(each.at for each in self.timeline.source.rules):
            return rule
        return replace(rule, guard=call(Op.AND, self._is_due(number if rule.at else NO_RULE), rule.guard), at=())

    def _is_due(self, number: int) -> Expr:
        return call(Op.EQ, self._fires, ir.Const(Type.REAL, float(number)))

    def _frozen(self, expr: Expr) -> Expr:
        rules = self.timeline.source.rules
        for flow in (node for node in ir.walk(expr) if isinstance(node, ir.Flow) and node not in self._done):
            due = (call(Op.AND, self._is_due(k), self._frozen(rules[k].guard)) for k in range(flow.first, flow.stop))
            self._done[flow] = when(either(*due), ONE)
        return substituted(expr, self._done)


def _stand_ins(timeline: Timeline) -> dict[Expr, Expr]:
    """What takes the place of `time` and of its step functions: the timeline's own tables, at the given piece."""
    last = len(timeline.source.variables)
    read = (node for node in ir.walk(*timeline.stand_ins.values()) if isinstance(node, ir.Var) and node.index == last)
    at_piece: dict[Expr, Expr] = dict.fromkeys(read, ir.GIVEN_PIECE)
    return {old: substituted(new, at_piece) for old, new in timeline.stand_ins.items()} | {ir.REAL_TIME: ir.GIVEN_TIME}
