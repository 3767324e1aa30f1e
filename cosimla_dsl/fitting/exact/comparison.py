"""The data beside the fitted model: how often each value of a column was seen, and how often it is expected."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.fitting.exact.formulas import Table
from cosimla_dsl.fitting.exact.part import Part
from cosimla_dsl.fitting.exact.problem import distinct_rows
from cosimla_dsl.fitting.observations import Design, Observations
from cosimla_dsl.ir import Var

_MOST_GROUPS = 12  # of rows, for one column; more would not fit on a page
_TIME_BINS = 4
_LEAST_EXPECTED = 0.01  # rows; a value that was never seen and is expected less often is left out


class Comparison(NamedTuple):
    """One column in one group of rows. The arrays are by value, in rising order.

    In a panel, a row is expected given the rows before it. First rows and exact entries are left out.
    """

    column: str
    group: str  # such as "time = 2" or "after grade = 1"; empty if it has all the rows
    values: Floats
    labels: Mapping[int, str]  # the names of the values, if they have any
    observed: Floats
    expected: Floats


def comparisons(data: Observations, parts: Sequence[Part], values: Mapping[str, Table]) -> list[Comparison]:
    predictions = [(part, *part.laws(values)) for part in parts if part.size]
    variant, found = parts[0].problem.variants[0], []
    for column, name in enumerate(data.observed):
        shown = variant.columns[column]
        labels = variant.model.variables[shown.index].labels if isinstance(shown, Var) else {}
        for title, rows in _groups(data, column, labels):
            counts: dict[float, Floats] = defaultdict(lambda: np.zeros(2))
            for part, laws, numbers in predictions:
                _add_counts(counts, part, laws, np.where(np.isin(part.problem.rows, rows), numbers, -1), column)
            if kept := sorted(value for value, pair in counts.items() if pair.max() >= _LEAST_EXPECTED):
                observed, expected = np.array([counts[value] for value in kept]).T
                found.append(Comparison(name, title, np.array(kept), labels, observed, expected))
    return found


def _add_counts(counts: dict[float, Floats], part: Part, laws: Floats, numbers: Ints, column: int) -> None:
    """Add the observed and the expected counts of the rows whose laws have these numbers. −1 leaves a row out."""
    seen = part.problem.observations.values[part.problem.rows, column]
    is_used = (numbers >= 0) & ~np.isnan(seen)
    for value, count in zip(*np.unique(seen[is_used], return_counts=True), strict=True):
        counts[_rounded(value)][0] += count
    for context in np.unique(part.looks.contexts[is_used]):
        used, repeats = np.unique(numbers[is_used & (part.looks.contexts == context)], return_counts=True)
        masses = (laws[used] * (repeats / laws[used].sum(axis=1))[:, None]).sum(axis=0)
        levels, kinds = np.unique(part.looks.shown(context, part.chain.states)[:, column], return_inverse=True)
        for value, mass in zip(levels, np.bincount(kinds, masses), strict=True):
            counts[_rounded(value)][1] += mass


def _rounded(value: float) -> float:
    return float(value) if value % 1 == 0 else float(f"{value:.9g}")


def _groups(data: Observations, column: int, labels: Mapping[int, str]) -> list[tuple[str, Ints]]:
    """Group the rows by the value before them in a panel, or else by time and covariates; or by time alone."""
    if data.subjects is not None:
        earlier = np.where(np.diff(data.subjects, prepend=-1) == 0, np.roll(data.values[:, column], 1), np.nan)
        levels = np.unique(earlier[~np.isnan(earlier)])
        if 0 < len(levels) <= _MOST_GROUPS:
            titles = (f"after {data.observed[column]} = {labels.get(level, f'{level:g}')}" for level in levels)
            return [(title, np.flatnonzero(earlier == level)) for title, level in zip(titles, levels, strict=True)]
    times = np.zeros((len(data.values), 0)) if data.times is None else data.times[:, None]
    choices = [(np.column_stack([times, data.settings]), ["time"] * times.shape[1] + list(data.covariates))]
    for table, names in [*choices, (times, ["time"] * times.shape[1])] if data.design is not Design.PANEL else []:
        first, kinds = distinct_rows(table)
        if len(first) <= _MOST_GROUPS:
            texts = (", ".join(map("{} = {:g}".format, names, row)) for row in table[first])
            return [(text, np.flatnonzero(kinds == kind)) for kind, text in enumerate(texts)]
    ends = np.unique(np.quantile(times, np.linspace(0, 1, _TIME_BINS + 1), method="nearest"))
    bins = np.searchsorted(ends[1:-1], times[:, 0])
    spans = [(times[bins == number, 0], np.flatnonzero(bins == number)) for number in np.unique(bins)]
    return [(f"time {own.min():g} to {own.max():g}", rows) for own, rows in spans]
