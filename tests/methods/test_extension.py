"""A measure and an estimator are each one class, and need no entry in the package's own lists."""

import numpy as np
import pytest
from reference import assert_close

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.codegen.sums import HOLD, Sum, times
from cosimla_dsl.ir.signatures import MEASURES
from cosimla_dsl.measures.base import KINDS, Measure, Need
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod
from cosimla_dsl.methods.reduced_chain.paths import stops_at
from cosimla_dsl.methods.selection import ESTIMATORS
from cosimla_dsl.options import CHOICES
from cosimla_dsl.runtime.hash_table import HashTable

SERVERS = "ctmc m state n in 0.. rule come rate 3: n += 1 rule go rate n: n -= 1"  # Poisson with mean 3


class FromTheStart(ReducedChainMethod):
    """Cycles from the initial state."""

    name = "from-the-start"
    serves = Need.AVERAGES

    def __init__(self, context, measures):
        super().__init__(context, measures)
        table, first = HashTable(context.program.width), np.zeros(1, np.int64)
        table.add(context.initial)
        stops = stops_at(table, first, np.zeros(1, np.bool_))
        self.use(Design(context.initial, 0, "K: the start", strata=first, stops=stops))


@pytest.fixture
def toys(monkeypatch):
    class MeanSquare(Measure):
        kind = "mean_square"
        needs = Need.AVERAGES

        def __init__(self, node, model):
            super().__init__(node, model)
            self.sums = (Sum(times(times(node.args[0], node.args[0]), HOLD)),)

        def solve(self, solution):
            return solution.long_run(solution.total(self.sums[0]))

    monkeypatch.setitem(CHOICES, "estimator", (*CHOICES["estimator"], FromTheStart.name))
    monkeypatch.setitem(ESTIMATORS, FromTheStart.name, [f"{__name__}:FromTheStart"])
    yield
    del KINDS[MeanSquare.kind], MEASURES[MeanSquare.kind]


@pytest.mark.usefixtures("toys")
@pytest.mark.parametrize("estimator", ["auto", "time-average", "from-the-start"])
def test_a_toy_measure_and_a_toy_estimator(estimator):
    result = loads(SERVERS).solve(query="x = mean_square(n) - mean(n)", estimator=estimator, steps=1e6, seed=1)
    assert_close(result["x"], 9, 0.01)
    assert result.estimator == estimator.replace("auto", "cosimla")


@pytest.mark.usefixtures("toys")
def test_a_toy_estimator_refuses_what_it_does_not_serve():
    with pytest.raises(CosimlaError, match="from-the-start cannot give a `tavc`"):
        loads(SERVERS).solve(query="x = tavc(n)", estimator="from-the-start")
