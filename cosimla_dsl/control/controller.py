"""What to do next: a pure function of the run's aim and of where it stands.

It counts steps and never reads the clock, so a seed fixes the digits. A budget in work comes to it as the steps that
the work would buy, and --seconds as those that fit in the time.
"""

import math
from enum import Enum, auto

from cosimla_dsl.immutable import immutable

PROBE_STEPS = 1 << 15  # enough to learn what paths cost; a run this short needs no other pilot
LEAST_STEPS = 1 << 20  # of a run that stops on a tolerance: a short one that looks good is often just lucky
_LEAP = 32  # a pilot sample plans one at most this many times as long, since it has seen too little of the tails
_PILOT_SHARE = 16  # and is at most one part in so many of that one
_MARGIN = 1.2  # over the steps that seem needed, so that a run seldom ends just short
_MOST_EXTENSION = 3.0  # a sample that must grow by more is better made afresh, with better shares
_LEAST_EXTENSION = 1.1  # each costs a solve
_WORTH_GOING_ON = 1 / 16  # of the sample: fewer steps than this would narrow the interval by under 3%


class Stage(Enum):
    """How far the sample in hand has got."""

    EMPTY = auto()  # there is no sample
    PILOT = auto()  # the sample is good only to plan by
    FINAL = auto()  # it has been assessed as a possible answer


class Action(Enum):
    """What the run does next."""

    PROBE = auto()  # run a few paths from each start
    REFINE = auto()  # try the checks' remedies, and let the sets grow if that is cheaper than simulating
    PILOT = auto()  # make a fresh sample of `steps`, to plan by
    SAMPLE = auto()  # make a fresh sample of `steps`, which may be the answer
    EXTEND = auto()  # lengthen the sample to `steps`
    RUN_PATHS = auto()  # make the sample that --paths asks for
    CONCLUDE = auto()  # assess the sample in hand as the answer
    STOP = auto()


@immutable
class Decision:
    action: Action
    steps: float = 0.0


@immutable
class Aim:
    """What a run is after: a number of paths, a number of steps, or else a tolerance."""

    budget: float  # the most steps, and with `fixed_steps` those to spend; infinite if only the clock limits them
    fixed_steps: bool = False
    fixed_paths: bool = False


@immutable
class Standing:
    """Where a run stands, as far as the next decision depends on it."""

    stage: Stage
    size: float = 0  # the steps in the sample
    spent: float = 0  # of the budget
    needed: float = 0.0  # the steps that a sample needs to meet the tolerance; 0 if this one will do
    simulates: bool = True
    needs_pilot: bool = True  # even for a fixed number of paths
    is_least: bool = False  # each stratum has the fewest paths that it may have, so chance did not set their number
    has_remedy: bool = False
    refined: bool = False  # REFINE has been tried on this sample, and changed nothing
    in_time: float = math.inf  # the steps that --seconds leaves time for; negative once it is up


def decide(aim: Aim, now: Standing) -> Decision:
    """The next action. Before the run simulates more, or ends with a remedy untried, its methods may be refined."""
    step = _next_step(aim, now)
    if now.stage is Stage.EMPTY or now.refined:
        return step
    goes_on = step.action not in (Action.CONCLUDE, Action.STOP)
    # A remedy discards the sample. With a tolerance, what is left must pay for another; a fixed budget may overrun.
    affordable = aim.fixed_steps or aim.fixed_paths or aim.budget - now.spent >= now.size
    can_mend = now.has_remedy and affordable and now.in_time >= now.size
    return Decision(Action.REFINE) if goes_on or can_mend else step


def _next_step(aim: Aim, now: Standing) -> Decision:
    if now.stage is Stage.FINAL and (aim.fixed_steps or aim.fixed_paths or not now.simulates):
        return Decision(Action.STOP)
    if not now.simulates or (now.stage is Stage.PILOT and now.in_time < now.size):
        return Decision(Action.CONCLUDE)
    if aim.fixed_paths and (now.stage is Stage.PILOT or not now.needs_pilot):
        return Decision(Action.RUN_PATHS)
    if now.stage is Stage.EMPTY:
        return Decision(Action.PROBE)
    return _spend_budget(aim, now) if aim.fixed_steps else _meet_tolerance(aim, now)


def _spend_budget(aim: Aim, now: Standing) -> Decision:
    """The next action of a run with a fixed number of steps: pilot samples that grow, and then the rest in one."""
    # A small budget is not all spent on settling the sets. If the pilot sample took most of it, it is the run.
    left = min(max(aim.budget - now.spent, aim.budget / 2 - now.size), now.in_time)
    if left < now.size:
        return Decision(Action.CONCLUDE)
    if left <= max(_LEAP * now.size, PROBE_STEPS):
        return Decision(Action.SAMPLE, left)
    return Decision(Action.PILOT, _pilot_for(left, now))


def _meet_tolerance(aim: Aim, now: Standing) -> Decision:
    """The next action of a run with a tolerance: lengthen the sample if it nearly does, or else make a fresh one."""
    left = min(aim.budget - now.spent, now.in_time)
    wanted = max(_MARGIN * now.needed, LEAST_STEPS)
    # With very many strata a probe is as good as a fresh sample, which would cost a second solve of a large chain.
    will_do = now.is_least and now.size >= LEAST_STEPS and not now.needed
    if now.stage is Stage.PILOT and (left < now.size or will_do):
        return Decision(Action.CONCLUDE)
    if now.stage is Stage.FINAL:
        if not now.needed or left < _WORTH_GOING_ON * now.size:
            return Decision(Action.STOP)
        longest = min(wanted, now.size + left)
        if longest <= _MOST_EXTENSION * now.size:
            return Decision(Action.EXTEND, max(longest, _LEAST_EXTENSION * now.size))
    wanted = min(wanted, left)
    if wanted <= max(_LEAP * now.size, 4 * LEAST_STEPS):
        return Decision(Action.SAMPLE, wanted)
    pilot = _pilot_for(wanted, now)
    return Decision(Action.SAMPLE if pilot >= LEAST_STEPS else Action.PILOT, pilot)


def _pilot_for(steps: float, now: Standing) -> float:
    """The length of the next pilot sample, on the way to a sample of this many steps."""
    return min(max(_LEAP * now.size, LEAST_STEPS), steps / _PILOT_SHARE)
