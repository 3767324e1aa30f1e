"""One measure from every start, with its intervals: from the sentinels' estimates, and the solve that they share."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.control.answers import interval_of
from cosimla_dsl.control.queries import ROUNDING
from cosimla_dsl.control.starts.bands import Band
from cosimla_dsl.control.starts.questions import Sentinels
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.inference.interval import student
from cosimla_dsl.inference.solution import Column, Solution
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.reduced_chain.chain import Chain
from cosimla_dsl.methods.transient.base import DeadlineAnalysis
from cosimla_dsl.methods.transient.solution import Timed


class Measured(NamedTuple):
    band: Band
    stderr: Floats


class Columns:
    def __init__(self, analyses: Sequence[Analysis], estimates: Sequence[QueryEstimate]) -> None:
        self._estimates = estimates
        self._owners = {measure.leaf: (analysis, measure) for analysis in analyses for measure in analysis.measures}
        self._solution = cache(lambda analysis: analysis.solve())

    def of(self, sentinels: Sentinels) -> Measured:
        estimates = [self._estimates[number] for number in sentinels.queries]
        table = np.zeros((4, sentinels.count)) if len(estimates) == sentinels.count else self._others(estimates)
        table[:, sentinels.starts] = np.reshape([interval_of(each) for each in estimates], (-1, 4)).T
        return Measured(Band.of(table[:3], all(each.rounding_only for each in estimates)), table[3])

    def _others(self, sentinels: list[QueryEstimate]) -> Floats:
        """Rows of values, lower ends, upper ends and standard errors."""
        first = sentinels[0]
        analysis, measure = self._owners[ir.measures_in(first.query.value)[0]]
        solution = self._solution(analysis)
        values, errors, complements = _column(analysis, measure, solution)
        shown = values if first.query.value is measure.leaf else _less(values, complements)
        sizes = np.where(np.isfinite(shown), np.abs(shown), 0.0)
        errors, stderr = errors + ROUNDING * sizes, np.zeros(len(values))
        if not isinstance(solution, Timed):  # which knows its lost mass by start
            errors = errors + _shared_doubt(sentinels, sizes)
        if solution.simulated:
            count, sections = analysis.least, analysis.sections_of(analysis.least)
            parts = [_column(analysis, measure, analysis.solve(1.0 * (sections == k))).values for k in range(count)]
            squares = np.sum(np.where(values == parts, 0.0, np.array(parts) - values) ** 2, axis=0)
            stderr = np.sqrt(squares / (count * (count - 1)))
            # Where the sections hardly differ, an event may have been too rare to show.
            unseen = max(-np.log1p(-first.options.confidence) * each.noise.unseen for each in sentinels)
            errors = errors + np.maximum(student(first.options.confidence, count - 1) * stderr, unseen)
        certain = np.isinf(values) | (solution.stops_at_once if isinstance(solution, Chain) else False)
        errors = np.where(certain, 0.0, errors)
        ends = np.clip([shown, shown - errors, shown + errors], *first.bounds)
        return np.vstack([ends, stderr])[:, measure.places]


def _less(values: Floats, complements: Floats | None) -> Floats:
    """1 − values. Less a tiny chance, that is no certainty."""
    rest = 1 - values if complements is None else complements
    return np.where((values > 0) & (rest == 1), np.nextafter(1, 0), rest)


def _shared_doubt(sentinels: list[QueryEstimate], sizes: Floats) -> Floats:
    """The most that the checks have added to a sentinel's interval: relative to its value, unless that is 0."""
    doubts = np.array([sum(doubt.error + abs(doubt.correction) for doubt in each.doubts) for each in sentinels])
    own = np.array([each.size for each in sentinels])
    relative = np.max(doubts[own > 0] / own[own > 0], initial=0.0)
    return np.asarray(np.maximum(relative * sizes, doubts[own == 0].max(initial=0.0)))


def _column(analysis: Analysis, measure: Measure, solution: Solution) -> Column:
    """By the analysis's own starts, of which there may be fewer: a slice can make several of them one."""
    starts = analysis.context.starts
    if isinstance(analysis, DeadlineAnalysis) and isinstance(solution, Timed):
        tape = Tape.of(value := measure.solve(solution))
        errors = tape.solver_error + analysis.lost_error(solution, tape)[0]
        values, errors = np.broadcast_arrays(np.atleast_1d(value.data), errors)
        return Column(values, errors, value.complement)
    if starts is None:
        solutions = [solution]
    else:
        assert isinstance(solution, Chain)
        if column := measure.by_start(solution):
            return column
        alike = measure.forgets_start and solution.class_count == 1
        solutions = [solution.from_start(number) for number in range(1 if alike else len(starts))]
    pairs = [(value.data, Tape.of(value).solver_error) for value in map(measure.solve, solutions)]
    return Column(*np.broadcast_to(np.array(pairs, float).T, (2, len(analysis.context.seeds))))
