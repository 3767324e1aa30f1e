"""Conditions on sums of whole numbers, and a search that can prove that they contradict each other."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cosimla_dsl.ir.intervals import ANY, Interval

Terms = tuple[tuple[int, int], ...]  # unknowns by their numbers, in rising order, each with its factor
_Bounds = dict[Terms, Interval]


class Sum(NamedTuple):
    """A constant plus multiples of unknown whole numbers."""

    terms: Terms = ()
    constant: int = 0

    def plus(self, other: "Sum") -> "Sum":
        factors = Counter(dict(self.terms))
        factors.update(dict(other.terms))
        return Sum(tuple(sorted(each for each in factors.items() if each[1])), self.constant + other.constant)

    def times(self, factor: int) -> "Sum":
        return Sum(tuple((unknown, factor * own) for unknown, own in self.terms if factor), factor * self.constant)

    def within(self, low: float, high: float) -> "Within":
        """The condition that it lies in this range. A sum and its negative get the same terms."""
        if self.terms and self.terms[0][1] < 0:
            return self.times(-1).within(-high, -low)
        return Within(self.terms, low - self.constant, high - self.constant)


def unknown(number: int) -> Sum:
    return Sum(((number, 1),))


class Within(NamedTuple):
    terms: Terms
    low: float
    high: float


class AllOf(NamedTuple):
    parts: Sequence["Condition"]


class AnyOf(NamedTuple):
    parts: Sequence["Condition"]


Condition = Within | AllOf | AnyOf


def negated(condition: Condition) -> Condition:
    if isinstance(condition, Within):
        terms, low, high = condition
        below, above = Within(terms, -math.inf, low - 1), Within(terms, high + 1, math.inf)
        return above if math.isinf(low) else below if math.isinf(high) else AnyOf([below, above])
    parts = [negated(part) for part in condition.parts]
    return AnyOf(parts) if isinstance(condition, AllOf) else AllOf(parts)


def ranges_in(conditions: Iterable[Condition]) -> list[Within]:
    """The comparisons of which the conditions are made."""
    return [found for each in conditions for found in ([each] if isinstance(each, Within) else ranges_in(each.parts))]


class OutOfEffort(Exception):
    """The searches have taken all the steps that they were given."""


class Search:
    """Keeps a range for each sum, narrows the ranges by one another, and tries each side of an `or` in turn."""

    def __init__(self, effort: int) -> None:
        self._effort = effort

    def spend(self, effort: int) -> None:
        self._effort -= effort
        if self._effort < 0:
            raise OutOfEffort

    def may_hold(self, conditions: Iterable[Condition]) -> bool:
        """False only if no whole numbers meet all the conditions."""
        cases: list[tuple[list[Condition], _Bounds]] = [(list(conditions), {})]
        while cases:
            due, bounds = cases.pop()
            choices = self._assume(due, bounds)
            if choices is None:
                continue
            if not choices:
                return True
            choices = [[part for part in parts if self._is_open(part, bounds)] for parts in choices]
            fewest, *others = sorted(choices, key=len)
            cases += [([part, *map(AnyOf, others)], dict(bounds)) for part in fewest]
        return False

    def _assume(self, due: list[Condition], bounds: _Bounds) -> list[Sequence[Condition]] | None:
        """Narrow the bounds, and return the sides of each `or` that is still undecided. None is a contradiction."""
        choices = []
        while due:
            self.spend(1)
            match due.pop():
                case AllOf(parts):
                    due += parts
                case AnyOf(parts):
                    choices.append(parts)
                case Within(terms, low, high):
                    if not _narrow(bounds, terms, low, high):
                        return None
        self.spend(len(bounds))
        if not all(_narrow_unknowns(bounds, terms) for terms in 2 * [each for each in bounds if len(each) > 1]):
            return None
        return [parts for parts in choices if all(self._is_open(negated(part), bounds) for part in parts)]

    def _is_open(self, condition: Condition, bounds: _Bounds) -> bool:
        """False if the bounds plainly rule out the condition."""
        self.spend(1)
        if isinstance(condition, Within):
            low, high = bounds.get(condition.terms, ANY) if condition.terms else (0, 0)
            return max(low, condition.low) <= min(high, condition.high)
        parts = (self._is_open(part, bounds) for part in condition.parts)
        return all(parts) if isinstance(condition, AllOf) else any(parts)


def _narrow(bounds: _Bounds, terms: Terms, low: float, high: float) -> bool:
    """Narrow the range of a sum, and return whether any of it is left."""
    least, most = bounds.get(terms, ANY) if terms else (0, 0)
    least, most = bounds[terms] = max(least, low), min(most, high)
    return least <= most


def _narrow_unknowns(bounds: _Bounds, terms: Terms) -> bool:
    """Narrow a sum by the ranges of its unknowns, and those by the sum. Return whether anything is left."""
    ranges = [sorted(factor * end for end in bounds.get(((number, 1),), ANY)) for number, factor in terms]
    if not _narrow(bounds, terms, sum(low for low, _ in ranges), sum(high for _, high in ranges)):
        return False
    least, most = bounds[terms]
    for position, (number, factor) in enumerate(terms):
        if abs(factor) == 1:
            others = ranges[:position] + ranges[position + 1 :]
            room = least - sum(high for _, high in others), most - sum(low for low, _ in others)
            if not _narrow(bounds, ((number, 1),), *sorted(factor * end for end in room)):
                return False
    return True
