"""The plain interpreter of the IR: the reference for compiled kernels, and the words for their faults.

A `time` argument is the value of the model's `time`, so it lies within the period if there is one. If it is given, the
message of a fault names it. If not, it is 0.
"""

import bisect
import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import cast

from cosimla_dsl import ir
from cosimla_dsl.errors import Span
from cosimla_dsl.ir import Expr, Model, Number, State, limits
from cosimla_dsl.ir.arithmetic import Evaluator, is_whole, show
from cosimla_dsl.ir.arithmetic import Fault as Fault
from cosimla_dsl.ir.derive import derivative
from cosimla_dsl.ir.laws.counts import TOO_LARGE
from cosimla_dsl.ir.laws.times import TimeLaw
from cosimla_dsl.work import charge

_NOUNS = {"rate": "rate", "prob": "probability", "weight": "weight"}
# How many outcomes of one rule's draws `diagnose` tries when it is not told which was drawn.
_SEARCHED_OUTCOMES = 200_000
# How far rounding to two digits moves one probability, and the largest miss of their sum that is put down to it.
_ROUNDED_TERM, _ROUNDED_SUM = 0.005, 0.05
_NODE_WORK = 700.0  # of evaluating one node
_MOST_SHOWN = 12  # items of a list in a message


def evaluate(
    model: Model,
    expr: Expr,
    state: Iterable[int] = (),
    drawn: Iterable[int] = (),
    origin: Iterable[int] | None = None,
    known: Mapping[Expr, Number] | None = None,
    time: float | None = None,
) -> Number:
    """The value of an expression. `known` gives values to nodes, such as the measures of a query."""
    evaluator = _StateEvaluator(model, state, drawn, origin, time)
    evaluator.known.update(known or {})
    return evaluator.value(expr)


def evaluate_charged(
    model: Model, expr: Expr, state: Iterable[int], drawn: Iterable[int], known: Mapping[Expr, Number]
) -> Number:
    """Like `evaluate`, but each range that depends on the state is charged as work, since it may be very long."""
    evaluator = _ChargedEvaluator(model, state, drawn)
    evaluator.known.update(known)
    return evaluator.value(expr)


def evaluator(model: Model, known: Mapping[Expr, Number]) -> Callable[[Expr], Number]:
    """A function that evaluates expressions which read no state, and computes the nodes that they share only once."""
    shared = _StateEvaluator(model, ())
    shared.known.update(known)
    return shared.value


def trial(model: Model, condition: Expr, state: Iterable[int], effort: int) -> tuple[bool, int]:
    """Try a condition in a state, evaluating at most `effort` nodes.

    Return whether it was found to hold, and the number of nodes that were evaluated. A fault counts as false.
    """
    evaluator = _LimitedEvaluator(model, state)
    evaluator.effort_left = effort
    try:
        holds = bool(evaluator.value(condition))
    except Fault:
        holds = False
    return holds, effort - evaluator.effort_left


def values_of(model: Model, root: Expr, state: Iterable[int], known: Mapping[Expr, Number]) -> dict[Expr, Number]:
    """The value of every node that an expression needs in a state, up to the first fault."""
    evaluator = _StateEvaluator(model, state)
    evaluator.known.update(known)
    with contextlib.suppress(Fault):
        evaluator.value(root)
    return evaluator.known


def weights(model: Model, state: Iterable[int], time: float | None = None) -> list[float]:
    """Each rule's rate, probability or weight, as written: 0 where it is disabled, or fires `at` given times."""
    return _StateEvaluator(model, state, time=time).weights


def transitions(
    model: Model, state: Iterable[int], tail: float = 1e-20, time: float | None = None
) -> list[tuple[int, State, float]]:
    """The rule's index, the next state and the weight, for each outcome of each enabled rule."""
    return list(each_transition(model, state, tail, time))


def each_transition(
    model: Model, state: Iterable[int], tail: float, time: float | None = None
) -> Iterator[tuple[int, State, float]]:
    """Yield the `transitions` one by one, for a caller that may stop early."""
    evaluator = _StateEvaluator(model, state, time=time)
    return (
        (index, target, weight * probability)
        for index, weight in enumerate(evaluator.weights)
        if weight
        for target, probability in evaluator.outcomes(model.rules[index], tail)
    )


def diagnose(
    model: Model,
    state: Iterable[int],
    expressions: Iterable[Expr] = (),
    origin: Iterable[int] | None = None,
    rule: int | None = None,
    drawn: Iterable[int] | None = None,
    for_time: bool = False,
    time: float | None = None,
) -> Fault | None:
    """The first fault of the model in this state, or None if there is none.

    The `expressions` must be finite there. If `origin` is given, the tilts are checked too, or if `for_time`, the tilts
    for time. If a kernel knows the `rule` and the values that it had `drawn`, those are tried before the other outcomes
    are searched. A rule that fires `at` given times is tried only if it is that `rule`.
    """
    evaluator = _StateEvaluator(model, state, origin=origin, time=time)
    try:
        if rule is not None and model.rules[rule].at:
            evaluator.check_firing(model.rules[rule], drawn)
        enabled = [each for each, weight in zip(model.rules, evaluator.weights, strict=True) if weight]
        if origin is not None:
            evaluator.check_tilts(enabled, for_time)
        for expr in expressions:
            evaluator.check_finite(expr)
        if rule is not None and drawn is not None and evaluator.weights[rule]:
            list(evaluator.outcomes(model.rules[rule], 0.0, tuple(map(int, drawn))))
        for each in enabled:
            list(itertools.islice(evaluator.outcomes(each, 1e-300), _SEARCHED_OUTCOMES))
    except Fault as fault:
        return fault
    return None


def diagnose_clock(model: Model, state: Iterable[int], rule: ir.Rule, time: float | None = None) -> Fault | None:
    """The fault that keeps this rule's clocks from being set in this state, or None if there is none."""
    try:
        _StateEvaluator(model, state, time=time).check_clock(rule)
    except Fault as fault:
        return fault
    return None


def cannot_set(law: type[TimeLaw], args: Sequence[Number]) -> str | None:
    """The error message for a clock with these arguments, or None if its law allows them."""
    if not (complaint := law.complaint(args)):
        return None
    shown = _listed(list(map(show, args)))
    return f"cannot set a clock to {f'{law.name}({shown})' if law.name else shown}: {complaint}"


def _listed(items: Sequence[str]) -> str:
    return ", ".join(items[:_MOST_SHOWN]) + (", …" if len(items) > _MOST_SHOWN else "")


def _indexable(state: Iterable[int]) -> Sequence[int]:
    """The state as it is, if it can be indexed. Copying a wide one would take longer than most evaluations."""
    return cast(Sequence[int], state) if hasattr(state, "__getitem__") else tuple(state)


class _StateEvaluator(Evaluator):
    """Evaluates a model's expressions and rules in one state, after the draws in `drawn` have been made."""

    def __init__(
        self,
        model: Model,
        state: Iterable[int],
        drawn: Iterable[int] = (),
        origin: Iterable[int] | None = None,
        time: float | None = None,
    ) -> None:
        super().__init__()
        limits.reserve_stack()
        self.model = model
        self.state = _indexable(state)
        self.drawn = tuple(map(int, drawn))
        self.origin = self.state if origin is None else _indexable(origin)
        self.time = time

    def leaf(self, node: Expr) -> Number:
        if isinstance(node, ir.Var):
            return int((self.origin if node.at_origin else self.state)[node.index])
        if isinstance(node, ir.Drawn):
            return self.drawn[node.index]
        if isinstance(node, ir.Time):
            return self.time or 0
        if isinstance(node, ir.Moment):
            return 0
        if isinstance(node, ir.Slot):
            return bisect.bisect_right(node.starts, self.time or 0)
        if isinstance(node, ir.Flow):
            return self._flow(node.first, node.stop)
        if isinstance(node, ir.FlowSlope):
            return self._flow_slope(node)
        return super().leaf(node)

    def _flow(self, first: int, stop: int) -> float:
        flow = sum(self.weights[first:stop])
        return flow / sum(self.weights) if flow and self.model.weights == "weight" else flow

    def _flow_slope(self, node: ir.FlowSlope) -> float:
        rules = self.model.rules
        slopes = [self.value(derivative(rule.weight, node.param)) if self.value(rule.guard) else 0 for rule in rules]
        slope = float(sum(slopes[node.first : node.stop]))
        if self.model.weights != "weight" or not any(self.weights):
            return slope
        return (slope - self._flow(node.first, node.stop) * sum(slopes)) / sum(self.weights)

    def _located(self, fault: Fault, rule: ir.Rule | None, span: Span | None = None) -> Fault:
        """The fault, with the rule, the state and the time at which it was met."""
        place = f"in the state {self.model.describe(tuple(map(int, self.state)))}"
        if self.time is not None:
            place += f", at time {show(self.time)}"
        if rule:
            draws = (f"{draw.name} = {value}" for draw, value in zip(rule.draws, self.drawn, strict=False))
            place = f"in rule `{rule.name}`, {place}" + (f", after drawing {', '.join(draws)}" if self.drawn else "")
        span = fault.span or span or (rule.span if rule else None)
        return Fault(f"{fault.message}, {place}", span, fault.hint, fault.overflow)

    @cached_property
    def weights(self) -> list[float]:
        found = [0.0 if rule.at else self._weight(rule) for rule in self.model.rules]
        total, noun = sum(found), _NOUNS[self.model.weights]
        if math.isinf(total):
            rule = self.model.rules[found.index(max(found))]
            raise self._located(Fault(f"the sum of this {noun} and the others overflows", overflow=True), rule)
        if self.model.weights == "prob" and total and abs(total - 1) > ir.PROBABILITY_SLACK:
            enabled = [(rule, weight) for rule, weight in zip(self.model.rules, found, strict=True) if weight]
            parts = _listed([f"`{rule.name}` has {show(weight)}" for rule, weight in enabled])
            fix = _advice_on_sum(self.model, total, len(enabled))
            message = f"the probabilities of the enabled rules add up to {show(total)}, not 1"
            raise self._located(Fault(message, enabled[0][0].span, parts + fix), None)
        return found

    def _weight(self, rule: ir.Rule) -> float:
        noun = _NOUNS[self.model.weights]
        try:
            weight = float(self.value(rule.weight)) if self.value(rule.guard) else 0.0
            if weight < 0:
                raise self.fault(f"the {noun} is negative: {show(weight)}", rule.span, weight)
            if weight == math.inf:
                raise self.fault(f"the {noun} is infinite", rule.span, weight)
        except Fault as fault:
            raise self._located(fault, rule) from None
        return weight

    def check_tilts(self, enabled: Sequence[ir.Rule], for_time: bool) -> None:
        for rule in enabled:
            try:
                expr = rule.time_tilt if for_time else rule.tilt
                if expr and not 0 < (tilt := self.value(expr)) < math.inf:
                    message = f"the tilt is {show(tilt)}, but a rule that can fire needs a positive, finite one"
                    raise self.fault(message, expr.span, tilt)
            except Fault as fault:
                raise self._located(fault, rule) from None

    def check_clock(self, rule: ir.Rule) -> None:
        clock = rule.clock
        assert clock
        try:
            if self.value(rule.guard) and self.whole(clock.copies, "the number of copies"):
                self.value(clock.speed)
                if message := cannot_set(clock.law, [self.value(arg) for arg in clock.args]):
                    raise Fault(message, clock.span)
        except Fault as fault:
            raise self._located(fault, rule) from None

    def check_firing(self, rule: ir.Rule, drawn: Iterable[int] | None) -> None:
        """Try the condition of a rule that is due, and if it holds, its outcomes: first that of the values `drawn`."""
        if self._weight(rule):
            if drawn is not None:
                list(self.outcomes(rule, 0.0, tuple(map(int, drawn))))
            list(itertools.islice(self.outcomes(rule, 1e-300), _SEARCHED_OUTCOMES))

    def check_finite(self, expr: Expr) -> None:
        try:
            if not math.isfinite(value := self.value(expr)):
                raise self.fault("this value is infinite", expr.span, value)
        except Fault as fault:
            raise self._located(fault, None, expr.span) from None

    def outcomes(self, rule: ir.Rule, tail: float, given: State = ()) -> Iterator[tuple[State, float]]:
        """Each next state of an enabled rule, with its probability. Draws take the `given` values, if any."""
        try:
            if len(self.drawn) == len(rule.draws):
                yield self._successor(rule), 1.0
                return
            values = self._support(rule.draws[len(self.drawn)], tail)
        except Fault as fault:
            raise self._located(fault, rule) from None
        if len(self.drawn) < len(given):
            values = iter([(given[len(self.drawn)], 1.0)])
        for value, probability in values:
            evaluator = _StateEvaluator(self.model, self.state, (*self.drawn, value), time=self.time)
            evaluator.known.update(self.known)  # none of it depends on this draw
            for target, further in evaluator.outcomes(rule, tail, given):
                yield target, probability * further

    def _support(self, draw: ir.Draw, tail: float) -> Iterator[tuple[int, float]]:
        """The values of a draw that have a positive probability, each with that probability."""
        args = [self.value(arg) for arg in draw.args]
        if complaint := draw.law.complaint(args):
            message = f"cannot draw from {draw.law.name}({', '.join(map(show, args))}): {complaint}"
            fault = self.fault(message, draw.span, max(map(abs, args)))
            fault.overflow |= complaint == TOO_LARGE
            raise fault
        return ((value, mass) for value, mass in draw.law.masses(args, tail) if mass > 0)

    def _successor(self, rule: ir.Rule) -> State:
        target = list(map(int, self.state))
        changed: dict[int, ir.Update] = {}
        for update in rule.updates:
            place = update.first + (self.index(update.index, update.size, update.span) - 1 if update.index else 0)
            name = self.model.variables[place].name
            if place in changed and not (update.adds and changed[place].adds):
                raise Fault(f"`{name}` is assigned twice", update.span)
            changed[place] = update
            value = self.value(update.value)
            if not is_whole(value):
                message = f"the update of `{name}` is {show(value)}, which is not a whole number"
                raise self.fault(message, update.span, value, "nothing is rounded silently: use `//` or `floor`")
            target[place] = int(value) + (target[place] if update.adds else 0)
            if isinstance(value, float) and abs(value) > ir.EXACT_REAL:
                message = f"the update of `{name}` overflows: {show(value)} is too large for a real to hold exactly"
                raise Fault(message, update.span, overflow=True)
        for place, update in changed.items():
            _check_domain(self.model.variables[place], target[place], update.span)
        return tuple(target)


class _LimitedEvaluator(_StateEvaluator):
    """Gives up with a fault once it has evaluated `effort_left` nodes."""

    effort_left = 0

    def value(self, node: Expr) -> Number:
        self.effort_left -= 1
        if self.effort_left < 0:
            raise Fault("this takes too long to evaluate")
        return super().value(node)


class _ChargedEvaluator(_StateEvaluator):
    def _reduce(self, node: ir.Reduce) -> Number:
        terms = min(max(self.value(node.high) - self.value(node.low) + 1, 0), limits.RANGE_TERMS)
        charge(_NODE_WORK * terms * len(list(ir.walk(node.body))))
        return super()._reduce(node)


def _advice_on_sum(model: Model, total: float, terms: int) -> str:
    """The end of the hint for probabilities that do not add up to 1."""
    if any(re.search(r"\bprob\s+rest\b", span.text) for span in {rule.span for rule in model.rules}):
        return ""  # such a model can have neither weights nor a second `rest`
    if terms > 1 and abs(total - 1) <= min(terms * _ROUNDED_TERM, _ROUNDED_SUM):
        return "; if they are rounded, write `weight` for every `prob`, which scales them to add up to 1"
    return "; `rule idle prob rest: stay` would take up what is left" if total < 1 else ""


def _check_domain(variable: ir.Variable, value: int, span: Span) -> None:
    low, high = variable.low, variable.high
    if (low is not None and value < low) or (high is not None and value > high):
        domain = "..".join("" if end is None else str(end) for end in (low, high))
        if variable.is_place and high is not None and value > high:
            message = f"the place `{variable.name}` is full: it would hold {value} jobs, but its domain is {domain}"
            raise Fault(message, span, "no job is lost silently: let the rule fire only `when` there is room")
        message = f"`{variable.name}` would become {value}, outside its domain {domain}"
        raise Fault(message, span, "nothing is clipped: guard the rule, or widen the domain")
    if not ir.INT_MIN <= value <= ir.INT_MAX:
        raise Fault(f"`{variable.name}` overflows: {value} is too large for 64 bits", span, overflow=True)
