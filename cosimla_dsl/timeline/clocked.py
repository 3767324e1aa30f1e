"""Rewrites a model in continuous time as a gsmp that does not read `time`.

The first rule of the new model has a clock for the length of each piece, and moves the last variable on to the next.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.ir import Expr, Op, Type, derive
from cosimla_dsl.ir.clocks import twin_rate
from cosimla_dsl.ir.graph import ONE, TRUE, ZERO, call, substituted
from cosimla_dsl.ir.intervals import Intervals, domain
from cosimla_dsl.ir.laws.counts import Bernoulli
from cosimla_dsl.ir.laws.times import Fixed
from cosimla_dsl.ir.rewriting import fitted, rewritten_rule, written_flow
from cosimla_dsl.timeline.ceilings import Ceilings
from cosimla_dsl.timeline.enclosures import Constants, Enclosures
from cosimla_dsl.timeline.pieces import NO_RULE, Ending, Pieces
from cosimla_dsl.timeline.steps import SAME_TIME
from cosimla_dsl.timeline.stopping import time_matters
from cosimla_dsl.timeline.timeline import PieceNames, Timeline

# The instant of a strict comparison lasts this share of the time, so that what happens at that instant comes within it.
_BLINK = 8 * SAME_TIME
_INSTANT_SHARE = 1e-3  # of the shortest piece is the mean length of an instant in the exponential twin
_AT_ONCE = ir.Const(Type.REAL, 0.0)


class Clocked:
    """Makes the gsmp for one source and one table of pieces.

    `latest` is the last deadline, or 0. Derivatives are taken by the `params`.
    """

    def __init__(
        self, source: ir.Model, pieces: Pieces, constants: Constants, latest: float, params: Collection[ir.Param]
    ) -> None:
        self._params = params
        self._source, self._pieces, self._constants, self._latest = source, pieces, constants, latest
        self._span, self._tables = source.variables[0].span, 0
        self._piece = ir.Var(Type.INT, len(source.variables))
        self._variable = ir.Variable("time", 0, len(pieces) - 1, 0, PieceNames(pieces), self._span)
        self._steps = {switch: self._step_table(switch, values) for switch, values in pieces.steps.items()}
        start, span = self._table(pieces.starts), self._table(pieces.spans)
        self._now, self._sampled = (call(Op.ADD, start, call(Op.MIN, leaf, span)) for leaf in (ir.ELAPSED, ir.SAMPLED))
        self._middle = self._table(pieces.starts + pieces.spans / 2)
        # Measures that are alike must stay the same nodes, so that they share their code.
        self._rewritten: dict[Expr, dict[Expr, Expr]] = {}  # by the node that stands for `time`
        self._flows: dict[bool, dict[Expr, Expr]] = {False: {}, True: {}}  # by whether they are read at an instant
        self._guarded: dict[Expr, Expr] = {}
        self._bounds = Enclosures(constants, pieces.starts, pieces.starts + pieces.spans, pieces.steps)
        domains = [*map(domain, source.variables), domain(self._variable)]
        self._ceilings = Ceilings(constants.use, self._in_twin, self._tabled, Intervals(domains.__getitem__))
        # A path looks one step past its deadline, where the model need have no meaning.
        is_seen = (pieces.starts < pieces.end) | (pieces.ending is not Ending.DEADLINE)
        self._is_seen, self._lasts = self._flag(is_seen), self._flag(is_seen & (pieces.lengths > 0))
        self._fires = self._table(pieces.fires.astype(float))
        self._instant_rate = 1 / (_INSTANT_SHARE * pieces.spans[pieces.spans > 0].min(initial=1.0))
        self._rules, self._numbers = self._all_rules()

    def model(self, nodes: Sequence[ir.Measure]) -> ir.Model:
        """The gsmp. `nodes` are the source's measures."""
        source, at_firing = self._source, {self._sampled: self._now}
        origins = {table: switch for switch, table in self._steps.items()}
        origins |= {self._now: ir.REAL_TIME, self._sampled: ir.REAL_TIME, self._is_seen: TRUE}
        timeline = Timeline(
            source, tuple(nodes), self._pieces, self._constants, self._numbers, self._steps, origins, at_firing
        )
        step, *others = self._rules
        if self._pieces.ending is Ending.UNKNOWN:
            step = replace(step, guard=_both(step.guard, time_matters(source, nodes)))
        return replace(source, variables=(*source.variables, self._variable), rules=(step, *others), timeline=timeline)

    def measure(self, node: ir.Measure) -> ir.Measure:
        """One of the source's measures in terms of the gsmp."""
        flows = [each for each in ir.walk(node) if isinstance(each, ir.Flow)]
        # The kernels know no rates at an instant, so they serve only a flow that is integrated.
        is_counted = any(rule.is_counted for flow in flows for rule in self._source.rules[flow.first : flow.stop])
        in_target = any(isinstance(each, ir.Flow) for each in ir.walk(*node.args[node.plain.function != "reach" :]))
        at_instants = node.is_instant or is_counted or in_target
        done = self._flows[at_instants]
        done |= {flow: self._flow(flow, at_instants) for flow in flows if flow not in done}
        time = self._sampled
        if node.is_instant:
            time = fitted(self._pieces.phase(self._constants.value(node.args[-1]))[1])
        first, *others = (self._with_time(substituted(arg, done), time) for arg in node.args)
        may_fire_at_the_end = any(_has_atoms(self._source.rules[flow.first : flow.stop]) for flow in flows)
        if node.plain.kind == "total within" and self._is_seen is not TRUE and not may_fire_at_the_end:
            first = self._guarded.setdefault(first, call(Op.IF, self._is_seen, first, ZERO))
        return replace(node, args=(first, *others))

    def _flow(self, flow: ir.Flow, at_instants: bool) -> Expr:
        """A flow of the source. It is written out where the kernels' weights are not the rates."""
        rules = self._source.rules[flow.first : flow.stop]
        if not any(rule.is_counted for rule in rules) and (
            at_instants or not rules or any(map(self._is_thinned, rules))
        ):
            return written_flow(self._source, flow)
        first = self._numbers[flow.first]
        return replace(flow, first=first, stop=first + len(rules))

    def _all_rules(self) -> tuple[tuple[ir.Rule, ...], tuple[int, ...]]:
        """The new rules, and the number among them of each rule of the source."""
        rules, numbers = [self._step_rule()], []
        for is_timed, run in groupby(enumerate(self._source.rules), lambda each: bool(each[1].at)):
            skipped = []
            for number, rule in run:
                numbers.append(len(rules))
                rules.append(self._firing_rule(number, rule) if is_timed else self._plain_rule(rule))
                if is_timed and rule.guard is not TRUE:
                    skipped.append(call(Op.AND, self._is_due(number), call(Op.NOT, self._in_twin(rule.guard))))
            if skipped:  # it comes after the whole run, so that a `for` rule's flow stays one range
                rules.append(self._ending_an_instant(self._own_rule(call(Op.OR, *skipped))))
        return tuple(rules), tuple(numbers)

    def _step_rule(self) -> ir.Rule:
        """The rule that ends each piece in which no other rule is due."""
        pieces, lengths = self._pieces, self._pieces.spans
        scales = np.maximum(pieces.starts, max(self._latest, pieces.end if pieces.ending is Ending.REPEATS else 0.0))
        following = np.roll(pieces.lengths, -1)
        blinks = np.minimum(_BLINK * np.where(scales > 0, scales, np.minimum(following, 1.0)), following / 2)
        blinks = np.where((pieces.lengths == 0) & (pieces.fires == NO_RULE), blinks, 0.0)
        wait = self._table(np.maximum(lengths + blinks - np.roll(blinks, 1), 0.0))
        runs = (pieces.fires == NO_RULE) & (pieces.lengths < np.inf)
        if pieces.ending is Ending.UNKNOWN:
            runs[-1], wait = True, ir.Require(Type.REAL, self._flag(pieces.lengths < np.inf), wait, "time has run out")
        rate = self._table(np.divide(1.0, lengths, out=np.full(len(pieces), self._instant_rate), where=lengths > 0))
        rule, clock = self._own_rule(self._flag(runs)), ir.Clock(Fixed, (wait,), ONE, ONE, self._span)
        return replace(rule, weight=rate, clock=clock, updates=(self._advance,))

    def _own_rule(self, guard: Expr) -> ir.Rule:
        return ir.Rule("time", guard, ONE, (), (), None, self._span)

    @property
    def _advance(self) -> ir.Update:
        following = call(Op.ADD, self._piece, ONE)
        if self._pieces.ending is not Ending.REPEATS:
            return ir.Update(self._piece.index, call(Op.MIN, following, self._last), False, self._span)
        wrapped = call(Op.IF, call(Op.LT, self._piece, self._last), following, ZERO)
        return ir.Update(self._piece.index, wrapped, False, self._span)

    @property
    def _last(self) -> Expr:
        return ir.Param(Type.INT, "last piece", len(self._pieces) - 1)

    def _is_due(self, number: int) -> Expr:
        return call(Op.EQ, self._fires, ir.Const(Type.REAL, float(number)))

    def _firing_rule(self, number: int, rule: ir.Rule) -> ir.Rule:
        """An `at` rule, as a rule whose clock ends at once in each of its pieces."""
        rule = rewritten_rule(rule, self._in_twin)
        return self._ending_an_instant(replace(rule, guard=call(Op.AND, self._is_due(number), rule.guard), at=()))

    def _ending_an_instant(self, rule: ir.Rule) -> ir.Rule:
        clock = ir.Clock(Fixed, (_AT_ONCE,), ONE, ONE, rule.span)
        return replace(rule, weight=fitted(self._instant_rate), clock=clock, updates=(*rule.updates, self._advance))

    def _plain_rule(self, source: ir.Rule) -> ir.Rule:
        """A rule with a rate or a clock. Its draws and its clock's law read the time at which they are made."""
        rule = rewritten_rule(source, lambda part: self._with_time(part, self._now))
        if source.clock:
            twin = rewritten_rule(source, self._in_twin).clock
            assert twin
            guard = rule.guard if source.clock.law.has_atoms else _both(self._is_seen, rule.guard)
            return replace(rule, guard=guard, weight=twin_rate(twin))
        rule = replace(rule, guard=_both(self._lasts, rule.guard))
        if not self._is_thinned(source):
            return rule
        typical = self._in_twin(source.weight)
        ceiling = _not_negative(typical, call(Op.MAX, self._ceilings.of(source.weight)[1], ZERO))
        if any(derive.derivative(source.weight, param) is not derive.ZERO for param in self._params):
            return _thinned_by_a_draw(rule, ceiling, typical)
        accepted = call(Op.LT, call(Op.MUL, ir.CHANCE, ceiling), _not_negative(rule.weight, rule.weight))
        return replace(rule, weight=typical, thinning=ir.Thinning(rule.weight, ceiling, accepted))

    def _is_thinned(self, rule: ir.Rule) -> bool:
        return self._constants.use.is_smooth(rule.weight)

    def _in_twin(self, expr: Expr) -> Expr:
        """The expression in the middle of the present piece. For a step function, that is exact."""
        return self._with_time(expr, self._middle)

    def _with_time(self, expr: Expr, time: Expr) -> Expr:
        """The expression with tables for its switches, and this node for any other use of `time`."""
        if not self._constants.use.shape(expr):
            return expr
        time = time if self._constants.use.is_smooth(expr) else self._middle
        if time not in self._rewritten:
            self._rewritten[time] = {**self._steps, ir.REAL_TIME: time}
        return substituted(expr, self._rewritten[time])

    def _tabled(self, part: Expr) -> tuple[Expr, Expr]:
        """Bounds on a function of time alone, by piece."""
        low, high = (self._table(np.broadcast_to(end, len(self._pieces))) for end in self._bounds.of(part))
        return low, high

    def _step_table(self, switch: Expr, values: Floats) -> Expr:
        table = self._table(values)
        if np.isnan(values).any():
            table = ir.Require(Type.REAL, call(Op.EQ, table, table), table, "this has no value", span=switch.span)
        return ir.Call(Type.BOOL, Op.NE, (table, ZERO), span=switch.span) if switch.type is Type.BOOL else table

    def _flag(self, flags: Flags) -> Expr:
        return TRUE if flags.all() else call(Op.NE, self._table(flags.astype(float)), ZERO)

    def _table(self, values: Floats) -> Expr:
        self._tables += 1
        return ir.Lookup(Type.REAL, f"time table {self._tables}", tuple(values.tolist()), self._piece)


def _thinned_by_a_draw(rule: ir.Rule, ceiling: Expr, typical: Expr) -> ir.Rule:
    """Thin a rule by a draw, whose score the kernels know. It fires at a constant rate, and mostly changes nothing.

    That rate is twice the ceiling, since a refusal that is nearly impossible would have a huge score.
    """
    doubled, is_accepted = call(Op.ADD, ceiling, ceiling), call(Op.NE, ir.Drawn(Type.INT, len(rule.draws)), ZERO)
    chance = call(Op.DIV, _not_negative(rule.weight, rule.weight), doubled)
    updates = []
    for update in rule.updates:
        present = [ir.Var(Type.INT, number) for number in update.written]
        unchanged = ZERO if update.adds else call(Op.PICK, update.index, *present) if update.index else present[0]
        updates.append(replace(update, value=call(Op.IF, is_accepted, update.value, unchanged)))
    # Where the ceiling is 0, the rate's own formula shows whether it would grow with the parameter.
    weight = call(Op.IF, call(Op.GT, ceiling, ZERO), doubled, typical)
    draws = (*rule.draws, ir.Draw("accepted", Bernoulli, (chance,), rule.span))
    return replace(rule, weight=weight, draws=draws, updates=tuple(updates))


def _both(first: Expr, second: Expr) -> Expr:
    return second if first is TRUE else first if second is TRUE else call(Op.AND, first, second)


def _not_negative(rate: Expr, value: Expr) -> Expr:
    return ir.Require(value.type, call(Op.GE, rate, ZERO), value, "the rate is negative")


def _has_atoms(rules: Sequence[ir.Rule]) -> bool:
    """Whether one of the rules may fire exactly at a deadline."""
    return any(rule.at or (rule.clock and rule.clock.law.has_atoms) for rule in rules)
