"""`multilevel`: clone the paths that come nearer to a rare event, or to another mode. It needs no tilt and no sets."""

from collections.abc import Sequence

from cosimla_dsl.errors import UsageError
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.estimator import Estimator
from cosimla_dsl.methods.restart.method import Cloning
from cosimla_dsl.methods.restart.valleys import modes_of
from cosimla_dsl.methods.transient.paths import TimedPaths
from cosimla_dsl.options import Options
from cosimla_dsl.structure.rare_events import frequency, rare_events

_KINDS = "mean", "variance", "total", "reach"
_HARDLY_EVER = 1e-3  # of a pilot run's states. For a commoner event, other estimators gain more than cloning does
_MOST_MODES = 4  # each has a ladder to each other


class Multilevel(Estimator):
    name = "multilevel"
    refusal = "--estimator multilevel gives only `mean`, `variance`, `total` and `reach`, not `{kind}`"
    takes_tilts = False
    runs_clocks = True

    @classmethod
    def can_give(cls, measure: Measure) -> bool:
        return measure.kind.split()[0] in _KINDS and not measure.horizon.for_ever

    @classmethod
    def settle(cls, options: Options) -> Options:
        if options.paths:
            raise UsageError("--estimator multilevel takes --steps, not --paths")
        return options

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> Analysis:
        return Cloning(context, measures, cls.name)

    @classmethod
    def start_timed(cls, context: Context, measures: Sequence[Measure]) -> list[Analysis]:
        paths = TimedPaths(context, measures, None, clones=True)
        return paths.cloning(measures) or [paths]


def rare_condition(context: Context, measure: Measure) -> bool:
    """Whether the measure rests on a condition that a pilot run hardly ever meets, and a level leads there."""
    if not Multilevel.can_give(measure):
        return False
    states = context.structure.settled.snapshots.reshape(-1, context.program.width)
    return any(
        event.levels and (not event.condition or frequency(context.model, event.condition, states) < _HARDLY_EVER)
        for event in rare_events(context.model, measure, states)
    )


def weighs_modes(context: Context) -> bool:
    """Whether the chain has a few modes with valleys between them, which clones can cross.

    They cannot make a slow rule fire, and so do not weigh the two sides of one.
    """
    if not context.compiled.request.horizon.is_endless:
        return False
    landscape = context.structure.landscape
    by_valleys = not (landscape.escapes or any(mode.by_switch for mode in landscape.modes))
    return by_valleys and 1 < len(modes_of(context)) <= _MOST_MODES
