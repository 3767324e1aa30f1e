"""How accurate the linear algebra aims to be, and when it gives way to simulation."""

from collections.abc import Iterator
from contextlib import contextmanager

from cosimla_dsl.algebra.transient.stepping import SMALLEST
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.methods.transient.growth import relative_goal
from cosimla_dsl.options import Options
from cosimla_dsl.simulation.budget import Allowance
from cosimla_dsl.work import OverAllowanceError, at_most

_GOAL_SHARE = 1e-3  # of the goal is the relative error that one stage aims at, since there may be hundreds
_LOOSEST_AIM, _TIGHTEST_AIM = 1e-8, 1e-11  # a looser one saves little, and rounding leaves no room for a tighter one
_DRAW_CUT_SHARE = 1e-10  # of the leak is cut from a draw's tail; so little, since it is lost again in every step
_FIRST_WORK_SHARE = 0.2  # of the allowance is spent whatever the forecast, since the first stages grow the set
_TOO_COSTLY = "it would take more work than is allowed"


def relative_aim(options: Options) -> float:
    """The relative error that a stage aims at, where it has a choice."""
    return min(max(_GOAL_SHARE * relative_goal(options), _TIGHTEST_AIM), _LOOSEST_AIM)


def draw_cut(leak: float) -> float:
    """The probability at which the tail of a draw ends."""
    return max(_DRAW_CUT_SHARE * leak, SMALLEST)


@contextmanager
def within(allowance: Allowance) -> Iterator[None]:
    """Give up what runs inside, once it has used up the allowance."""
    try:
        with at_most(allowance.left):
            yield
    except OverAllowanceError:
        raise Unsolvable(_TOO_COSTLY) from None


def keep_pace(allowance: Allowance, done: float) -> None:
    """Give up early if this share of the way has taken more than twice its share of the allowance."""
    if allowance.spent > allowance.work * min(max(_FIRST_WORK_SHARE, 2 * done), 1.0):
        raise Unsolvable(_TOO_COSTLY)
