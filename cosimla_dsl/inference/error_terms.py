"""The parts of an answer's error. Each is a value with a cause, a size and a basis, and an interval is their sum."""

from collections.abc import Mapping
from dataclasses import field
from enum import Enum, auto

from cosimla_dsl.immutable import immutable

# How many times longer a sample should get when a check cannot tell what it needs. That halves the sample's skew.
USUAL_LENGTHENING = 4.0


class Basis(Enum):
    """How the size of an error term is known."""

    PROVED = auto()  # a bound that follows from the rules and from floating-point arithmetic
    STATISTICAL = auto()  # a confidence bound from the sample
    HEURISTIC = auto()  # an extrapolation, or an estimate of what the sample has not shown


class Cause(Enum):
    """Why an answer may be off. `diagnostics.wording` has the words for each.

    The checks run in this order, from the root cause to its symptoms. So the remedy for the likelier cause is tried
    first, and a later check can keep quiet about what an earlier one has explained.
    """

    LOST_PROBABILITY = auto()  # mass left a finite state projection, and no path followed it
    THINNED_EXITS = auto()  # the exits of a projection were too many to keep
    RARE_EVENT = auto()  # plain paths to a deadline hardly ever meet the event
    DRAW_TAIL = auto()  # exact rows cut off the rarest outcomes of a draw
    TICK_TABLE = auto()  # exact rows approximate the longest times of a clock
    CLOCK_TAIL = auto()  # the longest times of a clock were never drawn
    ABSORPTION = auto()  # the chain can die out, but only after longer than any run
    SEPARATE_REGIONS = auto()  # the paths of a time average may be in different closed classes
    ESCAPE = auto()  # from some state the chain drifts away for ever
    MISSED_MODE = auto()  # the chain has a mode that paths do not reach
    VALLEY = auto()  # the crossings between modes are too rare to weigh them
    OPEN_EXCURSION = auto()  # a path from a forced firing neither settled again nor ended
    UNSETTLED_BASIN = auto()  # paths with clones leave a basin before they have settled in it
    RARE_LEAP = auto()  # one move leads to a rare event, and is too rare even for clones
    SECOND_ROUTE = auto()  # no level rises along some way to a rare event
    FEW_ANCESTORS = auto()  # the clones that carry a result descend from few paths
    POWER_TAIL = auto()  # the stationary law falls off like a power
    STEEP_REWARD = auto()  # the reward grows about as fast as states get rare
    CLOSED_OFF = auto()  # the chain was cut off at the edge of a set
    MERGED_EXITS = auto()  # unlikely exits borrow the paths of others
    CLOSED_CLASS = auto()  # a class is closed in the sample, but perhaps not in the chain
    EARLY_END = auto()  # too few paths went through the time before `time` stops having an effect
    LONG_SOJOURN = auto()  # a sojourn is too long for the warm-up of a path, or never ends
    RARE_MOVE = auto()  # a move is too rare for the sample
    UNSEEN_REWARD = auto()  # a part of the reward changed on no path
    SYNCHRONY = auto()  # a slow clock keeps the paths in step
    VARIANCE_CONSTANT = auto()  # a `tavc` needs longer excursions than the sample has
    CONTROL_MISFIT = auto()  # a control variate may fail in states that no path has met
    UNSEEN_PATH = auto()  # one path unlike all those seen could change the result
    CORRELATION = auto()  # neighbouring batches are not independent
    FEW_PATHS = auto()  # too few paths for the central limit theorem
    SKEW = auto()  # a few paths carry the estimate
    SAMPLE_BIAS = auto()  # a nonlinear function of few paths is biased
    UNSETTLED = auto()  # a variable, or the offset between two clocks, has not settled
    ROUNDING = auto()  # floating-point arithmetic and the linear solvers
    SAMPLING = auto()  # the noise of the sample


@immutable(eq=False)
class Remedy:
    """A change to a method that may remove an error. `methods.remedies` has the kinds."""

    reason: str = field(default="", kw_only=True)  # for --verbose, if the change is made


@immutable(eq=False)
class ErrorTerm:
    """One part of an answer's error. Its size widens the interval on both sides."""

    cause: Cause
    size: float = 0.0
    basis: Basis = Basis.HEURISTIC
    serious: bool = False  # the size is unknown or dominates the result, so the user must be told if the term remains
    facts: Mapping[str, object] = field(default_factory=dict)  # the names and numbers that its wording quotes
    correction: float = 0.0  # to be added to the value
    finite_part: float | None = None  # what is left of an infinite value, if only the sample makes it infinite
    remedy: Remedy | None = None
    lengthening: float = 0.0  # a sample that is this many times as long may remove it
    covers_skew: bool = False  # it is as large as the few observations that make the sample look skewed
    source: int = 0  # the number, in the run, of the method that it belongs to


def serious(cause: Cause, remedy: Remedy | None = None, lengthening: float = 0.0, **facts: object) -> ErrorTerm:
    """An error of unknown size. The interval does not cover it."""
    return ErrorTerm(cause, serious=True, facts=facts, remedy=remedy, lengthening=lengthening)


# What a method's own check returns to say that there is no such error, so that the general check is skipped.
RULED_OUT = ErrorTerm(Cause.ROUNDING, basis=Basis.PROVED)
