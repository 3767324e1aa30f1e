"""Splits the rows into problems. Rows share one if they have one variant, or if a subject passes between theirs."""

from __future__ import annotations

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.exact.problem import Problem, distinct_rows
from cosimla_dsl.fitting.exact.variants import Variant, Variants
from cosimla_dsl.fitting.observations import Observations


def problems_of(source: Variants, data: Observations) -> list[Problem]:
    variants, kinds = _variants_by_row(source, data)
    groups = np.arange(len(variants))
    if data.subjects is not None:
        changes = np.flatnonzero((np.diff(data.subjects) == 0) & (np.diff(kinds) != 0)) + 1
        for row in changes[distinct_rows(np.column_stack([kinds[changes - 1], kinds[changes]]))[0]]:
            before, after = kinds[row - 1], kinds[row]
            if _frame(variants[before]) != _frame(variants[after]):
                message = f"{data.place(row)}: this subject's covariates change the model's variables or its period"
                raise CosimlaError(
                    message, hint="a path cannot pass from one model to another; start a new subject here"
                )
            groups[groups == groups[after]] = groups[before]
    problems = []
    for group in np.unique(groups):
        rows, members = np.flatnonzero(groups[kinds] == group), np.flatnonzero(groups == group)
        first, conditions = distinct_rows(data.settings[rows])
        numbers, own = np.searchsorted(members, kinds[rows[first]]), [variants[member] for member in members]
        settings = data.settings[rows[first]]
        problems.append(Problem(data, rows, conditions, settings, numbers, own, source.covariates, source.fitted))
    return problems


def _variants_by_row(source: Variants, data: Observations) -> tuple[list[Variant], Ints]:
    """The variants, and the number of each row's. One variant may show that a further covariate shapes the model."""
    checked: dict[int, Variant] = {}  # by row
    shaping: set[str] = set()
    while True:
        first, kinds = distinct_rows(data.settings[:, [name in shaping for name in source.covariates]])
        for row in (row for row in first.tolist() if row not in checked):
            try:
                checked[row] = source.at(data.settings[row])
            except CosimlaError as error:
                if not checked:
                    raise
                message = f"{error.message}, with the covariates of {data.place(row)}"
                raise CosimlaError(message, error.span, error.hint) from None
        variants = [checked[row] for row in first.tolist()]
        if all(variant.shaping <= shaping for variant in variants):
            return variants, kinds
        shaping.update(*(variant.shaping for variant in variants))


def _frame(variant: Variant) -> tuple[object, ...]:
    return variant.model.period, *(variable.name for variable in variant.model.variables)
