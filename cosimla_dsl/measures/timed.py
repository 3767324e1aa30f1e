"""What the measures with a deadline share. Each reads observables: a function at a time, or its integral up to it."""

import math
from dataclasses import replace
from functools import lru_cache

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import ZERO, Horizon, Sum, when
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.measures.base import Measure, Need


class TimedMeasure(Measure):
    needs = Need.DEADLINE
    horizon = Horizon(timed=True)
    allows_clocks = True

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        self.f = node.args[0]
        self.time = 1.0 if self.horizon.by_jumps else float(evaluate(model, node.args[-1]))

    def reads(self, *observables: Observable) -> None:
        """Declare the observables that the measure needs."""
        self.horizon = replace(self.horizon, for_ever=self.time == math.inf)
        self.observables, self.sums = observables, tuple(observable.level for observable in observables)


@lru_cache(maxsize=1024)
def level_of(f: ir.Expr, unless: ir.Expr | None = None) -> Sum:
    """The sum that holds f, or 0 where `unless` holds.

    Measures that differ only in their times get the same one, and so share its code.
    """
    return Sum(when(unless, ZERO, f) if unless else f, adds=False)
