"""What the built-in names, functions, measures and laws mean. Their spellings come from the compiler's tables."""

from collections.abc import Mapping
from typing import NamedTuple

from cosimla_dsl.ir.laws import COUNT_LAWS, TIME_LAWS
from cosimla_dsl.ir.laws.base import NamedLaw
from cosimla_dsl.languages.checking.functions import usages
from cosimla_dsl.languages.syntax import BUILT_IN_NAMES


class Entry(NamedTuple):
    """The ways to write a built-in function or law, and what it means."""

    usages: list[str]
    meaning: str  # in Markdown


_OVER_STARTS = " With `from`, over the starts that satisfy the condition."
_GIVEN = " With `given`, under that condition."
_NAMES = {
    "time": "The time since the start, or with a `period`, since that last began. In a `dtmc` it counts steps.",
    "pi": "The number π, 3.14159…",
}
_FUNCTIONS = {
    "abs": "The absolute value.",
    "floor": "The largest whole number that is at most x.",
    "ceil": "The least whole number that is at least x.",
    "sqrt": "The square root.",
    "exp": "The exponential function.",
    "log": "The natural logarithm.",
    "sin": "The sine of x, in radians.",
    "cos": "The cosine of x, in radians.",
    "tan": "The tangent of x, in radians.",
    "atan": "The angle between −π/2 and π/2 whose tangent is x.",
    "tanh": "The hyperbolic tangent.",
    "asinh": "The inverse of the hyperbolic sine.",
    "log10": "The logarithm to base 10.",
    "schedule": "The value that holds now. Each lasts for the width, or from its start to the next. The last holds on.",
    "choose": "The binomial coefficient: 0 if k < 0 or 0 ≤ n < k.",
    "sum": "The sum." + _OVER_STARTS,
    "prod": "The product.",
    "min": "The least value." + _OVER_STARTS,
    "max": "The largest value." + _OVER_STARTS,
    "all": "Whether every condition holds." + _OVER_STARTS,
    "any": "Whether some condition holds." + _OVER_STARTS,
    "first": "The answer from the first start that satisfies the condition, with states in the order of their values.",
    "only": "The answer from the single start that satisfies the condition.",
    "range": "A table of the two starts with the least and the largest answer.",
    "flow": "The rule's rate or probability in this state. Its mean is a throughput. Only for rewards and queries.",
    "origin": "The value of x in the state where the simulated path began. Only for tilts.",
    "mean": "The average of f: in the long run, at time t, or before it. For a condition, its probability." + _GIVEN,
    "variance": "The variance of f, in the long run or at time t." + _GIVEN,
    "next": "The mean of f after one step.",
    "tavc": "The limit of t times the variance of f's average up to time t.",
    "bias": "The sum over time of E f − `mean(f)`, from the initial state.",
    "derivative": "The derivative of a measure, or of arithmetic on measures, by a parameter.",
    "total": "The expected sum of f before the condition first holds, or before time t.",
    "reach": "The probability that the condition holds at some time: no later than the other, from time s, up to t.",
    "time_to": "The random time until the condition first holds, inside `mean`, `variance` or `quantile`."
    " With `before`, among the paths on which it holds no later than the other.",
    "quantile": "The least v with P(x ≤ v) ≥ p, for a function of the state, a `time_to` or a `sojourn`.",
    "sojourn": "The time that one job spends in these places, inside `mean`, `variance` or `quantile`.",
    "left_by": "Whether this rule ended a job's sojourn, inside `mean`, `variance` or `quantile`.",
    "discounted": "The expected sum of f, weighted by exp(−r t) or by g^t.",
    "distribution": "The probability of each value or pair, in the long run or at time t. It is a query by itself."
    + _GIVEN,
}
_COUNTS = {
    "bernoulli": "1 with probability p, else 0. It can also serve as a condition.",
    "binomial": "The successes in n trials.",
    "poisson": "0, 1, 2, … with this mean.",
    "geometric": "The failures before the first success: 0, 1, 2, …",
    "uniform": "A whole number from a to b, all equally likely.",
    "categorical": "1, 2, … in proportion to the weights.",
}
_TIMES = {
    "empirical": "One of these times, all equally likely.",
    "exponential": "An exponential time with this mean.",
    "gamma": "A gamma time with this shape and mean.",
    "erlang": "The sum of k exponential phases. The mean is that of the whole time.",
    "hyperexponential": "An exponential time, whose mean is chosen in proportion to the weights.",
    "lognormal": "A lognormal time. The mean and standard deviation are those of the time, not of its logarithm.",
    "weibull": "A time that exceeds t with the chance exp(−(t / scale)^shape).",
    "pareto": "A time that exceeds t with the chance (least / t)^shape.",
    "loglogistic": "A time that exceeds t with the chance 1 / (1 + (t / scale)^shape).",
    "gompertz": "A time whose hazard at the age t is rate × exp(shape × t). With a negative shape it may never end.",
    "uniform": "A time from a to b, uniform on the reals.",
    "triangular": "A time from a to b, whose density rises to the mode and falls from it.",
}


def functions() -> dict[str, Entry]:
    return {name: Entry(forms, _FUNCTIONS.get(name, "")) for name, forms in usages().items()}


def names() -> dict[str, Entry]:
    return {name: Entry([name], _NAMES[name]) for name in BUILT_IN_NAMES}


def laws_of_draws() -> dict[str, Entry]:
    return _laws(COUNT_LAWS, _COUNTS)


def laws_of_times() -> dict[str, Entry]:
    return _laws(TIME_LAWS, _TIMES)


def _laws(laws: Mapping[str, type[NamedLaw]], meanings: Mapping[str, str]) -> dict[str, Entry]:
    """Return an entry for each law that has a name. The law of a fixed time has none."""
    return {name: Entry([law.usage()], meanings.get(name, "")) for name, law in laws.items() if name}
