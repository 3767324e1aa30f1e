"""What a run has solved and what it has simulated, as values and as the sentence under its table."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from cosimla_dsl.result.families import Member, short_list
from cosimla_dsl.result.table import counted

_MOST_NAMED = 3  # queries or families in one clause of the sentence; more are only counted


class Way(Enum):
    """How a method comes by its answers."""

    MOMENTS = auto()  # it solves the equations of some moments, and no states
    ALL_STATES = auto()  # it solves the equations of every state that the chain can reach
    SOME_STATES = auto()  # it solves those of a set, and allows for the other states in its error
    CUT_OFF = auto()  # it solves those of a set, and knows nothing of the error
    STATES_AND_PATHS = auto()  # it solves those of a set, and simulates the paths that leave the set
    PATHS = auto()  # it only simulates
    CLONING = auto()  # it simulates, and clones the paths that come nearer to a rare event
    FORCING = auto()  # it simulates, and makes rare moves happen


_SIMULATING = Way.STATES_AND_PATHS, Way.PATHS, Way.CLONING, Way.FORCING
_FOR_RARE_EVENTS = {Way.CLONING: "cloning paths", Way.FORCING: "forcing rare moves"}


class Approach(NamedTuple):
    """What one method has done for some of the queries."""

    way: Way
    states: int  # or moments, whose equations it has solved
    is_proved: bool  # every error that its checks have found has a proved bound
    queries: tuple[str, ...]

    @property
    def simulates(self) -> bool:
        return self.way in _SIMULATING


def in_words(approaches: Sequence[Approach], steps: int, members: Mapping[str, Member]) -> str:
    """Say what was solved and simulated. A clause names its queries, unless it holds for all of them.

    `steps` are all that were simulated, those of pilot runs included.
    """
    everyone = {name for each in approaches for name in each.queries}

    def for_whom(some: Iterable[Approach]) -> str:
        names = dict.fromkeys(name for each in some for name in each.queries)
        return "" if names.keys() == everyone else f" for {_named(names, members)}"

    by_way = {way: own for way in Way if (own := [each for each in approaches if each.way is way and each.states])}
    clauses = [_solved(way, own) + for_whom(own) for way, own in by_way.items()]
    if simulating := [each for each in approaches if each.simulates]:
        is_beyond = all(each.way is Way.STATES_AND_PATHS for each in approaches)
        clause = f"simulated {_steps(steps)}" + (" beyond them" if is_beyond else for_whom(simulating))
        devices = [words for way, words in _FOR_RARE_EVENTS.items() if any(each.way is way for each in simulating)]
        clauses.append(clause + (f", {' and '.join(devices)} to reach rare events" if devices else ""))
    *others, last = clauses or ["finished"]
    return f"{', '.join(others)}, and {last}" if others else last


def _solved(way: Way, approaches: Sequence[Approach]) -> str:
    """The clause for the methods that have solved states in one way."""
    sizes, is_proved = {each.states for each in approaches}, all(each.is_proved for each in approaches)
    largest = counted(max(sizes), "state")
    states = f"up to {largest}" if len(sizes) > 1 else largest
    match way:
        case Way.MOMENTS:
            return f"solved {'up to ' * (len(sizes) > 1)}{counted(max(sizes), 'moment equation')} exactly"
        case Way.ALL_STATES:
            whole = f"all states (up to {max(sizes):,})" if len(sizes) > 1 else f"all {largest}"
            return f"solved {'the only state' if sizes == {1} else whole}" + (" exactly" if is_proved else "")
        case Way.SOME_STATES if is_proved:
            return f"solved {states} exactly, with a bound on the effect of all others"
        case Way.SOME_STATES:
            return f"solved {states}, with an estimate of the error"
        case Way.CUT_OFF:
            return f"solved the chain cut off at {states}, with an unknown error"
    return f"solved {states} exactly"


def _named(names: Collection[str], members: Mapping[str, Member]) -> str:
    families = {members[name].family if name in members else name for name in names}
    if len(families) > _MOST_NAMED:
        return f"{len(names):,} queries"
    return short_list(names, members)


def _steps(steps: int) -> str:
    """Write a count as one would say it: "65,536 steps", or "1.3 million steps"."""
    about = float(f"{steps:.2g}")
    for unit, word in (1e12, "trillion"), (1e9, "billion"), (1e6, "million"):
        if about >= unit:
            return f"{about / unit:g} {word} steps"
    return counted(steps, "step")
