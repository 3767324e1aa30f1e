"""`control-variates`: a time average, less a term of mean zero that is built from the rules."""

from collections.abc import Sequence

from cosimla_dsl.analyses.base import Analysis
from cosimla_dsl.analyses.control_variates.analysis import ControlledMeans
from cosimla_dsl.estimators.time_average import TimeAverage
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.simulation.context import Context


class ControlVariates(TimeAverage):
    name = "control-variates"
    refusal = "--estimator control-variates gives only means, variances, `tavc` and distributions, not `{kind}`"

    @classmethod
    def can_give(cls, measure: Measure) -> bool:
        """A `tavc` needs Poisson's equation solved, which a control does without knowing where paths end."""
        return super().can_give(measure) or measure.node.kind == "tavc"

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> Analysis:
        return ControlledMeans(context, measures, cls.name)
