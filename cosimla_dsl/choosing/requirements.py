"""A requirement, and how far a point is from breaking it."""

import math

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.choosing.quantities import HIGH, LOW, VALUE, Constants, Quantity
from cosimla_dsl.errors import UsageError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.result import Estimate, Result
from cosimla_dsl.result.digits import rounded

_ROUNDING = 1e-14  # by which arithmetic on parameters may miss a limit, as 3 * 0.1 misses 0.3
_EQUAL = 1e-6  # the relative difference of reals that count as equal, since a search keeps seven digits of each
_AT_STRICT_LIMIT = -1e-3  # the slack of `a < b` where a equals b. An integer program overlooks a much smaller one


@immutable
class Requirement:
    left: Quantity
    operator: str
    right: Quantity

    def __post_init__(self) -> None:
        if self.operator == "==" and self.is_measured:
            raise UsageError(f"no interval can show that `{self}`", hint="require a range, as in 0.79 <= x <= 0.81")

    def __str__(self) -> str:
        return f"{self.left.text} {self.operator} {self.right.text}"

    @property
    def is_measured(self) -> bool:
        return self.left.is_measured or self.right.is_measured

    @property
    def limit(self) -> float:
        """The size of the number that is written on one side, or 0 if there is none."""
        return abs(self.right.literal or self.left.literal or 0.0)

    @property
    def mark(self) -> tuple[str, float] | None:
        """If it holds a query against a number: the query, and the number m for which "query <= m" decides it."""
        for query, limit, inclusive in (self.left, self.right, ("<=", ">")), (self.right, self.left, (">=", "<")):
            if (number := limit.literal) is not None:
                return query.name, number if self.operator in inclusive else math.nextafter(number, -math.inf)
        return None

    def slack(self, constants: Constants, result: Result | None) -> Floats:
        """How far it is from being broken, as a share of its limit: a value and an interval for each element.

        It holds where the interval's lower end is at least 0.
        """
        left, right = self._sides(constants, result)
        larger, smaller = (left, right) if ">" in self.operator else (right, left)
        with np.errstate(invalid="ignore"):
            slack = np.nan_to_num(larger - smaller[[VALUE, HIGH, LOW]], nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        size = np.nan_to_num(np.maximum(abs(left), abs(right)), posinf=0)
        if self.operator == "==":
            slack = np.hstack([slack, -slack]) + np.tile(_EQUAL * size * ((left % 1 > 0) | (right % 1 > 0)), 2)
        elif not self.is_measured:
            slack[abs(slack) <= _ROUNDING * size] = 0
        slack /= self.limit or 1.0
        return slack if "=" in self.operator else np.where(slack == 0, _AT_STRICT_LIMIT, slack)

    def at_its_worst(self, constants: Constants, result: Result | None) -> str:
        """Say what the sides are in the element with the least slack, as in "level[3] is 0.79"."""
        slack, sides = self.slack(constants, result), self._sides(constants, result)
        worst, phrases = int(np.argmin(slack[LOW])) % sides[0].shape[1], []
        for side, numbers in zip((self.left, self.right), sides, strict=True):
            if side.literal is None:
                labels = side.labels(side.numbers(constants, result).shape[1], result)
                value, low, high = numbers[:, worst].tolist()
                shown = " ".join(rounded(Estimate("exact", value, low, high, None))).strip()
                phrases.append(f"{labels[worst % len(labels)]} is {shown}")
        return " and ".join(phrases)

    def _sides(self, constants: Constants, result: Result | None) -> tuple[Floats, Floats]:
        left, right = self.left.numbers(constants, result), self.right.numbers(constants, result)
        if len({left.shape[1], right.shape[1]} - {1}) > 1:
            raise UsageError(f"`{self}` compares {left.shape[1]} numbers with {right.shape[1]}")
        left, right = np.broadcast_arrays(left, right)
        return left, right
