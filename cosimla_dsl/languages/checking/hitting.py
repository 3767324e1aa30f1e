"""The mean and the variance of a function of a `time_to`, written in terms of measures.

The function is a polynomial on each of some ranges of the time T. So its mean is a sum of partial moments
E[T^k; T in a range], and each of those is a measure or a difference of a few.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.graph import FALSE, FLOW, MEASURE, PARAM, TIME, TIME_TO, TRUE, substituted
from cosimla_dsl.ir.laws.times import Erlang, Exponential, Hyperexponential
from cosimla_dsl.ir.rewriting import Numbering
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.expressions import ExpressionChecker
from cosimla_dsl.languages.checking.piecewise import Exact, NotPolynomial, Polynomial, cells_of, plus, value_at

Share = Callable[[ir.Measure], Expr]  # gives the model's one node for a measure

# Where T can equal t, `T < t` is read as T ≤ t less this share of t. It must exceed the share within which two times
# count as one, and the error is the probability of the times that it skips.
_JUST_BEFORE = Fraction(1, 10**11)
_NEVER_FIXED = Exponential, Erlang, Hyperexponential  # another law may have atoms, as `uniform(1, 1)` has
_NO_TIME = Fraction(-1)  # T ≤ this never holds
_WHAT_CAN_BE_ASKED = (
    "with T for the time, ask about T, T^2, comparisons of T with constants, `min(T, c)` and `max(T, c)`, combined by "
    "`+`, `-`, `if`, `and`, `or` and constant factors; a `variance` needs a function without T^2"
)


class _Range(NamedTuple):
    """The times above `low` and up to `high`, with the function's polynomial there."""

    low: Exact
    high: Exact
    polynomial: Polynomial


def statistic(model: ExpressionChecker, node: syntax.Apply, share: Share, reward: Expr, given: Expr = TRUE) -> Expr:
    """Return `mean(reward given …)` or `variance(reward given …)`, where these read a `time_to`."""
    if word := next((word for word in ("at", "within") if word in node.phrases), None):
        hint = "for the chance of getting there by the time t, write `mean(time_to(…) <= t)`"
        raise CosimlaError(f"a `time_to` belongs to a whole path, so `{word}` cannot stand beside it", node.span, hint)
    time = _HittingTime(model, _only_time(model, node, reward, given), share)
    try:
        value = time.mean(reward, given) if node.function == "mean" else time.variance(reward, given)
    except (NotPolynomial, OverflowError):
        message = f"the {node.function} of this function of a `time_to` cannot be computed"
        raise CosimlaError(message, node.span, _WHAT_CAN_BE_ASKED) from None
    if not model.graph.needs(value) & MEASURE:  # it has become a number, which a `derivative` cannot look into
        params = (each for each in ir.walk(reward, given) if isinstance(each, ir.Param))
        model.structural_constants.update(dict.fromkeys(params, "a function of a `time_to`"))
    else:  # its parameters have become numbers, so no derivative can follow them
        model.used_up.setdefault(value, []).extend(_params_beside_time(reward, given))
    return value


def _params_beside_time(*exprs: Expr) -> list[ir.Param]:
    """The parameters that these expressions read outside the conditions of their `time_to`."""
    hidden: dict[Expr, Expr] = {each: ir.REAL_TIME for each in ir.walk(*exprs) if isinstance(each, ir.TimeTo)}
    return [each for each in ir.walk(*(substituted(expr, hidden) for expr in exprs)) if isinstance(each, ir.Param)]


def _only_time(model: ExpressionChecker, node: syntax.Apply, *exprs: Expr) -> ir.TimeTo:
    """Return the `time_to` that the expressions read, and refuse them if they read anything else that is random."""
    for expr in exprs:
        if model.graph.needs(expr) & MEASURE:
            model.only(expr, ~MEASURE, f"the argument of `{node.function}`", node.span)
        if model.graph.needs(expr) & ~(TIME_TO | PARAM):
            message = "a `time_to` belongs to a whole path, so it cannot be mixed with the state or with `time`"
            raise CosimlaError(message, node.span, "to keep the paths that get to C first, write `time_to(C before D)`")
    number = Numbering().of
    times = [each for each in ir.walk(*exprs) if isinstance(each, ir.TimeTo)]
    if len({(number(each.target), each.failure and number(each.failure)) for each in times}) > 1:
        hint = "ask about each in a measure of its own; for which comes first, write `reach(C before D)`"
        raise CosimlaError(f"one `{node.function}` cannot hold two different `time_to`s", node.span, hint)
    return times[0]


class _HittingTime:
    """Writes the statistics of one time T. With `before`, every probability and moment is of the paths that count."""

    def __init__(self, model: ExpressionChecker, time: ir.TimeTo, share: Share) -> None:
        self._model, self._share, self._span = model, share, time.span
        self._target, self._failure, self._is_conditional = time.target, time.failure or FALSE, bool(time.failure)
        self._made: dict[tuple[object, ...], Expr] = {}
        self._has_atoms = bool(model.graph.needs(self._target) & (TIME | FLOW)) or any(
            rule.at or (rule.clock and rule.clock.law not in _NEVER_FIXED) for rule in model.rules
        )

    def mean(self, reward: Expr, given: Expr) -> Expr:
        part = self._expectation(self._call(Op.IF, given, reward, self._number(0)))
        if given is TRUE and not self._is_conditional:
            return part
        if not any(each.polynomial for each in self._ranges(given)):
            raise Fault("this condition has no probability, whatever the law of the time", given.span or self._span)
        # A chance that comes from the same paths as the moments takes much of their noise away.
        with_moments = any(each.kind == "moment of time_to" for each in ir.measures_in(part))
        return self._call(Op.DIV, part, self._expectation(given, with_moments))

    def variance(self, reward: Expr, given: Expr) -> Expr:
        ranges = self._ranges(self._call(Op.IF, given, reward, self._number(0)))
        *_, last = (each.polynomial for each in ranges)
        grows_for_ever = len(last) > 1 and not self._is_conditional
        if grows_for_ever and given is TRUE and len(last) == 2 and all(each.polynomial == last for each in ranges):
            return self._sum({self._measure("variance of time_to", self._target, FALSE): last[1] ** 2})
        if given is TRUE and len({each.polynomial for each in ranges}) == 1 and last:
            reward = self._call(Op.ADD, reward, self._number(-last[0]))  # a shift would only cancel
        second, first = self.mean(self._call(Op.MUL, reward, reward), given), self.mean(reward, given)
        variance = self._call(Op.ADD, second, self._call(Op.NEG, self._call(Op.POW, first, self._number(2))))
        if not grows_for_ever:
            return variance
        infinity = self._number(math.inf)
        return self._call(Op.IF, self._call(Op.LT, self._mean_time(), infinity), variance, infinity)

    def _ranges(self, expr: Expr) -> list[_Range]:
        """The fewest ranges on which the expression is a polynomial. The last is T = ∞, unless there is a `before`."""
        *cells, at_infinity = cells_of(expr, self._model.graph)
        ranges: list[_Range] = []
        for place, (low, high, polynomial) in enumerate(cells):
            if low == high:  # where the function has no jump, one time needs no range of its own
                sides = [cell.polynomial for cell in cells[max(place - 1, 0) : place + 2] if cell.low != cell.high]
                value = value_at(polynomial, low)
                polynomial = next((side for side in sides if value_at(side, low) == value), polynomial)
            start, end = ranges[-1].high if ranges else _NO_TIME, self._last_time(high, included=low == high)
            if end <= start:
                continue
            if ranges and ranges[-1].polynomial == polynomial:
                start = ranges.pop().low
            ranges.append(_Range(start, end, polynomial))
        return ranges if self._is_conditional else [*ranges, _Range(*at_infinity)]

    def _last_time(self, end: Exact, included: bool) -> Exact:
        """The t for which T ≤ t says that T is below `end`, or at it too if that is `included`."""
        if end == math.inf:
            return end
        if not self._model.continuous:
            return Fraction(math.floor(end) if included else math.ceil(end) - 1)
        return end * (1 - _JUST_BEFORE) if self._has_atoms and not included else end

    def _expectation(self, expr: Expr, with_moments: bool = False) -> Expr:
        """The mean of the expression, with 0 for the paths that a `before` leaves out."""
        ranges, terms = self._ranges(expr), defaultdict[Expr, Exact](Fraction)
        at_infinity = () if self._is_conditional else ranges.pop().polynomial
        tail = ranges[-1].polynomial
        takes_in_infinity = not self._is_conditional and at_infinity == tail
        if takes_in_infinity:
            self._add_whole_moments(terms, tail)
        elif len(at_infinity) > 1 or math.inf in map(abs, at_infinity):
            raise NotPolynomial
        else:
            terms[self._complement(self._reach())] += sum(at_infinity)
            for power, coefficient in enumerate(tail[1:], 1):
                terms[self._moment(power, self._target, self._failure)] += coefficient
        for low, high, polynomial in ranges:
            if polynomial and polynomial[0]:
                is_whole = with_moments and (low, high) == (_NO_TIME, math.inf)
                chance = self._chance(low, high, takes_in_infinity)
                terms[self._moment(0, self._target, self._failure) if is_whole else chance] += polynomial[0]
            # The powers of the last polynomial have been counted at all times, so only the difference is left.
            for power, coefficient in enumerate(plus(polynomial, tail, -1)[1:], 1):
                if coefficient:
                    self._add_moment_up_to(terms, power, high, coefficient)
                    self._add_moment_up_to(terms, power, low, -coefficient)
        return self._sum(terms)

    def _add_whole_moments(self, terms: dict[Expr, Exact], polynomial: Polynomial) -> None:
        """Add the mean of the polynomial less its constant, in a form that never takes infinity from infinity."""
        match polynomial:
            case (_, slope):
                terms[self._mean_time()] += slope
            case (_, slope, curvature):
                # a E T² + b E T = a Var T + a E T (E T + b / a)
                shifted = self._sum({self._mean_time(): Fraction(1), TRUE: slope / curvature})
                terms[self._measure("variance of time_to", self._target, FALSE)] += curvature
                terms[self._call(Op.MUL, self._mean_time(), shifted)] += curvature

    def _add_moment_up_to(self, terms: dict[Expr, Exact], power: int, end: Exact, factor: Exact) -> None:
        """Add a multiple of E[T^power; T ≤ end]."""
        if end <= 0:
            return
        period, time = self._model.period, self._model.time
        if period and end >= period and (self._is_conditional or power > 1):
            message = "with a period, this function of a `time_to` can change its form only within the first period"
            raise Fault(message, self._span, "comparisons with any time can be asked about, as in `mean(T <= t)`")
        if self._is_conditional:
            late = self._call(Op.GT, time, self._number(end))
            in_time = self._call(Op.AND, self._target, self._call(Op.NOT, late))
            terms[self._moment(power, in_time, self._call(Op.OR, self._failure, late))] += factor
            return
        # min(T, end)^power adds up the growth of t^power until T, and is end^power on the paths that last longer.
        growth = self._number(1)
        if power == 2:
            growth = self._sum({time: Fraction(2), TRUE: Fraction(not self._model.continuous)})
        terms[self._measure("total within", growth, self._target, self._number(end))] += factor
        terms[self._chance(end, math.inf, True)] -= factor * end**power

    def _chance(self, low: Exact, high: Exact, takes_in_infinity: bool) -> Expr:
        """P(low < T ≤ high), written so that a small one keeps its digits, whether it is early or late."""
        if high == math.inf:
            if takes_in_infinity:
                return TRUE if low == _NO_TIME else self._complement(self._reach(low))
            return self._reach() if low == _NO_TIME else self._finite_beyond(low)
        if low == _NO_TIME:
            return self._reach(high)
        by_high, by_low = self._reach(high), self._reach(low)
        early = self._difference(by_high, by_low)
        if self._is_conditional:
            return early
        late = self._difference(self._complement(by_low), self._complement(by_high))
        return self._call(Op.IF, self._call(Op.LT, by_low, self._number(Fraction(1, 2))), early, late)

    def _finite_beyond(self, start: Exact) -> Expr:
        """P(start < T < ∞). Without a period, `time` can tell the late arrivals, and then nothing cancels."""
        if self._model.period:
            return self._difference(self._reach(), self._reach(start))
        late = self._call(Op.AND, self._target, self._call(Op.GT, self._model.time, self._number(start)))
        return self._measure("reach", late, self._call(Op.OR, self._target, self._failure))

    def _reach(self, end: Exact = math.inf) -> Expr:
        """P(T ≤ end) for a finite end, and else P(T < ∞)."""
        if end == math.inf:
            return self._measure("reach", self._target, self._failure)
        if end == 0 and self._failure is FALSE:
            return self._measure("mean at", self._target, self._number(0))
        return self._measure("reach within", self._target, self._failure, self._number(0), self._number(end))

    def _mean_time(self) -> Expr:
        return self._measure("total", self._number(1), self._target)

    def _moment(self, power: int, target: Expr, failure: Expr) -> Expr:
        return self._measure("moment of time_to", target, failure, self._number(power))

    def _measure(self, kind: str, *args: Expr) -> Expr:
        return self._share(ir.Measure(Type.REAL, kind, args, span=self._span))

    def _complement(self, chance: Expr) -> Expr:
        """1 − chance, in the form that `ir.rewriting.complemented` recognises."""
        return self._difference(self._number(1), chance)

    def _difference(self, one: Expr, other: Expr) -> Expr:
        return self._call(Op.ADD, one, self._call(Op.NEG, other))

    def _sum(self, terms: dict[Expr, Exact]) -> Expr:
        """The sum of the terms times their factors. The term TRUE stands for 1."""
        parts: Sequence[Expr] = [
            self._number(factor) if term is TRUE else self._scaled(term, factor)
            for term, factor in terms.items()
            if factor
        ]
        return self._call(Op.ADD, *parts)

    def _scaled(self, term: Expr, factor: Exact) -> Expr:
        return term if factor == 1 else self._call(Op.MUL, self._number(factor), term)

    def _call(self, op: Op, *args: Expr) -> Expr:
        """The one node for this operation, so that like terms are collected. It has no span, as no user wrote it."""
        if (op, *args) not in self._made:
            self._made[op, *args] = self._model.graph.call(op, args, None)
        return self._made[op, *args]

    def _number(self, value: Exact) -> Expr:
        is_small_whole = -ir.EXACT_REAL < value < ir.EXACT_REAL and value == int(value)
        return self._model.graph.const(int(value) if is_small_whole else float(value))
