"""What a rule does within one case: its moves, each with a polynomial weight and a polynomial target."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from cosimla_dsl import ir
from cosimla_dsl.ir.polynomials import ONE, ZERO, Polynomial, falling, newton
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.proofs.cases import Ends, Unreadable
from cosimla_dsl.proofs.reading import Reader

_MOST_OUTCOMES = 32  # of a draw whose values are taken one by one, so that any function may read it
_INVALID = "may draw with invalid arguments"


@dataclass(frozen=True)
class Count:
    """A draw of `low` + K, where K lies in 0..`most` and has the factorial moments E K (K − 1) … (K − j + 1)."""

    factorial_moment: Callable[[int], Polynomial]
    most: Polynomial | None = None
    low: Polynomial = ZERO

    def moment(self, power: int) -> Polynomial:
        """E K^power."""
        return Polynomial.sum(self.factorial_moment(j) * newton(power, 0, j) for j in range(power + 1))


@dataclass(frozen=True, eq=False)
class Move:
    """One outcome of a rule. The K of its draw k, if that is in `counts`, is the symbol ~k."""

    weight: Polynomial
    target: Mapping[int, Polynomial]  # the new values of the variables that it changes
    counts: Mapping[int, Count]

    @cached_property
    def key(self) -> Hashable:
        """Equal for moves that are sure to be the same."""
        parts = {**self.target, -1: self.weight}
        return self if self.counts else tuple((place, frozenset(p.terms.items())) for place, p in parts.items())

    def averaged(self, p: Polynomial) -> Polynomial:
        """The mean of p over the draws. The last comes first, since its arguments may read the others."""
        for symbol, count in reversed(list(self.counts.items())):
            p = Polynomial.sum(each * count.moment(power) for power, each in enumerate(p.by_power(symbol)) if each)
        return p


def moves_of(rule: ir.Rule, read: Reader, box: Box, phases: Sequence[int]) -> tuple[Polynomial, list[Move]]:
    """A rule's weight and its moves. They stay in the box, and give each of the `phases` one value."""
    if not (read.holds(rule.guard) and (weight := read(rule.weight))):
        return ZERO, []
    try:
        read.require(weight, "may have a negative rate or probability")
        return weight, list(_outcomes(rule, read, Move(weight, {}, {}), box, phases))
    except Unreadable:
        read.split_near_zero(weight)  # the weight may be 0 just where the updates are invalid
        raise


def _outcomes(rule: ir.Rule, read: Reader, move: Move, box: Box, phases: Sequence[int]) -> Iterator[Move]:
    """The moves that follow the draws which `read` has made."""
    if len(read.drawn) == len(rule.draws):
        yield replace(move, target=_target(rule, read, move.weight, box, phases))
        return
    law, symbol = _law(rule.draws[len(read.drawn)], read), ~len(read.drawn)
    if isinstance(law, Count):
        read.case = read.case.with_symbol(symbol, Ends(ZERO, law.most))
        branches = [(Polynomial.count(symbol) + law.low, replace(move, counts={**move.counts, symbol: law}))]
    else:
        branches = [(Polynomial.of(k), replace(move, weight=move.weight * p)) for k, p in law.items() if p]
    for value, branch in branches:
        after = Reader(read.terms, read.case, (*read.drawn, value))
        yield from _outcomes(rule, after, branch, box, phases)
        read.case = after.case


def _law(draw: ir.Draw, read: Reader) -> dict[int, Polynomial] | Count:
    """The chance of each value of a draw that has few, and the moments of any other."""
    args = [read(arg) for arg in draw.args]
    if all(arg.is_constant for arg in args) and draw.law.complaint([float(arg.constant) for arg in args]):
        raise Unreadable(_INVALID)

    def require(*conditions: Polynomial) -> None:
        for condition in conditions:
            read.require(condition, _INVALID)

    match draw.law.name, args:
        case "bernoulli", [p]:
            require(p, ONE - p)
            return {0: ONE - p, 1: p}
        case "categorical", _ if (total := Polynomial.sum(args)).is_constant and total:
            require(*args)
            return {k: each * (1 / Fraction(total.constant)) for k, each in enumerate(args, 1)}
        case "binomial", [n, p] if _is_whole(draw.args[0], read):
            require(n, p, ONE - p)
            if n.is_constant and (trials := int(n.constant)) < _MOST_OUTCOMES:
                return {k: p**k * (ONE - p) ** (trials - k) * math.comb(trials, k) for k in range(trials + 1)}
            return Count(lambda j: falling(n, j) * p**j, n)
        case "poisson", [mean]:
            require(mean)
            return Count(lambda j: mean**j)
        case "geometric", [p] if p.is_constant:
            odds = Polynomial.of(1 / Fraction(p.constant) - 1)
            return Count(lambda j: odds**j * math.factorial(j))
        case "uniform", [first, last] if all(_is_whole(arg, read) for arg in draw.args):
            require(last - first)
            if first.is_constant and last.is_constant and (last - first).constant < _MOST_OUTCOMES:
                values = range(int(first.constant), int(last.constant) + 1)
                return dict.fromkeys(values, Polynomial.of(Fraction(1, len(values))))
            return Count(lambda j: falling(last - first, j) * Fraction(1, j + 1), last - first, first)
    raise Unreadable("has a draw whose moments are no polynomials")


def _is_whole(node: ir.Expr, read: Reader) -> bool:
    has_bounded_terms = max(read(node).symbols, default=0) >= len(read.terms.model.variables)
    return node.type is not ir.Type.REAL or (read(node).is_whole and not has_bounded_terms)


def _target(rule: ir.Rule, read: Reader, weight: Polynomial, box: Box, phases: Sequence[int]) -> dict[int, Polynomial]:
    target: dict[int, Polynomial] = {}
    only_added: dict[int, bool] = {}
    for update in rule.updates:
        index = read.one_value(read(update.index)) if update.index else 1
        place = update.first + int(index) - 1
        is_assigned_twice = place in target and not (update.adds and only_added[place])
        if index not in range(1, update.size + 1) or is_assigned_twice or not _is_whole(update.value, read):
            raise Unreadable("may have an invalid update")
        low, high = read.case.cell.box[place]
        old = target.get(place, Polynomial.of(int(low)) if low == high else Polynomial.count(place))
        target[place], only_added[place] = read(update.value) + (old if update.adds else 0), update.adds
    for place, value in target.items():
        for end, sign in zip(box[place], (1, -1), strict=True):
            if math.isfinite(end) and not _is_idle_unless(room := (value - int(end)) * sign, weight, read):
                read.require(room, f"may take `{read.terms.model.variables[place].name}` out of its range")
    return {place: Polynomial.of(read.one_value(p)) if place in phases else p for place, p in target.items()}


def _is_idle_unless(room: Polynomial, weight: Polynomial, read: Reader) -> bool:
    """Whether the weight is surely 0 wherever `room` is negative, as a rate of n is where n − 1 is."""
    if not read.case.is_linear(room):
        return False
    beyond = read.case.cell.where(-room, strictly=True)
    return beyond is None or replace(read.case, cell=beyond).is_nonnegative(-weight)
