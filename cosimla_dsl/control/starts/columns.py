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
from cosimla_dsl.inference.interval import sectioning_stderr, student
from cosimla_dsl.methods.base import Method


class Measured(NamedTuple):
    """One measure from each of several starts."""

    band: Band
    stderr: Floats


class Columns:
    """Reads a measure from all its starts. Only the sentinels have queries of their own, with every check."""

    def __init__(self, methods: Sequence[Method], estimates: Sequence[QueryEstimate]) -> None:
        self._estimates = estimates
        self._owners = {measure.leaf: (method, measure) for method in methods for measure in method.measures}
        self._solution = cache(lambda method: method.solve())

    def of(self, sentinels: Sentinels) -> Measured:
        """The measure that these sentinels stand for."""
        estimates = [self._estimates[number] for number in sentinels.queries]
        table = np.zeros((4, sentinels.count)) if len(estimates) == sentinels.count else self._others(estimates)
        table[:, sentinels.starts] = np.reshape([interval_of(each) for each in estimates], (-1, 4)).T
        return Measured(Band.of(table[:3], all(each.rounding_only for each in estimates)), table[3])

    def _others(self, sentinels: list[QueryEstimate]) -> Floats:
        """The rows of values, lower ends, upper ends and standard errors, from the solve that all starts share."""
        first = sentinels[0]
        method, measure = self._owners[ir.measures_in(first.query.value)[0]]
        solution = self._solution(method)
        values, errors, complements, certain, has_all_errors = method.by_start(measure, solution)
        shown = values if first.query.value is measure.leaf else _less(values, complements)
        sizes = np.where(np.isfinite(shown), np.abs(shown), 0.0)
        errors, stderr = errors + ROUNDING * sizes, np.zeros(len(values))
        if not has_all_errors:
            errors = errors + _shared_error(sentinels, sizes)
        if solution.simulated:
            count, sections = method.least, method.sections_of(method.least)
            parts = [method.by_start(measure, method.solve(1.0 * (sections == k))).values for k in range(count)]
            stderr = sectioning_stderr(np.where(values == parts, 0.0, np.array(parts) - values))
            # Where the sections hardly differ, an event may have been too rare to show.
            unseen = max(-np.log1p(-first.options.confidence) * each.noise.unseen for each in sentinels)
            errors = errors + np.maximum(student(first.options.confidence, count - 1) * stderr, unseen)
        errors = np.where(np.isinf(values) | certain, 0.0, errors)
        ends = np.clip([shown, shown - errors, shown + errors], *first.bounds)
        if unproved := [each for each in sentinels if each.finite_part is not None]:
            ends[:, np.isinf(values)] = np.reshape(interval_of(unproved[0])[:3], (3, 1))
        return np.vstack([ends, stderr])[:, measure.places]


def _less(values: Floats, complements: Floats | None) -> Floats:
    """1 − values. If a tiny chance is taken from 1, the result stays below 1, since it is no certainty."""
    rest = 1 - values if complements is None else complements
    return np.where((values > 0) & (rest == 1), np.nextafter(1, 0), rest)


def _shared_error(sentinels: list[QueryEstimate], sizes: Floats) -> Floats:
    """Return the error of each start that was not checked, from the largest that the checks found at a sentinel.

    That error is scaled to the start's own value, unless the sentinel's value is 0.
    """
    errors = np.array([sum(term.size + abs(term.correction) for term in each.findings) for each in sentinels])
    own = np.array([each.size for each in sentinels])
    relative = np.max(errors[own > 0] / own[own > 0], initial=0.0)
    return np.asarray(np.maximum(relative * sizes, errors[own == 0].max(initial=0.0)))
