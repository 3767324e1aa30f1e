"""The method that gives the answers of closed moment equations."""

import math

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.inference.unsampled import Unsampled
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import WithoutSample
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.moments.answers import Answers
from cosimla_dsl.result.approach import Way
from cosimla_dsl.result.table import counted

NAME = "control-variates"  # whose controls leave no variance where the equations close
REASON = "moment equations, which need no paths, because the rules show that they close"


class Moments(WithoutSample):
    """Holds the answers that `answers.answers` has found. Their only error is that of rounding."""

    name = NAME
    serves = Need.AVERAGES | Need.SPREAD | Need.VARIANCE_CONSTANT | Need.PATH_ENDS | Need.DEADLINE
    is_proved = True

    def __init__(self, context: Context, answers: Answers) -> None:
        super().__init__(context, list(answers))
        self._answers, self.costs = answers, np.zeros(0)
        self.description = described(self.solved_states)
        context.log.reasons.append(REASON)

    @property
    def way(self) -> Way:
        return Way.MOMENTS

    @property
    def solved_states(self) -> int:
        return max(1, *(answer.equations for answer in self._answers.values()))

    def solve(self, cell_weights: Floats | None = None) -> Unsampled:
        return Unsampled()

    def value_of(self, measure: Measure, solution: Unsampled) -> Value:
        number, error, _, complement = self._answers[measure]

        def backward(gradient: float, tape: Tape) -> None:
            tape.solver_error += abs(float(gradient)) * error

        if complement is not None:  # a chance is 1 only if it is certain
            number = min(number, math.nextafter(1, 0)) if complement else 1.0
        value = Value(np.float64(number), backward)
        value.complement = complement
        return value


def described(equations: int) -> str:
    return counted(equations, "moment equation")
