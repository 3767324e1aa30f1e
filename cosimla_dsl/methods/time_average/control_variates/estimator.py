"""`control-variates`: a time average, less a term of mean zero that is built from the rules."""

from collections.abc import Sequence

from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.time_average.control_variates.method import ControlledMeans
from cosimla_dsl.methods.time_average.estimator import TimeAverage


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
