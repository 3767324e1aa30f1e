"""A check on ourselves: the matrix must be the model's, and its stationary law must balance.

The interpreter shares no code with the kernels, and SciPy's product none with the solvers. A fault here is
ours and not the user's, so it is an internal error, and never a number.
"""

from functools import partial
from weakref import WeakSet

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import SURVIVAL
from cosimla_dsl.ir.interpret import Fault, transitions
from cosimla_dsl.methods.reduced_chain.chain import ChainSolution
from cosimla_dsl.methods.reduced_chain.checks import ChainEvidence
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.sets import CHEAP_OUTCOMES
from cosimla_dsl.order import distinct

# One in this many of the matrix's transitions is interpreted, within these bounds. That adds a few percent to a solve.
_ENTRIES_PER_CHECKED, _LEAST_EFFORT, _MOST_EFFORT = 512, 64, 2048
_TOLERANCE = 1e-6  # far above any rounding, and far below what a scrambled row does
_LEAST_COMPARED = 1e-12  # a smaller probability may lie in the cut tail of a draw
_COMPARED: WeakSet[Design] = WeakSet()  # the designs checked so far, whose exact rows never change


def verify(evidence: ChainEvidence) -> None:
    """Raise unless rounding is the only error of the exact rows and of the solver, as the interval assumes."""
    design, chain = evidence.method.design, evidence.solution
    if not (evidence.final and design.exact):
        return
    if "stationary" in vars(chain):
        evidence.once("balanced", partial(_check_law, chain))
    if design not in _COMPARED:
        _COMPARED.add(design)
        draws = max((len(rule.draws) for rule in evidence.context.model.rules), default=0)
        if float(np.diff(design.exact.moves.indptr).max(initial=0)) ** draws <= CHEAP_OUTCOMES:
            _check_rows(evidence.context.model, design)


def _check_law(chain: ChainSolution) -> None:
    """Raise unless the stationary law satisfies the balance equations."""
    law, moves = chain.stationary.data, chain.rows.matrix(SURVIVAL)  # not `chain.moves`, which would be kept
    outflow = law * (moves @ np.ones(len(law)))
    if not np.abs(law @ moves - outflow).sum() <= _TOLERANCE * max(outflow.sum(), _LEAST_COMPARED):
        raise RuntimeError("the stationary law does not satisfy the balance equations")


def _check_rows(model: ir.Model, design: Design) -> None:
    """Raise unless some evenly spaced exact rows agree with the transitions that the interpreter finds."""
    assert design.exact
    moves, rows = design.exact.moves, np.flatnonzero(design.exact.holds > 0)
    cost = max(len(model.rules), moves.nnz // max(len(rows), 1)) * (1 + len(model.variables) // 8) + 4
    effort = int(np.clip(moves.nnz // _ENTRIES_PER_CHECKED, _LEAST_EFFORT, _MOST_EFFORT))
    sample = rows[distinct(np.linspace(0, len(rows) - 1, max(effort // cost, 2)).astype(int))] if len(rows) else rows
    expected: dict[tuple[int, ir.State], float] = {}
    for row in sample.tolist():
        try:
            found = transitions(model, design.states[row], _LEAST_COMPARED**2)
        except Fault:  # in an outcome that the row cut off
            continue
        total = sum(weight for _, _, weight in found)
        for _, target, weight in found:
            expected[row, target] = expected.get((row, target), 0.0) + weight / total
    if not expected:
        return
    sources, chances = np.array([row for row, _ in expected]), np.array(list(expected.values()))
    ends = design.rows_of(np.array([target for _, target in expected], np.int64))
    compared = (ends != sources) & (chances > _LEAST_COMPARED)
    # A chain that is cut off lacks some targets, and sends their mass to its start or to the row beyond.
    compared &= (ends >= 0) & (ends != design.start) & (ends != design.beyond)
    if not compared.any():
        return
    sources, ends, chances = sources[compared], ends[compared], chances[compared]
    agree = np.isclose(moves[sources, ends], chances, rtol=_TOLERANCE, atol=_LEAST_COMPARED**1.5)
    if not agree.all():
        state = model.describe(design.states[sources[~agree][0]])
        raise RuntimeError(f"the matrix does not agree with the rules in the state {state}")
