"""`time-average`: long paths, warm-up removed, batch means. The plain baseline."""

from collections.abc import Sequence

from cosimla_dsl.errors import UsageError
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.estimator import Estimator
from cosimla_dsl.methods.time_average.batch_means import BatchMeans
from cosimla_dsl.options import Options


class TimeAverage(Estimator):
    name = "time-average"
    serves = Need.AVERAGES | Need.OCCUPATION
    refusal = "--estimator time-average gives only means, variances and distributions, not `{kind}`"
    takes_tilts = False
    runs_clocks = True

    @classmethod
    def settle(cls, options: Options) -> Options:
        if options.paths:
            raise UsageError(f"--estimator {cls.name} takes --steps, not --paths")
        return options

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> Analysis:
        return BatchMeans(context, measures, cls.name)
