"""Which of a path's sums get a control: those that the measures read."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.inference.solution import LongRun
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.time_average.control_variates.walks import Squared


class VarianceConstant(Measure):
    """Stands in for a `tavc`, whose amounts are added to the cells as a column of their own."""

    bounds = (0.0, math.inf)

    def __init__(self, tavc: Measure) -> None:
        self.node, self.leaf = tavc.node, tavc.leaf
        self.reward = tavc.sums[0]
        self.sums = (self.reward,)
        self.amounts = Sum(None)

    def solve(self, solution: LongRun) -> Value:
        return solution.long_run(solution.total(self.amounts))


class Rewards:
    """Each of `columns` has an h of its own. A distribution has none."""

    def __init__(self, measures: Sequence[Measure], columns: Mapping[Sum, int]) -> None:
        self.measures = [measure for measure in measures if measure.sums]
        self.constants = [measure for measure in measures if isinstance(measure, VarianceConstant)]
        owned = [(k, columns[each]) for k, measure in enumerate(self.measures) for each in measure.sums if each.adds]
        self.owners, self.columns = np.array(owned, np.int64).reshape(-1, 2).T
        self.is_constant = np.array([measure in self.constants for measure in self.measures], np.bool_)

    def squared(self, rates: Floats) -> tuple[Squared, ...]:
        """The rewards of the variance constants. `rates` is about the long-run mean of each column."""
        controls = np.flatnonzero(self.is_constant[self.owners])
        return tuple(Squared(int(self.columns[k]), int(k), float(rates[self.columns[k]])) for k in controls)

    def linearised(self, plain: Batches) -> tuple[Floats, Floats]:
        """Each measure's value, and how that moves with each column. For a `tavc`, those of its reward's mean."""
        values = [
            plain.long_run(plain.total(measure.sums[0])) if is_constant else measure.solve(plain)
            for measure, is_constant in zip(self.measures, self.is_constant, strict=True)
        ]
        return np.array([float(value.data) for value in values]), np.array([plain.slopes(Tape.of(v)) for v in values])
