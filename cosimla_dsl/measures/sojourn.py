"""The sum of a function over the sojourns of jobs in a set of places. A `mean` over sojourns is a ratio of two."""

import math

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.inference.solution import OverSojourns
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.graph import call
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.intervals import ANY, Interval
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.measures.base import NOT_NEGATIVE, Measure, Need


class SojournSum(Measure):
    """The expected sum of f over the sojourns that begin before the deadline; with none, for each unit of time.

    The kernels of its group know only counts. Jobs are followed in `source`, to whose variables f refers.
    """

    kind = "sojourn sum"
    needs = Need.SOJOURNS
    allows_clocks = True

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        self.f, sojourn, deadline = node.args
        assert isinstance(sojourn, ir.Sojourn)
        self.source = model  # as it was checked: not sliced or rewritten, and with its moves
        self.inside = sojourn.places  # the numbers of the variables that make up the set
        self.deadline = float(evaluate(model, deadline))
        self.horizon = Horizon(timed=self.deadline < math.inf)

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return NOT_NEGATIVE if self.f.type is ir.Type.BOOL else ANY

    def solve(self, solution: OverSojourns) -> Value:
        return solution.sojourn_sum(self.leaf)


def stand_in(measures: list[SojournSum]) -> ir.Measure:
    """A measure of the counts that these sums depend on. They share their places and their deadline.

    The model is sliced and rewritten for it, so that pilot runs and checks look at the right part of the chain.
    """
    first = measures[0]
    read = {node.index for node in ir.walk(*(each.f for each in measures)) if isinstance(node, ir.Var)}
    jobs = call(ir.Op.ADD, *(ir.Var(ir.Type.INT, index) for index in sorted(read.union(first.inside))))
    if first.horizon.timed:
        return ir.Measure(ir.Type.REAL, "mean at", (jobs, first.leaf.args[2]), span=first.leaf.span)
    return ir.Measure(ir.Type.REAL, "mean", (jobs,), span=first.leaf.span)
