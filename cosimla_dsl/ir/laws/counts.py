"""The laws of `draw`, on the integers.

Kernels draw from them with `sample`, list their outcomes with `extent` and `term`, and differentiate them with `score`.
The interpreter lists the outcomes with `masses`, which is independent, and so can check the kernels.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

from cosimla_dsl.ir import EXACT_REAL, Number
from cosimla_dsl.ir.laws import rejection
from cosimla_dsl.ir.laws.base import NamedLaw
from cosimla_dsl.ir.laws.dialect import (
    Args,
    Source,
    bits,
    compiled,
    floor,
    lgamma,
    log,
    log1p,
    select,
    truncate,
    uniform,
)

Range = tuple[float, float]
Masses = Iterator[tuple[int, float]]

COUNT_LAWS: dict[str, type[CountLaw]] = {}
TOO_LARGE = "its values are too large to draw exactly (above 2^53), so the chain may be running away"

_LEAST_INVERTED_MASS = 2.0**-60  # ends an inversion that rounding has left unfinished; a uniform resolves only 2^-52
_NOT_A_CHANCE = "the probability {last} is not between 0 and 1"


class CountLaw(NamedLaw):
    """A law on the integers. Defining a subclass adds it to the language. `count` is the number of arguments."""

    is_condition: ClassVar[bool] = False  # its value is true or false
    has_tail: ClassVar[bool] = False  # exact rows may cut off some of its outcomes
    rigid: ClassVar[int] = 0  # the number of leading arguments that decide the support, and have no derivative
    is_proportionate: ClassVar[bool] = True  # its mean grows no faster than its arguments

    def __init_subclass__(cls) -> None:
        COUNT_LAWS[cls.name] = cls

    @staticmethod
    def sample(args: Args, count: int, source: Source) -> int:
        raise NotImplementedError

    @staticmethod
    def extent(args: Args, count: int) -> tuple[float, float, float]:
        """The least value, the mode and the largest value. The mode is NaN if `term` gives weights, and not ratios."""
        raise NotImplementedError

    @staticmethod
    def term(args: Args, value: float) -> float:
        """The ratio P(value + 1) / P(value); or, if `extent` gives no mode, a weight in proportion to P(value)."""
        raise NotImplementedError

    @staticmethod
    @compiled
    def score(args: Args, slopes: Args, count: int, value: int) -> float:
        """The derivative of log P(value), given the derivatives of the arguments in `slopes`.

        It is not finite if the parameter has a value at which some outcome vanishes.
        """
        return 0.0

    @staticmethod
    def masses(args: Sequence[Number], tail: float) -> Masses:
        """Each value with its probability.

        An infinite support is cut off where a probability of about `tail` is left.
        """
        raise NotImplementedError

    @staticmethod
    def values(args: Sequence[Range]) -> Range:
        """Bounds on the drawn value, for arguments in these ranges."""
        return 0, math.inf

    @classmethod
    def allows(cls, args: Sequence[Range], first_is_whole: bool) -> bool:
        """Whether all arguments in these ranges are surely valid, overflow aside."""
        lows, highs = zip(*args, strict=True)
        return lows == highs and not cls.complaint(lows)


@compiled
def _is_whole(value: float) -> bool:
    return value == floor(value)


@compiled
def _chance_score(slope: float, chance: float, successes: float, failures: float) -> float:
    """The derivative of log(p^successes (1 − p)^failures), where p is `chance` and has the derivative `slope`."""
    return slope * (successes / chance - failures / (1 - chance)) if slope != 0 else 0.0


class Bernoulli(CountLaw):
    name, signature = "bernoulli", ("p",)
    complaints = (_NOT_A_CHANCE,)
    is_condition = True

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return 0 if 0 <= args[0] <= 1 else 1

    @staticmethod
    @compiled
    def sample(args: Args, count: int, source: Source) -> int:
        u = uniform(source)
        return int(u < args[0]) if args[0] <= 0.5 else int(u >= 1 - args[0])

    @staticmethod
    @compiled
    def extent(args: Args, count: int) -> tuple[float, float, float]:
        return 0.0, min(floor(2 * args[0]), 1.0), 1.0

    @staticmethod
    @compiled
    def term(args: Args, value: float) -> float:
        return (1 - value) * args[0] / ((value + 1) * (1 - args[0]))

    @staticmethod
    @compiled
    def score(args: Args, slopes: Args, count: int, value: int) -> float:
        return _chance_score(slopes[0], args[0], float(value), 1.0 - value)

    @staticmethod
    def masses(args: Sequence[Number], tail: float) -> Masses:
        return Binomial.masses([1, args[0]], tail)

    @staticmethod
    def values(args: Sequence[Range]) -> Range:
        return 0, 1

    @classmethod
    def allows(cls, args: Sequence[Range], first_is_whole: bool) -> bool:
        return args[0][0] >= 0 and args[0][1] <= 1


class Binomial(CountLaw):
    name, signature = "binomial", ("n", "p")
    complaints = _NOT_A_CHANCE, "the number of trials must be whole and not negative", TOO_LARGE
    has_tail, rigid = True, 1

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        if not 0 <= args[1] <= 1:
            return 1
        if not (_is_whole(args[0]) and args[0] >= 0):
            return 2
        return 0 if args[0] <= EXACT_REAL else 3

    @staticmethod
    @compiled
    def sample(args: Args, count: int, source: Source) -> int:
        trials, chance = args[0], min(args[1], 1 - args[1])
        if trials == 1:
            rarer = select(uniform(source) < chance, 1.0, 0.0)
        else:
            rarer = _count(trials * chance, trials, chance, source)
        return truncate(rarer if args[1] <= 0.5 else trials - rarer)

    @staticmethod
    @compiled
    def extent(args: Args, count: int) -> tuple[float, float, float]:
        return 0.0, min(floor((args[0] + 1) * args[1]), args[0]), args[0]

    @staticmethod
    @compiled
    def term(args: Args, value: float) -> float:
        return (args[0] - value) * args[1] / ((value + 1) * (1 - args[1]))

    @staticmethod
    @compiled
    def score(args: Args, slopes: Args, count: int, value: int) -> float:
        return _chance_score(slopes[1], args[1], float(value), args[0] - value) if args[0] > 0 else 0.0

    @staticmethod
    def masses(args: Sequence[Number], tail: float) -> Masses:
        n, p = int(args[0]), float(args[1])
        if p in (0, 1):
            return iter([(n if p else 0, 1.0)])

        def log_mass(k: int) -> float:
            return lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1) + k * math.log(p) + (n - k) * math.log1p(-p)

        return _masses_from_mode(min(int((n + 1) * p), n), n, 0, log_mass)

    @staticmethod
    def values(args: Sequence[Range]) -> Range:
        return 0, args[0][1]

    @classmethod
    def allows(cls, args: Sequence[Range], first_is_whole: bool) -> bool:
        return first_is_whole and not cls.complaint([low for low, _ in args]) and args[1][1] <= 1


class Poisson(CountLaw):
    name, signature = "poisson", ("mean",)
    complaints = "the mean is negative", TOO_LARGE
    has_tail = True

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return 1 if not args[0] >= 0 else 0 if args[0] <= EXACT_REAL else 2

    @staticmethod
    @compiled
    def sample(args: Args, count: int, source: Source) -> int:
        return truncate(_count(args[0], math.inf, 0.0, source))

    @staticmethod
    @compiled
    def extent(args: Args, count: int) -> tuple[float, float, float]:
        return 0.0, floor(args[0]), math.inf

    @staticmethod
    @compiled
    def term(args: Args, value: float) -> float:
        return args[0] / (value + 1)

    @staticmethod
    @compiled
    def score(args: Args, slopes: Args, count: int, value: int) -> float:
        return slopes[0] * (value / args[0] - 1) if slopes[0] != 0 else 0.0

    @staticmethod
    def masses(args: Sequence[Number], tail: float) -> Masses:
        if not (mean := float(args[0])):
            return iter([(0, 1.0)])
        least = tail / (1 + math.sqrt(mean))
        return _masses_from_mode(int(mean), math.inf, least, lambda k: k * math.log(mean) - mean - lgamma(k + 1))

    @classmethod
    def allows(cls, args: Sequence[Range], first_is_whole: bool) -> bool:
        return not cls.complaint([args[0][0]])


class Geometric(CountLaw):
    """The number of failures before the first success."""

    name, signature = "geometric", ("p",)
    complaints = "the probability {last} must be above 0 and at most 1", TOO_LARGE
    has_tail, is_proportionate = True, False

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return 1 if not 0 < args[0] <= 1 else 0 if args[0] * EXACT_REAL >= 1 else 2

    @staticmethod
    @compiled
    def sample(args: Args, count: int, source: Source) -> int:
        return truncate(select(args[0] < 1, log(uniform(source)) / log1p(-args[0]), 0.0))

    @staticmethod
    @compiled
    def extent(args: Args, count: int) -> tuple[float, float, float]:
        return 0.0, 0.0, math.inf

    @staticmethod
    @compiled
    def term(args: Args, value: float) -> float:
        return 1 - args[0]

    @staticmethod
    @compiled
    def score(args: Args, slopes: Args, count: int, value: int) -> float:
        return _chance_score(slopes[0], args[0], 1.0, float(value))

    @staticmethod
    def masses(args: Sequence[Number], tail: float) -> Masses:
        p = float(args[0])
        likely = itertools.takewhile(lambda value: (1 - p) ** value > tail, itertools.count())
        return ((value, p * (1 - p) ** value) for value in likely)

    @classmethod
    def allows(cls, args: Sequence[Range], first_is_whole: bool) -> bool:
        return not cls.complaint([args[0][0]]) and args[0][1] <= 1


class DiscreteUniform(CountLaw):
    name, signature = "uniform", ("a", "b")
    complaints = "the ends must be whole numbers, the smaller one first", TOO_LARGE
    rigid = 2

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        if not (_is_whole(args[0]) and _is_whole(args[1]) and args[0] <= args[1]):
            return 1
        return 0 if max(-args[0], args[1]) <= EXACT_REAL else 2

    @staticmethod
    @compiled
    def sample(args: Args, count: int, source: Source) -> int:
        size = truncate(args[1]) - truncate(args[0]) + 1
        while True:
            word = bits(source)
            if word - word % size + size <= 2**62:  # else it is in the last, incomplete run of `size` words
                return truncate(args[0]) + word % size

    @staticmethod
    @compiled
    def extent(args: Args, count: int) -> tuple[float, float, float]:
        return args[0], math.nan, args[1]

    @staticmethod
    @compiled
    def term(args: Args, value: float) -> float:
        return 1.0

    @staticmethod
    def masses(args: Sequence[Number], tail: float) -> Masses:
        low, high = map(int, args)
        return ((value, 1 / (high - low + 1)) for value in range(low, high + 1))

    @staticmethod
    def values(args: Sequence[Range]) -> Range:
        return args[0][0], args[1][1]


@compiled
def total_weight(weights: Args, count: int) -> float:
    """The sum of the weights, or NaN if one is negative."""
    total = 0.0
    for k in range(count):
        total += weights[k] if weights[k] >= 0 else math.nan
    return total


class Categorical(CountLaw):
    name, signature = "categorical", ("[w1, w2, …]",)
    complaints = ("no weight may be negative, and their sum must be positive and finite",)

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return 0 if 0 < total_weight(args, count) < math.inf else 1

    @staticmethod
    @compiled
    def sample(args: Args, count: int, source: Source) -> int:
        target = uniform(source) * total_weight(args, count)
        passed, chosen = 0.0, 1
        for k in range(count - 1):
            passed += args[k]
            chosen += passed <= target
        return chosen

    @staticmethod
    @compiled
    def extent(args: Args, count: int) -> tuple[float, float, float]:
        return 1.0, math.nan, float(count)

    @staticmethod
    @compiled
    def term(args: Args, value: float) -> float:
        return args[truncate(value) - 1]

    @staticmethod
    @compiled
    def score(args: Args, slopes: Args, count: int, value: int) -> float:
        slope = 0.0
        for k in range(count):
            slope += math.nan if args[k] == 0 and slopes[k] != 0 else slopes[k]
        return slopes[value - 1] / args[value - 1] - slope / total_weight(args, count)

    @staticmethod
    def masses(args: Sequence[Number], tail: float) -> Masses:
        total = math.fsum(args)
        return ((value, weight / total) for value, weight in enumerate(args, 1))

    @staticmethod
    def values(args: Sequence[Range]) -> Range:
        return 1, len(args)


def _masses_from_mode(mode: int, top: float, least: float, log_mass: Callable[[int], float]) -> Masses:
    """The values of a unimodal law on 0..top, with their masses: up from the mode to a mass of `least`, then down."""
    for step, smallest in ((1, least), (-1, 0.0)):
        value = mode if step > 0 else mode - 1
        while 0 <= value <= top and (mass := math.exp(min(log_mass(value), 0.0))) > smallest:
            yield value, mass
            value += step


@compiled
def _count(mean: float, trials: float, chance: float, source: Source) -> float:
    """Draw a binomial count with a chance of at most 1/2; or a Poisson count, if the trials are infinite."""
    if mean < rejection.LEAST_MEAN:
        return _by_inversion(mean, trials, chance, source)
    while True:
        u, v = uniform(source) - 0.5, uniform(source)
        count = rejection.proposal(mean, chance, u)
        if rejection.surely_accepts(mean, chance, u, v) or rejection.accepts(mean, trials, chance, count, u, v):
            return count


@compiled
def _by_inversion(mean: float, trials: float, chance: float, source: Source) -> float:
    """Count the masses that fit into a uniform number."""
    odds, count, left = chance / (1 - chance), 0.0, uniform(source)
    mass, first_ratio = (math.exp(trials * math.log1p(-chance)), trials * odds) if chance else (math.exp(-mean), mean)
    while left > mass and mass > _LEAST_INVERTED_MASS and count < trials:
        left -= mass
        mass *= (first_ratio - count * odds) / (count + 1)
        count += 1
    return count
