"""The laws of `after`: how long a clock runs.

A law's shape arguments come first, and then its arguments that are times. Its mean is linear in the times.
A time may be infinite, and a clock that draws such a time never ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

from cosimla_dsl.ir.laws.base import NamedLaw
from cosimla_dsl.ir.laws.counts import total_weight
from cosimla_dsl.ir.laws.dialect import Args, Source, compiled, exp, exponential, floor, log, normal, truncate, uniform

Reals = Sequence[float]
# A smooth quantile function, on arrays. It is given p and 1 − p, so that both tails keep their digits.
Quantile = Callable[[Any, Any], Any]
Pieces = list[tuple[float, Quantile | float]]

TIME_LAWS: dict[str, type[TimeLaw]] = {}

_POSITIVE_MEAN, _POSITIVE_SHAPE = "the mean must be above 0", "the shape must be above 0, and finite"
_POSITIVE_SCALE = "the scale must be above 0"
_NEGATIVE = "a time cannot be negative"
_DEEP_TAIL = 0.5  # standard deviations; beyond this, Marsaglia's method for a normal tail rejects less
# The trapezoid rule in log u for a mean over an exponential u: its step, and how far it goes below the integrand's
# bend and above 0. These give every digit.
_LOG_STEP, _LOG_BELOW, _LOG_ABOVE = 0.2, 40.0, 4.0


class TimeLaw(NamedLaw):
    """A law of times. Defining a subclass with a `name` adds it to the language. `count` is the number of arguments."""

    has_atoms: ClassVar[bool] = False  # some times have a probability of their own
    takes_infinity = True

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "name"):
            TIME_LAWS[cls.name] = cls

    @staticmethod
    @compiled
    def never_ends(args: Args, count: int) -> bool:
        """Whether the time is surely infinite, for valid arguments. `prepare`, `draw` and `pieces` never see those."""
        return bool(args[count - 1] == math.inf)

    @staticmethod
    @compiled
    def prepare(args: Args) -> None:
        """Turn valid arguments, in place, into those that `draw` takes."""

    @staticmethod
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        """Draw a time, conditioned on being at least `age`. A law with atoms is only asked at the age of 0."""
        raise NotImplementedError

    @staticmethod
    def shape_count(count: int) -> int:
        """How many of the `count` arguments are shapes."""
        return 0

    @staticmethod
    def shares(shapes: Reals, count: int) -> list[float]:
        """The coefficient in the mean of each of the `count` arguments that are times."""
        return [1 / count] * count

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        """The law as a mixture: a list of weights, each with a fixed time or a quantile function."""
        raise NotImplementedError

    @classmethod
    def may_never_end(cls, args: Reals) -> bool:
        """Whether an infinite time has a positive probability."""
        return cls.never_ends(args, len(args))

    @classmethod
    def tail_index(cls, args: Reals) -> float:
        """The least order at which the law's moments are infinite. It is 0 if the time itself may be."""
        return 0.0 if cls.may_never_end(args) else math.inf

    @classmethod
    def mean(cls, args: Reals) -> float:
        first = cls.shape_count(len(args))
        shares = cls.shares(args[:first], len(args) - first)
        return math.fsum(share * time for share, time in zip(shares, args[first:], strict=True) if share)


@compiled
def _is_positive(value: float) -> bool:
    return 0 < value < math.inf


@compiled
def _shape_and_time(args: Args) -> int:
    """The flaw of a shape and a time: 1 unless the shape is positive and finite, 2 unless the time is positive."""
    return 1 if not _is_positive(args[0]) else 0 if args[1] > 0 else 2


def _hazard(p: Any, q: Any) -> Any:
    """−log(1 − p), the quantile of the exponential law with mean 1, where q = 1 − p."""
    import numpy as np

    return np.where(p < 0.5, -np.log1p(-np.minimum(p, 0.5)), -np.log(q))


def _exponential_quantile(mean: float, p: Any, q: Any) -> Any:
    return mean * _hazard(p, q)


class Empirical(TimeLaw):
    name, signature = "empirical", ("[t1, t2, …]",)
    complaints = (_NEGATIVE,)
    has_atoms = True

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return 0 if total_weight(args, count) >= 0 else 1

    @staticmethod
    @compiled
    def never_ends(args: Args, count: int) -> bool:
        finite = 0
        for k in range(count):
            finite += args[k] < math.inf
        return finite == 0

    @classmethod
    def may_never_end(cls, args: Reals) -> bool:
        return math.inf in args

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        return args[min(truncate(uniform(source) * count), count - 1) if count > 1 else 0]

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        return [(1 / len(args), time) for time in args]


class Fixed(Empirical):
    name, signature = "", ("time",)  # it is written as its one argument


class Exponential(TimeLaw):
    name, signature = "exponential", ("mean",)
    complaints = (_POSITIVE_MEAN,)

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return 0 if args[0] > 0 else 1

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        return age + args[0] * exponential(source)

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        return [(1.0, partial(_exponential_quantile, args[0]))]


class _OneShapeLaw(TimeLaw):
    """A law whose arguments are one positive shape and one positive time."""

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return _shape_and_time(args)

    @staticmethod
    def shape_count(count: int) -> int:
        return 1


class Gamma(_OneShapeLaw):
    name = "gamma"
    signature: ClassVar[tuple[str, ...]] = "shape", "mean"
    complaints: ClassVar[tuple[str, ...]] = _POSITIVE_SHAPE, _POSITIVE_MEAN

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        shape, scale = args[0], args[1] / args[0]
        least, mode = age / scale, max(shape - 1, 0.0)
        while least <= mode + max(math.sqrt(shape), 1.0):
            time = _gamma(shape, source)
            if time >= least:
                return scale * time
        # Beyond the bulk, the density lies under an exponential one that touches it at the age.
        slope = mode / least
        while True:
            excess = exponential(source) / (1 - slope)
            if exponential(source) >= slope * excess - (shape - 1) * math.log1p(excess / least):
                return age + scale * excess

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        import numpy as np
        from scipy.special import gammainccinv, gammaincinv

        shape, mean = args
        return [(1.0, lambda p, q: mean / shape * np.where(p < 0.5, gammaincinv(shape, p), gammainccinv(shape, q)))]


@compiled
def _gamma(shape: float, source: Source) -> float:
    """Draw from the gamma law with scale 1, by Marsaglia and Tsang's method (2000)."""
    factor = math.exp(-exponential(source) / shape) if shape < 1 else 1.0
    d = (shape + 1 if shape < 1 else shape) - 1 / 3
    while True:
        z = normal(source)
        root = 1 + z / math.sqrt(9 * d)
        cube, u = root * root * root, uniform(source)
        if root > 0 and (u < 1 - 0.0331 * z * z * z * z or math.log(u) < z * z / 2 + d * (1 - cube + math.log(cube))):
            return factor * d * cube


class Erlang(Gamma):
    name, signature = "erlang", ("k", "mean")
    complaints = "the number of phases must be whole and at least 1", _POSITIVE_MEAN

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return _shape_and_time(args) if args[0] == floor(args[0]) else 1


class Hyperexponential(TimeLaw):
    name, signature = "hyperexponential", ("[w1, w2, …]", "[mean1, mean2, …]")
    complaints = "no weight may be negative, and their sum must be positive and finite", "each mean must be above 0"

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        if not _is_positive(total_weight(args, count // 2)):
            return 1
        for k in range(count // 2, count):
            if not args[k] > 0:
                return 2
        return 0

    @staticmethod
    @compiled
    def never_ends(args: Args, count: int) -> bool:
        finite = 0
        for k in range(count // 2):
            finite += args[k] > 0 and args[count // 2 + k] < math.inf
        return finite == 0

    @classmethod
    def may_never_end(cls, args: Reals) -> bool:
        return cls.mean(args) == math.inf

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        """Choose a branch in proportion to weight × exp(−age / mean), by a race of exponential times at those rates."""
        first, mean = math.inf, 0.0
        for k in range(count // 2):
            if args[k] > 0:
                log_time = math.log(exponential(source) / args[k]) + age / args[count // 2 + k]
                if not log_time >= first:
                    first, mean = log_time, args[count // 2 + k]
        return age + mean * exponential(source)

    @staticmethod
    def shape_count(count: int) -> int:
        return count // 2

    @staticmethod
    def shares(shapes: Reals, count: int) -> list[float]:
        return [weight / math.fsum(shapes) for weight in shapes]

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        half = len(args) // 2
        branches = zip(Hyperexponential.shares(args[:half], half), args[half:], strict=True)
        return [(share, partial(_exponential_quantile, mean)) for share, mean in branches if share]


class Lognormal(TimeLaw):
    name, signature = "lognormal", ("mean", "sd")
    complaints = _POSITIVE_MEAN, "the standard deviation cannot be negative", "it is spread too widely for a real"

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        if not args[0] > 0:
            return 1
        return 2 if not args[1] >= 0 else 0 if args[0] == math.inf or args[1] / args[0] < 1e150 else 3

    @staticmethod
    @compiled
    def never_ends(args: Args, count: int) -> bool:
        return bool(args[0] == math.inf)

    @staticmethod
    @compiled
    def prepare(args: Args) -> None:
        """Replace the arguments by the mean and the standard deviation of the time's logarithm."""
        variance = math.log1p((args[1] / args[0]) * (args[1] / args[0]))
        args[0], args[1] = math.log(args[0]) - variance / 2, math.sqrt(variance)

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        if not (age > 0 and args[1] > 0):
            return exp(args[0] + args[1] * normal(source))
        least = (math.log(age) - args[0]) / args[1]
        while True:
            z = normal(source) if least < _DEEP_TAIL else math.sqrt(least * least + 2 * exponential(source))
            if z >= least if least < _DEEP_TAIL else uniform(source) * z < least:
                return math.exp(args[0] + args[1] * z)

    @staticmethod
    def shares(shapes: Reals, count: int) -> list[float]:
        return [1.0, 0.0]

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        import numpy as np
        from scipy.special import ndtri

        Lognormal.prepare(logs := list(args))
        return [(1.0, lambda p, q: np.exp(logs[0] + logs[1] * np.where(p < 0.5, ndtri(p), -ndtri(q))))]


class Weibull(_OneShapeLaw):
    name, signature = "weibull", ("shape", "scale")
    complaints = _POSITIVE_SHAPE, _POSITIVE_SCALE

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        hazard = math.pow(age / args[1], args[0]) if age > 0 else 0.0
        return args[1] * exp(log(hazard + exponential(source)) / args[0])

    @staticmethod
    def shares(shapes: Reals, count: int) -> list[float]:
        return [math.gamma(1 + 1 / shapes[0]) if shapes[0] > 1 / 170 else math.inf]  # 171! overflows

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        return [(1.0, lambda p, q: args[1] * _hazard(p, q) ** (1 / args[0]))]


class _PowerTailLaw(_OneShapeLaw):
    """A law under which P(T > t) falls as t^−shape."""

    @classmethod
    def tail_index(cls, args: Reals) -> float:
        return 0.0 if cls.may_never_end(args) else args[0]


class Pareto(_PowerTailLaw):
    name, signature = "pareto", ("shape", "least")
    complaints = _POSITIVE_SHAPE, "the least time must be above 0"

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        return max(age, args[1]) * exp(exponential(source) / args[0])

    @staticmethod
    def shares(shapes: Reals, count: int) -> list[float]:
        return [shapes[0] / (shapes[0] - 1) if shapes[0] > 1 else math.inf]

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        return [(1.0, lambda p, q: args[1] * q ** (-1 / args[0]))]


class LogLogistic(_PowerTailLaw):
    """P(T > t) = 1 / (1 + (t / scale)^shape), so (t / scale)^shape is the odds of having ended by t."""

    name, signature = "loglogistic", ("shape", "scale")
    complaints = _POSITIVE_SHAPE, _POSITIVE_SCALE

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        odds_by_age = math.pow(age / args[1], args[0]) if age > 0 else 0.0
        survival = uniform(source)  # given the age
        return args[1] * exp(log((odds_by_age + (1 - survival)) / survival) / args[0])

    @staticmethod
    def shares(shapes: Reals, count: int) -> list[float]:
        angle = math.pi / shapes[0]
        return [angle / math.sin(angle) if shapes[0] > 1 else math.inf]

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        return [(1.0, lambda p, q: args[1] * (p / q) ** (1 / args[0]))]


class Gompertz(TimeLaw):
    """The hazard at the age t is rate × exp(shape × t). Neither argument is a time.

    With a negative shape the hazard dies away, and the clock never ends with the chance exp(rate / shape).
    """

    name, signature = "gompertz", ("shape", "rate")
    complaints = "the shape must be finite", "the rate must be finite and not negative"

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return 1 if not abs(args[0]) < math.inf else 0 if 0 <= args[1] < math.inf else 2

    @staticmethod
    @compiled
    def never_ends(args: Args, count: int) -> bool:
        return bool(args[1] == 0)

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        wait = exponential(source) / args[1] * exp(-args[0] * age)  # if the hazard stayed as it is at the age
        growth = args[0] * wait  # of the hazard until the clock ends, as a share
        if args[0] == 0:
            return age + wait
        return age + math.log1p(growth) / args[0] if growth > -1 else math.inf

    @staticmethod
    def shape_count(count: int) -> int:
        return count

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        import numpy as np

        shape, rate = args
        if not shape:
            return Exponential.pieces([1 / rate])
        return [(1.0, lambda p, q: np.log1p(np.maximum(shape * _hazard(p, q) / rate, -1.0)) / shape)]

    @classmethod
    def may_never_end(cls, args: Reals) -> bool:
        shape, rate = args
        return rate == 0 or (shape < 0 and math.exp(rate / shape) > 0)

    @classmethod
    def mean(cls, args: Reals) -> float:
        """The mean of 1 / (rate + shape × u), where u is exponential with the mean 1."""
        if cls.may_never_end(args):
            return math.inf
        shape, rate = args
        first = math.log(rate) - math.log(max(shape, rate)) - _LOG_BELOW
        points = (math.exp(_LOG_ABOVE - k * _LOG_STEP) for k in range(int((_LOG_ABOVE - first) / _LOG_STEP)))
        return _LOG_STEP * math.fsum(u * math.exp(-u) / (rate + shape * u) for u in points)


class Uniform(TimeLaw):
    name, signature = "uniform", ("a", "b")
    complaints = _NEGATIVE, "the smaller end comes first"

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return 1 if not args[0] >= 0 else 0 if args[0] <= args[1] else 2

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        least = max(args[0], age)
        return least + uniform(source) * (args[1] - least)

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        return [(1.0, lambda p, q: q * args[0] + p * args[1])]


class Triangular(TimeLaw):
    name, signature = "triangular", ("a", "mode", "b")
    complaints = _NEGATIVE, "the mode must lie between the ends, the smaller one first"

    @staticmethod
    @compiled
    def flaw(args: Args, count: int) -> int:
        return 1 if not args[0] >= 0 else 0 if args[0] <= args[1] <= args[2] else 2

    @staticmethod
    @compiled
    def draw(args: Args, count: int, age: float, source: Source) -> float:
        """Draw by inversion. Areas under the density are scaled so that the whole triangle has the area b − a."""
        a, mode, b = args[0], args[1], args[2]
        if age >= b or a == b:
            return b
        if age >= mode:
            return b - (b - age) * math.sqrt(uniform(source))
        passed = (age - a) * (age - a) / (mode - a) if age > a else 0.0
        beyond = uniform(source) * (b - a - passed)
        return b - math.sqrt(beyond * (b - mode)) if beyond < b - mode else a + math.sqrt((b - a - beyond) * (mode - a))

    @staticmethod
    def pieces(args: Reals) -> Pieces:
        a, mode, b = args
        rising = (mode - a) / (b - a) if a < b else 1.0
        return [(rising, lambda p, q: a + (mode - a) * p**0.5), (1 - rising, lambda p, q: b - (b - mode) * q**0.5)]
