"""Chooses the measures that closed moment equations answer. That comes before anything is compiled."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from cosimla_dsl import ir
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.solutions import volume
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.moments import KINDS
from cosimla_dsl.options import Options

_FEW_STATES = 20_000  # a chain that cannot have more is solved whole at once, for all its measures


def by_moments(
    model: ir.Model, measures: Sequence[Measure], options: Options, context: Callable[[], Context]
) -> Method | None:
    """The method for those measures whose moment equations close, if there are any. It needs no kernel's `context`."""
    timeline = model.timeline
    wanted = [each for each in measures if _is_served(each, model)]
    if not (wanted and may_use_moments(timeline.source if timeline else model, options)):
        return None
    # These are imported late, since many runs do not get here.
    from cosimla_dsl.methods.moments.answers import answers
    from cosimla_dsl.methods.moments.method import Moments

    if timeline:
        from cosimla_dsl.methods.moments.answers_in_time import answers_in_time

        as_written = dict(zip(measures, timeline.nodes, strict=True))
        found = answers_in_time(timeline, {each: as_written[each].args[0] for each in wanted}, options.rtol)
    else:
        found = answers(model, wanted, options.rtol)
    return Moments(context(), found) if found else None


def _is_served(measure: Measure, model: ir.Model) -> bool:
    """Whether the measure is of a kind that moments give. A model that reads `time` needs a deadline in real time."""
    horizon = measure.horizon
    if model.timeline and not (model.continuous and horizon.timed):
        return False
    return measure.kind in KINDS and not (horizon.until or horizon.for_ever)


def may_use_moments(model: ir.Model, options: Options) -> bool:
    """Whether this is a plain chain with one start that is not small, and the user has not asked for another way."""
    if options.estimator not in ("auto", "control-variates") or options.importance != "off":
        return False
    if options.steps or options.paths or options.allocation or options.interval != "clt":
        return False
    if model.truncation or model.regeneration or model.other_starts:
        return False
    if model.has_clocks or model.ticks:
        return False
    return volume([domain(variable) for variable in model.variables]) > _FEW_STATES
