"""The changes that a check or a method can ask for. `control` hands each to `Method.refine`, or to `selection`."""

from collections.abc import Sequence

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.structure.pilot import PilotRun


@immutable(eq=False)
class Grow(Remedy):
    """Solve more states exactly, if that costs less than the steps that the tolerance still needs."""

    scores: Floats  # each stratum's part in the error
    steps_needed: float


@immutable(eq=False)
class Search(Remedy):
    """Solve up to this many states exactly, beyond the strata that score highest, to find what paths are missing."""

    scores: Floats | None  # None if no stratum is likelier than another
    most_states: int
    precaution: bool = False  # nothing is known to be missing, so enough work must be left for a whole run afterwards


@immutable(eq=False)
class Adopt(Remedy):
    """Take into the sets the place where this pilot run has settled."""

    pilot: PilotRun


@immutable(eq=False)
class CloseOff(Remedy):
    """Do without paths, since they are too slow or some never return: cut the chain off, and extrapolate."""

    escaping: bool = False  # some paths are known to stay outside for ever
    cheaply: bool = False  # only if no more states are needed to tell that the set holds the mass
    last_resort: bool = False  # even if it does not


@immutable(eq=False)
class MergeExits(Remedy):
    """Start no paths from the exits that the chain hardly ever takes, apart from the rows in `keep`."""

    keep: Ints | None = None


@immutable(eq=False)
class CutDeeper(Remedy):
    """Start again, with exact rows that list the outcomes of a draw down to this probability."""

    cut: float


@immutable(eq=False)
class ListMore(Remedy):
    """Go on with the search for all states of a finite chain."""


@immutable(eq=False)
class DropControl(Remedy):
    """Go on without the control variate."""


@immutable(eq=False)
class LoseLess(Remedy):
    """Project onto more states, so that the lost probability costs these measures `factor` times as much."""

    measures: Sequence[Measure]
    factor: float
    needed: bool  # the goal is missed; otherwise only if that is cheap


@immutable(eq=False)
class Clone(Remedy):
    """Clone the paths that come nearer to the rare events of these measures."""

    measures: Sequence[Measure]


@immutable(eq=False)
class ScalePaths(Remedy):
    """Let independent paths last this many times as long."""

    factor: float


@immutable(eq=False)
class Force(Remedy):
    """Force the firings that are too unlikely for the sample of these measures."""

    measures: Sequence[Measure]
    if_unlikely: bool = False  # no such firing is known yet, so only if pilot trials find one


@immutable(eq=False)
class StopForcing(Remedy):
    """Start again without forced firings, since some of their paths never come back."""


@immutable(eq=False)
class ForceSlowRules(Remedy):
    """Force the rules that hardly ever fire, and weigh the regimes between which they switch."""

    rather: Remedy | None = None  # a remedy that is tried first
