"""`distribution(x, y)`: the long-run law of one or two expressions."""

from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.inference.law import Law
from cosimla_dsl.inference.solution import LongRun
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.conditional import conditional_label
from cosimla_dsl.measures.base import Measure, Need


class LongRunLaw(Measure):
    kind = "distribution"
    allows_clocks = True
    reward_power = 0
    forgets_start = True
    needs = Need.OCCUPATION

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        self.labels = node.args

    def solve(self, solution: LongRun) -> Value:
        return solution.law_proxy()

    def law(self, solution: LongRun, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
        return with_names(solution.law(number, confidence, stream), self.node, len(self.labels))


def with_names(law: Law, node: ir.Measure, count: int) -> Law:
    """The law of so many expressions, under its condition if any, with names for codes and integers if whole."""
    if conditional_label(node.args[0]):
        law = law.conditioned()
    columns = []
    for k, column in enumerate(law.values.T[:count]):
        names = node.labels[k] if node.labels else {}
        whole = np.all((column == np.floor(column)) & (np.abs(column) < 2.0**63))
        if names:
            columns.append(np.array([names[int(code)] for code in column], object))
        else:
            columns.append(column.astype(np.int64) if whole else column)
    if len({column.dtype for column in columns}) > 1 and any(column.dtype == object for column in columns):
        columns = [column.astype(object) for column in columns]
    return replace(law, values=np.column_stack(columns) if columns[1:] else columns[0])
